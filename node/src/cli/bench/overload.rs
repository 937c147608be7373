//! `betroth bench overload`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use betroth_api::v1::transactions_client::TransactionsClient;
use betroth_api::v1::{self, StatusRequest, request};
use betroth_client::{Client, Credentials, Error, Manager};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::{interval, sleep};

use super::idle::Idle;
use super::load::{Ended, Load, Tally, WARM_UP, Worker, drained};
use crate::cli::exit::{Exit, Failure};
use crate::cli::interrupt::Interrupt;
use crate::cli::local_cluster::{Lifetime, LocalCluster};
use crate::cli::output::{Output, bytes, table};

/// What the manual promises, with the default limits.
const MEMORY_CAP_BYTES: u64 = 768 << 20;
const VOLUME_BYTES: u64 = 256 << 20;
const SESSIONS: usize = 16;
const WORKERS: usize = 256;
const MEASURING: Duration = Duration::from_secs(1);
/// How long an application waits before it gives up on a transaction.
const PATIENCE: Duration = Duration::from_secs(5);
/// The sessions that never read stay open until the node closes them, which takes up to 30 s.
const RECOVERY_LIMIT: Duration = Duration::from_secs(45);
/// Keeps this process's own memory in bounds.
const MOST_OUTSTANDING: usize = 200_000;
/// More than a node takes by default.
const HOARDERS: usize = 3000;
const UPLOADERS: usize = 32;
const DEAF_SESSIONS: usize = 8;

#[derive(clap::Args)]
pub struct Args {
    /// How many times its capacity the node is offered
    #[arg(long, value_name = "N", default_value_t = 10)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=100))]
    times: u32,
    /// How long each of the two overloads lasts
    #[arg(long, value_name = "N", default_value_t = 20)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=3600))]
    seconds: u64,
}

#[derive(Clone)]
struct Application {
    client: Client,
    managers: Arc<[Manager; 2]>,
}

impl Application {
    async fn commit(self) -> Result<(), Error> {
        let (tx, [a, b]) = (self.client.begin().await?, &*self.managers);
        tokio::try_join!(a.join(tx.tid()), b.join(tx.tid()))?;
        tx.commit().await.map(drop)
    }
}

impl Worker for Application {
    type Way = ();

    async fn transact(&mut self, (): ()) -> anyhow::Result<Ended> {
        Ended::of(self.clone().commit().await)
    }
}

/// What became of the transactions of one overload.
#[derive(Default)]
struct Offered {
    due: u64,
    committed: u64,
    failed: u64,
}

pub async fn run(args: Args, _: &[String], out: Output) -> anyhow::Result<Exit> {
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?;
    let mut interrupt = Interrupt::catch()?;
    let starting = LocalCluster::start_on(VOLUME_BYTES, Lifetime::DieWithUs, &[]);
    let cluster = interrupt.or(starting).await?;
    interrupt.or(measure(&args, &cluster, out)).await.map(|()| Exit::Done)
}

async fn measure(args: &Args, cluster: &LocalCluster, out: Output) -> anyhow::Result<()> {
    let (node, length) = (&cluster.nodes[0], Duration::from_secs(args.seconds));
    let mut applications = Vec::new();
    for number in 0..SESSIONS {
        applications.push(connect(&node.address, number).await.map_err(Failure::from)?);
    }
    let members = incarnations(cluster).await?;
    let (capacity, at_rest) = (capacity_of(&applications).await?, peak_bytes(node.pid()?)?);
    let rate = capacity * f64::from(args.times);
    out.text(format_args!(
        "One node of three commits {capacity:.0} a second, in {}\n",
        bytes(at_rest)
    ));

    let (mut rows, mut rounds, mut peak) = (Vec::new(), Vec::new(), 0);
    for (name, abused) in [("commits", false), ("with bad clients", true)] {
        let abusers = abused.then(|| abuse(&node.address));
        let (Offered { due, committed, failed }, mut left) =
            offer(&applications, rate, length).await;
        let (ended, waiting) = (Instant::now(), left.len() as u64);
        drop(abusers);
        left.shutdown().await;
        let is_idle = async || Ok(unfinished(cluster).await? == 0);
        ensure!(drained(is_idle).await?, "the node still has unfinished transactions");
        let (recovery, after) = recover(&applications, capacity, ended).await?;
        peak = peak_bytes(node.pid()?)?;
        let unsent = due - committed - failed - waiting;
        let counts = [due, committed, failed, waiting + unsent].map(|count| count.to_string());
        let figures = [bytes(peak), format!("{recovery:.1?}"), format!("{:.0}%", after * 100.0)];
        rows.push([&[name.to_owned()][..], &counts, &figures].concat());
        rounds.push(json!({
            "bad_clients": abused, "offered": due, "committed": committed, "failed": failed,
            "held_back": waiting + unsent, "peak_bytes": peak,
            "recovery_ms": recovery.as_millis() as u64, "capacity_after": after,
        }));
    }
    let headings = ["", "OFFERED", "COMMITTED", "FAILED", "HELD BACK", "PEAK", "RECOVERY", "AFTER"];
    out.text(table(&headings, rows));
    let over =
        format!("the node took {}, over its cap of {}", bytes(peak), bytes(MEMORY_CAP_BYTES));
    ensure!(peak <= MEMORY_CAP_BYTES, over);
    ensure!(incarnations(cluster).await? == members, "the load made a node look dead");
    out.object(json!({
        "per_second": capacity, "times": args.times, "seconds": args.seconds,
        "cap_bytes": MEMORY_CAP_BYTES, "rounds": rounds,
    }));
    Ok(())
}

async fn connect(address: &str, number: usize) -> Result<Application, Error> {
    let client = Client::builder([address]).timeout(PATIENCE).search_timeout(PATIENCE);
    let client = client.connect().await?;
    let declare =
        async |side| client.declare(&format!("{side}{number}"), Arc::new(Idle::default())).await;
    let managers = Arc::new([declare("a").await?, declare("b").await?]);
    Ok(Application { client, managers })
}

async fn capacity_of(applications: &[Application]) -> anyhow::Result<f64> {
    let (mut load, mut tally) = (Load::new(), Tally::new());
    load.workers.extend(applications.iter().cycle().take(WORKERS).cloned());
    load.round((), WARM_UP, &mut Tally::new()).await?;
    load.round((), MEASURING, &mut tally).await?;
    tally.check_any_committed()?;
    Ok(tally.per_second())
}

/// Gives how long the node took to regain half of its capacity, and the part that it then had.
async fn recover(
    applications: &[Application],
    capacity: f64,
    since: Instant,
) -> anyhow::Result<(Duration, f64)> {
    loop {
        let waited = since.elapsed();
        match capacity_of(applications).await.map(|rate| rate / capacity) {
            Ok(part) if part >= 0.5 => return Ok((waited, part)),
            _ if waited < RECOVERY_LIMIT => sleep(Duration::from_millis(100)).await,
            Ok(part) => bail!("the node came back to only {:.0}% of its rate", part * 100.0),
            Err(error) => return Err(error.context("the node has not recovered")),
        }
    }
}

/// Begins transactions by the clock, however the earlier ones are doing. Gives those under way too.
async fn offer(
    applications: &[Application],
    per_second: f64,
    length: Duration,
) -> (Offered, JoinSet<Result<(), Error>>) {
    let (mut offered, mut running) = (Offered::default(), JoinSet::new());
    let (began, mut ticks) = (Instant::now(), interval(Duration::from_millis(5)));
    while began.elapsed() < length {
        ticks.tick().await;
        while let Some(ended) = running.try_join_next() {
            match ended {
                Ok(Ok(())) => offered.committed += 1,
                _ => offered.failed += 1,
            }
        }
        let due = (began.elapsed().as_secs_f64() * per_second) as u64;
        for number in (offered.due..due).take(MOST_OUTSTANDING - running.len()) {
            running.spawn(applications[number as usize % SESSIONS].clone().commit());
        }
        offered.due = due;
    }
    (offered, running)
}

/// Clients that hold connections and transactions, send the largest bodies, and do not read.
fn abuse(address: &str) -> JoinSet<()> {
    let post = |body: &str| {
        let head = format!("POST /v1/transactions HTTP/1.1\r\ncontent-length: {}", body.len());
        Arc::<[u8]>::from(format!("{head}\r\n\r\n{body}").into_bytes())
    };
    let begin = r#"{"timeout_ms": 5000}"#;
    let large = begin.to_owned() + &" ".repeat(betroth_api::MAX_REQUEST_BYTES - begin.len());
    let mut abusers = JoinSet::new();
    for _ in 0..DEAF_SESSIONS {
        let address = address.to_owned();
        abusers.spawn(async move { drop(flood(&address).await) });
    }
    for (count, request) in [(UPLOADERS, post(&large)), (HOARDERS, post(begin))] {
        for _ in 0..count {
            let (address, request) = (address.to_owned(), request.clone());
            abusers.spawn(async move {
                loop {
                    let _ = repeat(&address, &request).await;
                    sleep(Duration::from_secs(1)).await;
                }
            });
        }
    }
    abusers
}

async fn repeat(address: &str, request: &[u8]) -> std::io::Result<()> {
    let mut stream = TcpStream::connect(address).await?;
    loop {
        stream.write_all(request).await?;
        if stream.read(&mut [0; 1024]).await? == 0 {
            return Ok(());
        }
        sleep(Duration::from_secs(1)).await;
    }
}

async fn flood(address: &str) -> anyhow::Result<()> {
    let endpoint = Credentials::default().endpoint(address)?.initial_stream_window_size(1);
    let kind = Some(request::Kind::Finished(v1::Finished { tid: "x".repeat(1000) }));
    let frame =
        v1::ClientFrame { requests: vec![v1::Request { id: 1, kind }; 64], answers: Vec::new() };
    let mut node = TransactionsClient::new(endpoint.connect().await?);
    let _unread = node.session(futures::stream::repeat(frame)).await?;
    std::future::pending().await
}

fn peak_bytes(pid: u32) -> anyhow::Result<u64> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status"))?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
    let kib = line.and_then(|line| line.split_whitespace().next()?.parse::<u64>().ok());
    Ok(kib.context("the node has ended")? * 1024)
}

async fn incarnations(cluster: &LocalCluster) -> anyhow::Result<Vec<(u32, bool)>> {
    let status = cluster.admin().call(async |mut at| at.status(StatusRequest {}).await).await?;
    Ok(status.nodes.iter().map(|node| (node.incarnation, node.up)).collect())
}

async fn unfinished(cluster: &LocalCluster) -> anyhow::Result<usize> {
    let (admin, all) = (cluster.admin(), v1::ListTransactionsRequest::default);
    let listed = admin.call(async |mut at| at.list_transactions(all()).await).await?;
    Ok(listed.transactions.len() + listed.unreachable.len())
}

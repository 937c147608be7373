//! `betroth bench tree`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use betroth_api::v1::{ListTransactionsRequest, StatusRequest};
use betroth_client::{Client, Manager};
use serde_json::{Value, json};

use super::idle::Idle;
use super::load::drained;
use crate::cli::exit::Failure;
use crate::cli::interrupt::Interrupt;
use crate::cli::local_cluster::{Lifetime, LocalCluster};
use crate::cli::output::{Output, millis, table};

const DEPTHS: [usize; 4] = [1, 2, 3, 4];
/// The variants take turns in rounds of this many commits.
const ROUND: u32 = 10;

#[derive(clap::Args)]
pub struct Args {
    /// How many commits to time, for each depth and variant
    #[arg(long, value_name = "N", default_value_t = 200)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    commits: u32,
    /// How long each write to the volume is held back; 0 for the disk as it is
    #[arg(long, value_name = "TIME", default_value = "1ms", value_parser = write_delay)]
    write_delay: Duration,
}

fn write_delay(text: &str) -> Result<Duration, &'static str> {
    let delay = humantime::parse_duration(text).ok().filter(|delay| delay.as_millis() <= 100);
    delay.ok_or("expected a time from 0 to 100ms")
}

/// A cluster, with a service and its participant at each node.
struct Variant {
    name: &'static str,
    services: Vec<(Client, Manager, Arc<Idle>)>,
    cluster: LocalCluster,
    /// How many branches have been told to commit.
    branches: u64,
}

#[derive(Default)]
struct Timings {
    decided: Vec<Duration>,
    returned: Vec<Duration>,
}

struct Measured {
    decided_ms: f64,
    returned_ms: f64,
    records: f64,
    forced: f64,
}

impl Variant {
    async fn start(name: &'static str, options: &[&str]) -> anyhow::Result<Variant> {
        let cluster = LocalCluster::start(Lifetime::DieWithUs, options).await?;
        let mut services = Vec::new();
        for node in &cluster.nodes {
            let (client, store) =
                (Client::connect([&node.address]).await?, Arc::new(Idle::default()));
            let manager = client.declare(&format!("idle-{}", node.name), store.clone()).await?;
            services.push((client, manager, store));
        }
        Ok(Variant { name, services, cluster, branches: 0 })
    }

    /// A chain: the root, and `depth` subordinates, each at the node after its superior's.
    async fn commit(&mut self, depth: usize, timings: &mut Timings) -> anyhow::Result<()> {
        let (client, manager, store) = &self.services[0];
        let root = client.begin().await?;
        manager.join(root.tid()).await?;
        let (mut context, mut chain) = (root.context().await?, Vec::new());
        for (client, manager, _) in self.services.iter().cycle().skip(1).take(depth) {
            let part = client.attach(&context).await?;
            manager.join(part.tid()).await?;
            context = part.context().await?;
            chain.push(part);
        }
        for part in chain.into_iter().rev() {
            part.done().await?;
        }
        store.forget_commit_time();
        let start = Instant::now();
        root.commit().await.map_err(Failure::from)?;
        timings.returned.push(start.elapsed());
        timings
            .decided
            .push(store.first_commit().context("the root's branch is not committed")? - start);
        self.branches += 1 + depth as u64;
        Ok(())
    }

    /// The records written so far and those forced, once every commit has reached every branch.
    async fn records(&self) -> anyhow::Result<[u64; 2]> {
        let admin = self.cluster.admin();
        let is_idle = async || {
            let all = ListTransactionsRequest::default();
            let listed = admin.call(async |mut node| node.list_transactions(all.clone()).await);
            Ok(listed.await?.transactions.is_empty())
        };
        ensure!(drained(is_idle).await?, "transactions are stuck in the {} cluster", self.name);
        let committed: u64 = self.services.iter().map(|(_, _, store)| store.commits()).sum();
        ensure!(committed == self.branches, "{committed} of {} branches committed", self.branches);
        let nodes = admin.call(async |mut node| node.status(StatusRequest {}).await).await?.nodes;
        ensure!(nodes.iter().all(|node| node.pid != 0), "a node did not say what it has written");
        let records = nodes.iter().map(|node| node.log_records).sum();
        Ok([records, nodes.iter().map(|node| node.forced_log_records).sum()])
    }
}

fn median_ms(mut times: Vec<Duration>) -> f64 {
    times.sort();
    millis(times[times.len() / 2])
}

async fn measure(
    variants: &mut [Variant; 2],
    depth: usize,
    commits: u32,
) -> anyhow::Result<Vec<Measured>> {
    let mut before = Vec::new();
    for variant in variants.iter_mut() {
        variant.commit(depth, &mut Timings::default()).await?;
        before.push((variant.records().await?, Timings::default()));
    }
    for done in (0..commits).step_by(ROUND as usize) {
        for (variant, (_, timings)) in variants.iter_mut().zip(&mut before) {
            for _ in 0..ROUND.min(commits - done) {
                variant.commit(depth, timings).await?;
            }
        }
    }
    let mut measured = Vec::new();
    for (variant, (before, timings)) in variants.iter().zip(before) {
        let after = variant.records().await?;
        let each = |index: usize| (after[index] - before[index]) as f64 / f64::from(commits);
        let (decided_ms, returned_ms) = (median_ms(timings.decided), median_ms(timings.returned));
        measured.push(Measured { decided_ms, returned_ms, records: each(0), forced: each(1) });
    }
    Ok(measured)
}

pub async fn run(Args { commits, write_delay }: Args, out: Output) -> anyhow::Result<()> {
    let delay = format!("--write-delay={}us", write_delay.as_micros());
    let slowed = if write_delay.is_zero() { Vec::new() } else { vec![delay.as_str()] };
    let (mut rows, mut objects) = (Vec::new(), Vec::new());
    let run = async {
        let mut variants = [
            Variant::start("in-cluster", &slowed).await?,
            Variant::start("wide-area", &[&slowed[..], &["--wide-area"]].concat()).await?,
        ];
        for depth in DEPTHS {
            let both = measure(&mut variants, depth, commits).await?;
            let ratio =
                |of: fn(&Measured) -> f64| (of(&both[0]) / of(&both[1]) * 1000.0).round() / 1000.0;
            let ratios = [ratio(|m| m.decided_ms), ratio(|m| m.returned_ms)];
            let mut object =
                json!({ "depth": depth, "decided_ratio": ratios[0], "returned_ratio": ratios[1] });
            for (variant, Measured { decided_ms, returned_ms, records, forced }) in
                variants.iter().zip(&both)
            {
                let times = [decided_ms, returned_ms].map(|ms| format!("{ms:.2} ms"));
                let writes = [records, forced].map(|count| format!("{count:.1}"));
                rows.push([[depth.to_string(), variant.name.to_owned()], times, writes].concat());
                object[variant.name.replace('-', "_")] = json!({
                    "decided_ms": decided_ms, "returned_ms": returned_ms,
                    "log_records": records, "forced_log_records": forced,
                });
            }
            rows.push(
                [[String::new(), "ratio".to_owned()], ratios.map(|r| format!("{r:.2}"))].concat(),
            );
            objects.push(object);
        }
        Ok(())
    };
    Interrupt::catch()?.or(run).await?;

    out.text(format_args!(
        "Medians of {commits} commits, with each write held back {write_delay:?}\n"
    ));
    out.text(table(&["DEPTH", "VARIANT", "DECIDED", "RETURNED", "RECORDS", "FORCED"], rows));
    let (write_delay_ms, depths) = (millis(write_delay), Value::from(objects));
    out.object(json!({ "commits": commits, "write_delay_ms": write_delay_ms, "depths": depths }));
    Ok(())
}

//! `betroth bench queue`.

mod long;
mod postgres;
mod rate;

use anyhow::Context;
use betroth_client::Client;
use betroth_client::queues::Settings;
use serde_json::json;

use self::postgres::{Server, Table};
use super::load::{HEADINGS, Size};
use crate::cli::exit::{Exit, after_cleanup};
use crate::cli::interrupt::Interrupt;
use crate::cli::local_cluster::{Lifetime, LocalCluster};
use crate::cli::output::{Output, bytes, counted, millis, table, warn};

const BODY_BYTES: usize = 1024;
/// Two copies of a message with its record, and some to spare.
const VOLUME_BYTES_PER_MESSAGE: u64 = 3 * 1024;
const BASE_VOLUME_BYTES: u64 = 256 << 20;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    size: Size,
    /// Compare with a table in this database, which is dropped afterwards. By default it starts a
    /// server of its own, if PostgreSQL is installed
    #[arg(long, value_name = "URL")]
    postgres: Option<String>,
    /// How many messages the long queue has. Each takes 3 KiB of disk, and 0 leaves that part out
    #[arg(long, value_name = "N", default_value_t = 1_000_000)]
    #[arg(value_parser = clap::value_parser!(u64).range(..=4_000_000))]
    messages: u64,
}

pub async fn run(args: Args, _: &[String], out: Output) -> anyhow::Result<Exit> {
    // First, so that a wrong URL is not found only after gigabytes have been formatted.
    let mut rival = match &args.postgres {
        Some(url) => Some(Table::at(url).await?),
        None => None,
    };
    let mut interrupt = Interrupt::catch()?;
    let volume_bytes = BASE_VOLUME_BYTES + args.messages * VOLUME_BYTES_PER_MESSAGE;
    let start =
        LocalCluster::start_on(volume_bytes.next_multiple_of(1 << 20), Lifetime::DieWithUs, &[]);
    let cluster = interrupt.or(start).await?;
    let server = match args.postgres {
        Some(_) => None,
        None => interrupt.or(Server::start(cluster.dir())).await?,
    };
    match &server {
        Some(server) => rival = Some(Table::at(&server.url).await?),
        None if rival.is_none() => {
            warn("PostgreSQL is not installed and --postgres is not given, so Betroth runs alone");
        }
        None => {}
    }
    let rates = interrupt.or(rate::measure(&cluster, rival.as_ref(), args.size)).await;
    let removed = match rival {
        Some(table) => table.remove().await,
        None => Ok(()),
    };
    let rates = after_cleanup(rates, removed)?;
    drop(server);

    let Size { clients, seconds } = args.size;
    let mut object = json!({ "clients": clients, "seconds": seconds.as_secs_f64() });
    out.text(format_args!(
        "{}, {seconds:?} each way. Each enqueues 1 KiB and then dequeues, both durably.\n",
        counted(clients.into(), "client")
    ));
    let rows = rates.iter().map(|(way, tally)| tally.row(way.name())[..4].to_vec());
    out.text(table(&HEADINGS[..4], rows));
    rates.iter().for_each(|(way, tally)| tally.add_to(&mut object, way.prefix()));
    if let Some(fields) = object.as_object_mut() {
        fields.retain(|name, _| !name.ends_with("aborted"));
    }
    if let [(_, direct), (_, relayed), (_, theirs)] = &rates[..] {
        let [ratio, relayed] = [direct, relayed]
            .map(|ours| (ours.per_second() / theirs.per_second() * 100.0).round() / 100.0);
        out.text(format_args!(
            "\nBetroth ran at {ratio} times PostgreSQL's rate, and {relayed} through another node."
        ));
        (object["ratio"], object["relayed_ratio"]) = (ratio.into(), relayed.into());
    }

    if args.messages > 0 {
        let long = interrupt.or(long::measure(&cluster, args.messages)).await?;
        out.text(format_args!(
            "With {} of 1 KiB, the queue's host had at most {} resident.\n\
             It was killed, and a survivor gave the first message {} ms later.\n\
             That node gave every message in order, with at most {} resident.",
            counted(args.messages, "message"),
            bytes(long.resident_bytes),
            long.takeover.as_millis(),
            bytes(long.successor_resident_bytes),
        ));
        object["messages"] = args.messages.into();
        object["resident_bytes"] = long.resident_bytes.into();
        object["takeover_ms"] = millis(long.takeover).into();
        object["successor_resident_bytes"] = long.successor_resident_bytes.into();
    }
    out.object(object);
    Ok(Exit::Done)
}

/// Makes a queue that only the volume limits, and gives the index of its host.
async fn create(cluster: &LocalCluster, name: &str) -> anyhow::Result<usize> {
    let client = Client::connect(cluster.endpoints(0)).await?;
    let mut settings = Settings::default();
    settings.quota_bytes = Some(u64::MAX);
    client.create_queue(name, settings).await?;
    host_of(cluster, &client, name).await
}

async fn host_of(cluster: &LocalCluster, client: &Client, name: &str) -> anyhow::Result<usize> {
    let host = client.queue_status(name).await?.host;
    let index = cluster.nodes.iter().position(|node| Some(&node.name) == host.as_ref());
    index.context("no node hosts the queue")
}

/// A body that starts with its serial number.
fn body(serial: u64) -> Vec<u8> {
    let mut body = vec![b'.'; BODY_BYTES];
    body[..8].copy_from_slice(&serial.to_le_bytes());
    body
}

fn serial(body: &[u8]) -> anyhow::Result<u64> {
    let start = body.first_chunk().filter(|_| body.len() == BODY_BYTES);
    Ok(u64::from_le_bytes(*start.context("A MESSAGE CAME BACK CHANGED")?))
}

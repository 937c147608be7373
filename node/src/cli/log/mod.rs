//! `betroth log`.

mod queues;
mod transactions;

use betroth_cluster::catalog::ResourceKind;
use betroth_commit::Record;
use betroth_hosting::{CatalogCopy, Reading, catalog_copy, read_log};
use betroth_sharedlog::{LogDump, Volume};
use betroth_types::LogId;
use serde_json::{Value, json};

use self::transactions::Logs;
use super::exit::{Exit, Failure};
use super::output::{Output, counted};
use super::volume::Place;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print each log's tenures, records and unfinished transactions; exit with 1 if one is damaged
    ///
    /// It reads the volume alone and writes nothing, so the cluster may be running or down.
    Dump {
        #[command(flatten)]
        place: Place,
        /// Only this log. Log 0 holds the copy of the catalog
        #[arg(long, value_name = "N")]
        log: Option<u16>,
    },
}

pub fn run(Command::Dump { place, log }: Command, out: Output) -> anyhow::Result<Exit> {
    let volume = Volume::open_read_only(place.path())?;
    let dumps = volume.dump()?;
    let (layout, copy) = (volume.layout(), catalog_copy(&dumps));
    let logs: Vec<_> = dumps.iter().map(|dump| (dump, read_log(&layout, dump, &copy))).collect();
    let owner = |log| Some(copy.nodes.iter().find(|node| node.log == log)?.name.as_str());

    let wanted = |id: LogId| log.is_none_or(|log| id == LogId(log));
    let shown: Vec<_> = logs.iter().filter(|(dump, _)| wanted(dump.log)).collect();
    if let (Some(log), []) = (log, &shown[..]) {
        let message = format!("the volume holds no log {log}; leave out --log to see them all");
        return Err(Failure::new("not_found", message).into());
    }
    let cluster = volume.layout().cluster;
    let states = logs.iter().filter_map(|(dump, reading)| match reading {
        Reading::Transactions(state) => Some((dump.log, state)),
        _ => None,
    });
    let all = Logs { cluster, states: states.collect() };
    if out.json {
        let logs = shown.iter().map(|(dump, reading)| object(dump, owner(dump.log), reading, &all));
        let (cluster, epoch) = (cluster.to_string(), volume.epoch().0);
        out.object(json!({ "cluster": cluster, "epoch": epoch, "logs": logs.collect::<Value>() }));
    } else {
        let count = counted(logs.len() as u64, "log");
        out.text(format_args!("Cluster {cluster}, epoch {}: {count}", volume.epoch()));
        for (dump, reading) in &shown {
            print(dump, &holds(dump.log, owner(dump.log), reading, &copy), reading, &all, out);
        }
    }
    let damaged = shown.iter().any(|(_, reading)| matches!(reading, Reading::Damaged(_)));
    Ok(if damaged { Exit::Failed } else { Exit::Done })
}

/// What is wrong with each log, for `volume check`.
pub fn problems(volume: &Volume, dumps: &[LogDump]) -> Vec<String> {
    let copy = catalog_copy(dumps);
    let problems = dumps.iter().filter_map(|dump| {
        let why = match read_log(&volume.layout(), dump, &copy) {
            Reading::Damaged(why) => why,
            Reading::Queue(store) => queues::problem(volume, dump.log, &store)?,
            _ => return None,
        };
        Some(format!("log {}: {why}", dump.log))
    });
    problems.collect()
}

/// Of a log that has been replayed, so they all decode.
fn records(dump: &LogDump) -> Vec<Record> {
    let contents = dump.newest.iter().filter_map(|(_, contents)| contents.as_ref().ok());
    contents.flat_map(|it| &it.records).filter_map(|record| Record::decode(record).ok()).collect()
}

fn holds(log: LogId, owner: Option<&str>, reading: &Reading, copy: &CatalogCopy) -> String {
    let listed = copy.queues.get(&log).and_then(|copied| copied.queue.as_ref());
    match (reading, owner, listed) {
        _ if log == LogId::CATALOG => "the copy of the catalog".to_owned(),
        (Reading::Queue(store), ..) => format!("queue {}", store.name()),
        (Reading::Deleted, ..) => "a deleted queue".to_owned(),
        (_, _, Some((name, _))) => format!("queue {name}"),
        (_, Some(owner), _) => format!("the transactions of {owner}"),
        _ => "the transactions of a node that the catalog's copy does not name".to_owned(),
    }
}

fn print(dump: &LogDump, holds: &str, reading: &Reading, all: &Logs, out: Output) {
    out.text(format_args!("\nLog {}: {holds}", dump.log));
    for found in &dump.tenures {
        let is_read = dump.newest.as_ref().is_some_and(|(tenure, _)| *tenure == found.tenure);
        out.text(format_args!(
            "  Tenure {}: {}, {}{}",
            found.tenure,
            if found.sealed { "sealed" } else { "not sealed" },
            counted(found.extents.len() as u64, "extent"),
            if is_read { ", read below" } else { "" }
        ));
    }
    match reading {
        Reading::Unopened => out.text("  No tenure has finished its opening record."),
        Reading::Damaged(damage) => out.text(format_args!("  DAMAGED: {damage}")),
        Reading::Catalog(catalog) => {
            for node in &catalog.nodes {
                out.text(format_args!("  Node {}: log {}", node.name, node.log));
            }
            for resource in &catalog.resources {
                out.text(format_args!("  Resource {}: {}", resource.name, kind(&resource.kind)));
            }
            for (log, copied) in &catalog.queues {
                if let Some((name, _)) = &copied.queue {
                    out.text(format_args!("  Queue {name}: log {log}"));
                }
            }
            for (name, queues) in &catalog.topics {
                let queues: Vec<&str> = queues.iter().map(String::as_str).collect();
                out.text(format_args!("  Topic {name}: {}", queues.join(", ")));
            }
            for (name, peer) in &catalog.peers {
                out.text(format_args!("  Peer {name}: cluster {}", peer.cluster));
            }
        }
        Reading::Transactions(state) => all.print(state, &records(dump), out),
        Reading::Queue(store) => queues::print(store, out),
        Reading::Deleted => out.text("  Nothing in it is live, and another queue may take it."),
    }
}

fn object(dump: &LogDump, owner: Option<&str>, reading: &Reading, all: &Logs) -> Value {
    let tenures = dump.tenures.iter().map(|found| {
        json!({
            "tenure": found.tenure.to_string(),
            "sealed": found.sealed,
            "extents": found.extents.values().map(|extent| extent.0).collect::<Value>(),
        })
    });
    let mut log = json!({
        "id": dump.log.0,
        "owner": owner,
        "tenures": tenures.collect::<Value>(),
        "tenure": dump.newest.as_ref().map(|(tenure, _)| tenure.to_string()),
        "damage": null,
    });
    match reading {
        Reading::Unopened => {}
        Reading::Damaged(damage) => log["damage"] = damage.as_str().into(),
        Reading::Catalog(CatalogCopy { nodes, resources, peers, queues, topics, .. }) => {
            let queues = queues.iter().filter_map(|(log, copied)| {
                Some(json!({ "name": copied.queue.as_ref()?.0, "log": log.0 }))
            });
            log["queues"] = queues.collect();
            log["topics"] = json!(topics);
            let peers = peers
                .iter()
                .map(|(name, p)| json!({ "name": name, "cluster": p.cluster.to_string() }));
            log["peers"] = peers.collect();
            log["nodes"] =
                nodes.iter().map(|n| json!({ "name": n.name, "log": n.log.0 })).collect();
            log["resources"] = resources
                .iter()
                .map(|r| json!({ "name": r.name, "kind": kind(&r.kind) }))
                .collect();
        }
        Reading::Transactions(state) => all.add_to(&mut log, state, &records(dump)),
        Reading::Queue(store) => log["queue"] = queues::object(store),
        Reading::Deleted => log["deleted"] = true.into(),
    }
    log
}

fn kind(kind: &ResourceKind) -> &'static str {
    match kind {
        ResourceKind::Database { url, .. } => {
            betroth_resources::Kind::of(url).map_or("database", |kind| kind.name())
        }
        ResourceKind::Manager => "manager",
    }
}

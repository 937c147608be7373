//! `betroth log`.

mod transactions;

use betroth_cluster::catalog::ResourceKind;
use betroth_commit::{LogState, Record};
use betroth_hosting::CatalogCopy;
use betroth_sharedlog::{Contents, LogDump, Volume};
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

/// What a log's newest tenure says.
enum Reading {
    /// No tenure finished its opening record.
    Unopened,
    Catalog(CatalogCopy),
    Transactions {
        state: LogState,
        records: Vec<Record>,
    },
    Damaged(String),
}

pub fn run(Command::Dump { place, log }: Command, out: Output) -> anyhow::Result<Exit> {
    let volume = Volume::open_read_only(place.path())?;
    let dumps = volume.dump()?;
    let logs: Vec<(&LogDump, Reading)> = dumps.iter().map(|dump| (dump, read(dump))).collect();
    let nodes = logs.iter().find_map(|(_, reading)| match reading {
        Reading::Catalog(catalog) => Some(&catalog.nodes[..]),
        _ => None,
    });
    let owner = |log| Some(nodes?.iter().find(|node| node.log == log)?.name.as_str());

    let wanted = |id: LogId| log.is_none_or(|log| id == LogId(log));
    let shown: Vec<_> = logs.iter().filter(|(dump, _)| wanted(dump.log)).collect();
    if let (Some(log), []) = (log, &shown[..]) {
        let message = format!("the volume holds no log {log}; leave out --log to see them all");
        return Err(Failure::new("not_found", message).into());
    }
    let cluster = volume.layout().cluster;
    let states = logs.iter().filter_map(|(dump, reading)| match reading {
        Reading::Transactions { state, .. } => Some((dump.log, state)),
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
            print(dump, owner(dump.log), reading, &all, out);
        }
    }
    let damaged = shown.iter().any(|(_, reading)| matches!(reading, Reading::Damaged(_)));
    Ok(if damaged { Exit::Failed } else { Exit::Done })
}

fn read(dump: &LogDump) -> Reading {
    match &dump.newest {
        None => Reading::Unopened,
        Some((_, Err(error))) => Reading::Damaged(error.to_string()),
        Some((_, Ok(contents))) => {
            replay(dump.log, contents).unwrap_or_else(|error| Reading::Damaged(error.to_string()))
        }
    }
}

fn replay(log: LogId, Contents { snapshot, records, .. }: &Contents) -> anyhow::Result<Reading> {
    if log == LogId::CATALOG {
        return Ok(Reading::Catalog(CatalogCopy::replay(Some(snapshot), records)?));
    }
    Ok(Reading::Transactions {
        state: LogState::replay(Some(snapshot), records)?,
        records: records.iter().map(|record| Record::decode(record)).collect::<Result<_, _>>()?,
    })
}

fn print(dump: &LogDump, owner: Option<&str>, reading: &Reading, all: &Logs, out: Output) {
    let holds = match (dump.log, owner) {
        (LogId::CATALOG, _) => "the copy of the catalog".to_owned(),
        (_, Some(owner)) => format!("the transactions of {owner}"),
        (_, None) => "the transactions of a node that the catalog's copy does not name".to_owned(),
    };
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
            for (name, peer) in &catalog.peers {
                out.text(format_args!("  Peer {name}: cluster {}", peer.cluster));
            }
        }
        Reading::Transactions { state, records } => all.print(state, records, out),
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
        Reading::Catalog(CatalogCopy { nodes, resources, peers }) => {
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
        Reading::Transactions { state, records } => all.add_to(&mut log, state, records),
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

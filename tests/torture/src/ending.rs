//! Once the faults and the load have stopped: all must finish, and the evidence is gathered.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use serde_json::Value;

use crate::app::APPS;
use crate::checker::Evidence;
use crate::journal::{Event, Reader};
use crate::ledger::Ledger;
use crate::mail;
use crate::network::NODES;
use crate::world::{Met, World, items, unless};

/// What a log may hold beside its history: its last checkpoint's extent, the one that it writes,
/// two claimed ahead, and one that a checkpoint is about to free.
const EXTENTS_PER_LOG: u64 = 5;
/// An attempt takes up to 2 bytes of history. A checkpoint has two copies, and a log keeps room
/// for the last, the next, and twice one's size in records.
const HISTORY_BYTES_PER_ATTEMPT: u64 = 2 * 2 * 4;

/// Kills the applications in mid-flight, and waits for the cluster to clear up after them.
pub fn drain(world: &mut World) -> Result<()> {
    (0..APPS).try_for_each(|app| world.kill_app(app))?;
    let entries = Reader::new(&world.journals).read()?;
    let attempts =
        entries.iter().filter(|entry| matches!(entry.event, Event::Began { .. })).count();
    world.wait(|world| {
        let prepared = world.prepared()?;
        Ok(unless(!prepared.is_empty(), || format!("these stay prepared: {prepared:?}"))
            .and_then(|()| {
                unless(world.ledgers.iter().any(Ledger::is_locked), || "rows stay locked".into())
            })
            .and_then(|()| mail::drain_some(&world.cluster.nodes[0].http()))
            .and_then(|()| all_finished(world))
            .and_then(|()| space_is_back(world, attempts as u64)))
    })
}

fn all_finished(world: &World) -> Met {
    let output = world.cluster.run(&["txn", "list", "--json"]);
    let listed: Value = serde_json::from_slice(&output.stdout).unwrap_or_default();
    let none = output.status.success() && listed["transactions"] == Value::Array(Vec::new());
    unless(!none, || format!("transactions stay unfinished: {listed}"))
}

fn space_is_back(world: &World, attempts: u64) -> Met {
    let status = world.status(0)?;
    let volume = &status["volume"];
    let number = |name| volume[name].as_u64().ok_or_else(|| format!("no {name} in {volume}"));
    let allowed = items(&status["logs"]).count() as u64 * EXTENTS_PER_LOG
        + attempts * HISTORY_BYTES_PER_ATTEMPT / number("extent_bytes")?;
    let used = number("extents")? - number("free_extents")?;
    unless(number("quarantined_extents")? > 0, || format!("quarantine is not empty: {volume}"))?;
    unless(used > allowed, || format!("more than {allowed} extents stay in use: {volume}"))?;
    println!("{used} of {} extents are in use, and none is in quarantine", volume["extents"]);
    Ok(())
}

/// Restarts every node first, so that the cluster's answers come from the volume.
pub fn gather(world: &mut World) -> Result<Evidence> {
    (0..NODES).try_for_each(|node| world.kill_node(node))?;
    (0..NODES).for_each(|node| world.start_node(node));
    world.wait(|world| Ok(world.is_whole()))?;
    // A message that has come back with the restart then arrives twice.
    world.wait(|world| Ok(mail::drain_some(&world.cluster.nodes[0].http())))?;

    let entries = Reader::new(&world.journals).read()?;
    let nodes: Vec<_> = world.cluster.nodes.iter().map(|node| node.http()).collect();
    let mut states = BTreeMap::new();
    for entry in &entries {
        let Event::Named(tid) = &entry.event else { continue };
        let node = &nodes[states.len() % NODES];
        let ask = |_: &mut World| {
            let answer = node.get(&format!("/v1/transactions/{tid}"));
            let state = answer.body["state"].as_str().unwrap_or(&answer.text);
            states.insert(tid.clone(), state.to_owned());
            // A subordinate whose prepare record has been replayed asks its superior again.
            Ok(unless(matches!(answer.status, 0 | 503) || state == "prepared", || {
                answer.text.clone()
            }))
        };
        world.wait(ask).with_context(|| format!("ask about {tid}"))?;
    }
    let rows = world.ledgers.iter().map(|ledger| Ok((ledger.name.to_owned(), ledger.rows()?)));
    let (arrivals, counts) = (world.ledgers[0].arrivals()?, world.ledgers[0].counts()?);
    Ok(Evidence { entries, rows: rows.collect::<Result<_>>()?, states, arrivals, counts })
}

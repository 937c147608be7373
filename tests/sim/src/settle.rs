//! Waits, once faults have stopped, for everything to finish and for space to come back.

use std::collections::BTreeMap;
use std::rc::Rc;

use betroth_commit::{Census, Outcome, Reply, Request, State, Tid};
use betroth_queue::{self as queue, Stats};
use betroth_types::{LogId, NodeId};

use crate::clients::{self, Client};
use crate::cluster::{Cluster, Machine};
use crate::journal::{self, Invariant, Violation, headline};
use crate::tally::Sight;
use crate::tasks::{MS, now_us, sleep};
use crate::world::world;

/// A node whose tenures kept failing rests for up to 10 s before it tries again.
pub const RECOVERY_US: u64 = 25_000 * MS;
const LOOK_EVERY_US: u64 = 50 * MS;
/// The extents that a quiet log may hold: those of its snapshot, of the records that do not yet
/// pay for another, and of its claim ahead.
const QUIET_LOG_EXTENTS: usize = 8;
/// A queue's log may hold this many more, since it writes up to six between checkpoints.
const QUEUE_PATIENCE_EXTENTS: usize = 3;
/// How many times their size a queue's messages may take: two copies, in extents that are partly
/// dead, and their places in its snapshots.
const MESSAGE_SPREAD: u64 = 16;

/// Waits for a new transaction to commit at `machine`.
pub async fn probe(cluster: &Rc<Cluster>, machine: &Machine) {
    let deadline_us = now_us() + RECOVERY_US;
    while !clients::commits_at(cluster, machine.index).await {
        if now_us() > deadline_us {
            let what = format!("no transaction commits at {}", machine.name);
            return journal::violate(Invariant::Progress, None, what);
        }
        sleep(LOOK_EVERY_US).await;
    }
}

pub async fn settle() {
    let since_us = now_us();
    loop {
        sleep(LOOK_EVERY_US).await;
        let world = world();
        if world.clusters.iter().any(|cluster| waits_for_absentee(cluster)) {
            return journal::saw(Sight::Starved);
        }
        let unsettled = world.clusters.iter().find_map(|cluster| unsettled_hosting(cluster));
        if unsettled.is_none() && world.oracle.history_may_have_expired() {
            finish_by_hand().await;
        }
        let unsettled = unsettled.or_else(unsettled_work).or_else(|| {
            let what = world.clusters.iter().find_map(|cluster| unsettled_space(cluster))?;
            Some(Violation { invariant: Invariant::Space, about: None, what })
        });
        let Some(Violation { invariant, about, what }) = unsettled else {
            return journal::recovered_in(now_us() - since_us);
        };
        if now_us() > since_us + RECOVERY_US {
            let waited_s = RECOVERY_US / MS / 1000;
            return journal::violate(
                invariant,
                about,
                format!("after {waited_s} s of calm, {what}"),
            );
        }
    }
}

/// Whether a node that stays down has the volume's last extents in quarantine.
fn waits_for_absentee(cluster: &Cluster) -> bool {
    let catalog = cluster.raft.catalog();
    let mut quarantine = catalog.logs.values().flat_map(|log| log.quarantine());
    catalog.free_extents() == 0
        && quarantine.any(|(_, held)| {
            let writer = catalog.writers.get(&held.writer);
            writer
                .is_some_and(|writer| cluster.machines[usize::from(writer.site[0])].is_absent.get())
        })
}

fn stuck(what: String) -> Option<Violation> {
    Some(Violation { invariant: Invariant::Progress, about: None, what })
}

fn unsettled_hosting(cluster: &Cluster) -> Option<Violation> {
    if cluster.is_changing.get() {
        return stuck(format!("an operator's change to cluster {} is not over", cluster.id().0));
    }
    let catalog = cluster.raft.catalog();
    let is_present = |node: NodeId| cluster.machine(node).is_some_and(|it| !it.is_absent.get());
    let problem = |log: LogId| {
        let mut problems =
            cluster.processes().filter_map(|it| it.report().log_problems.remove(&log));
        problems.next().map_or(String::new(), |problem| format!(": {problem}"))
    };
    for (&id, log) in &catalog.logs {
        let host = catalog.host_of(id).map(|host| host.node);
        let is_hosted = match log.owner {
            Some(owner) if is_present(owner) => host == Some(owner),
            Some(_) if log.active.is_none() => true,
            None if log.is_vacant() => true,
            _ => host.is_some_and(is_present),
        };
        if !is_hosted {
            return stuck(format!("log {id} is hosted by {host:?}{}", problem(id)));
        }
    }
    let idle = |machine: &&Rc<Machine>| {
        !machine.is_absent.get() && machine.process().is_none_or(|it| it.ready.get().is_none())
    };
    stuck(format!("{} takes no work", cluster.in_use().find(idle)?.name))
}

fn unsettled_work() -> Option<Violation> {
    let world = world();
    for resource in &world.resources {
        if let Some((xid, branch)) = resource.unfinished().first() {
            let stage = if branch.prepared { "prepared" } else { "open" };
            let what = format!("{xid} is still {stage} in {}", resource.name);
            return Some(Violation { invariant: Invariant::Progress, about: Some(xid.tid), what });
        }
    }
    if Rc::strong_count(&world.busy) > 1 {
        return stuck("a client is still waiting".to_owned());
    }
    let mut processes = world.clusters.iter().flat_map(|cluster| cluster.processes());
    let is_busy = |stats: &Stats| {
        let Stats { held, unreadable, arriving, open_branches, prepared_branches, .. } = *stats;
        held + unreadable + arriving + open_branches + prepared_branches > 0
    };
    if let Some((name, stats)) = queues(&world.clusters[0]).iter().find(|it| is_busy(it.1)) {
        return stuck(format!("queue {name} has {stats:?}"));
    }
    let busy = processes.find(|process| process.report().census.unfinished > 0)?;
    let Census { unfinished, in_doubt, .. } = busy.report().census;
    stuck(format!("{busy} has {unfinished} unfinished transactions, {in_doubt} of them in doubt"))
}

fn queues(cluster: &Cluster) -> BTreeMap<String, Stats> {
    cluster.processes().flat_map(|process| process.report().queues).collect()
}

fn unsettled_space(cluster: &Cluster) -> Option<String> {
    // Only its own host can prove that a dead writer has drained.
    if cluster.machines.iter().any(|machine| machine.is_absent.get()) {
        return None;
    }
    let catalog = cluster.raft.catalog();
    let (mut extents, queues) = (Vec::from_iter(catalog.free.iter()), queues(cluster));
    for (id, log) in &catalog.logs {
        if let Some((tenure, _)) = log.quarantine().next() {
            return Some(format!("tenure {tenure} of log {id} is still in quarantine"));
        }
        let mut held: Vec<_> = log.tenures.values().flat_map(|it| it.extents.clone()).collect();
        let kept = log.queue.iter().flat_map(|queue| &queue.kept);
        held.extend(kept.filter(|extent| !held.contains(extent)).collect::<Vec<_>>());
        let bytes = log.queue_name().and_then(|name| queues.get(name)).map_or(0, |it| it.bytes);
        let for_messages = (MESSAGE_SPREAD * bytes).div_ceil(cluster.layout().extent_bytes.into());
        let patience = if log.queue_name().is_some() { QUEUE_PATIENCE_EXTENTS } else { 0 };
        if held.len() > QUIET_LOG_EXTENTS + patience + for_messages as usize {
            return Some(format!("log {id} holds {} extents, for {bytes} bytes", held.len()));
        }
        extents.extend(held);
    }
    extents.sort();
    if !extents.iter().map(|extent| extent.0).eq(0..cluster.layout().extents) {
        return Some("an extent is held twice, or is neither held nor free".to_owned());
    }
    cluster.processes().find_map(|process| {
        let own = process.ready.get()?.log;
        Some(format!("{process} reports: {}", process.report().log_problems.get(&own)?))
    })
}

/// Rolls back the branches that have outlived the history, as the manual tells an operator to.
/// The oracle objects if one of them had committed.
async fn finish_by_hand() {
    let world = world();
    for resource in &world.resources {
        for (xid, _) in resource.unfinished().into_iter().filter(|(_, branch)| branch.prepared) {
            if is_forgotten(xid.tid).await && resource.branch(xid).is_some() {
                journal::saw(Sight::BeyondHistory);
                headline!("{xid} has outlived the history in {}", resource.name);
                resource.end(xid, Outcome::Aborted);
            }
        }
    }
    let cluster = &world.clusters[0];
    for (name, _) in queues(cluster).iter().filter(|(_, stats)| stats.prepared_branches > 0) {
        let operator = Client::of(cluster);
        for &log in cluster.raft.catalog().logs.keys() {
            let listed = queue::swept(operator.ask_queue(name, queue::Request::Sweep(log)).await);
            for xid in listed.unwrap_or_default() {
                if is_forgotten(xid.tid).await {
                    journal::saw(Sight::BeyondHistory);
                    headline!("{xid} has outlived the history in queue {name}");
                    let finish = queue::Request::Finish { xid, outcome: Outcome::Aborted };
                    _ = operator.ask_queue(name, finish).await;
                }
            }
        }
    }
}

async fn is_forgotten(tid: Tid) -> bool {
    let operator = Client::of(world().cluster_of(tid));
    let reply = operator.ask(tid, Request::Inquire { tid, prepared: true }).await;
    matches!(reply, Ok(Reply::Standing(standing)) if standing.state == State::Unknown)
}

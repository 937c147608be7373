//! One seed's run: the storm, the calm after it, and an audit of what the disk kept.

use std::cell::Cell;
use std::rc::Rc;

use betroth_commit::{Outcome, Reply, Request, State};
use betroth_types::LogId;
use futures::future::join_all;

use crate::clients::{self, Client};
use crate::cluster::Cluster;
use crate::faults;
use crate::journal::{self, Invariant, Sink, Violation, headline};
use crate::node::Process;
use crate::plant::Bug;
use crate::tally::{Sight, Tally};
use crate::tasks::{MS, Scheduler, now_us, sleep, sleep_until, spawn};
use crate::world::{World, world};

/// A node whose tenures kept failing rests for up to 10 s before it tries again.
const RECOVERY_US: u64 = 25_000 * MS;
const LOOK_EVERY_US: u64 = 50 * MS;
/// The extents that a quiet log may hold: those of its snapshot, of the records that do not yet
/// pay for another, and of its claim ahead.
const QUIET_LOG_EXTENTS: usize = 8;

pub struct Finished {
    pub digest: u64,
    pub tally: Tally,
    pub violation: Option<Violation>,
    pub simulated_us: u64,
}

pub fn run(seed: u64, bug: Option<Bug>, sink: Option<Sink>) -> Finished {
    fastrand::seed(seed);
    journal::open(sink);
    let mut scheduler = Scheduler::new();
    World::create(bug);
    let done = Rc::new(Cell::new(false));
    let finish = done.clone();
    spawn(async move {
        story().await;
        finish.set(true);
    });
    scheduler.run_until(|| done.get() || journal::has_failed());
    let (digest, tally, violation) = journal::close();
    drop(scheduler);
    World::destroy();
    Finished { digest, tally, violation, simulated_us: now_us() }
}

async fn story() {
    let world = world();
    headline!("{}", world.plan.describe());
    for cluster in &world.clusters {
        cluster.machines.iter().for_each(|machine| Process::start(cluster, machine));
        spawn(cluster.clone().keep_watch());
    }
    clients::start_all();
    spawn(faults::rage());
    sleep_until(world.plan.storm_us).await;

    headline!("faults stop");
    for cluster in &world.clusters {
        let mut problems = cluster.processes().flat_map(|it| it.report().log_problems);
        if problems.any(|(_, problem)| problem.contains("the log stays stopped")) {
            journal::saw(Sight::DamageReported);
        }
        cluster.disk.borrow_mut().repair();
    }
    settle().await;
    for cluster in &world.clusters {
        join_all(cluster.machines.iter().map(|machine| probe(cluster, machine.node))).await;
    }

    // Only now does anything restart, so that a restart cannot hide a node that is stuck.
    world.clusters.iter().for_each(faults::cut_power);
    settle().await;
    audit().await;
    world.oracle.report_stray_write();
}

async fn probe(cluster: &Rc<Cluster>, node: betroth_types::NodeId) {
    let deadline_us = now_us() + RECOVERY_US;
    while !clients::commits_at(cluster, node).await {
        if now_us() > deadline_us {
            let what = format!("no transaction commits at {}", cluster.machine(node).name);
            return journal::violate(Invariant::Progress, None, what);
        }
        sleep(LOOK_EVERY_US).await;
    }
}

async fn settle() {
    let deadline_us = now_us() + RECOVERY_US;
    loop {
        sleep(LOOK_EVERY_US).await;
        let world = world();
        let unsettled = world.clusters.iter().find_map(|cluster| unsettled_hosting(cluster));
        if unsettled.is_none() && world.oracle.history_may_have_expired() {
            finish_by_hand().await;
        }
        let unsettled = unsettled.or_else(unsettled_work).or_else(|| {
            let what = world.clusters.iter().find_map(|cluster| unsettled_space(cluster))?;
            Some(Violation { invariant: Invariant::Space, about: None, what })
        });
        let Some(Violation { invariant, about, what }) = unsettled else { return };
        if now_us() > deadline_us {
            let waited_s = RECOVERY_US / MS / 1000;
            return journal::violate(
                invariant,
                about,
                format!("after {waited_s} s of calm, {what}"),
            );
        }
    }
}

fn stuck(what: String) -> Option<Violation> {
    Some(Violation { invariant: Invariant::Progress, about: None, what })
}

fn unsettled_hosting(cluster: &Cluster) -> Option<Violation> {
    let catalog = cluster.raft.catalog();
    let problem = |log: LogId| {
        let mut problems =
            cluster.processes().filter_map(|it| it.report().log_problems.remove(&log));
        problems.next().map_or(String::new(), |problem| format!(": {problem}"))
    };
    for (&id, log) in &catalog.logs {
        let host = catalog.host_of(id).map(|host| host.node);
        if host.is_none() || log.owner.is_some_and(|owner| Some(owner) != host) {
            return stuck(format!("log {id} is hosted by {host:?}{}", problem(id)));
        }
    }
    let idle = |machine: &&Rc<crate::cluster::Machine>| {
        machine.process().is_none_or(|process| process.ready.get().is_none())
    };
    stuck(format!("{} takes no work", cluster.machines.iter().find(idle)?.name))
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
    let busy = processes.find(|process| process.report().unfinished > 0)?;
    stuck(format!("{busy} has unfinished transactions"))
}

fn unsettled_space(cluster: &Cluster) -> Option<String> {
    let catalog = cluster.raft.catalog();
    let mut extents: Vec<_> = catalog.free.iter().collect();
    for (id, log) in &catalog.logs {
        if let Some((tenure, _)) = log.quarantine().next() {
            return Some(format!("tenure {tenure} of log {id} is still in quarantine"));
        }
        let held: Vec<_> = log.tenures.values().flat_map(|held| &held.extents).collect();
        if held.len() > QUIET_LOG_EXTENTS {
            return Some(format!("log {id} holds {} extents", held.len()));
        }
        extents.extend(held);
    }
    extents.sort();
    if !extents.iter().map(|extent| extent.0).eq(0..cluster.layout.extents) {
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
            let (tid, operator) = (xid.tid, Client::of(world.cluster_of(xid.tid)));
            let reply = operator.ask(tid, Request::Inquire { tid, prepared: true }).await;
            if matches!(reply, Ok(Reply::Standing(standing)) if standing.state == State::Unknown)
                && resource.branch(xid).is_some()
            {
                journal::saw(Sight::BeyondHistory);
                headline!("{xid} has outlived the history in {}", resource.name);
                resource.end(xid, Outcome::Aborted);
            }
        }
    }
}

/// Asks after every transaction of the run. The oracle judges each answer as it is given.
async fn audit() {
    let world = world();
    let tids = world.oracle.tids().clone();
    let inquiries = tids.into_iter().map(async |tid| {
        let (cluster, request) = (world.cluster_of(tid), Request::Inquire { tid, prepared: false });
        let host = cluster.raft.catalog().host_of(tid.log);
        let reply = match host.and_then(|host| cluster.machine(host.node).process()) {
            Some(host) => host.ask(tid, request).await.ok(),
            None => None,
        };
        let is_over = |state| matches!(state, State::Decided(_) | State::Unknown);
        if !matches!(&reply, Some(Reply::Standing(standing)) if is_over(standing.state)) {
            let what = format!("in the audit, {tid} is answered with {reply:?}");
            journal::violate(Invariant::Progress, Some(tid), what);
        }
    });
    join_all(inquiries).await;
}

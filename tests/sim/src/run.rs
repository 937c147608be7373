//! One seed's run: the storm, the calm after it, and an audit of what the disk kept.

use std::cell::Cell;
use std::rc::Rc;

use betroth_commit::Tid;
use futures::future::join_all;

use crate::ambush::Trap;
use crate::clients::Client;
use crate::dice::pick;
use crate::journal::{self, Sink, Violation, headline};
use crate::node::Process;
use crate::plant::Bug;
use crate::settle::{probe, settle};
use crate::tally::{Fault, Sight, Tally};
use crate::tasks::{MS, Scheduler, now_us, sleep, sleep_until, spawn};
use crate::world::{World, world};
use crate::{audit, clients, faults, life};

pub struct Finished {
    pub digest: u64,
    pub tally: Tally,
    pub violation: Option<Violation>,
    /// Every part of the transaction that the violation is about.
    pub at_fault: Vec<Tid>,
    pub simulated_us: u64,
}

pub fn run(seed: u64, bug: Option<Bug>, sink: Option<Sink>) -> Finished {
    fastrand::seed(seed);
    journal::open(sink);
    let mut scheduler = Scheduler::new();
    // Applications' locks share only the catalog with commits, so most runs do without their cost.
    World::create(bug, seed % 4 == 3);
    let done = Rc::new(Cell::new(false));
    let finish = done.clone();
    spawn(async move {
        story().await;
        finish.set(true);
    });
    scheduler.run_until(|| done.get() || journal::has_failed());
    let (digest, tally, violation) = journal::close();
    let about = violation.as_ref().and_then(|violation| violation.about);
    let tree = |tid| world().oracle.subtree(world().oracle.root_of(tid));
    let at_fault = about.map(tree).unwrap_or_default();
    drop(scheduler);
    World::destroy();
    Finished { digest, tally, violation, at_fault, simulated_us: now_us() }
}

async fn story() {
    let world = world();
    headline!("{}", world.plan.describe());
    for cluster in &world.clusters {
        cluster.machines.iter().for_each(|machine| Process::start(cluster, machine));
        spawn(cluster.clone().keep_watch());
        spawn(faults::rage(cluster.clone()));
        if world.plan.has_changes {
            spawn(life::keep_changing(cluster.clone()));
        }
    }
    clients::start_all();
    if world.has_lockers {
        world.clusters.iter().for_each(clients::start_lockers);
        // A branch that is ended by hand goes behind the lock's back.
        if world.plan.strength(Fault::HandEnding) == 0.0 {
            clients::start_counting(&world.clusters[0]);
        }
    }
    if world.plan.has_queues {
        clients::messaging::start_messaging(&world.clusters[0]);
    }
    sleep_until(world.plan.storm_us - 1).await;
    let cluster = pick(&world.clusters);
    let absentee = cluster.a_machine();
    let can_spare_one = cluster.in_use().count() >= 3 && !cluster.is_changing.get();
    if can_spare_one && world.befalls(Fault::Absence, 1.0) {
        headline!("{} is killed, and stays down", absentee.name);
        absentee.is_absent.set(true);
        faults::stop(cluster, absentee, false);
    }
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
    if absentee.is_absent.take() {
        settle().await;
    }
    for cluster in &world.clusters {
        join_all(cluster.in_use().map(|machine| probe(cluster, machine))).await;
    }

    // Only now does anything restart, so that a restart cannot hide a node that is stuck.
    spring_traps().await;
    if world.plan.forgets_trees() {
        restart_after_the_history().await;
    }
    world.clusters.iter().for_each(faults::cut_power);
    settle().await;
    if world.plan.has_queues {
        audit::queues::drain(&world.clusters[0]).await;
        settle().await;
    }
    let findings = audit::ask_after_all().await;
    if world.plan.has_queues {
        audit::queues::account(&world.clusters[0]).await;
        settle().await;
    }
    audit::check_damage(&findings).await;
    world.counter.check();
    world.clusters.iter().for_each(|cluster| audit::read_volume(cluster));
    world.oracle.report_stray_write();
}

async fn spring_traps() {
    let world = world();
    let cluster = &world.clusters[0];
    if world.has_lockers {
        world.trap.set(Some(Trap::CounterCommit));
        join_all((0..3).map(|_| clients::count_twice(cluster))).await;
        world.trap.take();
        settle().await;
    }
    if world.plan.has_queues {
        world.trap.set(Some(*pick(&[Trap::Dequeue, Trap::QueueVote])));
        clients::messaging::send_and_move(&Client::of(cluster)).await;
        world.trap.take();
        settle().await;
    }
}

/// A subordinate that is replayed now finds that its superior has forgotten it.
async fn restart_after_the_history() {
    let world = world();
    let config = &world.plan.host.transactions;
    sleep((config.history_ms.max(config.inquiry_grace_ms) + 2 * config.sweep_interval_ms) * MS)
        .await;
    for cluster in &world.clusters {
        faults::strike(Fault::Kill, cluster, cluster.a_machine());
    }
    settle().await;
}

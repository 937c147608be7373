//! An operator who adds, removes and replaces nodes, grows the volume, and rebuilds the cluster.
//!
//! One change is made at a time, amid all the other faults, and each is carried to its end.

mod rebuild;

use std::rc::Rc;

use betroth_cluster::catalog::{Command, FORMER_WRITERS, Reply};
use betroth_types::{NodeId, WriterId};

use crate::cluster::{Cluster, Machine, Place};
use crate::dice::{chance, pick, spread};
use crate::faults::stop;
use crate::journal::{self, headline};
use crate::node::Process;
use crate::raft::registration;
use crate::tally::{Fault, Sight};
use crate::tasks::{MS, sleep, sleep_until, spawn};
use crate::world::world;

const RETRY_US: u64 = 30 * MS;
const CHANGES: [Fault; 8] = [
    Fault::Joining,
    Fault::Joining,
    Fault::LiveRemoval,
    Fault::DeadRemoval,
    Fault::Replacement,
    Fault::Replacement,
    Fault::Growth,
    Fault::Rebuild,
];

pub async fn keep_changing(cluster: Rc<Cluster>) {
    spawn(keep_releasing(cluster.clone()));
    loop {
        sleep(spread(100 * MS, 1600 * MS)).await;
        if !world().is_stormy() {
            return;
        }
        let change = *pick(&CHANGES);
        cluster.is_changing.set(true);
        if make(change, &cluster).await.is_some() {
            journal::inflicted(change);
        }
        cluster.is_changing.set(false);
    }
}

/// `None` if the cluster's size rules the change out.
async fn make(change: Fault, cluster: &Rc<Cluster>) -> Option<()> {
    let (machine, size) = (cluster.a_machine(), cluster.in_use().count());
    let node = machine.place.get()?.node;
    match change {
        Fault::Joining => {
            join(cluster, cluster.machines.iter().find(|it| it.place.get().is_none())?).await;
        }
        Fault::LiveRemoval if size >= 2 => retire(cluster, machine, node).await,
        // The rest must be a quorum.
        Fault::DeadRemoval | Fault::Replacement if size >= 3 => {
            wipe(cluster, machine);
            sleep(spread(MS, 512 * MS)).await;
            insist(cluster, &Command::Remove { node }).await;
            // It counts towards the quorum until it has been marked down.
            while !cluster.raft.catalog().was_removed(node) {
                sleep(RETRY_US).await;
            }
            if change == Fault::Replacement {
                join(cluster, machine).await;
            }
        }
        Fault::Growth => {
            cluster.add_extents(spread(1, 32) as u32);
            let extents = cluster.layout().extents;
            headline!("c{}: the volume grows to {extents} extents", cluster.id().0);
            sleep(spread(MS, 256 * MS)).await;
            insist(cluster, &Command::Grow { extents }).await;
        }
        Fault::Rebuild => rebuild::run(cluster).await?,
        _ => return None,
    }
    Some(())
}

/// Repeats a command until it is carried out. One that never is shows as a lack of progress.
async fn insist(cluster: &Rc<Cluster>, command: &Command) -> Reply {
    loop {
        if let Some(Ok(reply)) = cluster.apply(command) {
            return reply;
        }
        sleep(RETRY_US).await;
    }
}

async fn join(cluster: &Rc<Cluster>, machine: &Rc<Machine>) {
    let Reply::Registered { node, log } = insist(cluster, &registration(machine)).await else {
        return;
    };
    headline!("{} joins as node {node}, with log {log}", machine.name);
    if cluster.raft.catalog().logs[&log].active.is_some() {
        journal::saw(Sight::LogInherited);
    }
    machine.place.set(Some(Place { epoch: cluster.raft.epoch(), node }));
    Process::start(cluster, machine);
}

/// A node that is struck off while it is cut off or paused goes on working for a while.
async fn retire(cluster: &Rc<Cluster>, machine: &Rc<Machine>, node: NodeId) {
    headline!("{} is to be removed", machine.name);
    insist(cluster, &Command::Remove { node }).await;
    let period_ms = spread(10, 640);
    while let Some(member) = cluster.raft.catalog().member(node) {
        let knows = machine.catalog.borrow().is_retiring(node);
        if let Some(process) = machine.process().filter(|_| knows) {
            process.drain(period_ms);
            if process.has_drained() {
                cluster.apply(&Command::MarkDown { member });
            }
        }
        sleep(10 * MS).await;
    }
    if chance(0.5) {
        sleep_until(world().fault_end_us(50 * MS)).await;
    }
    wipe(cluster, machine);
}

/// Its writes in flight may still land.
fn wipe(cluster: &Rc<Cluster>, machine: &Rc<Machine>) {
    headline!("{} stops, and loses its data directory", machine.name);
    stop(cluster, machine, chance(0.3));
    machine.place.take();
    machine.catalog.take();
}

/// Ends the quarantine that no node can, once the operator's word would be true.
async fn keep_releasing(cluster: Rc<Cluster>) {
    loop {
        sleep(150 * MS).await;
        let catalog = cluster.raft.catalog();
        for writer in catalog.undrained_writers() {
            let has_stopped = if writer == FORMER_WRITERS {
                cluster.is_rid_of(|_, place| place.epoch < cluster.raft.epoch())
            } else {
                catalog.writers.get(&writer).is_some_and(|known| catalog.was_removed(known.node))
                    && cluster.is_rid_of(|other, _| other == writer)
            };
            if has_stopped
                && let Some(Ok(_)) = cluster.apply(&Command::ReleaseQuarantine { writer })
            {
                headline!("c{}: an operator releases writer {writer}", cluster.id().0);
                journal::saw(Sight::ReleasedByHand);
            }
        }
    }
}

impl Cluster {
    /// Whether every chosen writer is dead, and its last request is over.
    pub fn is_rid_of(&self, chosen: impl Fn(WriterId, Place) -> bool) -> bool {
        !self.processes().any(|process| chosen(process.writer, process.place()))
            && !self.disk.borrow().in_flight.values().any(|it| chosen(it.writer, it.place))
    }
}

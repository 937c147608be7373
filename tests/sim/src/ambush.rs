//! Aims faults at the steps where they are most dangerous, which chance alone would seldom hit.
//!
//! The schedule is the same with and without a planted bug.

use std::rc::Rc;

use betroth_cluster::Command;
use betroth_commit::{self as commit, Envelope, Message, Outcome, Reply, Response, Tid, Vote};
use betroth_hosting::{Action, TenureId};
use betroth_queue as queue;
use betroth_types::{LogId, NodeId};

use crate::clients::{Counter, crowd_to};
use crate::cluster::{Cluster, Machine};
use crate::dice::chance;
use crate::faults::{a_severing, an_ousting, strike};
use crate::io::Purpose;
use crate::journal::headline;
use crate::node::Process;
use crate::tally::Fault;
use crate::tasks::{MS, now_us, sleep, spawn};
use crate::world::world;

/// What happens to a request on its way to the disk or to Raft.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Passage {
    Usual,
    Held,
    /// Held until the log's old writer has written a batch and read its mark.
    HeldForRival,
    Failed,
}

/// A step at which one node of a calm cluster is killed. In a storm, other faults often abort the
/// transactions that would show the harm.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Trap {
    CounterCommit,
    Dequeue,
    QueueVote,
}

impl Trap {
    fn springs(self) -> bool {
        let world = world();
        world.trap.get() == Some(self) && world.trap.take().is_some()
    }
}

pub struct Ambush {
    pub passage: Passage,
    /// What strikes the node once the request has left it.
    blow: Option<Fault>,
}

impl Ambush {
    /// Decides what follows an action. `purpose` is that of a disk request.
    pub fn lay(process: &Process, action: &Action, purpose: Option<Purpose>) -> Ambush {
        let world = world();
        let is_on = |fault| world.plan.strength(fault) > 0.0;
        aim_at_tree(process, action);
        let at_worst = match (action, purpose) {
            (Action::Io { by, .. }, Some(Purpose::Flush))
                if is_on(Fault::HeldIo)
                    && has_rival(process, *by)
                    && world.befalls(Fault::Ambush, 1.0) =>
            {
                return Ambush { passage: Passage::HeldForRival, blow: None };
            }
            (&Action::Propose { command: Command::Activate { log, .. }, .. }, _)
                if is_on(Fault::Suspicion)
                    && is_returning(process, log)
                    && world.befalls(Fault::Ambush, 0.8) =>
            {
                crowd_to(&process.cluster, &process.machine);
                return Ambush { passage: Passage::Held, blow: Some(Fault::Suspicion) };
            }
            // The counter's lock must outlast its node, for as long as the commit cannot finish.
            (
                Action::Order(
                    by,
                    commit::Action::Finish { target, outcome: Outcome::Committed, .. },
                ),
                _,
            ) if world.counter.has(target.xid)
                && target.xid.tid.tenure == by.tenure
                && (Trap::CounterCommit.springs() || world.befalls(Fault::Ambush, 0.1)) =>
            {
                Counter::database().crash(now_us() + 400 * MS);
                return Ambush { passage: Passage::Usual, blow: Some(Fault::Kill) };
            }
            (_, Some(Purpose::Records))
                if is_on(Fault::IoError) && world.befalls(Fault::Ambush, 0.04) =>
            {
                return Ambush { passage: Passage::Failed, blow: None };
            }
            (
                Action::Activated(_) | Action::Propose { command: Command::Activate { .. }, .. },
                _,
            )
            | (_, Some(Purpose::Seal | Purpose::Flush | Purpose::Mark)) => 0.02,
            (Action::Propose { command: Command::Keep { .. }, .. }, _) => 0.02,
            (_, Some(Purpose::Opening)) => 0.2,
            (_, Some(Purpose::Records | Purpose::Checkpoint)) => 0.04,
            (Action::Order(_, commit::Action::Finish { outcome: Outcome::Committed, .. }), _)
            | (Action::Propose { .. } | Action::Io { .. }, _) => 0.003,
            _ => 0.0,
        };
        if at_worst == 0.0 || !world.befalls(Fault::Ambush, at_worst) {
            return Ambush { passage: Passage::Usual, blow: None };
        }
        if is_on(Fault::HeldIo) && chance(0.7) {
            Ambush { passage: Passage::Held, blow: an_ousting().filter(|_| chance(0.8)) }
        } else {
            Ambush { passage: Passage::Usual, blow: an_ousting() }
        }
    }

    pub fn spring(self, process: &Process) {
        if let Some(fault) = self.blow {
            strike_hard(fault, &process.cluster, &process.machine);
        }
    }
}

/// Strikes a part, or the link, within about a disk write of one of a tree's steps. So the record
/// that goes with the step is sometimes durable and sometimes not.
fn aim_at_tree(process: &Process, action: &Action) {
    let world = world();
    let at_worst = match action {
        Action::Order(_, commit::Action::Call(Envelope { from, to, message })) => match message {
            // An intermediate's early record is on its way, and the votes are not in.
            Message::Prepare if world.oracle.root_of(*from) != *from => {
                if world.oracle.working_part(*to).is_some() {
                    return kill_after_early_record(process, *from);
                }
                0.03
            }
            Message::Report { .. } => 0.1,
            Message::HandOver => 0.03,
            Message::Prepare | Message::Commit | Message::Abort(_) => 0.005,
            _ => return,
        },
        Action::Reply(_, Ok(Reply::Response(response))) => match response {
            Response::Vote(Vote::Yes(_) | Vote::ReadOnly) | Response::Decided(_) => 0.01,
            Response::Acknowledged => 0.02,
            _ => return,
        },
        _ => return,
    };
    if world.befalls(Fault::Ambush, at_worst) {
        let (cluster, machine) = (process.cluster.clone(), process.machine.clone());
        spawn(async move {
            sleep(fastrand::u64(..2 * world.plan.disk_us)).await;
            if let Some(fault) = a_severing().filter(|_| chance(0.2)).or_else(an_ousting) {
                strike(fault, &cluster, &machine);
            }
        });
    }
}

/// Leaves the record to a host, while a part below is working and the superior wants the vote.
fn kill_after_early_record(process: &Process, part: Tid) {
    let world = world();
    let mut ancestors = world.oracle.lineage(part);
    ancestors.pop();
    let is_early = !process.machine.is_wide_area
        && ancestors.last().is_some_and(|it| it.cluster == part.cluster);
    let spares_ancestors =
        ancestors.iter().all(|it| (it.cluster, it.log) != (part.cluster, part.log));
    // The moment is too rare to let any go by.
    if is_early && spares_ancestors && world.befalls(Fault::Ambush, f64::INFINITY) {
        let (cluster, machine) = (process.cluster.clone(), process.machine.clone());
        spawn(async move {
            sleep(2 * world.plan.disk_us).await;
            strike(Fault::Kill, &cluster, &machine);
        });
    }
}

/// Ends a queue's tenure with a branch open or just prepared. A damaged mark does so and spares the
/// transaction's node.
pub fn after_queue_answer(process: &Process, id: TenureId, answer: &queue::Answer) {
    let trap = match answer {
        Ok(queue::Reply::Voted(Vote::Yes(_))) => Trap::QueueVote,
        Ok(queue::Reply::Dequeued(taken)) if !taken.is_empty() => Trap::Dequeue,
        _ => return,
    };
    let (world, cluster, machine) = (world(), process.cluster.clone(), process.machine.clone());
    let fault = if trap.springs() {
        Fault::Kill
    } else if !world.befalls(Fault::Ambush, 0.06) {
        return;
    } else if let Some(fault) = an_ousting().filter(|_| chance(0.3)) {
        fault
    } else {
        headline!("{process}: the mark of log {} tenure {} is damaged", id.log, id.tenure);
        return cluster.disk.borrow_mut().rot(cluster.layout().mark_offset(id.log, id.tenure));
    };
    spawn(async move {
        sleep(world.plan.hop_us).await;
        strike_hard(fault, &cluster, &machine);
    });
}

/// A node that is marked down stays unaware of it for long enough to do harm.
fn strike_hard(fault: Fault, cluster: &Rc<Cluster>, machine: &Rc<Machine>) {
    strike(fault, cluster, machine);
    if fault == Fault::Suspicion {
        let end_us = world().fault_end_us(400 * MS);
        machine.stale_until_us.update(|until_us| until_us.max(end_us));
    }
}

/// Whether the log's owner is taking work in an earlier tenure.
fn has_rival(process: &Process, taker: TenureId) -> bool {
    let mut ready = process.cluster.processes().filter_map(|other| other.ready.get());
    ready.any(|own| own.log == taker.log && own.tenure < taker.tenure)
}

/// Whether the process is taking its own log back, which another node could do in its place.
/// Where a former host still holds on to the log, the owner is left to work beside it.
fn is_returning(process: &Process, id: LogId) -> bool {
    let holds = |other: &Rc<Process>| other.locks.borrow().iter().any(|held| held.log == id);
    let catalog = process.cluster.raft.catalog();
    catalog.logs.get(&id).is_some_and(|log| log.owner == Some(process.node) && log.active.is_some())
        && process.cluster.processes().filter(holds).count() == 1
}

/// A host that is put out just as the log's owner returns goes on sweeping beside the owner.
pub fn before_return(cluster: &Rc<Cluster>, owner: NodeId) {
    let (world, catalog) = (world(), cluster.raft.catalog());
    if let Some(host) = catalog.nodes.get(&owner).and_then(|node| cluster.host_of(node.log))
        && let Some(owner) = cluster.machine(owner).filter(|owner| owner.index != host.index)
        && world.plan.strength(Fault::Suspicion) > 0.0
        && world.befalls(Fault::Ambush, 1.0)
    {
        strike_hard(Fault::Suspicion, cluster, host);
        crowd_to(cluster, owner);
    }
}

/// What a late write has destroyed shows only in a takeover, and only until the next checkpoint.
pub fn after_late_write(cluster: &Rc<Cluster>, overtaken: bool) {
    let cluster = cluster.clone();
    spawn(async move {
        if world().is_stormy() && (overtaken || world().befalls(Fault::Ambush, 0.2)) {
            cluster.processes().for_each(|process| strike(Fault::Kill, &cluster, &process.machine));
        }
    });
}

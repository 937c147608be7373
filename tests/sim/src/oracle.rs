//! Keeps each transaction's outcome, from the outside.
//!
//! It never looks into a node. The first witness fixes the outcome, whether that is a branch that
//! ends in a resource or an answer that a node gives, and every later one must agree.

mod trees;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use betroth_commit::{Outcome, Refusal, Reply, Runner, State, Tid, Xid};

pub use self::trees::Question;
use crate::journal::{self, Invariant, headline};
use crate::tally::Sight;
use crate::tasks::{MS, now_us};
use crate::world::world;

#[derive(Default)]
pub struct Oracle {
    transactions: RefCell<BTreeMap<Tid, Known>>,
    /// In the order begun.
    tids: RefCell<Vec<Tid>>,
    /// The sum of all jumps of the wall clocks.
    skew_ms: Cell<u64>,
    stray_write: RefCell<Option<String>>,
}

#[derive(Default)]
struct Known {
    commit_asked: bool,
    /// A prepared branch has committed, so there must be a record.
    has_record: bool,
    /// Only a root has one.
    outcome: Option<(Outcome, Witness, u64)>,
    /// The branches with writes that have not ended, and that no SDK is to end.
    unfinished: Vec<Xid>,
    place: trees::Place,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Witness {
    /// A resource ended a branch that had written.
    Resource(&'static str),
    Node,
    /// An SDK told its application.
    Sdk,
}

impl Witness {
    fn testimony(self, outcome: Outcome) -> String {
        match self {
            Witness::Resource(name) => format!("{outcome} in {name}"),
            Witness::Node => format!("was called {outcome} by a node"),
            Witness::Sdk => format!("was called {outcome} by its SDK"),
        }
    }
}

impl Oracle {
    pub fn begun(&self, tid: Tid) {
        self.tids.borrow_mut().push(tid);
        if self.transactions.borrow_mut().insert(tid, Known::default()).is_some() {
            journal::violate(Invariant::Truth, Some(tid), format!("{tid} was issued twice"));
        }
    }

    pub fn tids(&self) -> std::cell::Ref<'_, Vec<Tid>> {
        self.tids.borrow()
    }

    fn with<T>(&self, tid: Tid, change: impl FnOnce(&mut Known) -> T) -> Option<T> {
        self.transactions.borrow_mut().get_mut(&tid).map(change)
    }

    pub fn outcome(&self, tid: Tid) -> Option<Outcome> {
        self.with(self.root_of(tid), |known| Some(known.outcome?.0)).flatten()
    }

    /// The application has done all its work, and wants it kept.
    pub fn commit_asked(&self, tid: Tid) {
        self.with(tid, |known| known.commit_asked = true);
    }

    pub fn wrote(&self, xid: Xid, runner: Runner) {
        if runner != Runner::Sdk || self.root_of(xid.tid) != xid.tid {
            self.with(xid.tid, |known| known.unfinished.push(xid));
        }
    }

    pub fn branch_ended(&self, xid: Xid, resource: &'static str, outcome: Outcome, prepared: bool) {
        self.with(xid.tid, |known| {
            known.unfinished.retain(|other| *other != xid);
            known.has_record |= prepared && outcome == Outcome::Committed;
        });
        self.witness(xid.tid, outcome, Witness::Resource(resource));
    }

    pub fn witness(&self, tid: Tid, outcome: Outcome, witness: Witness) {
        journal::digest(tid.sequence << 1 | outcome as u64);
        if self.set_aside(tid, outcome) {
            return;
        }
        let violate = |invariant, what| journal::violate(invariant, Some(tid), what);
        let (root, committed) = (self.root_of(tid), outcome == Outcome::Committed);
        if committed && self.outcome(root).is_none() {
            let what = || witness.testimony(outcome);
            match self.working_part(root) {
                Some(part) if part == root => {
                    let what = format!("{tid} {}, though nobody asked for that", what());
                    violate(Invariant::Truth, what);
                }
                Some(part) => {
                    let what = format!("{tid} {}, while {part} is still working", what());
                    violate(Invariant::WholeTree, what);
                }
                None if self.subtree(root).len() > 1 => journal::saw(Sight::TreeCommitted),
                None => {}
            }
        }
        self.with(root, |known| match known.outcome {
            None => {
                known.outcome = Some((outcome, witness, now_us()));
                journal::saw(if committed { Sight::Committed } else { Sight::Aborted });
            }
            Some((first, _, _)) if first == outcome => {}
            Some((first, earlier, at_us)) => {
                let invariant = match (first, earlier, witness) {
                    (_, _, Witness::Resource(_)) => Invariant::OneOutcome,
                    (Outcome::Committed, _, Witness::Node) => Invariant::NothingLost,
                    _ => Invariant::Truth,
                };
                let (then, now) = (earlier.testimony(first), witness.testimony(outcome));
                let (tree, part) = if tid == root {
                    ("", String::new())
                } else {
                    ("the tree of ", format!("{tid} "))
                };
                let what = format!("{tree}{root} {then} at {} ms, and now {part}{now}", at_us / MS);
                violate(invariant, what);
            }
        });
    }

    /// Judges a node's answer, whether or not it reaches its asker.
    pub fn answered(&self, tid: Tid, reply: &Result<Reply, Refusal>) {
        let violate = |invariant, what| journal::violate(invariant, Some(tid), what);
        match reply {
            Ok(Reply::Standing(standing)) => match standing.state {
                State::Decided(outcome) => {
                    self.witness(tid, outcome, Witness::Node);
                    let omitted = self.with(tid, |known| {
                        known.unfinished.iter().copied().find(|it| !standing.pending.contains(it))
                    });
                    if let (Outcome::Committed, Some(Some(xid))) = (outcome, omitted) {
                        violate(Invariant::Truth, format!("{xid} is unfinished, yet not pending"));
                    }
                    if outcome == Outcome::Committed && standing.pending.is_empty() {
                        self.check_finished(tid, "nothing pending");
                    }
                }
                State::Unknown => {
                    journal::saw(Sight::Unknown);
                    let knowable = self.with(tid, |known| known.has_record || !tid.one_phase);
                    // A part that has committed is in doubt again after a takeover, for a moment.
                    let is_overruled = self.is_forced(tid, |forced| forced == Outcome::Aborted);
                    if knowable == Some(true) && !is_overruled && !self.history_may_have_expired() {
                        violate(Invariant::NothingLost, format!("a node has forgotten {tid}"));
                    }
                }
                State::Active | State::Preparing | State::Prepared => {}
            },
            Err(Refusal::Aborted(_)) => self.witness(tid, Outcome::Aborted, Witness::Node),
            Err(Refusal::NoSuchTransaction(_)) => {
                violate(Invariant::Truth, format!("a node says that {tid} was never issued"));
            }
            _ => {}
        }
    }

    pub fn clock_jumped(&self, by_ms: i64) {
        self.skew_ms.update(|skew_ms| skew_ms + by_ms.unsigned_abs());
    }

    pub fn history_may_have_expired(&self) -> bool {
        now_us() / MS + self.skew_ms.get() >= world().plan.host.transactions.history_ms
    }

    /// The run goes on, so that the report can show what the write destroyed, if anything.
    pub fn stray_write(&self, what: String) {
        headline!("{what}");
        self.stray_write.borrow_mut().get_or_insert(what);
    }

    pub fn report_stray_write(&self) {
        if let Some(what) = self.stray_write.take() {
            journal::violate(Invariant::OwnExtents, None, what);
        }
    }
}

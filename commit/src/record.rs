//! What a transaction log stores, and what replaying it yields.
//!
//! A record or snapshot is a version byte and then the codec's bytes. These types are a stored
//! format: `docs/protocol.md` lays them out, and golden bytes in the tests hold them still.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use betroth_types::codec;
use serde::{Deserialize, Serialize};

use crate::history::History;
use crate::{BranchNumber, LocalId, Lock, Outcome, Runner, Tid};

const VERSION: u8 = 1;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Record {
    /// A decision, forced before anyone hears of it; or an order from another cluster, lazily.
    Commit(Part),
    /// The transaction needs nothing more. Losing it only repeats phase two, or an inquiry.
    End(Tid),
    /// Forced before a yes vote. It also carries what a [`Record::Settled`] would.
    Prepare {
        promise: Promise,
        settled: Vec<Tid>,
    },
    /// Subordinates that have committed in every branch, and have no end record.
    Settled(Vec<Tid>),
    /// An operator has forced a transaction that is in doubt.
    Resolve {
        tid: Tid,
        outcome: Outcome,
    },
    /// Replaces what was known of the transaction's damage.
    Damage(Damage),
    Forget(Tid),
    /// Ends a commit that has not reached everyone. Its outcome never leaves the history.
    Abandon(Tid),
}

/// One manager's part of a transaction.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Part {
    pub tid: Tid,
    pub begun_wall_ms: u64,
    pub branches: Vec<PreparedBranch>,
    /// The root first and the superior last. Empty at the root.
    pub ancestors: Vec<Tid>,
    pub locks: Vec<Lock>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PreparedBranch {
    pub number: BranchNumber,
    /// Empty for a subordinate.
    pub resource: String,
    pub runner: Runner,
    pub local_id: Option<LocalId>,
}

/// A subordinate that will do as its superior says.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Promise {
    pub part: Part,
    /// It was written while the votes were out, so its branches may never have prepared.
    pub early: bool,
    pub forced: Option<Outcome>,
}

/// Branches that may not have their transaction's outcome. It is kept until it is forgotten.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Damage {
    pub tid: Tid,
    pub found_wall_ms: u64,
    pub findings: BTreeSet<Finding>,
    /// The ancestors that have yet to hear of it, the root first.
    pub untold: Vec<Tid>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Finding {
    /// The part of the tree that it is in.
    pub at: Tid,
    /// The outcome there cannot be told. Otherwise it is known to be wrong.
    pub hazard: bool,
    pub text: String,
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = if self.hazard { "hazard" } else { "damage" };
        write!(f, "{kind} at {}: {}", self.at, self.text)
    }
}

pub type ReplayError = codec::VersionedError;

impl Record {
    pub fn encode(&self) -> Vec<u8> {
        codec::encode_versioned(VERSION, self)
    }

    pub fn decode(bytes: &[u8]) -> Result<Record, ReplayError> {
        codec::decode_versioned(VERSION, bytes)
    }
}

impl Part {
    /// Roughly what it adds to a snapshot.
    fn bytes(&self) -> usize {
        let branch = |branch: &PreparedBranch| 12 + branch.resource.len().max(24);
        let locks = self.locks.iter().map(Lock::bytes).sum::<usize>();
        56 + 24 * self.ancestors.len() + locks + self.branches.iter().map(branch).sum::<usize>()
    }
}

impl Damage {
    fn bytes(&self) -> usize {
        let findings = self.findings.iter().map(|finding| 28 + finding.text.len());
        56 + 24 * self.untold.len() + findings.sum::<usize>()
    }
}

/// All that a log says: its snapshot with its later records applied.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LogState {
    pub(crate) unfinished: BTreeMap<Tid, Part>,
    pub(crate) promises: BTreeMap<Tid, Promise>,
    pub(crate) damage: BTreeMap<Tid, Damage>,
    pub(crate) history: History,
    /// About how big a snapshot would be.
    #[serde(skip)]
    pub(crate) bytes: usize,
}

impl LogState {
    pub fn replay(snapshot: Option<&[u8]>, records: &[Vec<u8>]) -> Result<LogState, ReplayError> {
        let state = snapshot.map(|bytes| codec::decode_versioned(VERSION, bytes)).transpose()?;
        let mut state: LogState = state.unwrap_or_default();
        state.bytes = snapshot.map_or(0, <[u8]>::len);
        for record in records {
            state.apply(Record::decode(record)?);
        }
        Ok(state)
    }

    pub fn snapshot(&mut self) -> Vec<u8> {
        self.history.compact();
        let snapshot = codec::encode_versioned(VERSION, self);
        self.bytes = snapshot.len();
        snapshot
    }

    /// The commits that are not known to be finished.
    pub fn unfinished(&self) -> impl Iterator<Item = &Part> {
        self.unfinished.values()
    }

    /// The subordinates whose outcome this log does not have.
    pub fn promises(&self) -> impl Iterator<Item = &Promise> {
        self.promises.values()
    }

    pub fn promise(&self, tid: Tid) -> Option<&Promise> {
        self.promises.get(&tid)
    }

    /// Whether the history would have the transaction, if it had committed.
    pub fn remembers(&self, tid: Tid) -> bool {
        self.history.reaches(tid)
    }

    pub fn damage(&self) -> impl Iterator<Item = &Damage> {
        self.damage.values()
    }

    pub fn has_committed(&self, tid: Tid) -> bool {
        self.unfinished.contains_key(&tid) || self.history.has(tid)
    }

    /// How many commits the history holds.
    pub fn commits_remembered(&self) -> u64 {
        self.history.len()
    }

    pub(crate) fn keeps(&self, tid: Tid) -> bool {
        self.unfinished.contains_key(&tid) || self.promises.contains_key(&tid)
    }

    pub(crate) fn apply(&mut self, record: Record) {
        match record {
            Record::Commit(part) => {
                self.settle(part.tid);
                if !part.branches.is_empty() {
                    self.bytes += part.bytes();
                    self.unfinished.insert(part.tid, part);
                }
            }
            Record::End(tid) => self.drop_part(tid),
            Record::Prepare { promise, settled } => {
                self.apply(Record::Settled(settled));
                self.bytes += promise.part.bytes();
                self.promises.insert(promise.part.tid, promise);
            }
            Record::Settled(settled) => settled.into_iter().for_each(|tid| self.settle(tid)),
            Record::Resolve { tid, outcome } => {
                if let Some(promise) = self.promises.get_mut(&tid) {
                    promise.forced = Some(outcome);
                }
            }
            Record::Damage(damage) => {
                self.apply(Record::Forget(damage.tid));
                self.bytes += damage.bytes();
                self.damage.insert(damage.tid, damage);
            }
            Record::Forget(tid) => {
                let dropped = self.damage.remove(&tid);
                self.bytes = self.bytes.saturating_sub(dropped.map_or(0, |damage| damage.bytes()));
            }
            Record::Abandon(tid) => {
                self.history.keep_for_ever(tid);
                self.settle(tid);
            }
        }
    }

    pub(crate) fn settle(&mut self, tid: Tid) {
        self.history.add(tid);
        self.drop_part(tid);
    }

    fn drop_part(&mut self, tid: Tid) {
        let promised = self.promises.remove(&tid).map(|promise| promise.part);
        let dropped = self.unfinished.remove(&tid).or(promised);
        self.bytes = self.bytes.saturating_sub(dropped.map_or(0, |part| part.bytes()));
    }
}

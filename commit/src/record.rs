//! What a transaction log stores, and what replaying it yields.
//!
//! A record or snapshot is a version byte and then the codec's bytes. These types are a stored
//! format: `docs/protocol.md` lays them out, and golden bytes in the tests hold them still.

use std::collections::BTreeMap;

use betroth_types::codec;
use serde::{Deserialize, Serialize};

use crate::history::History;
use crate::{BranchNumber, LocalId, Runner, Tid};

const VERSION: u8 = 1;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Record {
    /// Forced before anyone hears of it.
    Commit(Decision),
    /// Every branch is finished. Lazy: losing it only repeats phase two.
    End(Tid),
}

/// A decision to commit. One with no branches needs no end record.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Decision {
    pub tid: Tid,
    pub begun_wall_ms: u64,
    pub branches: Vec<PreparedBranch>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PreparedBranch {
    pub number: BranchNumber,
    pub resource: String,
    pub runner: Runner,
    pub local_id: Option<LocalId>,
}

pub type ReplayError = codec::VersionedError;

impl Record {
    pub fn tid(&self) -> Tid {
        match self {
            Record::Commit(Decision { tid, .. }) | Record::End(tid) => *tid,
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        codec::encode_versioned(VERSION, self)
    }

    pub fn decode(bytes: &[u8]) -> Result<Record, ReplayError> {
        codec::decode_versioned(VERSION, bytes)
    }
}

/// All that a log says: its snapshot with its later records applied.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LogState {
    pub(crate) unfinished: BTreeMap<Tid, Decision>,
    pub(crate) history: History,
}

impl LogState {
    pub fn replay(snapshot: Option<&[u8]>, records: &[Vec<u8>]) -> Result<LogState, ReplayError> {
        let state = snapshot.map(|bytes| codec::decode_versioned(VERSION, bytes)).transpose()?;
        let mut state: LogState = state.unwrap_or_default();
        for record in records {
            state.apply(Record::decode(record)?);
        }
        Ok(state)
    }

    pub fn snapshot(&mut self) -> Vec<u8> {
        self.history.compact();
        codec::encode_versioned(VERSION, self)
    }

    /// The commits that have no end record.
    pub fn unfinished(&self) -> impl Iterator<Item = &Decision> {
        self.unfinished.values()
    }

    /// How many commits the history holds.
    pub fn commits_remembered(&self) -> u64 {
        self.history.len()
    }

    /// Roughly what the transaction adds to a snapshot.
    pub(crate) fn bytes_kept_for(&self, tid: Tid) -> usize {
        let branch = |branch: &PreparedBranch| 12 + branch.resource.len();
        self.unfinished
            .get(&tid)
            .map_or(0, |kept| 56 + kept.branches.iter().map(branch).sum::<usize>())
    }

    pub(crate) fn apply(&mut self, record: Record) {
        match record {
            Record::Commit(decision) => {
                self.history.add(decision.tid);
                if !decision.branches.is_empty() {
                    self.unfinished.insert(decision.tid, decision);
                }
            }
            Record::End(tid) => {
                self.unfinished.remove(&tid);
            }
        }
    }
}

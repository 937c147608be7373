//! The records of a queue's log. The enum may only gain variants at its end.

use betroth_commit::Xid;
use betroth_types::codec::{self, VersionedError};
use serde::{Deserialize, Serialize};

use crate::Message;

pub(crate) const VERSION: u8 = 1;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Record {
    /// A new message, which counts for nothing until a later record names it. For a message that
    /// the queue has, its new place.
    Body(Body),
    /// Work that commits with no prepare.
    Commit(Work),
    Prepare(Xid, Work),
    /// A prepared branch commits.
    Finish(Xid),
    /// A branch aborts. Each message that it took has used an attempt, and is next due at the wall
    /// time given, or at once for 0.
    Abort {
        prepared: Option<Xid>,
        returned: Vec<(u64, u64)>,
    },
    /// Drops every committed message but these.
    Purge {
        spared: Vec<u64>,
    },
    Close,
    /// Changes nothing. Once it is durable, what was true before it is known to have been current.
    Barrier,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Body {
    pub id: u64,
    pub enqueued_ms: u64,
    pub message: Message,
}

/// The ids of the messages that a branch enqueued and dequeued.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Work {
    pub puts: Vec<u64>,
    pub takes: Vec<u64>,
}

impl Work {
    pub(crate) fn is_empty(&self) -> bool {
        self.puts.is_empty() && self.takes.is_empty()
    }
}

/// A queue's log that passes its checksums and still cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ReplayError {
    #[error("the queue's log cannot be used: {0}")]
    Format(#[from] VersionedError),
    #[error("the queue's log has {0}; keep a copy of the volume, and report this as a bug")]
    Inconsistent(&'static str),
}

impl Record {
    pub fn encode(&self) -> Vec<u8> {
        codec::encode_versioned(VERSION, self)
    }

    pub fn decode(bytes: &[u8]) -> Result<Record, ReplayError> {
        Ok(codec::decode_versioned(VERSION, bytes)?)
    }
}

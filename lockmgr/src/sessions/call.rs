//! What a session may ask, and what it is told.

use betroth_commit::{Event, Tid};
use betroth_types::{LockSessionId, LogId, NodeId, SessionChange, Tenure};
use serde::{Deserialize, Serialize};

use crate::{Message, Mode, Value};

/// A lock's number is its session's name for it. `wait_ms` is `None` to wait without limit, and 0
/// not to queue at all.
#[derive(Clone, Debug)]
pub enum Call {
    /// `lock` must be greater than all that the session has used.
    Acquire {
        lock: u64,
        parent: Option<u64>,
        name: String,
        mode: Mode,
        wait_ms: Option<u64>,
    },
    Convert {
        lock: u64,
        mode: Mode,
        wait_ms: Option<u64>,
        write: Option<Value>,
    },
    /// Withdraws the lock's request or conversion, if it still waits.
    Cancel {
        lock: u64,
    },
    /// Releases the lock's children too. A lock that is gone already is no error.
    Release {
        lock: u64,
        write: Option<Value>,
    },
    KeepAlive,
    Close,
}

/// A lock that a client reclaims. Parents have lower numbers than their children.
#[derive(Clone, Debug)]
pub struct Held {
    pub lock: u64,
    pub parent: Option<u64>,
    pub name: String,
    pub mode: Mode,
    pub value: Value,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    Done,
    Granted { lock: u64, mode: Mode, token: u64, value: Value },
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("{0}")]
    Invalid(String),
    #[error("the lock is not free")]
    Busy,
    #[error("the lock was not granted in time")]
    TimedOut,
    #[error("the wait was part of a deadlock; release the session's locks, and try again")]
    Deadlock,
    #[error("the wait was cancelled")]
    Cancelled,
    #[error("the lock session has expired or been closed, and its locks are lost")]
    Expired,
    #[error("the lock session is not at this node; reclaim its locks")]
    NotHere,
    #[error("this node is not in touch with a majority; try another")]
    Unavailable,
    #[error("{0}")]
    Full(&'static str),
}

/// What the caller of [`super::Sessions`] must do. `T` is its way to answer one call.
#[derive(Debug)]
pub enum Output<T> {
    Send {
        to: NodeId,
        message: Message,
    },
    /// Apply this to the catalog, on a best effort. It is repeated while it is needed.
    Propose(SessionChange),
    Reply(T, Result<Reply, Refusal>),
    /// The lock keeps out a request or conversion to `mode`.
    Blocking {
        session: LockSessionId,
        lock: u64,
        mode: Mode,
    },
    /// That attempt at the session is over at this node.
    Ended {
        session: LockSessionId,
        attempt: u32,
    },
    /// For the transaction manager of that tenure.
    Event {
        log: LogId,
        tenure: Tenure,
        event: Event,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Owner {
    Session(LockSessionId),
    Transaction(Tid),
}

/// What one node is the home of.
#[derive(Clone, Copy, Debug, Default)]
pub struct Census {
    pub sessions: u64,
    /// Held or waited for.
    pub locks: u64,
    pub waiting: u64,
}

/// One lock, for an operator. Sorted by name, then as the queues are.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Listed {
    pub path: Vec<String>,
    pub owner: Owner,
    pub node: NodeId,
    pub held: Option<Mode>,
    pub wanted: Option<Mode>,
    pub(super) place: (u64, u64),
}

impl Listed {
    /// Puts the lists of several nodes in order.
    pub fn sort(locks: &mut [Listed]) {
        let rank = |it: &Listed| (it.wanted.is_some(), it.held.is_none(), it.place);
        locks.sort_by(|a, b| (&a.path, rank(a)).cmp(&(&b.path, rank(b))));
    }
}

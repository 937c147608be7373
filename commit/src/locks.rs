//! What passes between a transaction manager and the lock manager.

use betroth_types::Mode;
use serde::{Deserialize, Serialize};

use crate::{CallId, Tid};

/// A lock of a transaction's.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lock {
    /// The names from the root down.
    pub path: Vec<String>,
    pub mode: Mode,
}

impl Lock {
    /// About what it adds to a record.
    pub(crate) fn bytes(&self) -> usize {
        2 + self.path.iter().map(|name| name.len() + 2).sum::<usize>()
    }
}

/// They must reach the lock manager in order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LockOrder {
    /// A tenure's first order, with all the locks in the records that it inherited.
    Restore(Vec<(Tid, Vec<Lock>)>),
    /// Answered by [`crate::Event::Locked`], unless a `Release` comes first. If the transaction
    /// has the lock already, its mode is raised to cover this one.
    Acquire { call: CallId, tid: Tid, lock: Lock, wait_ms: Option<u64> },
    /// Gives up all that the transaction holds or waits for.
    Release(Tid),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LockGrant {
    pub mode: Mode,
    pub token: u64,
    /// The value block, unless it is invalid.
    pub value: Option<Vec<u8>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LockResult {
    Granted(LockGrant),
    /// The wait ran out, or none was allowed.
    NotFree,
    Invalid(String),
    /// The transaction must abort, for this reason.
    Failed(String),
}

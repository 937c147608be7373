//! What a branch is, and what passes between it and its coordinator.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::Tid;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Outcome {
    Committed,
    Aborted,
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Outcome::Committed => "committed",
            Outcome::Aborted => "aborted",
        })
    }
}

/// A resource's own id for a prepared branch, by which its fate can be looked up once it is gone.
/// For PostgreSQL, the xid8.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LocalId(pub u64);

/// A branch's answer to "prepare".
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Vote {
    /// Durably prepared.
    Yes(Option<LocalId>),
    /// It changed nothing, and is not prepared.
    ReadOnly,
    /// It cannot commit, or could not be heard. It may be prepared all the same.
    No(String),
}

/// How an attempt to commit or roll back a branch ended.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Finish {
    /// The branch has the outcome asked for, through this attempt or an earlier one.
    Done,
    /// Nothing is known to have changed. Try again.
    Failed(String),
    /// Someone else gave the branch the opposite outcome.
    Damaged(String),
    /// The branch is gone, and the resource cannot tell which outcome it had.
    Hazard(String),
}

/// How a one-phase commit ended.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum OnePhase {
    /// It committed, durably.
    Committed,
    /// It rolled back, for this reason.
    Aborted(String),
    /// It may have committed or not, for this reason. Only the data can tell.
    Unknown(String),
}

/// Who runs a branch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Runner {
    /// An SDK, on its own connection. It prepares the branch and normally finishes it.
    Sdk,
    /// An HTTP caller, on its own connection. The node checks that it is prepared, and finishes it.
    Caller,
    /// The node, on its pool.
    Node,
    /// A resource manager of the user's own.
    Manager,
    /// Another manager, which knows its part by this TID.
    Subordinate(Tid),
}

impl fmt::Display for Runner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Runner::Sdk | Runner::Caller => "application",
            Runner::Node => "node",
            Runner::Manager => "manager",
            Runner::Subordinate(_) => "subordinate",
        })
    }
}

/// What a registered resource can be used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ResourceKind {
    Database { allow_sql: bool },
    Manager,
}

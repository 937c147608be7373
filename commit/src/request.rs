//! What can be asked of a manager, and what it answers.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{
    ContextProblem, Envelope, Filter, Finding, Lock, LockGrant, Outcome, PreparedBranch, Response,
    Tid, TransactionView, Xid,
};

/// Pairs a request with its reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct CallId(pub u64);

/// An SDK's stream to this node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SessionId(pub u64);

/// Each gets one reply, named here where it is not [`Reply::Done`]. A timeout of `None` is the
/// default.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Request {
    /// Begins a transaction that belongs to no session. [`Reply::Begun`].
    Begin {
        timeout_ms: Option<u64>,
        one_phase: bool,
    },
    /// Begins a subordinate, under a new TID or a `leased` one. [`Reply::Attached`]. With
    /// `read_only`, its superior expects it to write nothing.
    Attach {
        superior: Tid,
        timeout_ms: Option<u64>,
        read_only: bool,
        leased: Option<(SessionId, Tid)>,
    },
    /// [`Reply::Begun`], with the first of `count` TIDs.
    Lease {
        session: SessionId,
        count: u32,
    },
    Release {
        session: SessionId,
        first: Tid,
    },
    /// The application has gone away.
    CloseSession {
        session: SessionId,
    },
    /// A leased TID is leaving its SDK.
    Announce {
        session: SessionId,
        tid: Tid,
        timeout_ms: Option<u64>,
    },
    /// Adds a branch for an HTTP caller to prepare. [`Reply::Branches`].
    Enlist {
        tid: Tid,
        resource: String,
    },
    /// Adds a branch of a user's resource manager. [`Reply::Branches`].
    Join {
        tid: Tid,
        resource: String,
    },
    /// [`Reply::Branches`]: the node's branch in each resource. A commit waits for `EndWork`.
    StartWork {
        tid: Tid,
        resources: Vec<String>,
    },
    /// A failure aborts the transaction. Refused unless the transaction can still commit.
    EndWork {
        tid: Tid,
        failure: Option<String>,
    },
    /// [`Reply::Standing`], once decided. It may be repeated, to any tenure. For a subordinate
    /// it says that the work is done, and is answered at once.
    Commit {
        tid: Tid,
        by: Committer,
    },
    /// Aborts unless it is too late. [`Reply::Standing`], once decided or in doubt. With
    /// `prepared`, the asker knows of a prepared branch, which rules out a commit with no record.
    Abort {
        tid: Tid,
        prepared: bool,
    },
    /// Lets the work go on, and rules out a commit. [`Reply::Standing`].
    MarkRollbackOnly {
        tid: Tid,
    },
    /// [`Reply::Standing`], at once.
    Inquire {
        tid: Tid,
        prepared: bool,
    },
    /// The SDK has committed all its branches.
    Finished {
        session: SessionId,
        tid: Tid,
    },
    /// [`Reply::Transactions`], with one entry.
    Show {
        tid: Tid,
    },
    /// [`Reply::Transactions`]: the first of those that are unfinished or damaged.
    List {
        filter: Filter,
        limit: u32,
    },
    /// Forces a transaction that is in doubt. [`Reply::Standing`].
    Resolve {
        tid: Tid,
        outcome: Outcome,
    },
    /// Drops a transaction's damage.
    Forget {
        tid: Tid,
    },
    /// From another manager. [`Reply::Response`].
    Call(Envelope),
    /// Takes a lock until the transaction ends. [`Reply::Lock`]. With no `wait_ms` it waits as long
    /// as the transaction lasts.
    Lock {
        tid: Tid,
        lock: Lock,
        wait_ms: Option<u64>,
    },
}

impl Request {
    /// The transaction that a client's request names.
    pub fn tid(&self) -> Option<Tid> {
        match self {
            Request::Begin { .. }
            | Request::Lease { .. }
            | Request::CloseSession { .. }
            | Request::List { .. }
            | Request::Call(_) => None,
            Request::Attach { leased, .. } => leased.map(|(_, tid)| tid),
            Request::Release { first: tid, .. }
            | Request::Announce { tid, .. }
            | Request::Enlist { tid, .. }
            | Request::Join { tid, .. }
            | Request::Lock { tid, .. }
            | Request::StartWork { tid, .. }
            | Request::EndWork { tid, .. }
            | Request::Commit { tid, .. }
            | Request::Abort { tid, .. }
            | Request::Inquire { tid, .. }
            | Request::Finished { tid, .. }
            | Request::MarkRollbackOnly { tid }
            | Request::Resolve { tid, .. }
            | Request::Show { tid }
            | Request::Forget { tid } => Some(*tid),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Committer {
    /// The SDK that leased the TID, with the branches that it prepared.
    Session { session: SessionId, prepared: Vec<PreparedBranch> },
    /// An HTTP caller, with the enlisted branches that it says it prepared.
    Caller { prepared: Vec<Xid> },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reply {
    Done,
    Begun(Tid),
    Branches(Vec<Xid>),
    Standing(Standing),
    Transactions {
        listed: Vec<TransactionView>,
        omitted: u64,
    },
    Attached {
        tid: Tid,
        time_left_ms: u64,
    },
    Response(Response),
    /// `None` if the lock was not free in time.
    Lock(Option<LockGrant>),
}

impl From<Response> for Reply {
    fn from(response: Response) -> Reply {
        Reply::Response(response)
    }
}

/// Why a request was not carried out. Only `Aborted` says anything of an outcome.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    #[error("{0}")]
    Invalid(String),
    #[error("this cluster never issued transaction {0}")]
    NoSuchTransaction(Tid),
    #[error("no resource is named {0:?}; `betroth resource list` shows those there are")]
    NoSuchResource(String),
    #[error("{0}")]
    Refused(String),
    /// The work failed or came too late.
    #[error("the transaction is aborted: {0}")]
    Aborted(String),
    #[error("the volume is full, so no new work is taken; `betroth status` shows what holds it")]
    Full,
    /// Ask the log's current tenure. A commit or abort that got this may still take effect.
    #[error("this node does not have that log now; try again")]
    NotHere,
    #[error("{0}")]
    Unavailable(String),
    #[error("{1}")]
    Context(ContextProblem, String),
    /// The caller's token does not allow it.
    #[error("{0}")]
    Denied(String),
    /// A stated limit is reached.
    #[error("{0}")]
    Limit(String),
    #[error("no service is named {0:?}; start its server, and see `betroth service list`")]
    NoSuchService(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum State {
    Active,
    /// From the commit request until the decision is durable.
    Preparing,
    /// In doubt: a subordinate that waits for its superior's decision.
    Prepared,
    Decided(Outcome),
    /// It is over, and may have committed with no record or before the history begins.
    Unknown,
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            State::Active => f.write_str("active"),
            State::Preparing => f.write_str("preparing"),
            State::Prepared => f.write_str("prepared"),
            State::Decided(outcome) => outcome.fmt(f),
            State::Unknown => f.write_str("unknown"),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Standing {
    pub state: State,
    /// Why it aborted or is unknown.
    pub reason: Option<String>,
    /// The branches that the node has yet to finish.
    pub pending: Vec<Xid>,
    /// What has been found wrong in this part, or reported from below it.
    pub damage: Vec<Finding>,
}

impl Standing {
    pub(crate) fn new(state: State, reason: Option<String>) -> Standing {
        Standing { state, reason, pending: Vec::new(), damage: Vec::new() }
    }
}

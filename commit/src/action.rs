//! What a manager asks of the world, and what the world reports back.

use crate::{
    CallId, Envelope, Finish, LocalId, LockOrder, LockResult, OnePhase, Outcome, Record, Refusal,
    Reply, Response, Runner, Tid, Vote, Xid,
};

/// Where a branch is to be found.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    pub xid: Xid,
    pub resource: String,
    pub runner: Runner,
}

/// How long a record may wait for another to share a write with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    Forced,
    /// An acknowledgement waits for it.
    Soon,
    Lazy,
}

/// Actions are to be started in order. Each that names an event gets exactly one, in the end.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    Reply(CallId, Result<Reply, Refusal>),
    /// Records are numbered from 1 in this order, for [`crate::Manager::durable`].
    Append {
        record: Record,
        urgency: Urgency,
    },
    /// Make ready to run SQL in a new branch of the node's.
    Open(Target),
    /// Answered by [`Event::Examined`]: say how the branch would vote, and change nothing.
    Examine(Target),
    /// Answered by [`Event::Voted`]. For a caller's branch, look whether it is prepared.
    Prepare(Target),
    /// Answered by [`Event::CommittedInOnePhase`].
    CommitInOnePhase(Target),
    /// Commit or roll back the branch, prepared or not. Answered by [`Event::Finished`].
    Finish {
        target: Target,
        outcome: Outcome,
        local_id: Option<LocalId>,
    },
    /// List this log's prepared branches in the resource. Answered by [`Event::Swept`].
    Sweep {
        resource: String,
    },
    /// Put it to the log of `to`, in a [`crate::Request::Call`]. Answered by [`Event::Answered`],
    /// with a refusal if that log cannot be reached.
    Call(Envelope),
    /// For the lock manager of this node.
    Locks(LockOrder),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    Examined { xid: Xid, vote: Vote },
    Voted { xid: Xid, vote: Vote },
    CommittedInOnePhase { xid: Xid, result: OnePhase },
    Finished { xid: Xid, resource: String, result: Finish },
    Swept { resource: String, result: Result<Vec<Xid>, String> },
    Answered { call: Envelope, answer: Result<Response, Refusal> },
    Locked { call: CallId, tid: Tid, result: LockResult },
}

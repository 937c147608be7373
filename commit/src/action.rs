//! What a manager asks of the world, and what the world reports back.

use crate::{
    CallId, Finish, LocalId, OnePhase, Outcome, Record, Refusal, Reply, Runner, Vote, Xid,
};

/// Where a branch is to be found.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    pub xid: Xid,
    pub resource: String,
    pub runner: Runner,
}

/// Actions are to be started in order. Each that names an event gets exactly one, in the end.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    Reply(CallId, Result<Reply, Refusal>),
    /// Records are numbered from 1 in this order, for [`crate::Manager::durable`].
    Append {
        record: Record,
        force: bool,
    },
    /// Make ready to run SQL in a new branch of the node's.
    Open(Target),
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
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    Voted { xid: Xid, vote: Vote },
    CommittedInOnePhase { xid: Xid, result: OnePhase },
    Finished { xid: Xid, resource: String, result: Finish },
    Swept { resource: String, result: Result<Vec<Xid>, String> },
}

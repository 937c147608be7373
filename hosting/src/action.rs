//! What a host asks of the world.

use std::collections::{BTreeMap, VecDeque};

use betroth_cluster::catalog::{self, Command};
use betroth_commit::{self as commit, CallId, Refusal, Reply};
use betroth_sharedlog::{IoId, IoOp};
use betroth_types::{LogId, NodeId, Tenure};
use serde::{Deserialize, Serialize};

use crate::Counters;

/// A tenure, and the log that it is of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TenureId {
    pub log: LogId,
    pub tenure: Tenure,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct IoTag(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ProposalId(pub u64);

/// What Raft said to a proposal. With `None` it could not be reached, and may yet apply it.
pub type Answer = Option<Result<catalog::Reply, catalog::Refusal>>;

#[derive(Debug)]
pub enum Action {
    /// For that node's [`crate::Host::lock_message`], on a best effort.
    Send {
        to: NodeId,
        message: betroth_lockmgr::Message,
    },
    /// Answered by [`crate::Host::io_done`].
    Io {
        tag: IoTag,
        by: TenureId,
        op: IoOp,
    },
    /// Answered by [`crate::Host::proposed`], within a bounded time.
    Propose {
        id: ProposalId,
        command: Command,
    },
    Reply(CallId, Result<Reply, Refusal>),
    /// An order for a resource or a call to another manager, never a reply or an append. Answered by [`crate::Host::event`].
    Order(TenureId, commit::Action),
    /// The tenure answers for its log from now on.
    Activated(TenureId),
    /// An activated tenure answers no more. The branches that it opened must be dropped.
    Ended(TenureId),
}

/// The actions not yet taken, and the I/O and proposals not yet answered.
#[derive(Debug, Default)]
pub(crate) struct Outbox {
    pub actions: VecDeque<Action>,
    pub queue_answers: VecDeque<(CallId, betroth_queue::Answer)>,
    pub counters: Counters,
    /// In the order issued, each with the time of its issue.
    pub io: BTreeMap<IoTag, (TenureId, IoId, u64)>,
    pub proposals: BTreeMap<ProposalId, Command>,
    serial: u64,
}

impl Outbox {
    pub fn io(&mut self, by: TenureId, id: IoId, op: IoOp, now_ms: u64) {
        self.serial += 1;
        let tag = IoTag(self.serial);
        self.io.insert(tag, (by, id, now_ms));
        self.counters.writes += u64::from(matches!(op, IoOp::Write { .. }));
        self.actions.push_back(Action::Io { tag, by, op });
    }

    pub fn propose(&mut self, command: Command) -> ProposalId {
        self.serial += 1;
        let id = ProposalId(self.serial);
        self.proposals.insert(id, command.clone());
        self.actions.push_back(Action::Propose { id, command });
        id
    }
}

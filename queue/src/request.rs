//! What can be asked of a queue, and what it answers.

use betroth_commit::{self as commit, Finish, OnePhase, Outcome, Vote, Xid};
use betroth_types::LogId;
use serde::{Deserialize, Serialize};

use crate::{Delivery, Message, MessageId};

/// The most messages in one enqueue, dequeue or peek.
pub const MAX_BATCH: usize = 1000;
/// The most that they may come to, by [`Message::bytes`].
pub const MAX_BATCH_BYTES: usize = 3 << 20;
/// The longest that one [`Request::Watch`] waits, so that one whose caller has gone soon ends.
pub const MAX_WATCH_MS: u64 = 5_000;

/// One request's place in a branch.
///
/// A branch takes its steps in order, from 0, and each once. A tenure that has not seen step 0
/// refuses the others, so a branch that lost work in a takeover can never prepare.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Step {
    pub xid: Xid,
    pub number: u32,
}

/// Which messages a request is about.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Selector {
    #[default]
    Any,
    Correlation(String),
    Id(MessageId),
    /// Those that have used up their attempts. No other selector dequeues them.
    Exhausted,
}

/// Where a peek's last page ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor(pub u64);

/// Each gets one reply, named here where it is not [`Reply::Done`]. With no `step`, an enqueue or
/// a dequeue commits by itself, and is answered once that is durable.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Request {
    /// All or none. [`Reply::Enqueued`]. With `unique`, a message whose correlation id the queue
    /// already has, in any state, is a [`Refusal::Duplicate`].
    Enqueue { messages: Vec<Message>, unique: bool, step: Option<Step> },
    /// Takes up to `max` ready messages, and waits for none. [`Reply::Dequeued`].
    Dequeue { max: u32, selector: Selector, step: Option<Step> },
    /// Waits until a dequeue might find something. [`Reply::Watched`].
    ///
    /// Waiting takes nothing, so a caller that has gone, or a host that dies, loses no message.
    Watch { selector: Selector, wait_ms: u64 },
    /// The ready messages in the order of delivery, and then the others. [`Reply::Peeked`].
    Peek { max: u32, selector: Selector, after: Option<Cursor> },
    /// Whether the queue has a message with this correlation id, in any state. [`Reply::Found`].
    Find(String),
    /// Drops every message that no transaction holds. [`Reply::Purged`].
    Purge,
    /// [`Reply::Stats`].
    Stats,
    /// Ends the queue for good, unless it has a prepared branch or, without `force`, any message.
    Close { force: bool },
    /// [`Reply::Voted`].
    Prepare(Xid),
    /// A refusal other than [`Refusal::Unknown`] means that it did not commit.
    CommitInOnePhase(Xid),
    /// Only a prepared branch is committed. Any other is rolled back, whatever the outcome.
    Finish { xid: Xid, outcome: Outcome },
    /// [`Reply::Branches`]: those of this transaction log, prepared or not.
    Sweep(LogId),
}

/// When a request that may have been carried out can be made again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Repeat {
    Freely,
    /// What it did, if anything, dies with the tenure that it was put to.
    InLaterTenure,
    Never,
}

impl Request {
    pub fn enqueue(messages: Vec<Message>) -> Request {
        Request::Enqueue { messages, unique: false, step: None }
    }

    pub fn dequeue(max: u32, selector: Selector) -> Request {
        Request::Dequeue { max, selector, step: None }
    }

    /// Makes an enqueue or a dequeue part of a branch.
    pub fn at(mut self, place: Step) -> Request {
        if let Request::Enqueue { step, .. } | Request::Dequeue { step, .. } = &mut self {
            *step = Some(place);
        }
        self
    }

    pub fn step(&self) -> Option<Step> {
        match self {
            Request::Enqueue { step, .. } | Request::Dequeue { step, .. } => *step,
            _ => None,
        }
    }

    pub fn repeat(&self) -> Repeat {
        match self {
            _ if self.step().is_some() => Repeat::InLaterTenure,
            Request::Enqueue { .. }
            | Request::Dequeue { .. }
            | Request::Purge
            | Request::CommitInOnePhase(_) => Repeat::Never,
            _ => Repeat::Freely,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reply {
    Done,
    Enqueued(Vec<MessageId>),
    Dequeued(Vec<Delivery>),
    /// Whether a message was ready.
    Watched(bool),
    /// `next` is `None` on the last page.
    Peeked {
        messages: Vec<Delivery>,
        next: Option<Cursor>,
    },
    /// With a message, whether it is settled, as in [`Refusal::Duplicate`].
    Found(Option<bool>),
    Purged(u64),
    Stats(Stats),
    Voted(Vote),
    Branches(Vec<Xid>),
}

/// Why a request has no reply. Only after [`Refusal::Unknown`] may it have been carried out.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    #[error("{0}")]
    Invalid(String),
    #[error("no queue is named {0:?}; `betroth queue list` shows those there are")]
    NoSuchQueue(String),
    /// Its quota, or the most messages that any queue holds.
    #[error("{0}")]
    QueueFull(String),
    #[error(
        "the volume has no more room for messages, since the rest is kept for transactions and \
         takeovers; take or purge some, or run `betroth volume grow`"
    )]
    VolumeFull,
    /// Unless it is `settled`, the other message's enqueue may yet abort.
    #[error("the queue already has a message with that correlation id")]
    Duplicate { settled: bool },
    #[error("{0}")]
    Refused(String),
    /// The step's branch is over, or its earlier steps were put to another tenure.
    #[error("the queue has lost the transaction's earlier work, as it does when its node fails")]
    Lost,
    /// Ask the queue's current tenure.
    #[error("this node does not have that queue now; try again")]
    NotHere,
    #[error("{0}")]
    Unavailable(String),
    #[error("the queue's node stopped answering, so the request may or may not have taken effect")]
    Unknown,
    /// From the transaction that the request was to be part of.
    #[error(transparent)]
    Transaction(#[from] commit::Refusal),
    #[error("no topic is named {0:?}; `betroth topic list` shows those there are")]
    NoSuchTopic(String),
}

pub type Answer = Result<Reply, Refusal>;

/// What the answer to [`Request::Prepare`] means to a transaction manager.
pub fn vote(answer: Answer) -> Vote {
    match answer {
        Ok(Reply::Voted(vote)) => vote,
        other => Vote::No(reason(other)),
    }
}

/// Likewise for [`Request::CommitInOnePhase`].
pub fn one_phase(answer: Answer) -> OnePhase {
    match answer {
        Ok(Reply::Done) => OnePhase::Committed,
        Ok(_) | Err(Refusal::Unknown) => OnePhase::Unknown(reason(answer)),
        Err(refusal) => OnePhase::Aborted(refusal.to_string()),
    }
}

/// Likewise for [`Request::Finish`]. A queue is deleted only when it has no prepared branch.
pub fn finish(answer: Answer) -> Finish {
    match answer {
        Ok(Reply::Done) | Err(Refusal::NoSuchQueue(_)) => Finish::Done,
        other => Finish::Failed(reason(other)),
    }
}

/// Likewise for [`Request::Sweep`].
pub fn swept(answer: Answer) -> Result<Vec<Xid>, String> {
    match answer {
        Ok(Reply::Branches(xids)) => Ok(xids),
        Err(Refusal::NoSuchQueue(_)) => Ok(Vec::new()),
        other => Err(reason(other)),
    }
}

fn reason(answer: Answer) -> String {
    answer.map_or_else(|refusal| refusal.to_string(), |_| "it answered another question".to_owned())
}

/// How a queue stands. Each message is in one of the first six counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stats {
    pub ready: u64,
    pub delayed: u64,
    pub held: u64,
    pub exhausted: u64,
    pub unreadable: u64,
    /// Enqueued, and not yet committed.
    pub arriving: u64,
    /// What counts against the quota.
    pub bytes: u64,
    /// The extents that hold bodies.
    pub extents: u64,
    /// How long the message that has been ready for longest has waited.
    pub oldest_ready_ms: u64,
    pub open_branches: u64,
    pub prepared_branches: u64,
    /// Consumers that wait for a message.
    pub waiting: u64,
    /// Committed since the last takeover.
    pub enqueued: u64,
    /// Likewise.
    pub dequeued: u64,
}

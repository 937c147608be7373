//! What the managers of a tree say to each other.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::{Finding, OnePhase, Tid, Vote};

/// A call from one part of a tree to its neighbour. It may be lost, repeated or overtaken.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Envelope {
    pub from: Tid,
    pub to: Tid,
    pub message: Message,
}

/// Each is answered by the [`Response`] that it names, or else by [`Response::Noted`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message {
    /// Upward: take the sender as a subordinate. [`Response::Attached`].
    Attach { read_only: bool },
    /// Downward. [`Response::Vote`], once the subordinate's work is done.
    Prepare,
    /// Downward, to an only participant: decide. [`Response::Decided`].
    HandOver,
    /// Downward. [`Response::Acknowledged`], or a refusal that says what is left to do.
    Commit,
    /// Downward, with the reason.
    Abort(String),
    /// Upward: the sender has aborted before its vote, for this reason.
    Withdraw(String),
    /// Upward. [`Response::Verdict`].
    Inquire,
    /// Upward, to be passed on through `above`, which has the root first.
    Report { findings: BTreeSet<Finding>, above: Vec<Tid> },
    /// To a whole log of this cluster: refuse if you might still ask about a TID below `from`.
    Canvass,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Response {
    Noted,
    /// `above` is the superior's own ancestors, the root first.
    Attached {
        above: Vec<Tid>,
        time_left_ms: u64,
    },
    Vote(Vote),
    Decided(OnePhase),
    /// The sender will never need to ask about the transaction from another cluster again.
    Acknowledged,
    Verdict(Verdict),
}

/// What a superior says to a subordinate that asks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
    Undecided,
    Commit,
    Abort(String),
    /// It is beyond the history. If it committed, every subordinate has acknowledged that.
    Forgotten,
}

/// Why a context starts no subordinate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ContextProblem {
    /// No cluster made it.
    Malformed,
    /// Its transaction has timed out.
    Expired,
    /// Its transaction has committed or aborted, or is committing.
    Finished,
    /// It is from a cluster that is not a peer of this one, or does not have this one as a peer.
    UnknownCluster,
}

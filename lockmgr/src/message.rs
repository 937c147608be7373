//! What managers send each other.

use std::num::NonZeroU64;

use betroth_types::{Epoch, NodeId};
use serde::{Deserialize, Serialize};

use crate::deadlock::{Suspect, Wait};
use crate::{LockId, LockName, Mode, Value};

/// A message between two managers. It may be lost, repeated, delayed or reordered.
///
/// It names no incarnation, because a view has one for each node and only members take part.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Message {
    pub(crate) epoch: Epoch,
    pub(crate) view: u64,
    /// How many of the receiver's batches the sender has taken, in order.
    pub(crate) ack: u64,
    pub(crate) batch: Option<Batch>,
    pub(crate) applications: bool,
}

impl Message {
    /// Whether it is for [`crate::sessions::Sessions`], and not for the system's manager.
    pub fn is_for_applications(&self) -> bool {
        self.applications
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Batch {
    /// From 0, for each view and direction.
    pub sequence: u64,
    pub items: Vec<Item>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Item {
    /// To a master: a request, a conversion, or one line of a report.
    Claim(Claim),
    /// To a master: forget this lock, and write the value block.
    Release { name: LockName, lock: LockId, write: Option<Value> },
    /// To a master: the claims before this were the sender's whole report.
    Reported,
    /// From a master.
    Notice(Notice),
    /// To a master: say when you have taken all before this.
    Barrier(u64),
    /// From a master.
    Passed(u64),
    /// To the node that searches for deadlocks: all that waits at this master.
    Waits(Vec<Wait>),
    /// From that node: do these claims of yours still stand?
    Suspects(Vec<Suspect>),
    /// To that node: all but these.
    Gone(Vec<Suspect>),
    /// From that node: this claim must give way.
    Victim(ClaimId),
}

/// The whole state of one lock, as its requester knows it. It replaces all earlier claims.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Claim {
    pub name: LockName,
    pub lock: LockId,
    /// Counts the lock's claims in this view, from 0.
    pub serial: u64,
    pub held: Option<Mode>,
    pub wanted: Option<Mode>,
    /// Where an earlier master queued it. Boxed, because most locks do not wait.
    pub place: Option<Box<Place>>,
    /// The value block, as last read or written.
    pub value: Value,
    /// Whether this claim writes it.
    pub writes: bool,
}

/// Orders the waiters on a name, across views.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Place {
    pub view: u64,
    pub arrival: NonZeroU64,
}

/// Names one claim among all those of a view.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct ClaimId {
    pub node: NodeId,
    pub lock: LockId,
    pub serial: u64,
}

impl ClaimId {
    pub fn is_for(self, node: NodeId, lock: LockId) -> bool {
        self.node == node && self.lock == lock
    }
}

/// A master's word to the requester that made the claim `to`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Notice {
    pub name: LockName,
    pub to: ClaimId,
    pub news: News,
    /// The value block, with a grant.
    pub value: Value,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum News {
    Granted { counter: u64 },
    Queued { place: Place },
    Blocking { by: ClaimId, mode: Mode },
}

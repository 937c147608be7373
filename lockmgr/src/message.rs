//! What managers send each other.

use betroth_types::{Epoch, NodeId};
use serde::{Deserialize, Serialize};

use crate::{LockId, LockName, Mode};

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
    /// To a master: forget this lock.
    Release { name: LockName, lock: LockId },
    /// To a master: the claims before this were the sender's whole report.
    Reported,
    /// From a master.
    Notice(Notice),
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
    /// Where an earlier master queued it.
    pub place: Option<Place>,
}

/// Orders the waiters on a name, across views.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Place {
    pub view: u64,
    pub arrival: u64,
}

/// Names one claim among all those of a view.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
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
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum News {
    Granted { counter: u64 },
    Queued { place: Place },
    Blocking { by: ClaimId, mode: Mode },
}

//! What clients have made this node hold, and the limits on it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

/// HTTP calls and gRPC streams under way, for each connection that the node may have.
const CALLS_PER_CONNECTION: usize = 4;
/// One connection can carry every lock session of a cluster, and more.
const LEAST_MAX_CALLS: usize = 8192;
/// Calls that need no token are counted apart, so that they cannot crowd out those that have one.
const MAX_STRANGERS_CALLS: usize = 512;
/// Large requests that are arriving or being served.
const INCOMING_BYTES: usize = 64 << 20;
/// Up to this size, a request needs no room among them.
pub(super) const SMALL_BYTES: usize = 4 << 10;
/// Sessions' unanswered requests, and unsent replies. From here on new work is refused.
const BACKLOG_BYTES: usize = 64 << 20;
/// Only replies that are not being read, or a flood of requests, can take the backlog this far.
const FLOODED_BYTES: usize = 96 << 20;
/// The parts of lock reclaims whose last part has yet to come.
const RECLAIMING_BYTES: usize = 256 << 20;

pub(crate) struct Load {
    max_calls: usize,
    calls: Arc<AtomicUsize>,
    strangers_calls: Arc<AtomicUsize>,
    backlog: Arc<AtomicUsize>,
    reclaiming: Arc<AtomicUsize>,
    incoming: Arc<Semaphore>,
    refused: AtomicU64,
}

/// A part of a total, given back when it is dropped.
pub(crate) struct Share(Arc<AtomicUsize>, usize);

impl Share {
    pub(super) fn of(total: &Arc<AtomicUsize>, amount: usize) -> Share {
        total.fetch_add(amount, Ordering::Relaxed);
        Share(total.clone(), amount)
    }

    pub(super) fn grow(&mut self, amount: usize) {
        self.0.fetch_add(amount, Ordering::Relaxed);
        self.1 += amount;
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Ordering::Relaxed);
    }
}

/// Which limit has been reached.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("this node is overloaded, with too many {0}; try again soon, or at another node")]
pub(crate) struct Overloaded(&'static str);

impl Load {
    pub fn new(max_connections: usize) -> Load {
        let max_calls = LEAST_MAX_CALLS.max(CALLS_PER_CONNECTION * max_connections);
        let (calls, strangers_calls, backlog, reclaiming, refused) = Default::default();
        let incoming = Semaphore::new(INCOMING_BYTES).into();
        Load { max_calls, calls, strangers_calls, backlog, reclaiming, incoming, refused }
    }

    /// How many calls and requests have been refused for overload.
    pub fn refusals(&self) -> u64 {
        self.refused.load(Ordering::Relaxed)
    }

    pub(super) fn refuse(&self, too_many: &'static str) -> Overloaded {
        self.refused.fetch_add(1, Ordering::Relaxed);
        Overloaded(too_many)
    }

    /// An `urgent` call ends work or is an operator's, and may draw on a reserve.
    pub(super) fn start_call(&self, urgent: bool) -> Result<Share, Overloaded> {
        let most = self.max_calls + if urgent { self.max_calls / 2 } else { 0 };
        if self.calls.load(Ordering::Relaxed) >= most {
            return Err(self.refuse("calls"));
        } else if !urgent {
            self.check_backlog()?;
        }
        Ok(Share::of(&self.calls, 1))
    }

    /// A probe may draw on a reserve.
    pub(super) fn start_strangers_call(&self, is_probe: bool) -> Result<Share, Overloaded> {
        let most = MAX_STRANGERS_CALLS * if is_probe { 2 } else { 1 };
        if self.strangers_calls.load(Ordering::Relaxed) >= most {
            return Err(self.refuse("calls without a token"));
        }
        Ok(Share::of(&self.strangers_calls, 1))
    }

    pub(crate) fn check_backlog(&self) -> Result<(), Overloaded> {
        match self.backlog.load(Ordering::Relaxed) {
            BACKLOG_BYTES.. => Err(self.refuse("requests and replies waiting")),
            _ => Ok(()),
        }
    }

    pub(super) fn is_flooded(&self) -> bool {
        self.backlog.load(Ordering::Relaxed) >= FLOODED_BYTES
    }

    pub(super) fn add_to_backlog(&self, bytes: usize) -> Share {
        Share::of(&self.backlog, bytes)
    }

    pub(super) fn add_to_reclaims(&self, bytes: usize) -> Result<Share, Overloaded> {
        if self.reclaiming.load(Ordering::Relaxed) + bytes > RECLAIMING_BYTES {
            return Err(self.refuse("locks being reclaimed"));
        }
        Ok(Share::of(&self.reclaiming, bytes))
    }

    /// Room for a whole request at once, so that half-read ones cannot starve each other.
    pub(super) async fn make_room(
        &self,
        bytes: usize,
        patience: Duration,
    ) -> Result<OwnedSemaphorePermit, Overloaded> {
        let room = self.incoming.clone().acquire_many_owned(bytes.min(INCOMING_BYTES) as u32);
        let room = timeout(patience, room).await.ok().and_then(Result::ok);
        room.ok_or_else(|| self.refuse("large requests"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strangers_leave_room_for_clients_and_for_probes() {
        let load = Load::new(1);
        let calls = Vec::from_iter(std::iter::from_fn(|| load.start_strangers_call(false).ok()));
        assert_eq!(calls.len(), MAX_STRANGERS_CALLS);
        assert!(load.start_strangers_call(true).is_ok() && load.start_call(false).is_ok());
    }

    #[test]
    fn unfinished_reclaims_share_one_budget() {
        let load = Load::new(1);
        let first = load.add_to_reclaims(RECLAIMING_BYTES).unwrap();
        assert!(load.add_to_reclaims(1).is_err());
        drop(first);
        assert!(load.add_to_reclaims(1).is_ok());
    }
}

//! The loops that each node runs for as long as it lives.

mod election;
mod entering;
mod leading;
mod publishing;
mod yielding;

pub(crate) use election::replace_lost_leader;
pub(crate) use entering::stay_entered;
pub(crate) use leading::{mark_failures_down, seat_voters};
pub(crate) use publishing::{publish, publish_once};
pub(crate) use yielding::yield_lead;

use tokio::sync::watch;

use crate::State;
use crate::consensus::Consensus;

/// Wakes a duty when the published state or a peer's health changes.
struct Changes {
    state: watch::Receiver<State>,
    health: watch::Receiver<()>,
}

impl Changes {
    fn of(consensus: &Consensus) -> Self {
        Changes { state: consensus.state.clone(), health: consensus.peers.changes() }
    }

    fn state(&mut self) -> State {
        self.health.mark_unchanged();
        self.state.borrow_and_update().clone()
    }

    async fn next(&mut self) {
        tokio::select! {
            Ok(()) = self.state.changed() => {}
            Ok(()) = self.health.changed() => {}
            else => std::future::pending().await,
        }
    }
}

//! Handing the lead to another voter, for a node that is leaving or is only a witness.

use std::convert::Infallible;

use betroth_types::NodeId;
use openraft::async_runtime::WatchReceiver;
use tokio::time::sleep;

use super::Changes;
use crate::State;
use crate::consensus::Consensus;
use crate::raft::raft_id;

pub(crate) async fn yield_lead(consensus: &Consensus) -> Infallible {
    let mut changes = Changes::of(consensus);
    let mut leaving = consensus.leaving.subscribe();
    loop {
        let state = changes.state();
        let unfit = *leaving.borrow_and_update()
            || consensus.peers.local.is_witness()
            || state.catalog.is_retiring(consensus.node);
        if !unfit || state.leader != Some(consensus.node) {
            tokio::select! {
                () = changes.next() => {}
                _ = leaving.changed() => {}
            }
            continue;
        }
        if let Some(heir) = heir(consensus, &state) {
            let _ = consensus.raft.trigger().transfer_leader(raft_id(heir)).await;
        }
        sleep(consensus.timing.heartbeat / 2).await;
    }
}

/// A voter that could lead, and has the whole log: a leader that is handing over sends no more.
fn heir(consensus: &Consensus, state: &State) -> Option<NodeId> {
    let metrics = consensus.raft.metrics();
    let metrics = metrics.borrow_watched();
    state.heirs(consensus.node).find(|&node| {
        let matched = metrics.replication.as_ref().and_then(|all| *all.get(&raft_id(node))?);
        matched.map(|id| id.index) >= metrics.last_log_index
    })
}

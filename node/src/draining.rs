//! Stopping in good order: on SIGTERM, or when the catalog says so.

use std::sync::Arc;
use std::time::Duration;

use betroth_cluster::Command;
use tokio::time::timeout;
use tracing::{info, warn};

use crate::node::Node;

/// How long past the drain period a disk that hangs may hold the stop up.
const IO_PATIENCE: Duration = Duration::from_secs(3);

/// Waits until an operator drains or removes this incarnation.
pub(crate) async fn asked(node: &Node) {
    let mut states = node.cluster.watch();
    let asked = states.wait_for(|state| {
        let known = state.me.and_then(|me| state.catalog.nodes.get(&me.node));
        known.is_some_and(|known| known.leaving.is_some())
    });
    if asked.await.is_err() {
        std::future::pending().await
    }
}

pub(crate) async fn drain(node: &Arc<Node>, period: Duration) {
    info!("draining: taking no new work, and waiting up to {period:?} for what is under way");
    if let Some(member) = node.cluster.state().me {
        // Only so that `status` shows it, and nobody hands this node the lead.
        let node = node.clone();
        tokio::spawn(async move { node.propose(Command::Drain { member }).await });
    }
    if timeout(period + IO_PATIENCE, node.engine.drain(period)).await.is_err() {
        warn!("stopping with writes that the volume has not answered");
    }
    node.cluster.leave().await;
    info!("drained");
}

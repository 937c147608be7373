//! Ends the quarantine of writers that have provably drained.

use std::sync::Arc;
use std::time::Duration;

use betroth_cluster::Command;
use betroth_sharedlog::{Site, Volume};
use tokio::time::timeout;

use crate::node::Node;

/// A dead writer's lock is freed when its last write lands, and nothing announces that.
const RECHECK: Duration = Duration::from_millis(500);

pub(crate) async fn release_drained(node: Arc<Node>, volume: Arc<Volume>) {
    let mut states = node.cluster.watch();
    loop {
        let catalog = states.borrow_and_update().catalog.clone();
        for writer in catalog.undrained_writers() {
            let Some(known) = catalog.writers.get(&writer) else { continue };
            let same_node = known.node == node.cluster.node();
            if Site::from_bytes(&known.site)
                .is_some_and(|site| volume.has_drained(writer, &site, same_node))
            {
                // If this is lost, the next round finds the same proof.
                let _ = node.cluster.propose(Command::WriterDrained { writer }).await;
            }
        }
        if let Ok(Err(_)) = timeout(RECHECK, states.changed()).await {
            return;
        }
    }
}

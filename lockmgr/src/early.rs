//! Batches from views that this node has not heard of yet.
//!
//! Peers learn of a view at different moments. Dropping the reports of the quicker ones would
//! make nearly every rebuild wait for a resend. Dropping is always safe, though, so all is bounded.

use std::collections::BTreeMap;

use betroth_types::NodeId;

use crate::channel::WINDOW_BATCHES;
use crate::message::Batch;

const MAX_SENDERS: usize = 256;

/// Keeps only each sender's latest view, since it has stopped taking part in the others.
#[derive(Debug, Default)]
pub(crate) struct Early {
    senders: BTreeMap<NodeId, Held>,
}

#[derive(Debug, Default)]
struct Held {
    view: u64,
    batches: BTreeMap<u64, Batch>,
}

impl Early {
    pub fn hold(&mut self, from: NodeId, view: u64, batch: Batch) {
        let room = self.senders.len() < MAX_SENDERS || self.senders.contains_key(&from);
        if !room || batch.sequence >= WINDOW_BATCHES {
            return;
        }
        let held = self.senders.entry(from).or_default();
        if view > held.view {
            *held = Held { view, batches: BTreeMap::new() };
        }
        if view == held.view {
            held.batches.insert(batch.sequence, batch);
        }
    }

    /// Hands over the batches of `view`, and forgets those of earlier ones.
    pub fn take(&mut self, view: u64) -> Vec<(NodeId, Batch)> {
        self.senders
            .extract_if(.., |_, held| held.view <= view)
            .filter(|(_, held)| held.view == view)
            .flat_map(|(from, held)| held.batches.into_values().map(move |batch| (from, batch)))
            .collect()
    }
}

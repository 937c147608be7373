//! What this node knows of the cluster.

use std::sync::Arc;

use betroth_types::{Member, NodeId};

use crate::Catalog;

#[derive(Clone, Debug, Default)]
pub struct State {
    /// The local copy, which may lag. After a restart it is what the node knew before.
    pub catalog: Arc<Catalog>,
    /// The incarnation that this process entered, while `catalog` shows it up.
    pub me: Option<Member>,
    /// A majority of the voters, counting this node, was heard lately.
    pub quorate: bool,
    /// The Raft leader, if this node knows of one and hears it.
    pub leader: Option<NodeId>,
    /// In order of node id.
    pub voters: Vec<NodeId>,
    /// The nodes that answer this one's heartbeats, and itself.
    pub heard: Vec<NodeId>,
}

impl State {
    pub(crate) fn same_as(&self, other: &State) -> bool {
        let key = |state: &State| (state.catalog.version, state.me, state.quorate, state.leader);
        key(self) == key(other) && self.voters == other.voters && self.heard == other.heard
    }

    /// The voters to which `leader` could hand the lead.
    pub(crate) fn heirs(&self, leader: NodeId) -> impl Iterator<Item = NodeId> {
        let fit = |id: &NodeId| {
            let known = self.catalog.nodes.get(id);
            known.is_some_and(|node| !node.witness && node.leaving.is_none())
                && self.heard.contains(id)
        };
        self.voters.iter().copied().filter(move |&id| id != leader).filter(fit)
    }
}

//! Nodes that an operator drains or removes.

use betroth_types::{Member, NodeId};
use serde::{Deserialize, Serialize};

use super::{Catalog, MAX_VOTERS, Refusal, Reply};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Leaving {
    /// It stops, and may start again.
    Drain,
    /// It is struck off as soon as it is down.
    Remove,
}

impl Catalog {
    pub fn was_removed(&self, node: NodeId) -> bool {
        node <= self.last_node && !self.nodes.contains_key(&node)
    }

    /// Whether it has been removed, or will be once it has drained.
    pub fn is_retiring(&self, node: NodeId) -> bool {
        let leaving = self.nodes.get(&node).and_then(|node| node.leaving);
        leaving == Some(Leaving::Remove) || self.was_removed(node)
    }

    pub(super) fn ask_to_drain(&mut self, member: Member) -> Reply {
        if self.is_up(member)
            && let Some(node) = self.nodes.get_mut(&member.node)
            && node.leaving.is_none()
        {
            node.leaving = Some(Leaving::Drain);
            self.version += 1;
        }
        Reply::Done
    }

    pub(super) fn remove(&mut self, id: NodeId) -> Result<Reply, Refusal> {
        if self.is_retiring(id) {
            return Ok(Reply::Done);
        }
        let node = self.nodes.get(&id).ok_or(Refusal::UnknownNode { node: id })?;
        let staying =
            self.nodes.iter().filter(|&(&other, _)| other != id && !self.is_retiring(other));
        let staying: Vec<_> = staying.map(|(_, node)| node).collect();
        if staying.iter().all(|node| node.witness) {
            return Err(Refusal::LastNode { name: node.name.clone() });
        }
        // Whether a witness runs is not recorded. The leader looks before it takes a seat away.
        let running = staying.iter().filter(|node| node.up || node.witness).count();
        if (node.up || node.witness) && 2 * running <= staying.len().min(MAX_VOTERS) {
            return Err(Refusal::NeededForQuorum { name: node.name.clone() });
        }
        match self.nodes.get_mut(&id).filter(|node| node.up) {
            Some(node) => node.leaving = Some(Leaving::Remove),
            None => self.strike_off(id),
        }
        self.version += 1;
        Ok(Reply::Done)
    }

    /// Its log stays, since outcomes can still be asked of it.
    pub(super) fn strike_off(&mut self, id: NodeId) {
        if let Some(node) = self.nodes.remove(&id).filter(|node| !node.witness)
            && let Some(log) = self.logs.get_mut(&node.log)
        {
            log.left_by = Some(node.name);
        }
    }
}

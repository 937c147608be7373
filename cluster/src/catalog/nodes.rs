//! Nodes, their incarnations, and the writers behind them.

use betroth_types::{Incarnation, LogId, Member, NodeId, WriterId};
use serde::{Deserialize, Serialize};

use super::{Catalog, Leaving, Refusal, Reply, VolumeFacts, check_name};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Node {
    pub name: String,
    /// Where clients reach it.
    pub address: String,
    /// Where other nodes reach it.
    pub peer_address: String,
    pub data_dir_id: u128,
    /// The log of its transactions. A witness has none, and names the catalog's.
    pub log: LogId,
    /// Its latest incarnation; 0 until it first enters.
    pub incarnation: Incarnation,
    /// Whether that incarnation is up.
    pub up: bool,
    /// The writer of that incarnation.
    pub writer: Option<WriterId>,
    /// What an operator has asked of it. Only while it is up.
    pub leaving: Option<Leaving>,
    /// It has no volume and only votes, so it never enters.
    pub witness: bool,
}

/// One process's opening of the volume.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Writer {
    pub node: NodeId,
    /// What it takes to prove later that its I/O has drained. Opaque here.
    pub site: Vec<u8>,
}

impl Catalog {
    /// The members that are up, in order of node id.
    pub fn members(&self) -> Vec<Member> {
        self.nodes.keys().filter_map(|&node| self.member(node)).collect()
    }

    /// The node's incarnation, if it is up.
    pub fn member(&self, node: NodeId) -> Option<Member> {
        let entry = self.nodes.get(&node).filter(|entry| entry.up)?;
        Some(Member { node, incarnation: entry.incarnation })
    }

    pub fn is_up(&self, member: Member) -> bool {
        self.member(member.node) == Some(member)
    }

    pub fn node_named(&self, name: &str) -> Option<(NodeId, &Node)> {
        self.nodes.iter().find(|(_, node)| node.name == name).map(|(&id, node)| (id, node))
    }

    pub(super) fn register(
        &mut self,
        volume: VolumeFacts,
        name: &str,
        addresses: [&str; 2],
        data_dir_id: u128,
        witness: bool,
    ) -> Result<Reply, Refusal> {
        check_name(name)?;
        if let Some((node, known)) = self.node_named(name) {
            if (known.data_dir_id, known.witness) != (data_dir_id, witness) {
                return Err(Refusal::NodeExists { name: name.to_owned() });
            }
            return Ok(Reply::Registered { node, log: known.log });
        }
        if let Some(known) = self.nodes.values().find(|node| node.data_dir_id == data_dir_id) {
            return Err(Refusal::RegisteredAs { name: known.name.clone() });
        }
        let node = NodeId(self.last_node.0 + 1);
        self.check_addresses(node, addresses)?;
        if node.0 > volume.max_nodes {
            return Err(Refusal::TooManyNodes { max: volume.max_nodes });
        }
        let log = if witness { LogId::CATALOG } else { self.log_for(volume, name)? };

        let [address, peer_address] = addresses.map(str::to_owned);
        let entry = Node {
            name: name.to_owned(),
            address,
            peer_address,
            data_dir_id,
            log,
            incarnation: Incarnation(0),
            up: false,
            writer: None,
            leaving: None,
            witness,
        };
        self.nodes.insert(node, entry);
        self.last_node = node;
        if !witness {
            let log = self.logs.entry(log).or_default();
            (log.owner, log.left_by) = (Some(node), None);
        }
        self.version += 1;
        Ok(Reply::Registered { node, log })
    }

    /// The log that its namesake left, or else any that was left, or else a new one. Inheriting a
    /// log is only one more takeover of it.
    fn log_for(&self, volume: VolumeFacts, name: &str) -> Result<LogId, Refusal> {
        let left =
            self.logs.iter().filter_map(|(&id, log)| Some((log.left_by.as_ref()? != name, id)));
        // A rebuild leaves a gap for each log that was never written.
        let mut ids = (0..volume.max_logs).map_while(|id| id.try_into().ok().map(LogId));
        let new = ids.find(|id| !self.logs.contains_key(id));
        left.min().map(|(_, id)| id).or(new).ok_or(Refusal::TooManyLogs { max: volume.max_logs })
    }

    /// A node that was marked down gives up its addresses, so that another can replace it.
    fn check_addresses(&self, asker: NodeId, addresses: [&str; 2]) -> Result<(), Refusal> {
        let others = self.nodes.iter().filter(|&(&id, _)| id != asker).map(|(_, node)| node);
        for other in others.filter(|node| node.up || node.writer.is_none()) {
            if let Some(taken) = addresses
                .into_iter()
                .filter(|a| !a.is_empty())
                .find(|&a| a == other.address || a == other.peer_address)
            {
                let (address, name) = (taken.to_owned(), other.name.clone());
                return Err(Refusal::AddressInUse { address, name });
            }
        }
        Ok(())
    }

    pub(super) fn enter(
        &mut self,
        node: NodeId,
        after: Incarnation,
        addresses: [&str; 2],
        writer: WriterId,
        site: &[u8],
    ) -> Result<Reply, Refusal> {
        let addresses_free = self.check_addresses(node, addresses);
        let entry = self.nodes.get_mut(&node).ok_or(Refusal::UnknownNode { node })?;
        let incarnation = Incarnation(after.0.checked_add(1).ok_or(Refusal::Exhausted)?);
        let entered = Reply::Entered { member: Member { node, incarnation } };
        if entry.up && entry.incarnation == incarnation && entry.writer == Some(writer) {
            return Ok(entered);
        }
        if entry.incarnation != after {
            return Err(Refusal::StaleIncarnation { incarnation: entry.incarnation });
        }
        addresses_free?;

        [entry.address, entry.peer_address] = addresses.map(str::to_owned);
        entry.incarnation = incarnation;
        entry.up = true;
        entry.leaving.take_if(|leaving| *leaving == Leaving::Drain);
        entry.writer = Some(writer);
        self.writers.insert(writer, Writer { node, site: site.to_vec() });
        self.change_view();
        Ok(entered)
    }

    pub(super) fn mark_down(&mut self, member: Member) -> Reply {
        if let Some(node) = self.nodes.get_mut(&member.node)
            && node.up
            && node.incarnation == member.incarnation
        {
            node.up = false;
            if node.leaving.take() == Some(Leaving::Remove) {
                self.strike_off(member.node);
            }
            self.change_view();
        }
        Reply::Done
    }

    fn change_view(&mut self) {
        self.forget_idle_writers();
        self.view += 1;
        self.version += 1;
    }

    pub(super) fn forget_idle_writers(&mut self) {
        let mut needed = self.undrained_writers();
        needed.extend(self.nodes.values().filter(|node| node.up).filter_map(|node| node.writer));
        self.writers.retain(|writer, _| needed.contains(writer));
    }
}

#[cfg(test)]
mod tests {
    use betroth_types::{ClusterId, Epoch};

    use super::*;
    use crate::catalog::{Command, FoundLog};

    #[test]
    fn a_log_number_that_a_rebuild_did_not_find_is_used_again() {
        let (cluster, epoch) = (ClusterId(1), Epoch(2));
        let volume = VolumeFacts { cluster, epoch, extents: 9, max_logs: 3, max_nodes: 9 };
        let last = FoundLog { log: LogId(2), owner: "a".into(), base: None, stamped: Vec::new() };
        let mut catalog = Catalog::default();
        catalog.apply(&volume.found()).unwrap();
        catalog.apply(&Command::Restore { logs: vec![last] }).unwrap();
        let mut join = |name, id| catalog.register(volume, name, ["", ""], id, false);
        assert_eq!(join("a", 1), Ok(Reply::Registered { node: NodeId(1), log: LogId(2) }));
        assert_eq!(join("b", 2), Ok(Reply::Registered { node: NodeId(2), log: LogId(1) }));
        assert_eq!(join("c", 3), Err(Refusal::TooManyLogs { max: 3 }));
    }
}

//! Keeps a process entered in the catalog, and ends the quarantine of writers that have drained.

use std::rc::Rc;

use betroth_cluster::Command;
use betroth_types::{NodeId, WriterId};

use super::Process;
use crate::tasks::{MS, sleep};

impl Process {
    pub(super) async fn do_duties(self: Rc<Process>) {
        loop {
            if let Some(command) = self.duty() {
                self.cluster.propose(&self.machine, command, false).await;
                sleep(10 * MS).await;
            } else {
                sleep(if self.me().is_some() { 60 * MS } else { 10 * MS }).await;
            }
        }
    }

    fn duty(&self) -> Option<Command> {
        let (catalog, node) = (self.machine.catalog.borrow(), self.machine.node);
        if self.me().is_none() {
            return Some(Command::Enter {
                node,
                after: catalog.nodes.get(&node)?.incarnation,
                address: self.machine.name.clone(),
                peer_address: self.machine.name.clone(),
                writer: self.writer,
                site: Vec::new(),
            });
        }
        let mut writers = catalog.writers.iter();
        let (&writer, _) = writers.find(|&(&writer, known)| self.has_proof(writer, known.node))?;
        Some(Command::WriterDrained { writer })
    }

    /// A writer's file lock is free once it is dead and its last request is over.
    fn has_proof(&self, writer: WriterId, node: NodeId) -> bool {
        let is_alive = || self.cluster.machine(node).process().is_some_and(|p| p.writer == writer);
        (node == self.machine.node || self.cluster.shape.shares_locks)
            && !is_alive()
            && self.cluster.disk.borrow().in_flight.values().all(|flight| flight.writer != writer)
    }
}

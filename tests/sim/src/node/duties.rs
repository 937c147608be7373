//! Keeps a process entered in the catalog, and ends the quarantine of writers that have drained.

use std::rc::Rc;

use betroth_cluster::Command;
use betroth_types::WriterId;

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
        let (catalog, node) = (self.machine.catalog.borrow(), self.node);
        if self.me().is_none() {
            return Some(Command::Enter {
                node,
                after: catalog.nodes.get(&node)?.incarnation,
                address: self.machine.name.clone(),
                peer_address: self.machine.name.clone(),
                writer: self.writer,
                site: vec![self.machine.index as u8],
            });
        }
        let mut writers = catalog.writers.iter();
        let (&writer, _) = writers.find(|&(&writer, known)| self.has_proof(writer, &known.site))?;
        Some(Command::WriterDrained { writer })
    }

    /// A writer's file lock is free once it is dead and its last request is over.
    fn has_proof(&self, writer: WriterId, site: &[u8]) -> bool {
        (site == [self.machine.index as u8] || self.cluster.shape.shares_locks)
            && self.cluster.is_rid_of(|other, _| other == writer)
    }
}

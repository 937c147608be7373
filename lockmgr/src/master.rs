//! The names that this node masters in one view.
//!
//! Nothing here outlives the view: the next master starts empty, and learns all from reports. It
//! grants nothing until every member has reported, since any of them may hold any name.

use std::collections::{BTreeMap, BTreeSet};

use betroth_types::NodeId;

use crate::message::{Claim, ClaimId, Notice, Place};
use crate::queues::Queues;
use crate::{LockId, LockName};

#[derive(Debug)]
pub(crate) struct Master {
    view: u64,
    unreported: BTreeSet<NodeId>,
    names: BTreeMap<LockName, Queues>,
    arrivals: u64,
    grants: u64,
    notices: Vec<Notice>,
}

impl Master {
    pub fn new(view: u64, nodes: &[NodeId]) -> Master {
        Master {
            view,
            unreported: nodes.iter().copied().collect(),
            names: BTreeMap::new(),
            arrivals: 0,
            grants: 0,
            notices: Vec::new(),
        }
    }

    pub fn claim(&mut self, node: NodeId, claim: Claim) {
        self.arrivals += 1;
        let place = claim.place.unwrap_or(Place { view: self.view, arrival: self.arrivals });
        let id = ClaimId { node, lock: claim.lock, serial: claim.serial };
        let queues = self.names.entry(claim.name.clone()).or_default();
        queues.claim(id, claim.held, claim.wanted.map(|mode| (mode, place)));
        self.serve(&claim.name);
    }

    pub fn release(&mut self, node: NodeId, name: &LockName, lock: LockId) {
        if let Some(queues) = self.names.get_mut(name) {
            queues.release(node, lock);
            self.serve(name);
        }
    }

    pub fn reported(&mut self, node: NodeId) {
        if self.unreported.remove(&node) && self.unreported.is_empty() {
            let names: Vec<LockName> = self.names.keys().cloned().collect();
            names.iter().for_each(|name| self.serve(name));
        }
    }

    pub fn take_notices(&mut self) -> Vec<Notice> {
        std::mem::take(&mut self.notices)
    }

    /// Whether a notice that has not been sent yet is still true.
    pub fn still_holds(&self, notice: &Notice) -> bool {
        let queues = self.names.get(&notice.name);
        queues.is_some_and(|queues| queues.still_holds(notice.to, notice.news))
    }

    fn serve(&mut self, name: &LockName) {
        let Some(queues) = self.names.get_mut(name) else { return };
        if queues.is_empty() {
            self.names.remove(name);
        } else if self.unreported.is_empty() {
            queues.serve(&mut self.grants, |to, news| {
                self.notices.push(Notice { name: name.clone(), to, news });
            });
        }
    }
}

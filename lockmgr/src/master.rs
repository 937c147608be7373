//! The names that this node masters in one view.
//!
//! Nothing here outlives the view: the next master starts empty, and learns all from reports. It
//! grants nothing until every member has reported, since any of them may hold any name.

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroU64;

use betroth_types::NodeId;

use crate::deadlock::Wait;
use crate::message::{Claim, ClaimId, News, Notice, Place};
use crate::queues::{Queues, Rules};
use crate::{LockId, LockName, Mode, Value};

/// Keeps the list of waits within one frame. A deadlock beyond it is found as others clear.
const MAX_WAITS: usize = 200_000;

#[derive(Debug, Default)]
struct Name {
    queues: Queues,
    /// `None` while an earlier master may have had one, and no holder has vouched for it.
    value: Option<Value>,
}

#[derive(Debug)]
pub(crate) struct Master {
    view: u64,
    unreported: BTreeSet<NodeId>,
    names: BTreeMap<LockName, Box<Name>>,
    contended: BTreeSet<LockName>,
    rules: Rules,
    arrivals: NonZeroU64,
    pub grants: u64,
    notices: Vec<Notice>,
}

impl Master {
    pub fn new(view: u64, nodes: &[NodeId], rules: Rules) -> Master {
        Master {
            view,
            unreported: nodes.iter().copied().collect(),
            names: BTreeMap::new(),
            contended: BTreeSet::new(),
            rules,
            arrivals: NonZeroU64::MIN,
            grants: 0,
            notices: Vec::new(),
        }
    }

    pub fn claim(&mut self, node: NodeId, claim: Claim) {
        self.arrivals = self.arrivals.saturating_add(1);
        let place = claim.place.map_or(Place { view: self.view, arrival: self.arrivals }, |it| *it);
        let id = ClaimId { node, lock: claim.lock, serial: claim.serial };
        let is_new = self.unreported.is_empty() && !self.rules.grace;
        let name = self.names.entry(claim.name.clone()).or_insert_with(|| {
            Box::new(Name { queues: Queues::default(), value: is_new.then(Value::default) })
        });
        // Nobody can have written since this holder's grant, so its copy is the latest.
        let vouches = claim.held.is_some_and(|held| !held.compatible_with(Mode::PW));
        if claim.writes || (vouches && name.value.is_none()) {
            name.value = Some(claim.value);
        }
        name.queues.claim(id, claim.held, claim.wanted.map(|mode| (mode, place)));
        self.serve(&claim.name);
    }

    pub fn release(&mut self, node: NodeId, name: &LockName, lock: LockId, write: Option<Value>) {
        if let Some(entry) = self.names.get_mut(name) {
            entry.queues.release(node, lock);
            entry.value = write.or(entry.value.take());
            self.serve(name);
        }
    }

    pub fn reported(&mut self, node: NodeId) {
        if self.unreported.remove(&node) && self.unreported.is_empty() {
            self.serve_contended();
        }
    }

    pub fn set_grace(&mut self, grace: bool) {
        if std::mem::replace(&mut self.rules.grace, grace) && !grace {
            self.serve_contended();
        }
    }

    pub fn waits(&self) -> Vec<Wait> {
        let mut waits = Vec::new();
        for name in self.contended.iter().filter_map(|name| self.names.get(name)) {
            if self.unreported.is_empty() && waits.len() < MAX_WAITS {
                name.queues.waits(&mut waits);
            }
        }
        waits.truncate(MAX_WAITS);
        waits
    }

    pub fn take_notices(&mut self) -> Vec<Notice> {
        std::mem::take(&mut self.notices)
    }

    /// Whether a notice that has not been sent yet is still true.
    pub fn still_holds(&self, notice: &Notice) -> bool {
        let name = self.names.get(&notice.name);
        name.is_some_and(|name| name.queues.still_holds(self.rules, notice.to, notice.news))
    }

    fn serve_contended(&mut self) {
        std::mem::take(&mut self.contended).iter().for_each(|name| self.serve(name));
    }

    fn serve(&mut self, name: &LockName) {
        let Some(entry) = self.names.get_mut(name) else { return };
        let Name { queues, value } = entry.as_mut();
        if self.unreported.is_empty() {
            if !self.rules.grace {
                value.get_or_insert_with(Value::invalid);
            }
            queues.serve(self.rules, &mut self.grants, |to, news| {
                let value = match news {
                    News::Granted { .. } => value.clone().unwrap_or_else(Value::invalid),
                    _ => Value::default(),
                };
                self.notices.push(Notice { name: name.clone(), to, news, value });
            });
        }
        if queues.is_contended() {
            self.contended.insert(name.clone());
        } else {
            self.contended.remove(name);
            if queues.is_empty() {
                self.names.remove(name);
            }
        }
    }
}

//! The calls that sessions need beyond the system's.

use betroth_types::{Epoch, Member};

use super::LockManager;
use crate::ids::COUNTER_BITS;
use crate::message::Item;
use crate::requester::Requester;
use crate::{LockId, LockName, Mode, Value};

impl LockManager {
    pub(crate) fn for_applications(me: Member, epoch: Epoch) -> LockManager {
        LockManager { applications: true, ..LockManager::new(me, epoch) }
    }

    pub(crate) fn requester(&self) -> &Requester {
        &self.requester
    }

    /// `lock` must never have been used.
    pub(crate) fn request_as(&mut self, lock: LockId, name: LockName, mode: Mode) {
        let claim = self.requester.request(lock, name, mode);
        self.send_claim(claim);
    }

    /// Takes on a lock that was granted through another member. It has no new grant.
    pub(crate) fn restore(&mut self, lock: LockId, name: LockName, mode: Mode, value: Value) {
        let claim = self.requester.add(lock, name, Some(mode), None, value);
        self.send_claim(claim);
    }

    pub(crate) fn convert_writing(&mut self, lock: LockId, mode: Mode, write: Option<Value>) {
        if let Some(claim) = self.requester.convert(lock, mode, write) {
            self.send_claim(claim);
        }
    }

    pub(crate) fn release_writing(&mut self, lock: LockId, write: Option<Value>) {
        if let Some(name) = self.requester.release(lock)
            && let Some(master) = self.master_of(&name)
        {
            self.send(master, Item::Release { name, lock, write });
        }
    }

    /// While it is on, this master raises no lock's mode.
    pub(crate) fn set_grace(&mut self, grace: bool) {
        self.grace = grace;
        if let Some(view) = &mut self.view {
            view.master.set_grace(grace);
        }
        self.send_notices();
    }

    /// Once [`LockManager::has_passed`] this, no master can grant in ignorance of an earlier call.
    pub(crate) fn barrier(&mut self) -> u64 {
        self.barriers += 1;
        for node in self.view.as_ref().map(|view| view.nodes.clone()).unwrap_or_default() {
            self.send(node, Item::Barrier(self.barriers));
        }
        self.barriers
    }

    pub(crate) fn has_passed(&self, barrier: u64) -> bool {
        let Some(view) = &self.view else { return false };
        view.nodes.iter().all(|node| view.passed.get(node) >= Some(&barrier))
    }

    /// One step of the search. It sends nothing while no wait changes and no cycle shows.
    pub(crate) fn search_for_deadlocks(&mut self) {
        let Some(view) = &mut self.view else { return };
        let Some(&searcher) = view.nodes.iter().min() else { return };
        let waits = view.master.waits();
        let backed_up = view.channels.get(&searcher).is_some_and(|it| it.is_backed_up());
        if waits != view.waits_sent && !backed_up {
            view.waits_sent = waits.clone();
            self.send(searcher, Item::Waits(waits));
        }
        let questions = self.view.as_mut().map(|view| view.search.start());
        for (node, suspects) in questions.unwrap_or_default() {
            self.send(node, Item::Suspects(suspects));
        }
    }

    /// The view, if this master has used half of the tokens that it has room for.
    pub(crate) fn spent_view(&self) -> Option<u64> {
        let view = self.view.as_ref()?;
        (view.master.grants >> (COUNTER_BITS - 1) != 0).then_some(view.number)
    }
}

//! This node's own locks: the only state that outlives a view.
//!
//! Invariants:
//! - `held` is what the caller believes. It rises when the caller is handed the grant, not when
//!   the grant arrives, and falls as soon as the caller asks.
//! - A grant counts only if it answers the lock's latest claim.

use std::collections::BTreeMap;

use crate::message::{Claim, ClaimId, Place};
use crate::{LockId, LockName, Mode};

#[derive(Debug, Default)]
pub(crate) struct Requester {
    /// The latest claim of each lock, amended by the master's answers to it.
    locks: BTreeMap<LockId, Claim>,
    requests: u64,
}

impl Requester {
    pub fn request(&mut self, name: LockName, mode: Mode) -> Claim {
        self.requests += 1;
        let lock = LockId(self.requests);
        // NL keeps nobody out, so it can count as held from the start. Its grant is then a step
        // down, which never waits, and a conversion asked for meanwhile is queued as a conversion.
        let held = (mode == Mode::NL).then_some(mode);
        let claim = Claim { name, lock, serial: 0, held, wanted: Some(mode), place: None };
        self.locks.insert(lock, claim.clone());
        claim
    }

    pub fn convert(&mut self, lock: LockId, mode: Mode) -> Option<Claim> {
        let claim = self.locks.get_mut(&lock)?;
        if mode == Mode::NL || claim.held.is_some_and(|held| held.covers(mode)) {
            claim.held = Some(mode);
        }
        claim.serial += 1;
        claim.wanted = Some(mode);
        claim.place = None;
        Some(claim.clone())
    }

    pub fn release(&mut self, lock: LockId) -> Option<LockName> {
        self.locks.remove(&lock).map(|claim| claim.name)
    }

    /// Every lock's first claim in a new view.
    pub fn report(&mut self) -> impl Iterator<Item = Claim> {
        self.locks.values_mut().map(|claim| {
            claim.serial = 0;
            claim.clone()
        })
    }

    pub fn latest(&self, lock: LockId) -> Option<&Claim> {
        self.locks.get(&lock)
    }

    pub fn queued(&mut self, id: ClaimId, place: Place) {
        if let Some(claim) = self.unanswered(id) {
            claim.place = Some(place);
        }
    }

    /// Takes a grant, unless it is out of date. Returns its mode, and any claim that must follow.
    pub fn granted(&mut self, id: ClaimId) -> Option<(Mode, Option<Claim>)> {
        let claim = self.unanswered(id)?;
        let mode = claim.wanted.take()?;
        claim.place = None;
        // Between CW and PR the master guards both modes until it hears which one we hold. If it
        // let another node have PR at once, and a view change lost our grant, we would report CW
        // beside that PR.
        let sideways = claim.held.replace(mode).is_some_and(|old| !mode.covers(old));
        let confirmation = sideways.then(|| {
            claim.serial += 1;
            claim.clone()
        });
        Some((mode, confirmation))
    }

    pub fn keeps_out(&self, lock: LockId, mode: Mode) -> bool {
        let held = self.latest(lock).and_then(|claim| claim.held);
        held.is_some_and(|held| !held.compatible_with(mode))
    }

    fn unanswered(&mut self, id: ClaimId) -> Option<&mut Claim> {
        let claim = self.locks.get_mut(&id.lock)?;
        (claim.serial == id.serial && claim.wanted.is_some()).then_some(claim)
    }
}

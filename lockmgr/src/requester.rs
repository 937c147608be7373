//! This node's own locks: the only state that outlives a view.
//!
//! Invariants:
//! - `held` is what the caller believes. It rises when the caller is handed the grant, not when
//!   the grant arrives, and falls as soon as the caller asks.
//! - A grant counts only if it answers the lock's latest claim.

use std::collections::BTreeMap;

use crate::message::{Claim, ClaimId, Place};
use crate::{LockId, LockName, Mode, Value};

#[derive(Debug, Default)]
pub(crate) struct Requester {
    /// The latest claim of each lock, amended by the master's answers to it.
    locks: BTreeMap<LockId, Box<Claim>>,
}

impl Requester {
    pub fn request(&mut self, lock: LockId, name: LockName, mode: Mode) -> Claim {
        // NL keeps nobody out, so it can count as held from the start. Its grant is then a step
        // down, which never waits, and a conversion asked for meanwhile is queued as a conversion.
        let held = (mode == Mode::NL).then_some(mode);
        self.add(lock, name, held, Some(mode), Value::default())
    }

    pub fn add(
        &mut self,
        lock: LockId,
        name: LockName,
        held: Option<Mode>,
        wanted: Option<Mode>,
        value: Value,
    ) -> Claim {
        let claim =
            Claim { name, lock, serial: 0, held, wanted, place: None, value, writes: false };
        self.locks.insert(lock, Box::new(claim.clone()));
        claim
    }

    pub fn convert(&mut self, lock: LockId, mode: Mode, write: Option<Value>) -> Option<Claim> {
        let claim = self.locks.get_mut(&lock)?;
        if mode == Mode::NL || claim.held.is_some_and(|held| held.covers(mode)) {
            claim.held = Some(mode);
        }
        claim.serial += 1;
        claim.wanted = Some(mode);
        claim.place = None;
        let writes = write.map(|value| claim.value = value).is_some();
        Some(Claim { writes, ..Claim::clone(claim) })
    }

    pub fn release(&mut self, lock: LockId) -> Option<LockName> {
        self.locks.remove(&lock).map(|claim| claim.name)
    }

    /// Every lock's first claim in a new view.
    pub fn report(&mut self) -> impl Iterator<Item = Claim> {
        self.locks.values_mut().map(|claim| {
            claim.serial = 0;
            Claim::clone(claim)
        })
    }

    pub fn latest(&self, lock: LockId) -> Option<&Claim> {
        self.locks.get(&lock).map(Box::as_ref)
    }

    pub fn count(&self) -> usize {
        self.locks.len()
    }

    pub fn owned_by(&self, owner: u64) -> impl Iterator<Item = &Claim> {
        let range = LockId { owner, number: 0 }..=LockId { owner, number: u64::MAX };
        self.locks.range(range).map(|(_, claim)| claim.as_ref())
    }

    /// Whether this is its lock's latest claim, and, if `waiting`, has not been granted.
    pub fn stands(&self, id: ClaimId, waiting: bool) -> bool {
        let claim = self.latest(id.lock).filter(|claim| claim.serial == id.serial);
        claim.is_some_and(|claim| !waiting || claim.wanted.is_some())
    }

    pub fn queued(&mut self, id: ClaimId, place: Place) -> Option<()> {
        self.unanswered(id).map(|claim| claim.place = Some(Box::new(place)))
    }

    /// Takes a grant, unless it is out of date. Returns its mode, and any claim that must follow.
    pub fn granted(&mut self, id: ClaimId, value: Value) -> Option<(Mode, Option<Claim>)> {
        let claim = self.unanswered(id)?;
        let mode = claim.wanted.take()?;
        claim.place = None;
        claim.value = value;
        // Between CW and PR the master guards both modes until it hears which one we hold. If it
        // let another node have PR at once, and a view change lost our grant, we would report CW
        // beside that PR.
        let sideways = claim.held.replace(mode).is_some_and(|old| !mode.covers(old));
        let confirmation = sideways.then(|| {
            claim.serial += 1;
            Claim::clone(claim)
        });
        Some((mode, confirmation))
    }

    pub fn keeps_out(&self, lock: LockId, mode: Mode) -> bool {
        let held = self.latest(lock).and_then(|claim| claim.held);
        held.is_some_and(|held| !held.compatible_with(mode))
    }

    fn unanswered(&mut self, id: ClaimId) -> Option<&mut Claim> {
        let claim = self.locks.get_mut(&id.lock)?;
        (claim.serial == id.serial && claim.wanted.is_some()).then_some(claim.as_mut())
    }
}

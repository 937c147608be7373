//! The consumers that wait for a message.

use std::collections::{BTreeMap, BTreeSet};

use betroth_commit::CallId;

use crate::store::Want;

#[derive(Debug, Default)]
pub(super) struct Watchers {
    /// With their deadlines, by what they want and then in order of arrival.
    calls: BTreeMap<(Want, u64), (CallId, u64)>,
    deadlines: BTreeSet<(u64, Want, u64)>,
    serial: u64,
}

impl Watchers {
    pub fn len(&self) -> usize {
        self.calls.len()
    }

    /// Leaves out whoever moves the dead letters.
    pub fn consumers(&self) -> usize {
        self.len() - self.calls.range((Want::Exhausted, 0)..=(Want::Exhausted, u64::MAX)).count()
    }

    pub fn add(&mut self, call: CallId, want: Want, deadline_ms: u64) {
        self.serial += 1;
        self.calls.insert((want, self.serial), (call, deadline_ms));
        self.deadlines.insert((deadline_ms, want, self.serial));
    }

    /// Takes the one that has waited longest.
    pub fn take(&mut self, want: Want) -> Option<CallId> {
        let (&(_, serial), _) = self.calls.range((want, 0)..=(want, u64::MAX)).next()?;
        self.remove(want, serial)
    }

    pub fn take_expired(&mut self, now_ms: u64) -> Option<CallId> {
        let &(_, want, serial) = self.deadlines.first().filter(|first| first.0 <= now_ms)?;
        self.remove(want, serial)
    }

    fn remove(&mut self, want: Want, serial: u64) -> Option<CallId> {
        let (call, deadline_ms) = self.calls.remove(&(want, serial))?;
        self.deadlines.remove(&(deadline_ms, want, serial));
        Some(call)
    }
}

//! Which of a log's transactions committed, kept after their records are gone.
//!
//! Invariant: from the horizon on, a transaction is here if and only if it has a commit record, or
//! is a subordinate that has settled.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use betroth_types::Tenure;
use roaring::RoaringTreemap;
use serde::{Deserialize, Serialize};

use crate::Tid;

/// A transaction's place in its log's order of TIDs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Place {
    pub tenure: Tenure,
    pub sequence: u64,
}

impl From<Tid> for Place {
    fn from(tid: Tid) -> Place {
        Place { tenure: tid.tenure, sequence: tid.sequence }
    }
}

/// By this time, every transaction below this place had been decided.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Milestone {
    pub wall_ms: u64,
    pub floor: Place,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct History {
    committed: BTreeMap<Tenure, RoaringTreemap>,
    horizon: Option<Place>,
    milestones: VecDeque<Milestone>,
    /// Commits that an operator gave up finishing. Whoever is left in doubt may ask at any time.
    kept: BTreeSet<Tid>,
}

impl History {
    pub fn add(&mut self, tid: Tid) {
        if self.reaches(tid) {
            self.committed.entry(tid.tenure).or_default().insert(tid.sequence);
        }
    }

    pub fn keep_for_ever(&mut self, tid: Tid) {
        self.kept.insert(tid);
    }

    pub fn has(&self, tid: Tid) -> bool {
        self.committed.get(&tid.tenure).is_some_and(|set| set.contains(tid.sequence))
            || self.kept.contains(&tid)
    }

    pub fn reaches(&self, tid: Tid) -> bool {
        self.horizon <= Some(tid.into())
    }

    pub fn len(&self) -> u64 {
        self.committed.values().map(RoaringTreemap::len).sum()
    }

    /// Stores runs of commits as ranges, which is what keeps a checkpoint small.
    pub fn compact(&mut self) {
        for set in self.committed.values_mut() {
            set.optimize();
        }
    }

    /// A milestone from a clock that has since been set back would hold up all later ones.
    pub fn rewind(&mut self, wall_ms: u64) {
        let ahead = self.milestones.iter_mut().rev().take_while(|it| it.wall_ms > wall_ms);
        ahead.for_each(|milestone| milestone.wall_ms = wall_ms);
    }

    pub fn wants_milestone(&self, wall_ms: u64, interval_ms: u64) -> bool {
        self.milestones
            .back()
            .is_none_or(|last| wall_ms.saturating_sub(last.wall_ms) >= interval_ms)
    }

    pub fn add_milestone(&mut self, milestone: Milestone) {
        // An idle log would otherwise collect them for as long as one resource is down.
        if self.milestones.back().is_none_or(|last| last.floor < milestone.floor) {
            self.milestones.push_back(milestone);
        }
    }

    pub fn oldest_milestone(&self) -> Option<Milestone> {
        self.milestones.front().copied()
    }

    /// Moves the horizon to the oldest milestone.
    pub fn expire_oldest(&mut self) {
        let Some(Milestone { floor, .. }) = self.milestones.pop_front() else { return };
        self.horizon = self.horizon.max(Some(floor));
        self.committed = self.committed.split_off(&floor.tenure);
        if let Some(set) = self.committed.get_mut(&floor.tenure) {
            set.remove_range(..floor.sequence);
        }
    }
}

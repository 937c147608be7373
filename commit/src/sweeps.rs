//! When each resource is next swept, and what its last sweep showed.

use std::collections::BTreeSet;

use betroth_types::Time;

use crate::Xid;
use crate::history::{Milestone, Place};

/// A PREPARE that was in flight when its sender died lands within moments, so the sweeps that
/// follow a death start this close together and then slow down.
const FIRST_INTERVAL_MS: u64 = 125;

#[derive(Debug, Default)]
pub(crate) struct Sweeper {
    due_ms: u64,
    interval_ms: u64,
    /// The wall time at which the sweep under way began.
    running: Option<u64>,
    /// When the last whole sweep began, and the lowest place that it still needed the history for.
    last: Option<(u64, Option<Place>)>,
    /// The steady time since which no sweep has failed.
    answering_since_ms: Option<u64>,
    /// What the last sweep listed. Under load most of a listing is finished before it arrives.
    pub seen: BTreeSet<Xid>,
    /// Branches found by a sweep, being finished.
    pub clearing: BTreeSet<Xid>,
    pub problem: Option<String>,
}

impl Sweeper {
    /// Whether a sweep starts now.
    pub fn start(&mut self, now: Time, longest_interval_ms: u64) -> bool {
        if self.running.is_some() || now.steady_ms < self.due_ms {
            return false;
        }
        self.interval_ms = (self.interval_ms * 2).max(FIRST_INTERVAL_MS).min(longest_interval_ms);
        self.due_ms = now.steady_ms + self.interval_ms;
        self.running = Some(now.wall_ms);
        true
    }

    pub fn hurry(&mut self) {
        (self.due_ms, self.interval_ms) = (0, 0);
    }

    /// The sweep counts only if the resource has been answering for `grace_ms`.
    pub fn succeed(&mut self, lowest_needed: Option<Place>, now_ms: u64, grace_ms: u64) {
        let counts = *self.answering_since_ms.get_or_insert(now_ms) + grace_ms <= now_ms;
        if let Some(began_wall_ms) = self.running.take().filter(|_| counts) {
            self.last = Some((began_wall_ms, lowest_needed));
        }
    }

    pub fn fail(&mut self, problem: String) {
        (self.running, self.answering_since_ms) = (None, None);
        self.problem = Some(problem);
    }

    /// Whether a sweep begun after `wall_ms` found nothing that the milestone would forget.
    pub fn is_clear_of(&self, milestone: Milestone, wall_ms: u64) -> bool {
        self.last.is_some_and(|(began_wall_ms, lowest)| {
            began_wall_ms >= wall_ms && lowest.is_none_or(|lowest| lowest >= milestone.floor)
        })
    }
}

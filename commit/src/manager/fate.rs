//! What can truthfully be said of a transaction that is not among the unfinished ones.

use std::collections::BTreeMap;

use roaring::RoaringTreemap;

use super::Manager;
use crate::history::{Milestone, Place};
use crate::transaction::{Ending, Phase};
use crate::{Refusal, SessionId, Tid};

const REASONS_KEPT: usize = 4096;
const MILESTONES_PER_HISTORY: u64 = 24;

pub(super) enum Fate {
    /// Leased, and not yet heard of.
    Unseen(SessionId),
    Over(Ending),
}

/// What this tenure saw and its log does not say. It only makes answers more exact.
#[derive(Debug, Default)]
pub(super) struct Recent {
    unlogged: RoaringTreemap,
    aborted: RoaringTreemap,
    reasons: BTreeMap<u64, String>,
}

impl Manager {
    /// Refuses a TID that this tenure must not speak for.
    pub(super) fn check_ours(&self, tid: Tid) -> Result<(), Refusal> {
        if tid.cluster != self.cluster || tid.log != self.log_id {
            return Err(Refusal::NoSuchTransaction(tid));
        }
        if tid.tenure > self.tenure {
            return Err(Refusal::NotHere);
        }
        // One that is yet to be issued may yet commit, so it must not be presumed aborted.
        if tid.tenure == self.tenure && !(1..self.next_sequence).contains(&tid.sequence) {
            return Err(Refusal::NoSuchTransaction(tid));
        }
        Ok(())
    }

    /// For a TID that is ours and not in `live`. With `prepared`, a branch is known to have been
    /// prepared.
    pub(super) fn fate(&self, tid: Tid, prepared: bool) -> Fate {
        if self.log.history.has(tid) {
            return Fate::Over(Ending::Logged);
        }
        if !self.log.history.reaches(tid) {
            return Fate::Over(Ending::Unknown("it is older than the log's history".to_owned()));
        }
        let own = tid.tenure == self.tenure;
        if own && self.recent.unlogged.contains(tid.sequence) {
            return Fate::Over(Ending::Unlogged);
        }
        if own
            && tid.one_phase
            && let Some(session) = self.leases.holder(tid.sequence)
        {
            return Fate::Unseen(session);
        }
        let seen_to_abort = own && self.recent.aborted.contains(tid.sequence);
        if tid.one_phase && !prepared && !seen_to_abort {
            return Fate::Over(no_record());
        }
        let reason = match self.recent.reasons.get(&tid.sequence) {
            _ if !own => "its node stopped, or lost its log, before it committed",
            Some(reason) => reason,
            None => "it ended with no decision to commit",
        };
        Fate::Over(Ending::Aborted(reason.to_owned()))
    }

    /// Makes the ending of a transaction outlast its entry in `live`.
    pub(super) fn remember(&mut self, tid: Tid, ending: &Ending) {
        if tid.tenure != self.tenure {
            return;
        }
        self.leases.spend(tid.sequence);
        match ending {
            Ending::Logged | Ending::Unknown(_) => {}
            Ending::Unlogged => {
                self.recent.unlogged.insert(tid.sequence);
            }
            Ending::Aborted(reason) => {
                if tid.one_phase {
                    self.recent.aborted.insert(tid.sequence);
                }
                if self.recent.reasons.len() >= REASONS_KEPT {
                    self.recent.reasons.pop_first();
                }
                self.recent.reasons.insert(tid.sequence, reason.clone());
            }
        }
    }

    /// Forgets outcomes that are old enough, and that no resource can still need.
    pub(super) fn age_history(&mut self) {
        let (wall_ms, history_ms) = (self.now.wall_ms, self.config.history_ms);
        if self.log.history.wants_milestone(wall_ms, history_ms / MILESTONES_PER_HISTORY) {
            let floor = Place { tenure: self.tenure, sequence: self.lowest_undecided() };
            self.log.history.add_milestone(Milestone { wall_ms, floor });
        }
        let horizon = self.log.history.expire(|milestone| {
            let expiry_ms = milestone.wall_ms.saturating_add(history_ms);
            let mut sweepers = self.resources.values().map(|(_, sweeper)| sweeper);
            wall_ms >= expiry_ms && sweepers.all(|s| s.is_clear_of(milestone, expiry_ms))
        });
        if let Some(horizon) = horizon.filter(|horizon| horizon.tenure == self.tenure) {
            self.recent.unlogged.remove_range(..horizon.sequence);
            self.recent.aborted.remove_range(..horizon.sequence);
        }
    }

    fn lowest_undecided(&self) -> u64 {
        let mut own = self.live.range(self.tid(0, false)..).map(|(_, txn)| txn);
        let undecided = own.find(|txn| !matches!(txn.phase, Phase::Finishing { .. }));
        let lowest = undecided.map(|txn| txn.tid.sequence).into_iter().chain(self.leases.lowest());
        lowest.min().unwrap_or(self.next_sequence)
    }
}

pub(super) fn no_record() -> Ending {
    Ending::Unknown("it has no record, and its TID allows a commit that leaves none".to_owned())
}

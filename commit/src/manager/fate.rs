//! What can truthfully be said of a transaction that is not among the unfinished ones.

use std::collections::BTreeMap;

use betroth_types::Tenure;
use roaring::RoaringTreemap;

use super::Manager;
use crate::history::Place;
use crate::transaction::Ending;
use crate::{Refusal, SessionId, Tid};

const REASONS_KEPT: usize = 4096;

pub(super) enum Fate {
    /// Leased, and not yet heard of.
    Unseen(SessionId),
    Over(Ending),
}

impl Fate {
    pub fn ending(self) -> Ending {
        match self {
            Fate::Unseen(_) => no_record(),
            Fate::Over(ending) => ending,
        }
    }
}

/// What this tenure saw and its log does not say. It only makes answers more exact.
#[derive(Debug, Default)]
pub(super) struct Recent {
    unlogged: RoaringTreemap,
    aborted: RoaringTreemap,
    reasons: BTreeMap<u64, String>,
    /// Earlier tenures' subordinates that have aborted here, and why.
    inherited: BTreeMap<Tid, String>,
}

impl Recent {
    pub fn forget_below(&mut self, floor: Place, tenure: Tenure) {
        self.inherited.retain(|tid, _| Place::from(*tid) >= floor);
        if floor.tenure == tenure {
            self.unlogged.remove_range(..floor.sequence);
            self.aborted.remove_range(..floor.sequence);
        }
    }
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
        // Nor must one that was issued with the other letter.
        let leased = tid.tenure == self.tenure && self.leases.holder(tid.sequence).is_some();
        let twin = Tid { one_phase: !tid.one_phase, ..tid };
        if (leased && !tid.one_phase) || self.live.contains_key(&twin) {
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
        if let Some(why) = self.recent.inherited.get(&tid) {
            return Fate::Over(Ending::Aborted(why.clone()));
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
            if let Ending::Aborted(why) = ending {
                self.recent.inherited.insert(tid, why.clone());
            }
            return;
        }
        self.leases.spend(tid.sequence);
        match ending {
            Ending::Logged | Ending::DroppedOut | Ending::Unknown(_) => {}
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

    /// The session that has leased the TID and not yet spoken of it. An SDK may have committed
    /// such a transaction by itself, in one phase.
    pub(super) fn unseen_by(&self, tid: Tid) -> Option<SessionId> {
        match self.fate(tid, false) {
            Fate::Unseen(session) if !self.live.contains_key(&tid) => Some(session),
            _ => None,
        }
    }
}

fn no_record() -> Ending {
    Ending::Unknown("it has no record, and its TID allows a commit that leaves none".to_owned())
}

//! When outcomes may leave the history, and how prepare records stop being replayable.
//!
//! A subordinate in this cluster writes no commit record, so a host that replays its prepare
//! record asks the superior again. The superior's history must last until that cannot happen.

use betroth_types::{LogId, Tenure};

use super::Manager;
use super::requests::Answer;
use crate::history::{Milestone, Place};
use crate::transaction::{Phase, Transaction};
use crate::{CallId, Message, Record, Refusal, Response, Tid, Urgency};

const MILESTONES_PER_HISTORY: u64 = 24;

/// A log of this cluster.
#[derive(Debug, Default)]
pub(super) struct Neighbour {
    pub tenure: Option<Tenure>,
    /// It will never ask about a place below this.
    clear_below: Option<Place>,
    canvassing: bool,
    not_before_ms: u64,
}

impl Manager {
    /// A subordinate has committed everywhere. The log hears of it with a later record.
    pub(super) fn settle(&mut self, tid: Tid) {
        self.log.settle(tid);
        if self.settled.0.is_empty() {
            self.settled.1 = self.now.steady_ms;
        }
        self.settled.0.push(tid);
    }

    pub(super) fn take_settled(&mut self) -> Vec<Tid> {
        std::mem::take(&mut self.settled.0)
    }

    pub(super) fn write_settled_if_idle(&mut self) {
        let (settled, since_ms) = &self.settled;
        if !settled.is_empty() && since_ms + self.config.settle_ms <= self.now.steady_ms {
            let settled = self.take_settled();
            self.append(Record::Settled(settled), Urgency::Lazy);
        }
    }

    /// Forgets outcomes that are old enough, and that no resource or log can still need.
    pub(super) fn age_history(&mut self) {
        let (wall_ms, history_ms) = (self.now.wall_ms, self.config.history_ms);
        self.log.history.rewind(wall_ms);
        if self.log.history.wants_milestone(wall_ms, history_ms / MILESTONES_PER_HISTORY) {
            let floor = self.lowest_undecided();
            self.log.history.add_milestone(Milestone { wall_ms, floor });
        }
        let Some(oldest) = self.log.history.oldest_milestone() else { return };
        let expiry_ms = oldest.wall_ms.saturating_add(history_ms);
        let mut sweepers = self.resources.values().map(|(_, sweeper)| sweeper);
        if wall_ms < expiry_ms || !sweepers.all(|sweeper| sweeper.is_clear_of(oldest, expiry_ms)) {
            return;
        }
        if self.canvass(oldest.floor) {
            self.log.history.expire_oldest();
            self.recent.forget_below(oldest.floor, self.tenure);
        }
    }

    /// A subordinate's commit enters the history only when it is finished.
    fn lowest_undecided(&self) -> Place {
        let decided =
            |txn: &Transaction| matches!(txn.phase, Phase::Finishing { .. }) && txn.decides();
        let undecided = self.live.values().find(|txn| !decided(txn)).map(|txn| txn.tid.into());
        let sequence = self.leases.lowest().unwrap_or(self.next_sequence);
        let unused = Place { tenure: self.tenure, sequence };
        undecided.map_or(unused, |undecided: Place| undecided.min(unused))
    }

    /// Asks the logs that have yet to say that they are clear of `floor`. Returns whether all have.
    fn canvass(&mut self, floor: Place) -> bool {
        let from = Tid { tenure: floor.tenure, ..self.tid(floor.sequence, false) };
        let (mut all_clear, mut asked) = (true, Vec::new());
        for (&log, neighbour) in self.logs.iter_mut().filter(|(_, n)| n.clear_below < Some(floor)) {
            all_clear = false;
            if !neighbour.canvassing && neighbour.not_before_ms <= self.now.steady_ms {
                neighbour.canvassing = true;
                asked.extend(neighbour.tenure.map(|tenure| Tid { log, tenure, ..from }));
            }
        }
        asked.into_iter().for_each(|to| self.call(from, to, Message::Canvass));
        all_clear
    }

    pub(super) fn answer_canvass(&mut self, call: CallId, floor: Tid) -> Answer {
        let mut superiors = self.live.values().filter_map(|txn| Some(txn.superior.as_ref()?.tid));
        let needed = |tid: &Tid| {
            (tid.cluster, tid.log) == (floor.cluster, floor.log) && Place::from(*tid) < floor.into()
        };
        if let Some(tid) = superiors.find(needed) {
            return Err(Refusal::Unavailable(format!("a subordinate of {tid} is unfinished")));
        }
        // Forced even if empty: it makes earlier end records durable, and proves the tenure.
        let settled = Record::Settled(self.take_settled());
        self.append_and_reply(settled, call, Response::Noted.into());
        Ok(None)
    }

    pub(super) fn canvassed(&mut self, floor: Tid, log: LogId, clear: bool) {
        let Some(neighbour) = self.logs.get_mut(&log) else { return };
        neighbour.canvassing = false;
        if clear {
            neighbour.clear_below = neighbour.clear_below.max(Some(floor.into()));
        } else {
            neighbour.not_before_ms = self.now.steady_ms + self.config.sweep_interval_ms;
        }
    }
}

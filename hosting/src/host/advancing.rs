//! Moves seats and tenures on, once the inputs are in.

use std::collections::BTreeMap;

use betroth_cluster::catalog;
use betroth_lockmgr::{self as lockmgr, Mode};
use betroth_types::LogId;
use tracing::{info, warn};

use super::{Host, Incarnation};
use crate::seat::{Seat, Stage};
use crate::turn::{News, Turn};
use crate::{Action, Answer, ProposalId, TenureId};

/// A tenure that lasts this long resets the growing pause between tries.
const PROVEN_MS: u64 = 10_000;
const GRANT_RETRY_MS: u64 = 40;
/// Reading a log takes memory, and a dead node may have hosted hundreds of queues.
const MAX_QUEUES_IN_READING: usize = 4;

impl Host {
    /// One round over everything. Returns whether another is needed.
    pub(super) fn advance(&mut self) -> bool {
        if self.departure.is_handing_over() {
            self.hand_over();
        }
        while let Some(id) = self.awake.pop_first() {
            let Some(turn) = self.turns.get_mut(&id) else { continue };
            if let Some(news) = turn.advance(&self.catalog, &mut self.out, self.now) {
                self.hear(id, news);
                return true;
            }
            if turn.is_gone() {
                self.turns.remove(&id);
            }
        }
        if std::mem::take(&mut self.seats_are_due) && self.advance_seats() {
            self.wake_all();
            return true;
        }
        let Some(action) = self.incarnation.as_mut().and_then(|it| it.locks.poll()) else {
            return false;
        };
        self.take_lock_action(action);
        true
    }

    fn hand_over(&mut self) {
        self.turns.values_mut().for_each(|turn| turn.hand_over(&mut self.out));
        self.wake_all();
        let Some(Incarnation { locks, seats, .. }) = &mut self.incarnation else { return };
        for seat in seats.values_mut() {
            let turn = seat.serving().and_then(|id| self.turns.get(&id));
            // A grant that is on its way must become a tenure, to be reported as drained.
            if turn.is_none_or(Turn::has_ended) && !matches!(seat.stage, Stage::Asking { .. }) {
                seat.leave(locks, u64::MAX, self.now);
            }
        }
    }

    /// Returns whether it handed a log back.
    fn advance_seats(&mut self) -> bool {
        // With a disk that hangs, taking a log would only keep it from a node that can write.
        let stalled = self.stalled().next().is_some();
        let Some(Incarnation { me, locks, seats }) = &mut self.incarnation else { return false };
        if let Some(seat) = seats.values_mut().find(|seat| can_hand_back(seat, &self.turns)) {
            if let Some(id) = seat.serving()
                && let Some(turn) = self.turns.get_mut(&id)
            {
                info!(log = %id.log, tenure = %id.tenure, "handing the log back to its node");
                turn.end(&mut self.out);
            }
            seat.leave(locks, self.now.steady_ms, self.now);
            return true;
        }
        let is_asking = |seat: &Seat| seat.is_queue && matches!(seat.stage, Stage::Asking { .. });
        let mut reading = seats.values().filter(|seat| is_asking(seat)).count()
            + self.turns.values().filter(|turn| turn.is_queue && turn.is_reading()).count();
        for seat in seats.values_mut() {
            let is_holding = matches!(seat.stage, Stage::Holding { .. });
            if stalled {
                if is_holding || seat.stage == Stage::Queued {
                    seat.leave(locks, 0, self.now);
                }
            } else if !(seat.is_queue && is_holding && reading >= MAX_QUEUES_IN_READING) {
                seat.advance(*me, &self.catalog, locks, &mut self.out, self.now);
                reading += usize::from(is_holding && is_asking(seat));
            }
        }
        false
    }

    fn take_lock_action(&mut self, action: lockmgr::Action) {
        let Some(Incarnation { me, seats, .. }) = &mut self.incarnation else { return };
        let now_ms = self.now.steady_ms;
        self.seats_are_due |= !matches!(action, lockmgr::Action::Send { .. });
        match action {
            lockmgr::Action::Send { to, message } => {
                self.out.actions.push_back(Action::Send { to, message });
            }
            lockmgr::Action::Granted { lock, mode, token } => {
                if let Some(seat) = seats.values_mut().find(|seat| seat.lock == Some(lock))
                    && mode == Mode::EX
                {
                    seat.token = Some(token);
                    seat.stage = Stage::Holding { since_ms: now_ms, retry_ms: 0, newest: None };
                }
            }
            lockmgr::Action::Blocking { lock, by, .. } => {
                let Some(seat) = seats.values_mut().find(|seat| seat.lock == Some(lock)) else {
                    return;
                };
                seat.wanted_back |= seat.owner == Some(by) && by != me.node;
            }
        }
    }

    pub(super) fn grant_answered(&mut self, log: LogId, id: ProposalId, answer: Answer) {
        let seats = self.incarnation.as_mut().map(|incarnation| &mut incarnation.seats);
        let Some(seat) = seats.and_then(|seats| seats.get_mut(&log)) else { return };
        let Stage::Asking { since_ms, proposal } = seat.stage else { return };
        if proposal != id {
            return;
        }
        let now_ms = self.now.steady_ms;
        seat.stage = match answer {
            Some(Ok(catalog::Reply::Granted { tenure, base })) => {
                let id = TenureId { log, tenure };
                self.turns.insert(id, Turn::new(self.layout, id, base, seat.is_queue));
                self.awake.insert(id);
                Stage::Serving { since_ms, tenure }
            }
            Some(Err(catalog::Refusal::Stale { newest })) => {
                Stage::Holding { since_ms, retry_ms: now_ms, newest }
            }
            _ => Stage::Holding { since_ms, retry_ms: now_ms + GRANT_RETRY_MS, newest: None },
        };
    }

    pub(super) fn hear(&mut self, id: TenureId, news: News) {
        let Some(turn) = self.turns.get_mut(&id) else { return };
        self.awake.insert(id);
        self.seats_are_due = true;
        if !matches!(news, News::Activated) {
            turn.end(&mut self.out);
        }
        let Some(Incarnation { me, locks, seats }) = &mut self.incarnation else { return };
        let Some(seat) = seats.get_mut(&id.log) else { return };
        let Stage::Serving { since_ms, tenure } = seat.stage else { return };
        if tenure != id.tenure {
            return;
        }
        let (log, held_ms) = (id.log, self.now.steady_ms - since_ms);
        let is_damaged = matches!(news, News::Damaged(_));
        match news {
            News::Activated => {
                let hosting = seat.owner.is_some_and(|owner| owner != me.node);
                info!(%log, %tenure, hosting, since_lock_ms = held_ms, "took the log over");
                self.out.counters.takeovers += u64::from(hosting);
                self.out.actions.push_back(Action::Activated(id));
                turn.follow(&self.catalog, self.space, &self.config, self.now);
                seat.problem = None;
            }
            News::Superseded => {
                info!(%log, %tenure, "the tenure was sealed or superseded");
                let retry_ms = self.now.steady_ms + GRANT_RETRY_MS;
                seat.stage = Stage::Holding { since_ms, retry_ms, newest: Some(tenure) };
            }
            News::Failed(problem) | News::Damaged(problem) => {
                seat.is_damaged = is_damaged;
                warn!(%log, %tenure, "giving the log up: {problem}");
                seat.fail(problem, seat.problem.is_none() && held_ms >= PROVEN_MS, locks, self.now);
            }
        }
    }
}

/// An owner with no space for its opening record would leave the log with nobody to answer for it.
fn can_hand_back(seat: &Seat, turns: &BTreeMap<TenureId, Turn>) -> bool {
    seat.wanted_back && seat.serving().and_then(|id| turns.get(&id)).is_none_or(Turn::can_give_way)
}

//! Phase two: from the decision until every branch has it.

use super::Manager;
use crate::transaction::{Awaited, BranchState, Ending, Phase, Retry, Transaction};
use crate::{
    Action, BranchNumber, Finish, Message, OnePhase, Outcome, Record, Refusal, Reply, Response,
    Runner, SessionId, Tid, Urgency, Xid,
};

impl Manager {
    /// Fixes the outcome. [`Manager::advance_finish`] then starts on each branch.
    pub(super) fn end(&mut self, txn: &mut Transaction, ending: Ending) {
        let sdk_is_there = txn.session.is_some()
            && txn.superior.is_none()
            && self.leases.holder(txn.tid.sequence).is_some();
        self.remember(txn.tid, &ending);
        let (committed, now_ms) = (ending.outcome() == Outcome::Committed, self.now.steady_ms);
        for branch in &mut txn.branches {
            // Unless the branch prepared, a database that crashes gives its id to another.
            branch.unproven &= !committed;
            if !committed && branch.state != BranchState::Prepared && !branch.unproven {
                branch.local_id = None;
            }
            branch.state = match (branch.runner, &branch.state) {
                (_, BranchState::Finished)
                | (Runner::Manager | Runner::Subordinate(_), BranchState::ReadOnly) => {
                    BranchState::Finished
                }
                (Runner::Sdk, _) if sdk_is_there && committed => {
                    BranchState::LeftToSdk { until_ms: now_ms + self.config.sdk_grace_ms }
                }
                // The node's read-only branch too: it stays open until now, because committing it
                // at the vote would send the NOTIFYs of a transaction that may abort.
                _ => BranchState::Finishing(Retry::at(0)),
            };
        }
        // A subordinate answers sooner, so that its superior can say what it is waiting for.
        let wait_ms = self.config.answer_wait_ms / if txn.superior.is_some() { 2 } else { 1 };
        txn.phase = Phase::Finishing { ending, answer_by_ms: now_ms + wait_ms };
    }

    /// Starts the attempts that are due and answers who can be. Returns whether all is done.
    pub(super) fn advance_finish(&mut self, txn: &mut Transaction) -> bool {
        let Phase::Finishing { ending, answer_by_ms } = &txn.phase else { return false };
        let (ending, late) = (ending.clone(), *answer_by_ms <= self.now.steady_ms);
        self.start_attempts(txn, &ending);

        let untried =
            |state: &BranchState| matches!(state, BranchState::Finishing(r) if r.tries == 0);
        let tried = !txn.branches.iter().any(|branch| untried(&branch.state));
        let all_over = txn.branches.iter().all(|branch| branch.is_over());
        // For an abort one try is enough, since a sweep or an inquiry finds whatever stays prepared.
        // But neither would see that someone else has committed a logged branch.
        let watched = self.log.keeps(txn.tid)
            && txn.branches.iter().any(|branch| branch.local_id.is_some() && !branch.is_over());
        let finished = if ending == Ending::Logged { all_over } else { tried && !watched };
        let done = finished && self.is_durable(txn);
        if tried || late {
            self.tell_outcome(txn, &ending);
        }
        if done {
            self.tell(txn, Awaited::Acknowledgement, |_, _| Ok(Response::Acknowledged.into()));
        } else if late || (tried && !all_over) {
            self.tell(txn, Awaited::Acknowledgement, |_, txn| {
                Err(Refusal::Unavailable(format!("it waits for {}", txn.waiting())))
            });
        }
        if !done || txn.superior.as_ref().is_some_and(|superior| superior.forced) {
            return false;
        }
        if self.log.keeps(txn.tid) {
            if ending == Ending::Logged && !txn.decides() {
                self.settle(txn.tid);
            } else {
                self.append(Record::End(txn.tid), Urgency::Lazy);
            }
        }
        true
    }

    fn start_attempts(&mut self, txn: &mut Transaction, ending: &Ending) {
        let (outcome, now_ms) = (ending.outcome(), self.now.steady_ms);
        for branch in &mut txn.branches {
            if matches!(branch.state, BranchState::LeftToSdk { until_ms } if until_ms <= now_ms) {
                branch.state = BranchState::Finishing(Retry::at(0));
            }
            let BranchState::Finishing(retry) = &mut branch.state else { continue };
            if !retry.start(now_ms) {
                continue;
            }
            match (branch.runner, outcome) {
                (Runner::Subordinate(to), Outcome::Committed) => {
                    self.call(txn.tid, to, Message::Commit);
                }
                (Runner::Subordinate(to), Outcome::Aborted) => {
                    self.call(txn.tid, to, Message::Abort(ending.reason()));
                }
                _ => {
                    let (target, local_id) = (branch.target(txn.tid), branch.local_id);
                    self.actions.push_back(Action::Finish { target, outcome, local_id });
                }
            }
        }
    }

    fn tell_outcome(&mut self, txn: &mut Transaction, ending: &Ending) {
        self.tell(txn, Awaited::Outcome, |manager, txn| {
            Ok(Reply::Standing(manager.with_damage(txn.tid, txn.standing())))
        });
        self.tell(txn, Awaited::Decision, |_, _| Ok(Response::Decided(decision(ending)).into()));
        self.tell(txn, Awaited::Rollback, |_, _| Ok(Response::Noted.into()));
    }

    pub(super) fn finished(&mut self, xid: Xid, resource: &str, result: Finish) {
        if !self.cleared(xid, resource, &result) {
            self.change(xid.tid, |manager, txn| {
                if txn.branch(xid.branch).is_some_and(|branch| branch.resource == resource) {
                    manager.take_finish(txn, xid.branch, result, manager.config.longest_retry_ms);
                }
            });
        }
    }

    pub(super) fn take_finish(
        &mut self,
        txn: &mut Transaction,
        number: BranchNumber,
        result: Finish,
        longest_retry_ms: u64,
    ) {
        let Some(branch) = txn.branch(number) else { return };
        let BranchState::Finishing(retry) = &mut branch.state else { return };
        let result = match result {
            Finish::Damaged(why) if branch.unproven => Finish::Hazard(format!(
                "unless it never prepared, and its database has crashed since, {why}"
            )),
            result => result,
        };
        let hazard = matches!(result, Finish::Hazard(_));
        match result {
            Finish::Done => branch.state = BranchState::Finished,
            Finish::Failed(why) => retry.again(Some(why), self.now.steady_ms, longest_retry_ms),
            Finish::Damaged(why) | Finish::Hazard(why) => {
                let text = format!("branch {:04x} in {}: {why}", number.0, branch.resource);
                branch.state = BranchState::Damaged(why);
                self.find_damage(txn, hazard, text);
            }
        }
    }

    pub(super) fn finished_by_sdk(&mut self, session: SessionId, tid: Tid) -> Reply {
        self.change(tid, |_, txn| {
            if txn.session == Some(session) {
                for branch in &mut txn.branches {
                    if matches!(branch.state, BranchState::LeftToSdk { .. }) {
                        branch.state = BranchState::Finished;
                    }
                }
            }
        });
        Reply::Done
    }
}

/// What a subordinate that was handed the decision says of it.
pub(super) fn decision(ending: &Ending) -> OnePhase {
    match ending {
        Ending::Logged | Ending::Unlogged => OnePhase::Committed,
        Ending::Aborted(why) => OnePhase::Aborted(why.clone()),
        Ending::DroppedOut | Ending::Unknown(_) => OnePhase::Unknown(ending.reason()),
    }
}

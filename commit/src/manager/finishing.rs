//! Phase two: from the decision until every branch has it.

use super::Manager;
use crate::transaction::{Branch, BranchState, Ending, Phase, Transaction};
use crate::{Action, Finish, Outcome, Record, Refusal, Reply, Runner, SessionId, Tid, Xid};

const FIRST_RETRY_MS: u64 = 25;

impl Manager {
    /// Fixes the outcome, and starts on each branch.
    pub(super) fn end(&mut self, txn: &mut Transaction, ending: Ending) {
        let sdk_is_there = txn.session.is_some() && self.leases.holder(txn.tid.sequence).is_some();
        self.remember(txn.tid, &ending);
        let outcome = outcome_for_branches(&ending);
        for branch in &mut txn.branches {
            match (branch.runner, &branch.state) {
                (Runner::Manager, BranchState::ReadOnly) => branch.state = BranchState::Finished,
                (Runner::Sdk, _) if sdk_is_there && outcome == Outcome::Committed => {
                    let until_ms = self.now.steady_ms + self.config.sdk_grace_ms;
                    branch.state = BranchState::LeftToSdk { until_ms };
                }
                // The node's read-only branch too: it stays open until now, because committing it
                // at the vote would send the NOTIFYs of a transaction that may abort.
                _ => self.try_branch(txn.tid, branch, outcome),
            }
        }
        let answer_by_ms = self.now.steady_ms + self.config.answer_wait_ms;
        txn.phase = Phase::Finishing { ending, answer_by_ms };
    }

    fn try_branch(&mut self, tid: Tid, branch: &mut Branch, outcome: Outcome) {
        branch.state = match std::mem::replace(&mut branch.state, BranchState::Working) {
            BranchState::Failed { failures, problem, .. } => {
                BranchState::Finishing { failures, problem: Some(problem) }
            }
            _ => BranchState::Finishing { failures: 0, problem: None },
        };
        let (target, local_id) = (branch.target(tid), branch.local_id);
        self.actions.push_back(Action::Finish { target, outcome, local_id });
    }

    /// Starts the attempts that are due and answers who can be. Returns whether all is done.
    pub(super) fn advance_finish(&mut self, txn: &mut Transaction) -> bool {
        let Phase::Finishing { ending, answer_by_ms } = &txn.phase else { return false };
        let (logged, outcome) = (*ending == Ending::Logged, outcome_for_branches(ending));
        let now_ms = self.now.steady_ms;
        for branch in &mut txn.branches {
            if let BranchState::LeftToSdk { until_ms: due_ms }
            | BranchState::Failed { retry_ms: due_ms, .. } = branch.state
                && due_ms <= now_ms
            {
                self.try_branch(txn.tid, branch, outcome);
            }
        }
        let mut states = txn.branches.iter().map(|branch| &branch.state);
        let tried =
            !states.any(|state| matches!(state, BranchState::Finishing { failures: 0, .. }));
        if !txn.waiters.is_empty() && (tried || *answer_by_ms <= now_ms) {
            let reply = Ok(Reply::Standing(txn.standing()));
            let replies = txn.waiters.drain(..).map(|call| Action::Reply(call, reply.clone()));
            self.actions.extend(replies);
        }
        if !logged {
            // One try is enough: whatever stays prepared, a sweep finds and presumes aborted.
            return tried;
        }
        let finished = txn.branches.iter().all(|branch| branch.state == BranchState::Finished);
        if finished && self.log.unfinished.contains_key(&txn.tid) {
            self.append(Record::End(txn.tid), false);
        }
        finished
    }

    pub(super) fn finished(&mut self, xid: Xid, resource: &str, result: Finish) {
        if self.cleared(xid, resource, &result) {
            return;
        }
        self.change(xid.tid, |manager, txn| {
            let Some(branch) = txn.branch(xid.branch) else { return };
            let BranchState::Finishing { failures, .. } = branch.state else { return };
            if branch.resource != resource {
                return;
            }
            branch.state = match result {
                Finish::Done => BranchState::Finished,
                Finish::Damaged(problem) => BranchState::Damaged(problem),
                Finish::Failed(problem) => {
                    let wait_ms = FIRST_RETRY_MS << failures.min(16);
                    let retry_ms =
                        manager.now.steady_ms + wait_ms.min(manager.config.longest_retry_ms);
                    BranchState::Failed { failures: failures.saturating_add(1), problem, retry_ms }
                }
            };
        });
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

    pub(super) fn forget(&mut self, tid: Tid) -> Result<Reply, Refusal> {
        let forgotten = self.change(tid, |_, txn| {
            let settled = |branch: &Branch| {
                matches!(branch.state, BranchState::Finished | BranchState::Damaged(_))
            };
            let can =
                matches!(txn.phase, Phase::Finishing { .. }) && txn.branches.iter().all(settled);
            if can {
                txn.branches.clear();
            }
            can
        });
        let why = match forgotten {
            Some(true) => return Ok(Reply::Done),
            Some(false) => "the transaction has unfinished branches, which forgetting would orphan",
            None => "the transaction is finished, so there is nothing to forget",
        };
        Err(Refusal::Refused(why.to_owned()))
    }
}

fn outcome_for_branches(ending: &Ending) -> Outcome {
    match ending {
        Ending::Logged | Ending::Unlogged => Outcome::Committed,
        Ending::Aborted(_) | Ending::Unknown(_) => Outcome::Aborted,
    }
}

//! Phase one: from the commit request to the decision.

use std::collections::BTreeSet;

use super::Manager;
use super::requests::{Answer, MAX_BRANCHES, too_many_branches};
use crate::transaction::{BranchState, Ending, Phase, Transaction};
use crate::{
    Action, BranchNumber, CallId, Committer, Decision, OnePhase, PreparedBranch, Record, Refusal,
    Reply, Runner, Tid, Vote, Xid,
};

impl Manager {
    pub(super) fn commit(&mut self, call: CallId, tid: Tid, by: Committer) -> Answer {
        let (session, claimed, any_prepared) = match &by {
            Committer::Session { session, prepared } => {
                (Some(*session), &[][..], !prepared.is_empty())
            }
            Committer::Caller { prepared } => (None, &prepared[..], !prepared.is_empty()),
        };
        if let Some(xid) = claimed.iter().find(|xid| xid.tid != tid) {
            return Err(not_enlisted(*xid));
        }
        if let Err(ending) = self.sight(tid, any_prepared) {
            let mut standing = ending.standing();
            if matches!(ending, Ending::Aborted(_)) && !claimed.is_empty() {
                // They may have been prepared after the abort, and only a sweep can find them.
                standing.pending = claimed.to_vec();
                self.hurry_sweeps();
            }
            return Ok(Some(Reply::Standing(standing)));
        }
        let asked = self.change(tid, |manager, txn| {
            manager.abort_if_late(txn);
            if matches!(txn.phase, Phase::Active { closed: false, .. }) {
                if txn.session != session {
                    let why =
                        "only whoever began the transaction knows its branches, and can commit it";
                    return Err(Refusal::Refused(why.to_owned()));
                }
                manager.close(txn, by)?;
            }
            txn.waiters.push(call);
            Ok(None)
        });
        asked.unwrap_or(Err(Refusal::NoSuchTransaction(tid)))
    }

    /// Closes enlistment, or aborts if what the committer prepared is not enough.
    fn close(&mut self, txn: &mut Transaction, by: Committer) -> Result<(), Refusal> {
        let enlisted = txn.branches.iter().filter(|branch| branch.runner == Runner::Caller);
        let mut missing: BTreeSet<Xid> = enlisted.map(|branch| branch.xid(txn.tid)).collect();
        let mut objection = None;
        match by {
            Committer::Caller { prepared } => {
                if let Some(xid) = prepared.iter().find(|xid| !missing.contains(xid)) {
                    return Err(not_enlisted(*xid));
                }
                missing.retain(|xid| !prepared.contains(xid));
            }
            Committer::Session { prepared, .. } => {
                objection = self.check_sdk_branches(txn, &prepared).err();
                if objection.is_none() {
                    txn.branches.extend(prepared.into_iter().map(Into::into));
                }
            }
        }
        let missing = missing.first().map(|xid| format!("branch {xid} is missing from `prepared`"));
        match (objection.or(missing), &mut txn.phase) {
            (Some(why), _) => self.abort_if_able(txn, &why),
            (None, Phase::Active { closed, .. }) => *closed = true,
            (None, _) => {}
        }
        Ok(())
    }

    fn check_sdk_branches(&self, txn: &Transaction, new: &[PreparedBranch]) -> Result<(), String> {
        if txn.branches.len() + new.len() > MAX_BRANCHES {
            return Err(too_many_branches());
        }
        for (index, branch) in new.iter().enumerate() {
            let repeated = new[..index].iter().any(|other| other.number == branch.number);
            if repeated || branch.number >= BranchNumber::FIRST_GIVEN_BY_NODE {
                return Err(format!("the SDK may not use branch number {}", branch.number.0));
            }
            self.check_resource(&branch.resource, Runner::Sdk).map_err(|why| why.to_string())?;
        }
        Ok(())
    }

    pub(super) fn advance_vote(&mut self, txn: &mut Transaction) {
        if let Phase::Active { deadline_ms, working: 0, closed: true } = txn.phase {
            if let [only] = &txn.branches[..]
                && txn.tid.one_phase
                && matches!(only.runner, Runner::Node | Runner::Manager)
            {
                self.actions.push_back(Action::CommitInOnePhase(only.target(txn.tid)));
                txn.phase = Phase::HandedOver;
                return;
            }
            let voters = txn.branches.iter().filter(|branch| branch.state == BranchState::Working);
            self.actions.extend(voters.map(|branch| Action::Prepare(branch.target(txn.tid))));
            txn.phase = Phase::Voting { deadline_ms };
        }
        if matches!(txn.phase, Phase::Voting { .. })
            && txn.branches.iter().all(|branch| branch.state != BranchState::Working)
        {
            self.decide(txn);
        }
    }

    /// Every branch has voted, and none against.
    fn decide(&mut self, txn: &mut Transaction) {
        let branches = txn.prepared();
        if branches.is_empty() && txn.tid.one_phase {
            self.end(txn, Ending::Unlogged);
        } else if self.has_room {
            let decision = Decision { tid: txn.tid, begun_wall_ms: txn.begun_wall_ms, branches };
            self.append(Record::Commit(decision), true);
            self.logging.push_back((self.appended, txn.tid));
            txn.phase = Phase::Logging;
        } else {
            self.abort_if_able(txn, &Refusal::Full.to_string());
        }
    }

    pub(super) fn voted(&mut self, xid: Xid, vote: Vote) {
        self.change(xid.tid, |manager, txn| {
            let voting = matches!(txn.phase, Phase::Voting { .. });
            let Some(branch) = txn.branch(xid.branch) else { return };
            if !voting || branch.state != BranchState::Working {
                return;
            }
            match vote {
                Vote::Yes(local_id) => {
                    (branch.state, branch.local_id) = (BranchState::Prepared, local_id);
                }
                Vote::ReadOnly => branch.state = BranchState::ReadOnly,
                Vote::No(why) => {
                    let why = format!("{} did not prepare: {why}", branch.resource);
                    manager.abort_if_able(txn, &why);
                }
            }
        });
    }

    pub(super) fn committed_in_one_phase(&mut self, xid: Xid, result: OnePhase) {
        self.change(xid.tid, |manager, txn| {
            if matches!(txn.phase, Phase::HandedOver) {
                txn.branches.clear();
                let ending = match result {
                    OnePhase::Committed => Ending::Unlogged,
                    OnePhase::Aborted(why) => Ending::Aborted(why),
                    OnePhase::Unknown(why) => Ending::Unknown(why),
                };
                manager.end(txn, ending);
            }
        });
    }

    pub(super) fn abort_if_able(&mut self, txn: &mut Transaction, why: &str) {
        if txn.can_abort() {
            self.end(txn, Ending::Aborted(why.to_owned()));
        }
    }

    pub(super) fn abort_if_late(&mut self, txn: &mut Transaction) {
        if let Phase::Active { deadline_ms, .. } | Phase::Voting { deadline_ms } = txn.phase
            && deadline_ms <= self.now.steady_ms
        {
            self.abort_if_able(txn, "it timed out");
        }
    }
}

fn not_enlisted(xid: Xid) -> Refusal {
    Refusal::Invalid(format!("branch {xid} was not enlisted in this transaction"))
}

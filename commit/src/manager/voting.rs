//! Phase one: from the commit request to the decision.

use std::collections::BTreeSet;

use super::Manager;
use super::requests::{Answer, MAX_BRANCHES, too_many_branches};
use crate::transaction::{Awaited, BranchState, Ending, Phase, Retry, TIMED_OUT, Transaction};
use crate::{
    Action, BranchNumber, CallId, Committer, Message, OnePhase, PreparedBranch, Promise, Record,
    Refusal, Reply, Runner, Tid, Urgency, Vote, Xid,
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
            let mut standing = self.with_damage(tid, ending.standing());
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
            let over = matches!(txn.phase, Phase::Finishing { .. });
            if txn.superior.is_some() && !over && !txn.rollback_only {
                return Ok(Some(Reply::Standing(txn.standing())));
            }
            txn.waiters.push((call, Awaited::Outcome));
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
        if txn.rollback_only && !txn.takes_work() {
            self.abort_if_able(txn, "it was marked rollback-only");
        }
        if let Phase::Active { deadline_ms, working: 0, closed: true } = txn.phase {
            txn.phase = Phase::Done { deadline_ms };
            if txn.superior.is_some() {
                self.examine(txn);
            }
        }
        if let Phase::Done { deadline_ms } = txn.phase
            && txn.superior.as_ref().is_none_or(|superior| superior.asked.is_some())
            && !txn.branches.iter().any(|branch| matches!(branch.state, BranchState::Asked(_)))
        {
            self.start_voting(txn, deadline_ms);
        }
        if matches!(txn.phase, Phase::Voting { .. } | Phase::HandedOver { .. }) {
            self.ask_branches(txn);
        }
        if matches!(txn.phase, Phase::Voting { .. }) && txn.branches.iter().all(|b| b.has_voted()) {
            if txn.decides() { self.decide(txn) } else { self.promise(txn) }
        }
    }

    /// Finds out, ahead of the vote, which databases were written to and under which ids, since
    /// an early prepare record cannot wait for that.
    fn examine(&mut self, txn: &mut Transaction) {
        for branch in &mut txn.branches {
            if matches!(branch.runner, Runner::Node | Runner::Caller) {
                branch.state = BranchState::Asked(Retry::default());
                self.actions.push_back(Action::Examine(branch.target(txn.tid)));
            }
        }
    }

    pub(super) fn examined(&mut self, xid: Xid, vote: Vote) {
        self.change(xid.tid, |manager, txn| {
            if matches!(txn.phase, Phase::Done { .. }) {
                manager.take_vote(txn, xid.branch, vote);
                // A caller's branch is prepared already. The node's only would be.
                if let Some(branch) = txn.branch(xid.branch)
                    && (branch.runner, &branch.state) == (Runner::Node, &BranchState::Prepared)
                {
                    branch.state = BranchState::Working;
                }
            }
        });
    }

    fn start_voting(&mut self, txn: &mut Transaction, deadline_ms: u64) {
        let can_decide = |runner| !matches!(runner, Runner::Sdk | Runner::Caller);
        if txn.decides()
            && txn.tid.one_phase
            && !txn.has_locks()
            && let [only] = &mut txn.branches[..]
            && can_decide(only.runner)
        {
            only.state = BranchState::Asked(Retry::at(0));
            txn.phase = Phase::HandedOver { deadline_ms };
            return;
        }
        txn.phase = Phase::Voting { deadline_ms };
        let mut expects_writes = txn.has_locks();
        for branch in &mut txn.branches {
            expects_writes |= !branch.reads_only && branch.state != BranchState::ReadOnly;
            if branch.state == BranchState::Working {
                branch.state = BranchState::Asked(Retry::at(0));
            }
        }
        if expects_writes && !txn.decides() && txn.superior.as_ref().is_some_and(|s| !s.wide) {
            self.write_promise(txn);
        }
    }

    /// Only a subordinate is ever asked twice.
    fn ask_branches(&mut self, txn: &mut Transaction) {
        let handed_over = matches!(txn.phase, Phase::HandedOver { .. });
        for branch in &mut txn.branches {
            let BranchState::Asked(retry) = &mut branch.state else { continue };
            if !retry.start(self.now.steady_ms) {
                continue;
            }
            let target = || branch.target(txn.tid);
            match (branch.runner, handed_over) {
                (Runner::Subordinate(to), true) => self.call(txn.tid, to, Message::HandOver),
                (Runner::Subordinate(to), false) => self.call(txn.tid, to, Message::Prepare),
                (_, true) => self.actions.push_back(Action::CommitInOnePhase(target())),
                (_, false) => self.actions.push_back(Action::Prepare(target())),
            }
        }
    }

    /// Every branch has voted, and none against.
    fn decide(&mut self, txn: &mut Transaction) {
        let part = txn.part();
        if part.branches.is_empty() && part.locks.is_empty() && txn.tid.one_phase {
            self.end(txn, Ending::Unlogged);
        } else if self.has_room {
            self.append_for(txn, Record::Commit(part), Urgency::Forced);
            txn.phase = Phase::Logging(Ending::Logged);
        } else {
            self.abort_if_able(txn, &Refusal::Full.to_string());
        }
    }

    /// As [`Manager::decide`], for a subordinate that was asked to vote.
    fn promise(&mut self, txn: &mut Transaction) {
        let written = self.log.promises.contains_key(&txn.tid);
        let reads_only = txn.branches.iter().all(|branch| branch.state == BranchState::ReadOnly);
        match (reads_only && !txn.has_locks(), written) {
            (true, false) => self.end(txn, Ending::DroppedOut),
            // A host that found the early record would be told to abort by a superior that had
            // dropped out too, and would report that of a tree that committed.
            (true, true) => {
                self.append_for(txn, Record::End(txn.tid), Urgency::Forced);
                txn.phase = Phase::Logging(Ending::DroppedOut);
            }
            (false, false) => self.write_promise(txn),
            (false, true) if self.is_durable(txn) => {
                txn.phase = Phase::InDoubt;
                let due_ms = self.now.steady_ms + self.config.longest_call_retry_ms;
                if let Some(superior) = &mut txn.superior {
                    superior.inquiry.due_ms = superior.inquiry.due_ms.map(|_| due_ms);
                }
            }
            (false, true) => {}
        }
    }

    fn write_promise(&mut self, txn: &mut Transaction) {
        if !self.has_room {
            return self.abort_if_able(txn, &Refusal::Full.to_string());
        }
        let early = !txn.branches.iter().all(|branch| branch.has_voted());
        let promise = Promise { part: txn.part(), early, forced: None };
        let record = Record::Prepare { promise, settled: self.take_settled() };
        self.append_for(txn, record, Urgency::Forced);
    }

    pub(super) fn voted(&mut self, xid: Xid, vote: Vote) {
        self.change(xid.tid, |manager, txn| {
            if matches!(txn.phase, Phase::Voting { .. }) {
                manager.take_vote(txn, xid.branch, vote);
            }
        });
    }

    pub(super) fn take_vote(&mut self, txn: &mut Transaction, number: BranchNumber, vote: Vote) {
        let asked = txn.branch(number).filter(|b| matches!(b.state, BranchState::Asked(_)));
        let Some(branch) = asked else { return };
        match vote {
            Vote::Yes(id) => (branch.state, branch.local_id) = (BranchState::Prepared, id),
            Vote::ReadOnly => branch.state = BranchState::ReadOnly,
            Vote::No(why) => {
                let why = format!("{} did not prepare: {why}", branch.name());
                self.abort_if_able(txn, &why);
            }
        }
    }

    pub(super) fn committed_in_one_phase(&mut self, xid: Xid, result: OnePhase) {
        self.change(xid.tid, |manager, txn| manager.take_decision(txn, result));
    }

    pub(super) fn take_decision(&mut self, txn: &mut Transaction, result: OnePhase) {
        if matches!(txn.phase, Phase::HandedOver { .. }) {
            txn.branches.clear();
            let ending = match result {
                OnePhase::Committed => Ending::Unlogged,
                OnePhase::Aborted(why) => Ending::Aborted(why),
                OnePhase::Unknown(why) => Ending::Unknown(why),
            };
            self.end(txn, ending);
        }
    }

    pub(super) fn abort_if_able(&mut self, txn: &mut Transaction, why: &str) {
        if txn.deadline_ms().is_some() {
            self.withdraw(txn, why);
            self.end(txn, Ending::Aborted(why.to_owned()));
        }
    }

    pub(super) fn abort_if_late(&mut self, txn: &mut Transaction) {
        if txn.deadline_ms().is_some_and(|deadline_ms| deadline_ms <= self.now.steady_ms) {
            self.abort_if_able(txn, TIMED_OUT);
        }
    }
}

fn not_enlisted(xid: Xid) -> Refusal {
    Refusal::Invalid(format!("branch {xid} was not enlisted in this transaction"))
}

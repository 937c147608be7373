//! A superior's dealings with its subordinates.

use super::Manager;
use super::fate::Fate;
use super::requests::{Answer, MAX_BRANCHES, too_many_branches};
use super::subordinate::problem;
use crate::transaction::{BranchState, Ending, Phase, TIMED_OUT, Transaction};
use crate::{
    CallId, ContextProblem, Envelope, Finish, Message, OnePhase, Refusal, Response, Runner,
    Standing, Tid, Verdict,
};

/// How many levels a tree may have below its root.
pub(super) const MAX_DEPTH: usize = 16;

impl Manager {
    /// Takes a call from another part of a tree.
    pub(super) fn receive(&mut self, call: CallId, envelope: Envelope) -> Answer {
        let Envelope { from, to, message } = envelope;
        if message == Message::Canvass {
            return self.answer_canvass(call, from);
        }
        self.check_ours(to)?;
        let response = match message {
            Message::Attach { read_only } => self.take_subordinate(to, from, read_only)?,
            Message::Withdraw(why) => self.lose_subordinate(to, from, &why),
            Message::Inquire => Response::Verdict(self.verdict(to)),
            Message::Report { findings, above } => {
                return self.take_report(call, to, findings, above);
            }
            order => return self.obey(call, from, to, order),
        };
        Ok(Some(response.into()))
    }

    fn take_subordinate(
        &mut self,
        tid: Tid,
        subordinate: Tid,
        read_only: bool,
    ) -> Result<Response, Refusal> {
        if !self.knows(subordinate.cluster) {
            let why = format!(
                "cluster {} is unknown to the context's; add it there with `betroth peer add`",
                subordinate.cluster
            );
            return Err(Refusal::Context(ContextProblem::UnknownCluster, why));
        }
        self.sight(tid, false).map_err(|ending| stale_context(ending.standing()))?;
        let taken = self.change(tid, |manager, txn| {
            manager.abort_if_late(txn);
            let (above, runner) = (txn.ancestors(), Runner::Subordinate(subordinate));
            let repeated = txn.subordinate(subordinate).is_some();
            // A commit that waits for a service call must let that call's server attach.
            let open = matches!(
                txn.phase,
                Phase::Active { closed: false, .. } | Phase::Active { working: 1.., .. }
            );
            let Some(deadline_ms) = txn.deadline_ms().filter(|_| open || repeated) else {
                return Err(stale_context(txn.standing()));
            };
            if !repeated {
                check_shape(txn, above.len())?;
                txn.add_branch("", runner, read_only);
            }
            Ok(Response::Attached { above, time_left_ms: deadline_ms - manager.now.steady_ms })
        });
        taken.unwrap_or(Err(Refusal::NoSuchTransaction(tid)))
    }

    fn lose_subordinate(&mut self, tid: Tid, subordinate: Tid, why: &str) -> Response {
        self.change(tid, |manager, txn| {
            if txn.deadline_ms().is_some()
                && let Some(branch) = txn.subordinate(subordinate).filter(|b| !b.has_voted())
            {
                branch.state = BranchState::Finished;
                manager.abort_if_able(txn, &format!("subordinate {subordinate} aborted: {why}"));
            }
        });
        Response::Noted
    }

    /// The asker either has not voted or has a prepare record, so a commit with no record that it
    /// was part of is one that it decided itself.
    fn verdict(&self, tid: Tid) -> Verdict {
        let ending = match self.live.get(&tid).map(|txn| &txn.phase) {
            Some(Phase::Finishing { ending, .. }) => ending.clone(),
            Some(_) => return Verdict::Undecided,
            None => match self.fate(tid, true) {
                Fate::Unseen(_) => return Verdict::Undecided,
                Fate::Over(Ending::Unknown(_)) => return Verdict::Forgotten,
                Fate::Over(ending) => ending,
            },
        };
        match ending {
            Ending::Logged => Verdict::Commit,
            Ending::Aborted(why) => Verdict::Abort(why),
            _ => Verdict::Abort("its superior ended without it".to_owned()),
        }
    }

    pub(super) fn subordinate_voted(
        &mut self,
        tid: Tid,
        subordinate: Tid,
        answer: Result<Response, Refusal>,
    ) {
        self.change(tid, |manager, txn| {
            let now_ms = manager.now.steady_ms;
            let handed_until = match txn.phase {
                Phase::HandedOver { deadline_ms } => Some(deadline_ms),
                _ => None,
            };
            let Some(branch) = txn.subordinate(subordinate) else { return };
            let number = branch.number;
            let BranchState::Asked(retry) = &mut branch.state else { return };
            match (answer, handed_until) {
                (Ok(Response::Vote(vote)), None) => manager.take_vote(txn, number, vote),
                (Ok(Response::Decided(result)), Some(_)) => manager.take_decision(txn, result),
                (other, Some(deadline_ms)) if deadline_ms <= now_ms => {
                    let why = format!("it was handed to {subordinate}: {}", problem(other));
                    manager.take_decision(txn, OnePhase::Unknown(why));
                }
                (other, _) => {
                    retry.again(Some(problem(other)), now_ms, manager.config.longest_call_retry_ms);
                }
            }
        });
    }

    pub(super) fn subordinate_finished(
        &mut self,
        tid: Tid,
        subordinate: Tid,
        answer: Result<Response, Refusal>,
    ) {
        self.change(tid, |manager, txn| {
            let Some(number) = txn.subordinate(subordinate).map(|b| b.number) else { return };
            let result = match answer {
                Ok(Response::Acknowledged | Response::Noted) => Finish::Done,
                other => Finish::Failed(problem(other)),
            };
            manager.take_finish(txn, number, result, manager.config.longest_call_retry_ms);
        });
    }
}

fn check_shape(superior: &Transaction, depth: usize) -> Result<(), Refusal> {
    if depth >= MAX_DEPTH {
        return Err(Refusal::Refused(format!("a tree may have {MAX_DEPTH} levels below its root")));
    }
    if superior.branches.len() >= MAX_BRANCHES {
        return Err(Refusal::Refused(too_many_branches()));
    }
    Ok(())
}

fn stale_context(Standing { state, reason, .. }: Standing) -> Refusal {
    let (problem, why) = match reason {
        Some(why) if why.ends_with(TIMED_OUT) => {
            (ContextProblem::Expired, format!("expired: {why}"))
        }
        Some(why) => (ContextProblem::Finished, format!("finished ({state}): {why}")),
        None => (ContextProblem::Finished, format!("finished its work, and is {state}")),
    };
    Refusal::Context(problem, format!("the context's transaction has {why}"))
}

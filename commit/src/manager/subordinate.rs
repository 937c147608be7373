//! A subordinate's dealings with its superior.

use betroth_types::{LogId, Tenure};

use super::Manager;
use super::finishing::decision;
use super::requests::Answer;
use super::superior::MAX_DEPTH;
use crate::transaction::{
    Ask, Awaited, Branch, BranchState, Ending, Phase, Retry, Superior, Transaction,
};
use crate::{
    CallId, ContextProblem, Message, Outcome, Promise, Record, Refusal, Reply, Response, Runner,
    SessionId, Tid, Urgency, Verdict, Vote,
};

/// How often a subordinate that has not voted checks that its superior is still there.
const WATCH_MS: u64 = 1_000;
const ATTACH_MS: u64 = 10_000;
const VOTE_LOST: &str = "its vote is lost: its node stopped, or lost its log";

impl Manager {
    pub(super) fn link(&self, tid: Tid, above: &[Tid]) -> Box<Superior> {
        Box::new(Superior {
            tid,
            above: above.to_vec(),
            wide: self.config.wide_area || tid.cluster != self.cluster,
            asked: None,
            heard: None,
            forced: false,
            inquiry: Retry::at(0),
        })
    }

    /// Its TID always allows a commit with no record, since a read-only vote leaves none.
    pub(super) fn attach(
        &mut self,
        call: CallId,
        superior: Tid,
        timeout_ms: Option<u64>,
        read_only: bool,
        leased: Option<(SessionId, Tid)>,
    ) -> Answer {
        if !self.knows(superior.cluster) {
            let why = format!(
                "the context is from unknown cluster {}; add it with `betroth peer add`",
                superior.cluster
            );
            return Err(Refusal::Context(ContextProblem::UnknownCluster, why));
        }
        let limit_ms = timeout_ms.map(|_| self.deadline_ms(timeout_ms)).transpose()?;
        self.check_count()?;
        let (session, tid) = match leased {
            Some((session, tid)) if self.unseen_by(tid) == Some(session) => (Some(session), tid),
            Some(_) => return Err(Refusal::Refused("the TID is not free in a lease".to_owned())),
            None => (None, self.issue(1).map(|sequence| self.tid(sequence, true))?),
        };
        let phase = Phase::Attaching { deadline_ms: self.now.steady_ms + ATTACH_MS, limit_ms };
        let mut txn = Transaction::new(tid, session, self.now.wall_ms, phase);
        txn.superior = Some(self.link(superior, &[]));
        txn.waiters.push((call, Awaited::Attachment));
        self.call(tid, superior, Message::Attach { read_only });
        self.put(txn);
        Ok(None)
    }

    pub(super) fn attached(&mut self, tid: Tid, answer: Result<Response, Refusal>) {
        self.change(tid, |manager, txn| {
            let (Phase::Attaching { limit_ms, .. }, Some(superior)) =
                (&txn.phase, &mut txn.superior)
            else {
                return;
            };
            let now_ms = manager.now.steady_ms;
            let refusal = match answer {
                Ok(Response::Attached { above, time_left_ms }) if above.len() < MAX_DEPTH => {
                    let deadline_ms = now_ms.saturating_add(time_left_ms);
                    let deadline_ms = deadline_ms.min(limit_ms.unwrap_or(u64::MAX));
                    (superior.above, superior.inquiry) = (above, Retry::at(now_ms + WATCH_MS));
                    txn.phase = Phase::Active { deadline_ms, working: 0, closed: false };
                    let time_left_ms = deadline_ms.saturating_sub(now_ms);
                    let reply = Reply::Attached { tid, time_left_ms };
                    return manager.tell(txn, Awaited::Attachment, |_, _| Ok(reply.clone()));
                }
                Err(Refusal::NoSuchTransaction(unissued)) => {
                    let why = format!("the context is malformed: {unissued} was never issued");
                    Refusal::Context(ContextProblem::Malformed, why)
                }
                Err(refusal @ (Refusal::Context(..) | Refusal::Refused(_))) => refusal,
                other => Refusal::Unavailable(format!(
                    "its superior is out of reach: {}",
                    problem(other)
                )),
            };
            // A superior that has refused need not hear of the abort.
            if !matches!(refusal, Refusal::Unavailable(_)) {
                superior.heard = Some(Verdict::Abort(refusal.to_string()));
            }
            manager.tell(txn, Awaited::Attachment, |_, _| Err(refusal.clone()));
            manager.abort_if_able(txn, &refusal.to_string());
        });
    }

    /// Takes up a prepare record of an earlier tenure.
    pub(super) fn inherit_promise(&mut self, Promise { part, early, forced }: Promise) {
        let phase = forced.map_or(Phase::InDoubt, |outcome| Phase::Logging(forced_to(outcome)));
        let mut txn = self.inherit(part, phase);
        if let Some(superior) = &mut txn.superior {
            superior.forced = forced.is_some();
        }
        // An application's branches were seen prepared before the record was written.
        let unproven = |runner| early && !matches!(runner, Runner::Sdk | Runner::Caller);
        for branch in txn.branches.iter_mut().filter(|branch| unproven(branch.runner)) {
            (branch.state, branch.unproven) = (BranchState::Working, true);
        }
        self.put(txn);
    }

    /// Takes a prepare, a hand-over, a commit or an abort.
    pub(super) fn obey(&mut self, call: CallId, from: Tid, to: Tid, order: Message) -> Answer {
        let taken = self.change(to, |manager, txn| {
            manager.abort_if_late(txn);
            let (undecided, voting) = (txn.deadline_ms().is_some(), !txn.decides());
            let not_ours = || Refusal::Invalid(format!("{to} is not a subordinate of {from}"));
            let superior = txn.superior.as_mut().filter(|s| s.tid == from).ok_or_else(not_ours)?;
            let awaited = match &order {
                Message::Prepare if voting => {
                    superior.asked = Some(Ask::Vote);
                    Awaited::Vote
                }
                Message::HandOver if superior.asked != Some(Ask::Vote) => {
                    superior.asked = superior.asked.or(undecided.then_some(Ask::Decide));
                    Awaited::Decision
                }
                Message::Commit if voting && !undecided => {
                    superior.heard.get_or_insert(Verdict::Commit);
                    Awaited::Acknowledgement
                }
                Message::Abort(why) if voting => {
                    superior.heard.get_or_insert(Verdict::Abort(why.clone()));
                    Awaited::Rollback
                }
                _ => return Err(Refusal::Invalid(format!("{to} cannot take that order now"))),
            };
            txn.waiters.push((call, awaited));
            Ok(None)
        });
        taken.unwrap_or_else(|| {
            // A part that is over has no prepare record, so it never voted yes, or has committed.
            let ending = self.fate(to, false).ending();
            let response = match (order, ending) {
                (Message::Prepare, Ending::Aborted(why)) => Response::Vote(Vote::No(why)),
                (Message::Prepare, _) => Response::Vote(Vote::No(VOTE_LOST.to_owned())),
                (Message::HandOver, ending) => Response::Decided(decision(&ending)),
                (Message::Commit, _) => Response::Acknowledged,
                _ => Response::Noted,
            };
            Ok(Some(response.into()))
        })
    }

    /// Acts on what the superior has said, answers it, and asks it if it is silent.
    pub(super) fn advance_subordinate(&mut self, txn: &mut Transaction) {
        let Some(superior) = &txn.superior else { return };
        let (wide, forced) = (superior.wide, superior.forced);
        match (&txn.phase, superior.heard.clone().filter(|_| !txn.decides())) {
            (Phase::InDoubt, Some(Verdict::Commit)) => {
                if wide {
                    self.append_for(txn, Record::Commit(txn.part()), Urgency::Soon);
                }
                self.end(txn, Ending::Logged);
            }
            (Phase::InDoubt, Some(Verdict::Abort(why))) => self.end(txn, Ending::Aborted(why)),
            // A successor may have committed and acknowledged. The write shows that there is none.
            (Phase::InDoubt, Some(Verdict::Forgotten)) => {
                let settled = Record::Settled(self.take_settled());
                self.append_for(txn, settled, Urgency::Forced);
                txn.phase = Phase::Logging(Ending::Aborted(FORGOTTEN.to_owned()));
            }
            (Phase::Finishing { ending, .. }, Some(verdict)) if forced => {
                // Comparing ends the prepare record of a forced abort, and only that record can
                // show that someone has committed a branch.
                let is_watched = |branch: &Branch| {
                    branch.local_id.is_some()
                        && !branch.is_over()
                        && self.resources.contains_key(&branch.resource)
                };
                if ending.outcome() == Outcome::Committed || !txn.branches.iter().any(is_watched) {
                    self.compare_with_superior(txn, ending.outcome(), &verdict);
                }
            }
            (_, Some(Verdict::Abort(why))) => self.abort_if_able(txn, &why),
            (_, Some(Verdict::Forgotten)) => self.abort_if_able(txn, FORGOTTEN),
            _ => {}
        }
        self.answer_superior(txn);
        if txn.is_listening()
            && let Some(superior) = &mut txn.superior
            && superior.inquiry.start(self.now.steady_ms)
        {
            self.call(txn.tid, superior.tid, Message::Inquire);
        }
    }

    fn answer_superior(&mut self, txn: &mut Transaction) {
        let vote = match &txn.phase {
            Phase::Finishing { ending: Ending::Aborted(why), .. } => Vote::No(why.clone()),
            Phase::Finishing { ending: Ending::DroppedOut, .. } => Vote::ReadOnly,
            // An earlier tenure may have written its record and never had the votes.
            _ if txn.tid.tenure != self.tenure => Vote::No(VOTE_LOST.to_owned()),
            Phase::InDoubt | Phase::Finishing { ending: Ending::Logged, .. } => Vote::Yes(None),
            _ => return,
        };
        self.tell(txn, Awaited::Vote, |_, _| Ok(Response::Vote(vote.clone()).into()));
        if let Vote::No(why) = vote {
            let why = format!("the subordinate could not begin: {why}");
            self.tell(txn, Awaited::Attachment, |_, _| Err(Refusal::Unavailable(why.clone())));
        }
    }

    /// Tells a superior that has asked nothing yet, so that the whole tree lets go of its locks.
    pub(super) fn withdraw(&mut self, txn: &Transaction, why: &str) {
        if let Some(superior) = &txn.superior
            && superior.asked.is_none()
            && superior.heard.is_none()
        {
            self.call(txn.tid, superior.tid, Message::Withdraw(why.to_owned()));
        }
    }

    pub(super) fn inquired(&mut self, tid: Tid, answer: Result<Response, Refusal>) {
        self.change(tid, |manager, txn| {
            let (voted, now_ms) = (txn.deadline_ms().is_none(), manager.now.steady_ms);
            let Some(superior) = &mut txn.superior else { return };
            let near = superior.tid.cluster == manager.cluster;
            let problem = match answer {
                Ok(Response::Verdict(Verdict::Undecided)) => None,
                // With no commit record here, the history was its only proof of what happened.
                Ok(Response::Verdict(Verdict::Forgotten)) if voted && near && !superior.forced => {
                    Some(format!("{FORGOTTEN}; end it with `betroth txn resolve`"))
                }
                Ok(Response::Verdict(verdict)) if voted || verdict != Verdict::Commit => {
                    superior.heard.get_or_insert(verdict);
                    None
                }
                other => Some(problem(other)),
            };
            superior.inquiry.again(problem, now_ms, manager.config.longest_call_retry_ms);
            if !voted {
                (superior.inquiry.due_ms, superior.inquiry.tries) = (Some(now_ms + WATCH_MS), 0);
            }
        });
    }

    /// A log has changed hands, and its new tenure knows nothing of the subordinates of what it
    /// presumes aborted. So they ask.
    pub(super) fn ask_successor(&mut self, log: LogId, tenure: Tenure) {
        let lost = |tid: Tid| (tid.cluster, tid.log) == (self.cluster, log) && tid.tenure < tenure;
        let orphans =
            self.live.values().filter(|txn| txn.superior.as_ref().is_some_and(|s| lost(s.tid)));
        for tid in orphans.map(|txn| txn.tid).collect::<Vec<_>>() {
            self.change(tid, |_, txn| {
                if let Some(superior) = &mut txn.superior {
                    superior.inquiry.due_ms = superior.inquiry.due_ms.map(|_| 0);
                }
            });
        }
    }
}

const FORGOTTEN: &str = "its superior no longer remembers the transaction";

pub(super) fn forced_to(outcome: Outcome) -> Ending {
    match outcome {
        Outcome::Committed => Ending::Logged,
        Outcome::Aborted => Ending::Aborted("an operator forced it".to_owned()),
    }
}

/// What was wrong with an answer that was not the one hoped for.
pub(super) fn problem(answer: Result<Response, Refusal>) -> String {
    answer.map_or_else(|refusal| refusal.to_string(), |_| "its answer makes no sense".to_owned())
}

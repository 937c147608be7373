//! Links each part to its tree, and keeps what operators did to it.
//!
//! A tree's outcome is kept at its root. What a part shows under a forcing is no evidence of that
//! outcome. It is set aside, and the audit compares it with the damage that the root reports.

use betroth_commit::{
    Envelope, Finding, Message, Outcome, Refusal, Reply, Request, Response, Tid, Vote, Xid,
};

use super::Oracle;
use crate::audit;
use crate::journal::{self, Invariant};
use crate::node::Replied;
use crate::tally::Sight;

#[derive(Default)]
pub(super) struct Place {
    /// The root first.
    ancestors: Vec<Tid>,
    descendants: Vec<Tid>,
    /// Its only subordinate decides, so it has no commit of its own to finish.
    handed_over: bool,
    /// Each forcing that reached a node and was not refused.
    forcings: Vec<Outcome>,
    /// The outcomes that it showed under a forcing, or that a branch was given by hand.
    meddled: Vec<Outcome>,
}

/// What the oracle needs of a request to judge its answer.
#[derive(Clone, Copy)]
pub enum Question {
    Attach { superior: Tid, is_leased: bool },
    Resolve(Tid, Outcome),
    Prepare(Tid),
    Commit(Tid),
    Other,
}

impl Oracle {
    /// A request has reached a node.
    pub fn asked(&self, request: &Request) -> Question {
        match *request {
            Request::Attach { superior, leased, .. } => {
                Question::Attach { superior, is_leased: leased.is_some() }
            }
            Request::Resolve { tid, outcome } => {
                self.with(tid, |known| known.place.forcings.push(outcome));
                Question::Resolve(tid, outcome)
            }
            Request::Call(Envelope { to, message: Message::Prepare, .. }) => Question::Prepare(to),
            Request::Call(Envelope { to, message: Message::Commit, .. }) => Question::Commit(to),
            Request::Call(Envelope { from, message: Message::HandOver, .. }) => {
                journal::saw(Sight::HandOver);
                self.with(from, |known| known.place.handed_over = true);
                Question::Other
            }
            _ => Question::Other,
        }
    }

    pub fn answered_in_tree(&self, question: Question, reply: &Replied) {
        match (question, reply) {
            (Question::Attach { superior, is_leased }, &Ok(Reply::Attached { tid, .. })) => {
                if !is_leased {
                    self.begun(tid);
                }
                self.attach(tid, superior);
            }
            (Question::Resolve(tid, outcome), Err(Refusal::Refused(_))) => {
                self.with(tid, |known| {
                    let forcings = &mut known.place.forcings;
                    forcings.iter().position(|it| *it == outcome).map(|at| forcings.remove(at))
                });
            }
            (Question::Prepare(_), Ok(Reply::Response(Response::Vote(Vote::ReadOnly)))) => {
                journal::saw(Sight::DroppedOut);
            }
            (Question::Commit(tid), Ok(Reply::Response(Response::Acknowledged))) => {
                self.check_finished(tid, "acknowledged its commit");
                let is_far = self
                    .lineage(tid)
                    .iter()
                    .rev()
                    .nth(1)
                    .is_some_and(|it| it.cluster != tid.cluster);
                if is_far && !self.is_forced(tid, |_| true) {
                    audit::check_not_in_doubt(tid);
                }
            }
            _ => {}
        }
    }

    fn attach(&self, tid: Tid, superior: Tid) {
        let ancestors = self.lineage(superior);
        for &ancestor in &ancestors {
            self.with(ancestor, |known| known.place.descendants.push(tid));
        }
        journal::saw(if tid.cluster == superior.cluster { Sight::Near } else { Sight::Far });
        if ancestors.len() >= 3 {
            journal::saw(Sight::Deep);
        }
        if self.outcome(superior) == Some(Outcome::Committed) {
            let what = format!("{tid} has attached to {superior}, which has committed");
            journal::violate(Invariant::WholeTree, Some(tid), what);
        }
        let earlier = self.with(tid, |known| {
            known.place.ancestors = ancestors;
            known.outcome.take()
        });
        if let Some(Some((outcome, witness, _))) = earlier {
            self.witness(tid, outcome, witness);
        }
    }

    pub fn root_of(&self, tid: Tid) -> Tid {
        self.with(tid, |known| known.place.ancestors.first().copied()).flatten().unwrap_or(tid)
    }

    /// The part and its ancestors, the root first.
    pub fn lineage(&self, tid: Tid) -> Vec<Tid> {
        let ancestors = self.with(tid, |known| known.place.ancestors.clone());
        ancestors.into_iter().flatten().chain([tid]).collect()
    }

    /// The part and all below it.
    pub fn subtree(&self, tid: Tid) -> Vec<Tid> {
        let below = self.with(tid, |known| known.place.descendants.clone());
        [tid].into_iter().chain(below.into_iter().flatten()).collect()
    }

    /// Whether the part, or one above it, may have been forced to an outcome that `is_meant`.
    pub(super) fn is_forced(&self, tid: Tid, is_meant: impl Fn(Outcome) -> bool) -> bool {
        let transactions = self.transactions.borrow();
        let Some(known) = transactions.get(&tid) else { return false };
        let above = known.place.ancestors.iter().filter_map(|tid| transactions.get(tid));
        above.chain([known]).flat_map(|it| &it.place.forcings).any(|outcome| is_meant(*outcome))
    }

    /// Returns whether a forcing could explain what the part shows.
    pub(super) fn set_aside(&self, tid: Tid, outcome: Outcome) -> bool {
        let is_forced = self.is_forced(tid, |forced| forced == outcome);
        if is_forced {
            self.with(tid, |known| known.place.meddled.push(outcome));
        }
        is_forced
    }

    pub fn ended_by_hand(&self, xid: Xid, outcome: Outcome) {
        self.with(xid.tid, |known| {
            known.unfinished.retain(|other| *other != xid);
            known.place.meddled.push(outcome);
        });
    }

    /// A part at or below `top` whose application has not said that its work is done.
    pub fn working_part(&self, top: Tid) -> Option<Tid> {
        let is_working = |tid: &Tid| self.with(*tid, |known| known.commit_asked) == Some(false);
        self.subtree(top).into_iter().find(is_working)
    }

    /// A part has given out that its commit is over.
    pub(super) fn check_finished(&self, tid: Tid, how: &str) {
        if self.with(tid, |known| known.place.handed_over) == Some(true) {
            return;
        }
        let unforced = self.subtree(tid).into_iter().filter(|it| !self.is_forced(*it, |_| true));
        let mut left = unforced.filter_map(|it| self.with(it, |it| it.unfinished.first().copied()));
        if let Some(xid) = left.find_map(|xid| xid) {
            let what = format!("{tid} has {how}, and {xid} has not committed");
            journal::violate(Invariant::WholeTree, Some(tid), what);
        }
    }

    /// Once all is over. A part in doubt can only have committed with a record at whoever decided.
    fn final_outcome(&self, tid: Tid) -> Option<Outcome> {
        self.outcome(tid).or((!self.history_may_have_expired()).then_some(Outcome::Aborted))
    }

    /// Once all is over: how the part's own branches ended, if anyone can tell.
    pub fn fate(&self, tid: Tid) -> Option<Outcome> {
        let is_unasked = self.working_part(tid).is_some();
        let outcome = self.outcome(tid).or(is_unasked.then_some(Outcome::Aborted))?;
        (!self.is_forced(tid, |forced| forced != outcome)).then_some(outcome)
    }

    /// Whether the part was seen with an outcome that is not its tree's.
    pub fn is_damaged(&self, tid: Tid) -> bool {
        let meddled = self.with(tid, |known| known.place.meddled.clone()).unwrap_or_default();
        meddled.iter().any(|&shown| self.final_outcome(tid).is_some_and(|real| real != shown))
    }

    /// Whether anyone did something wrong that the finding could be of.
    pub fn explains(&self, finding: &Finding) -> bool {
        let real = self.final_outcome(finding.at);
        let is_wrong = |outcome| Some(outcome) != real;
        let meddled = self.with(finding.at, |it| it.place.meddled.iter().copied().any(is_wrong));
        self.is_forced(finding.at, is_wrong) || meddled == Some(true)
    }
}

//! The requests that begin transactions, add to them and ask about them.

use std::collections::BTreeSet;
use std::ops::Range;

use betroth_types::Time;

use super::Manager;
use super::fate::Fate;
use crate::transaction::{Awaited, Branch, BranchState, Ending, Phase, Transaction};
use crate::{
    Action, CallId, Outcome, Refusal, Reply, Request, ResourceKind, Runner, SessionId, Standing,
    State, Tid, Xid,
};

pub(super) const MAX_BRANCHES: usize = 256;
const MAX_TIMEOUT_MS: u64 = 24 * 60 * 60 * 1000;
const MAX_LEASE: u32 = 65_536;
const MAX_LEASES_PER_SESSION: usize = 4096;
/// A TID's text has twelve hex digits for it.
const SEQUENCE_END: u64 = 1 << 48;

/// `None` where the call now waits on a transaction.
pub(super) type Answer = Result<Option<Reply>, Refusal>;

impl Manager {
    pub fn request(&mut self, call: CallId, request: Request, now: Time) {
        self.now = now;
        if let Some(reply) = self.answer(call, request).transpose() {
            self.reply(call, reply);
        }
    }

    fn answer(&mut self, call: CallId, request: Request) -> Answer {
        if let Some(tid) = request.tid() {
            self.check_ours(tid)?;
        }
        Ok(Some(match request {
            Request::Commit { tid, by } => return self.commit(call, tid, by),
            Request::Abort { tid, prepared } => return Ok(self.abort(call, tid, prepared)),
            Request::Attach { superior, timeout_ms, read_only, leased } => {
                return self.attach(call, superior, timeout_ms, read_only, leased);
            }
            Request::Resolve { tid, outcome } => return self.resolve(call, tid, outcome),
            Request::Lock { tid, lock, wait_ms } => return self.lock(call, tid, lock, wait_ms),
            Request::Forget { tid } => return self.forget(call, tid),
            Request::Call(envelope) => return self.receive(call, envelope),
            Request::MarkRollbackOnly { tid } => self.mark_rollback_only(tid)?,
            Request::Begin { timeout_ms, one_phase } => self.begin(timeout_ms, one_phase)?,
            Request::Lease { session, count } => self.lease(session, count)?,
            Request::Release { session, first } => self.release(session, first),
            Request::CloseSession { session } => self.close_session(session),
            Request::Announce { session, tid, timeout_ms } => {
                self.announce(session, tid, timeout_ms)?
            }
            Request::Enlist { tid, resource } => self.enlist(tid, &[resource], Runner::Caller)?,
            Request::Join { tid, resource } => self.enlist(tid, &[resource], Runner::Manager)?,
            Request::StartWork { tid, resources } => self.start_work(tid, &resources)?,
            Request::EndWork { tid, failure } => self.end_work(tid, failure)?,
            Request::Inquire { tid, prepared } => Reply::Standing(self.inquire(tid, prepared)),
            Request::Finished { session, tid } => self.finished_by_sdk(session, tid),
            Request::Show { tid } => self.show(tid),
            Request::List { filter, limit } => self.list(&filter, limit as usize),
        }))
    }

    fn begin(&mut self, timeout_ms: Option<u64>, one_phase: bool) -> Result<Reply, Refusal> {
        let deadline_ms = self.deadline_ms(timeout_ms)?;
        let sequence = self.issue(1)?;
        let tid = self.tid(sequence, one_phase);
        self.start(tid, None, deadline_ms);
        Ok(Reply::Begun(tid))
    }

    fn lease(&mut self, session: SessionId, count: u32) -> Result<Reply, Refusal> {
        if !(1..=MAX_LEASE).contains(&count) {
            return Err(Refusal::Invalid(format!("a lease is of 1 to {MAX_LEASE} TIDs")));
        }
        if self.leases.count(session) >= MAX_LEASES_PER_SESSION {
            let why = format!("a session may hold {MAX_LEASES_PER_SESSION} leases; release some");
            return Err(Refusal::Refused(why));
        }
        let first = self.issue(count)?;
        self.leases.open(session, first, count);
        Ok(Reply::Begun(self.tid(first, true)))
    }

    pub(super) fn issue(&mut self, count: u32) -> Result<u64, Refusal> {
        if !self.has_room {
            return Err(Refusal::Full);
        }
        self.check_count()?;
        let first = self.next_sequence;
        if first + u64::from(count) > SEQUENCE_END {
            return Err(Refusal::Unavailable("this node has used up its TIDs; restart it".into()));
        }
        self.next_sequence += u64::from(count);
        Ok(first)
    }

    pub(super) fn check_count(&self) -> Result<(), Refusal> {
        if self.live.len() >= self.config.max_transactions {
            let why = "this node has too many unfinished transactions; see `betroth txn list`";
            return Err(Refusal::Unavailable(why.to_owned()));
        }
        Ok(())
    }

    /// As [`Manager::sight`], for new work. A lease may be older than the crowding.
    pub(super) fn admit(&mut self, tid: Tid) -> Result<(), Refusal> {
        if self.unseen_by(tid).is_some() {
            self.check_count()?;
        }
        self.sight(tid, false).map_err(|ending| too_late(ending.standing()))
    }

    pub(super) fn deadline_ms(&self, timeout_ms: Option<u64>) -> Result<u64, Refusal> {
        match timeout_ms.unwrap_or(self.config.default_timeout_ms) {
            timeout_ms @ 1..=MAX_TIMEOUT_MS => Ok(self.now.steady_ms + timeout_ms),
            _ => Err(Refusal::Invalid(format!("a timeout is from 1 to {MAX_TIMEOUT_MS} ms"))),
        }
    }

    fn start(&mut self, tid: Tid, session: Option<SessionId>, deadline_ms: u64) {
        let phase = Phase::Active { deadline_ms, working: 0, closed: false };
        self.put(Transaction::new(tid, session, self.now.wall_ms, phase));
    }

    /// Brings the transaction into `live` if this is its first sight, or says how it ended.
    pub(super) fn sight(&mut self, tid: Tid, prepared: bool) -> Result<(), Ending> {
        if !self.live.contains_key(&tid) {
            match self.fate(tid, prepared) {
                Fate::Over(ending) => return Err(ending),
                Fate::Unseen(session) => {
                    self.start(
                        tid,
                        Some(session),
                        self.now.steady_ms + self.config.default_timeout_ms,
                    );
                }
            }
        }
        Ok(())
    }

    fn release(&mut self, session: SessionId, first: Tid) -> Reply {
        if first.tenure == self.tenure
            && let Some(sequences) = self.leases.close(session, first.sequence)
        {
            self.abandon(sequences, "its lease was released");
        }
        Reply::Done
    }

    fn close_session(&mut self, session: SessionId) -> Reply {
        let closed = self.leases.close_session(session);
        if !closed.is_empty() {
            // The application may have prepared branches that it never spoke of.
            self.hurry_sweeps();
        }
        for sequences in closed {
            self.abandon(sequences, "the application went away");
        }
        Reply::Done
    }

    /// Settles the transactions of a closed lease, which their SDK will do no more for.
    fn abandon(&mut self, sequences: Range<u64>, why: &str) {
        let tids = self.tid(sequences.start, false)..self.tid(sequences.end, false);
        for tid in self.live.range(tids).map(|(tid, _)| *tid).collect::<Vec<_>>() {
            self.change(tid, |manager, txn| {
                // A subordinate whose work is done needs its application no more.
                if txn.superior.is_none() || txn.takes_work() {
                    manager.abort_if_able(txn, why);
                }
                for branch in &mut txn.branches {
                    if let BranchState::LeftToSdk { until_ms } = &mut branch.state {
                        *until_ms = 0;
                    }
                }
            });
        }
    }

    fn announce(
        &mut self,
        session: SessionId,
        tid: Tid,
        timeout_ms: Option<u64>,
    ) -> Result<Reply, Refusal> {
        let announced_ms = self.deadline_ms(timeout_ms.map(|ms| ms.min(MAX_TIMEOUT_MS)))?;
        self.admit(tid)?;
        self.change(tid, |_, txn| {
            if let Phase::Active { deadline_ms, .. } = &mut txn.phase
                && txn.session == Some(session)
                && txn.superior.is_none()
            {
                *deadline_ms = announced_ms;
            }
        });
        Ok(Reply::Done)
    }

    fn start_work(&mut self, tid: Tid, resources: &[String]) -> Result<Reply, Refusal> {
        if let (Some(_), Err(crowded)) = (self.unseen_by(tid), self.check_count()) {
            // A commit may be right behind it, and must not go on without this work.
            _ = self.sight(tid, false);
            self.change(tid, |manager, txn| manager.abort_if_able(txn, &crowded.to_string()));
            return Err(crowded);
        }
        self.enlist(tid, resources, Runner::Node)
    }

    fn enlist(&mut self, tid: Tid, resources: &[String], runner: Runner) -> Result<Reply, Refusal> {
        resources.iter().try_for_each(|resource| self.check_resource(resource, runner))?;
        self.admit(tid)?;
        let added = self.change(tid, |manager, txn| manager.add_branches(txn, resources, runner));
        added.unwrap_or(Err(Refusal::NoSuchTransaction(tid))).map(Reply::Branches)
    }

    fn add_branches(
        &mut self,
        txn: &mut Transaction,
        resources: &[String],
        runner: Runner,
    ) -> Result<Vec<Xid>, Refusal> {
        self.abort_if_late(txn);
        let Phase::Active { working, closed: false, .. } = &mut txn.phase else {
            return Err(too_late(txn.standing()));
        };
        // All the node's SQL for one resource shares a branch, so that it sees its own writes.
        let shared = |branches: &[Branch], resource: &str| {
            let same = |b: &&Branch| b.runner == runner && b.resource == resource;
            branches.iter().find(same).filter(|_| runner == Runner::Node).map(|b| b.number)
        };
        let new = resources.iter().filter(|resource| shared(&txn.branches, resource).is_none());
        if txn.branches.len() + new.collect::<BTreeSet<_>>().len() > MAX_BRANCHES {
            return Err(Refusal::Refused(too_many_branches()));
        }
        *working += u32::from(runner == Runner::Node);
        let mut xids = Vec::with_capacity(resources.len());
        for resource in resources {
            if let Some(branch) = shared(&txn.branches, resource) {
                xids.push(Xid { tid: txn.tid, branch });
                continue;
            }
            let target = txn.add_branch(resource, runner, false);
            xids.push(target.xid);
            if runner == Runner::Node {
                self.actions.push_back(Action::Open(target));
            }
        }
        Ok(xids)
    }

    pub(super) fn check_resource(&self, name: &str, runner: Runner) -> Result<(), Refusal> {
        let Some((kind, _)) = self.resources.get(name) else {
            return Err(Refusal::NoSuchResource(name.to_owned()));
        };
        let why = match (kind, runner) {
            (ResourceKind::Database { allow_sql: false }, Runner::Node) => {
                "was added without --allow-sql, so nodes run no SQL on it"
            }
            (ResourceKind::Database { .. }, Runner::Manager) => "is a database",
            (ResourceKind::Database { .. }, _)
            | (ResourceKind::Manager, Runner::Manager | Runner::Sdk) => {
                return Ok(());
            }
            (ResourceKind::Manager, _) => "is a resource manager, which joins transactions itself",
        };
        Err(Refusal::Refused(format!("resource {name:?} {why}")))
    }

    fn end_work(&mut self, tid: Tid, failure: Option<String>) -> Result<Reply, Refusal> {
        let ended = self.change(tid, |manager, txn| {
            if let Some(failure) = &failure {
                manager.abort_if_able(txn, failure);
            }
            let Phase::Active { working, .. } = &mut txn.phase else {
                return Err(too_late(txn.standing()));
            };
            *working = working.saturating_sub(1);
            Ok(Reply::Done)
        });
        // No commit overtakes running work, so one that is over did not commit in one phase.
        ended.unwrap_or_else(|| Err(too_late(self.inquire(tid, true))))
    }

    fn abort(&mut self, call: CallId, tid: Tid, prepared: bool) -> Option<Reply> {
        if !prepared && self.unseen_by(tid).is_some() {
            self.leases.spend(tid.sequence);
        }
        if let Err(ending) = self.sight(tid, prepared) {
            return Some(Reply::Standing(self.with_damage(tid, ending.standing())));
        }
        self.change(tid, |manager, txn| {
            manager.abort_if_able(txn, "an abort was asked for");
            if matches!(txn.phase, Phase::InDoubt) {
                return Some(Reply::Standing(txn.standing()));
            }
            txn.waiters.push((call, Awaited::Outcome));
            None
        })?
    }

    fn mark_rollback_only(&mut self, tid: Tid) -> Result<Reply, Refusal> {
        self.change(tid, |_, txn| txn.rollback_only |= txn.deadline_ms().is_some());
        let standing = self.inquire(tid, false);
        let marked = self.live.get(&tid).is_some_and(|txn| txn.rollback_only);
        if marked || standing.state == State::Decided(Outcome::Aborted) {
            return Ok(Reply::Standing(standing));
        }
        Err(Refusal::Refused(format!("it is too late: the transaction is {}", standing.state)))
    }

    fn inquire(&mut self, tid: Tid, prepared: bool) -> Standing {
        let standing = if !prepared && self.unseen_by(tid).is_some() {
            self.fate(tid, false).ending().standing()
        } else {
            self.sight(tid, prepared).map_or_else(|e| e.standing(), |()| self.live[&tid].standing())
        };
        self.with_damage(tid, standing)
    }
}

pub(super) fn too_many_branches() -> String {
    format!("a transaction may have {MAX_BRANCHES} branches")
}

/// The refusal of work for a transaction that takes no more.
pub(super) fn too_late(standing: Standing) -> Refusal {
    match standing.state {
        State::Decided(Outcome::Aborted) => Refusal::Aborted(standing.reason.unwrap_or_default()),
        State::Unknown => Refusal::Refused("the transaction is over; begin another".to_owned()),
        State::Active => Refusal::Refused("the transaction's work has been declared done".into()),
        state => Refusal::Refused(format!("the transaction is {state}, and takes no more work")),
    }
}

//! A queue's part in transactions.

use betroth_commit::{CallId, Outcome, Vote, Xid};
use betroth_sharedlog::Durability;
use betroth_types::LogId;

use super::{Effect, MAX_CALLS, Queue, busy};
use crate::{Answer, Record, Refusal, Reply, Step, Work};

/// Bounds a prepare record.
const MAX_BRANCH_MESSAGES: usize = 100_000;
const ABANDONED_SURVEY_MS: u64 = 1_000;

#[derive(Debug, Default)]
pub(super) struct Branch {
    pub work: Work,
    since_ms: u64,
    next_step: u32,
    /// The step that has not been answered.
    running: Option<CallId>,
    /// Its steps came out of order, so its caller does not know what it holds.
    is_doomed: bool,
}

/// Whom an enqueue or a dequeue is for.
#[derive(Clone, Copy, Debug)]
pub(super) struct Caller {
    pub call: CallId,
    pub xid: Option<Xid>,
}

impl Branch {
    fn can_commit(&self) -> bool {
        !self.is_doomed && self.running.is_none()
    }
}

impl Queue {
    pub(super) fn begin_step(
        &mut self,
        call: CallId,
        step: Option<Step>,
    ) -> Result<Caller, Refusal> {
        let Some(Step { xid, number }) = step else { return Ok(Caller { call, xid: None }) };
        if !self.branches.contains_key(&xid) {
            if number > 0 || self.store.prepared.contains_key(&xid) {
                return Err(Refusal::Lost);
            }
            if self.branches.len() >= MAX_CALLS {
                return Err(busy());
            }
        }
        let fresh = Branch { since_ms: self.now.steady_ms, ..Branch::default() };
        let branch = self.branches.entry(xid).or_insert(fresh);
        if !branch.can_commit() || number != branch.next_step {
            branch.is_doomed = true;
            return Err(Refusal::Lost);
        }
        (branch.running, branch.next_step) = (Some(call), number.wrapping_add(1));
        Ok(Caller { call, xid: Some(xid) })
    }

    /// Whether a step that may have waited can still add `count` messages to its branch.
    pub(super) fn check_step(&self, caller: Caller, count: usize) -> Result<(), Refusal> {
        let Some(xid) = caller.xid else { return Ok(()) };
        let is_current =
            |branch: &&Branch| branch.running == Some(caller.call) && !branch.is_doomed;
        let work = &self.branches.get(&xid).filter(is_current).ok_or(Refusal::Lost)?.work;
        if work.puts.len() + work.takes.len() + count > MAX_BRANCH_MESSAGES {
            return Err(Refusal::Invalid(format!(
                "a transaction may put and take {MAX_BRANCH_MESSAGES} messages in one queue"
            )));
        }
        Ok(())
    }

    /// Answers a step that changed nothing.
    pub(super) fn end_step(&mut self, caller: Caller, answer: Answer) {
        if let Some(branch) = caller.xid.and_then(|xid| self.branches.get_mut(&xid)) {
            branch.running.take_if(|running| *running == caller.call);
        }
        self.answer(caller.call, answer);
    }

    /// Adds work that has passed [`Queue::check_step`] to its branch, or else commits it.
    pub(super) fn end_work(&mut self, caller: Caller, work: Work, reply: Reply) {
        match caller.xid.and_then(|xid| self.branches.get_mut(&xid)) {
            Some(branch) => {
                branch.work.puts.extend(work.puts);
                branch.work.takes.extend(work.takes);
                self.end_step(caller, Ok(reply));
            }
            None => self.commit(caller.call, Record::Commit(work.clone()), work, reply),
        }
    }

    fn commit(&mut self, call: CallId, record: Record, work: Work, reply: Reply) {
        self.append(record, Durability::Forced);
        self.enqueued += work.puts.len() as u64;
        self.dequeued += work.takes.len() as u64;
        work.takes.iter().for_each(|&id| self.cache.remove(id));
        self.when_durable(Effect::Offer(work.puts));
        self.reply_when_durable(call, reply);
    }

    /// A sealed tenure may hold an early copy of a branch that has gone on in its successor, so
    /// even a vote that promises nothing waits for a record.
    pub(super) fn prepare(&mut self, call: CallId, xid: Xid) {
        let (record, vote) = match self.take_branch(xid) {
            _ if self.store.prepared.contains_key(&xid) => (Record::Barrier, Vote::Yes(None)),
            Ok(work) if work.is_empty() => (Record::Barrier, Vote::ReadOnly),
            Ok(work) => (Record::Prepare(xid, work), Vote::Yes(None)),
            Err(refusal) => {
                return self.answer(call, Ok(Reply::Voted(Vote::No(refusal.to_string()))));
            }
        };
        self.append(record, Durability::Forced);
        self.reply_when_durable(call, Reply::Voted(vote));
    }

    pub(super) fn commit_in_one_phase(&mut self, call: CallId, xid: Xid) -> Result<(), Refusal> {
        let work = self.take_branch(xid)?;
        self.commit(call, Record::Commit(work.clone()), work, Reply::Done);
        Ok(())
    }

    /// Takes the work of a branch that can commit, and rolls any other back.
    fn take_branch(&mut self, xid: Xid) -> Result<Work, Refusal> {
        let branch = self.branches.remove(&xid).ok_or(Refusal::Lost)?;
        if branch.can_commit() {
            return Ok(branch.work);
        }
        self.roll_back(None, branch.work);
        let why = "a request of the transaction's was unanswered or out of order";
        Err(Refusal::Refused(why.to_owned()))
    }

    pub(super) fn finish(&mut self, call: CallId, xid: Xid, outcome: Outcome) {
        if let Some(branch) = self.branches.remove(&xid) {
            self.roll_back(None, branch.work);
        }
        match (self.store.prepared.get(&xid).cloned(), outcome) {
            (Some(work), Outcome::Committed) => {
                return self.commit(call, Record::Finish(xid), work, Reply::Done);
            }
            (Some(work), Outcome::Aborted) => self.roll_back(Some(xid), work),
            // An earlier commit of it may be on its way to the disk, or a successor may have it.
            (None, Outcome::Committed) => self.append(Record::Barrier, Durability::Forced),
            // Whatever is still prepared somewhere, a sweep will find.
            (None, Outcome::Aborted) => return self.answer(call, Ok(Reply::Done)),
        }
        self.reply_when_durable(call, Reply::Done);
    }

    pub(super) fn roll_back_abandoned(&mut self) {
        let (now_ms, limit_ms) = (self.now.steady_ms, self.config.abandoned_ms);
        if now_ms < self.abandoned_survey_ms || self.is_leaving {
            return;
        }
        self.abandoned_survey_ms = now_ms + ABANDONED_SURVEY_MS;
        let is_old = |_: &Xid, branch: &mut Branch| branch.since_ms + limit_ms <= now_ms;
        for (_, branch) in self.branches.extract_if(.., is_old).collect::<Vec<_>>() {
            self.roll_back(None, branch.work);
        }
    }

    /// The messages are offered at once, since whatever is done with them is logged after this.
    fn roll_back(&mut self, prepared: Option<Xid>, work: Work) {
        if prepared.is_some() || !work.takes.is_empty() {
            let returned = work.takes.iter().map(|&id| (id, self.next_due_ms(id))).collect();
            self.append(Record::Abort { prepared, returned }, Durability::Forced);
        }
        for id in work.puts {
            self.store.remove(id);
            self.cache.remove(id);
        }
        work.takes.into_iter().for_each(|id| self.offer(id));
    }

    fn next_due_ms(&self, id: u64) -> u64 {
        let (first_ms, max_ms) = (self.limits.backoff_ms, self.limits.max_backoff_ms);
        let earlier = self.store.messages.get(id).map_or(0, |entry| entry.attempts.min(32));
        let backoff_ms = first_ms.saturating_mul(1 << earlier).min(max_ms.max(first_ms));
        if backoff_ms == 0 { 0 } else { self.now.wall_ms.saturating_add(backoff_ms) }
    }

    pub(super) fn branches_of(&self, log: LogId) -> Vec<Xid> {
        let all = self.branches.keys().chain(self.store.prepared.keys());
        all.filter(|xid| xid.tid.log == log).copied().collect()
    }
}

//! One tenure of one queue.
//!
//! Invariants:
//! - A message is offered only once its commit is durable, and is held by one taker at a time.
//! - Nothing is called committed, prepared or read-only before a record that was appended after
//!   the request is durable. A sealed tenure can say none of these.
//! - An unprepared branch is in no record, so it dies with the tenure.
//! - A snapshot is taken only while every body has its place.
//! - An extent is let go only once the records that emptied it are durable.

mod branches;
mod cache;
mod compaction;
mod enqueue;
mod reading;
mod watchers;

use std::collections::{BTreeMap, VecDeque};

use betroth_commit::{CallId, Xid};
use betroth_sharedlog::{Durability, Layout, Place};
use betroth_types::Time;

use self::branches::Branch;
use self::cache::Cache;
use self::compaction::Upkeep;
use self::enqueue::Intake;
use self::reading::Reads;
use self::watchers::Watchers;
use crate::store::{Stage, Want, hash};
use crate::{
    Action, Answer, Config, Kept, Limits, MAX_WATCH_MS, Record, Refusal, Reply, Request, Room,
    Stats, Store,
};

/// Of each kind: watchers, reads and open branches.
const MAX_CALLS: usize = 100_000;
/// So that a great many delays that end together do not hold the node up.
const MAX_DUE_PER_TICK: usize = 20_000;

#[derive(Debug)]
pub struct Queue {
    layout: Layout,
    config: Config,
    limits: Limits,
    room: Room,
    now: Time,
    store: Store,
    /// Those that are not prepared.
    branches: BTreeMap<Xid, Branch>,
    abandoned_survey_ms: u64,
    watchers: Watchers,
    intake: Intake,
    reads: Reads,
    cache: Cache,
    upkeep: Upkeep,
    appended: u64,
    /// The last record that has been told not to wait.
    flushed: u64,
    durable: u64,
    /// What waits for which record.
    effects: VecDeque<(u64, Effect)>,
    is_leaving: bool,
    enqueued: u64,
    dequeued: u64,
    actions: VecDeque<Action>,
}

#[derive(Debug)]
enum Effect {
    Reply(CallId, Reply),
    Offer(Vec<u64>),
    Keep(Kept),
    Delete,
}

impl Queue {
    /// Starts on an activated tenure, whose opening record had `opening_bytes` and was of `store`.
    pub fn new(
        layout: Layout,
        store: Store,
        opening_bytes: usize,
        limits: Limits,
        config: Config,
        now: Time,
    ) -> Queue {
        let mut queue = Queue {
            layout,
            config,
            limits,
            room: Room::default(),
            now,
            upkeep: Upkeep::new(opening_bytes, store.messages.len()),
            store,
            branches: BTreeMap::new(),
            abandoned_survey_ms: 0,
            watchers: Watchers::default(),
            intake: Intake::default(),
            reads: Reads::default(),
            cache: Cache::default(),
            appended: 0,
            flushed: 0,
            durable: 0,
            effects: VecDeque::new(),
            is_leaving: false,
            enqueued: 0,
            dequeued: 0,
            actions: VecDeque::new(),
        };
        for &id in queue.store.prepared.values().flat_map(|work| &work.takes) {
            queue.store.messages.change(id, |entry| entry.stage = Stage::Held);
        }
        queue.offer_all(|stage| stage == Stage::Arriving);
        if queue.store.closed {
            queue.actions.push_back(Action::Delete);
        }
        queue
    }

    pub fn set_limits(&mut self, limits: Limits) {
        if std::mem::replace(&mut self.limits, limits).max_attempts != limits.max_attempts {
            self.offer_all(|stage| {
                matches!(stage, Stage::Ready | Stage::Delayed | Stage::Exhausted)
            });
        }
    }

    pub fn set_room(&mut self, room: Room) {
        self.room = room;
    }

    /// It gets one [`Action::Reply`].
    pub fn request(&mut self, call: CallId, request: Request, now: Time) {
        self.now = now;
        if let Err(refusal) = self.serve(call, request) {
            self.answer(call, Err(refusal));
        }
    }

    fn serve(&mut self, call: CallId, request: Request) -> Result<(), Refusal> {
        match request {
            _ if self.is_leaving => return Err(Refusal::NotHere),
            Request::Prepare(xid) => self.prepare(call, xid),
            Request::CommitInOnePhase(xid) => self.commit_in_one_phase(call, xid)?,
            Request::Finish { xid, outcome } => self.finish(call, xid, outcome),
            Request::Sweep(log) => self.answer(call, Ok(Reply::Branches(self.branches_of(log)))),
            Request::Close { force } => self.close(call, force)?,
            // The catalog will soon say that there is no such queue.
            _ if self.store.closed => return Err(Refusal::NotHere),
            Request::Enqueue { messages, unique, step } => {
                let caller = self.begin_step(call, step)?;
                self.enqueue(caller, messages, unique);
            }
            Request::Dequeue { max, selector, step } => {
                let caller = self.begin_step(call, step)?;
                self.dequeue(caller, max, Want::from(&selector));
            }
            Request::Watch { selector, wait_ms } => {
                self.watch(call, (&selector).into(), wait_ms)?
            }
            Request::Peek { max, selector, after } => {
                self.peek(call, max, (&selector).into(), after)?
            }
            Request::Find(correlation_id) => self.find(call, &correlation_id),
            Request::Purge => self.purge(call),
            Request::Stats => self.answer(call, Ok(Reply::Stats(self.stats()))),
        }
        Ok(())
    }

    /// The first `records` records are durable, and the tenure was still unsealed after that.
    /// `places` has one for each body that is newly among them.
    pub fn durable(&mut self, records: u64, places: &[Place], now: Time) {
        (self.now, self.durable) = (now, self.durable.max(records));
        self.locate(places);
        while let Some((_, effect)) = self.effects.pop_front_if(|(number, _)| *number <= records) {
            self.take_effect(effect);
        }
        self.checkpoint_if_due();
        self.admit();
        self.compact();
    }

    /// Call it about every 25 ms.
    pub fn tick(&mut self, now: Time) {
        self.now = now;
        for _ in 0..MAX_DUE_PER_TICK {
            let Some(id) = self.store.messages.first_due(now.wall_ms) else { break };
            self.offer(id);
        }
        // Whoever was woken for a message may have gone.
        if self.store.messages.count(Stage::Ready) > 0 {
            self.wake(Want::Any, usize::MAX);
        }
        while let Some(call) = self.watchers.take_expired(now.steady_ms) {
            self.answer(call, Ok(Reply::Watched(false)));
        }
        self.roll_back_abandoned();
        self.flush();
        self.reread();
        self.keep_up();
    }

    pub fn poll(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    pub fn stats(&self) -> Stats {
        let count = |stage| self.store.messages.count(stage);
        let since_ms = self.store.messages.ready_since_ms();
        Stats {
            ready: count(Stage::Ready),
            delayed: count(Stage::Delayed),
            held: count(Stage::Held),
            exhausted: count(Stage::Exhausted),
            unreadable: count(Stage::Unreadable),
            arriving: count(Stage::Staged) + count(Stage::Arriving),
            bytes: self.store.messages.bytes,
            extents: self.store.shelves.by_serial.len() as u64,
            oldest_ready_ms: since_ms.map_or(0, |ms| self.now.wall_ms.saturating_sub(ms)),
            open_branches: self.branches.len() as u64,
            prepared_branches: self.store.prepared.len() as u64,
            waiting: self.watchers.consumers() as u64,
            enqueued: self.enqueued,
            dequeued: self.dequeued,
        }
    }

    pub fn name(&self) -> &str {
        self.store.name()
    }

    /// Takes no more requests, and tells whether the tenure could end with no outcome unknown.
    pub fn leave(&mut self) -> bool {
        self.is_leaving = true;
        self.dismiss();
        !self.effects.iter().any(|(_, effect)| matches!(effect, Effect::Reply(..)))
    }

    /// Ends the tenure, and gives the last answers.
    pub fn into_answers(mut self) -> Vec<(CallId, Answer)> {
        self.dismiss();
        let unsent = self.actions.into_iter().filter_map(|action| match action {
            Action::Reply(call, answer) => Some((call, answer)),
            _ => None,
        });
        let in_doubt = self.effects.into_iter().filter_map(|(_, effect)| match effect {
            Effect::Reply(call, _) => Some((call, Err(Refusal::Unknown))),
            _ => None,
        });
        unsent.chain(in_doubt).collect()
    }

    /// Sends away the calls for which nothing has been written.
    fn dismiss(&mut self) {
        let mut calls = self.intake.dismiss();
        calls.extend(self.reads.dismiss());
        calls.extend(std::iter::from_fn(|| self.watchers.take_expired(u64::MAX)));
        calls.into_iter().for_each(|call| self.answer(call, Err(Refusal::NotHere)));
    }

    fn watch(&mut self, call: CallId, want: Want, wait_ms: u64) -> Result<(), Refusal> {
        let is_ready = self.store.messages.takeable(want).next().is_some();
        if is_ready || wait_ms == 0 {
            self.answer(call, Ok(Reply::Watched(is_ready)));
        } else if self.watchers.len() < MAX_CALLS {
            self.watchers.add(call, want, self.now.steady_ms + wait_ms.min(MAX_WATCH_MS));
        } else {
            return Err(busy());
        }
        Ok(())
    }

    /// A sealed tenure must not deny a message that its successor has taken in.
    fn find(&mut self, call: CallId, correlation_id: &str) {
        let found = self.store.messages.find(hash(correlation_id));
        if found.is_some() {
            return self.answer(call, Ok(Reply::Found(found)));
        }
        self.append(Record::Barrier, Durability::Forced);
        self.reply_when_durable(call, Reply::Found(None));
    }

    fn purge(&mut self, call: CallId) {
        let before = self.store.messages.len();
        let spared = self.store.messages.ids(|entry| entry.stage == Stage::Held);
        self.append(Record::Purge { spared }, Durability::Forced);
        self.cache.clear();
        self.reply_when_durable(call, Reply::Purged((before - self.store.messages.len()) as u64));
    }

    fn close(&mut self, call: CallId, force: bool) -> Result<(), Refusal> {
        let (name, count) = (self.store.name(), self.store.messages.len());
        if let Some(Xid { tid, .. }) = self.store.prepared.keys().next() {
            return Err(Refusal::Refused(format!(
                "queue {name} holds prepared work of transaction {tid}; wait for that to end"
            )));
        }
        if count > 0 && !force {
            return Err(Refusal::Refused(format!(
                "queue {name} is not empty ({count} left); purge it first, or force the deletion"
            )));
        }
        self.dismiss();
        self.branches.clear();
        self.append(Record::Close, Durability::Forced);
        self.reply_when_durable(call, Reply::Done);
        self.when_durable(Effect::Delete);
        Ok(())
    }

    fn offer_all(&mut self, chosen: impl Fn(Stage) -> bool) {
        self.store
            .messages
            .ids(|entry| chosen(entry.stage))
            .into_iter()
            .for_each(|id| self.offer(id));
    }

    /// Puts a committed message that nobody holds in its place, if it is still there.
    fn offer(&mut self, id: u64) {
        let (max_attempts, wall_ms) = (self.limits.max_attempts, self.now.wall_ms);
        let offered = self.store.messages.change(id, |entry| {
            entry.waits &= entry.due_ms > wall_ms;
            entry.stage = match max_attempts {
                Some(max) if u32::from(entry.attempts) >= max => Stage::Exhausted,
                _ if entry.waits => Stage::Delayed,
                _ => Stage::Ready,
            };
        });
        match offered.filter(|_| self.watchers.len() > 0) {
            Some(entry) if entry.stage == Stage::Ready => {
                self.wake(Want::Id(id), usize::MAX);
                self.wake(Want::Correlation(entry.correlation), usize::MAX);
                self.wake(Want::Any, 1);
            }
            Some(entry) if entry.stage == Stage::Exhausted => {
                self.wake(Want::Exhausted, usize::MAX)
            }
            _ => {}
        }
    }

    fn wake(&mut self, want: Want, count: usize) {
        for _ in 0..count {
            let Some(call) = self.watchers.take(want) else { return };
            self.answer(call, Ok(Reply::Watched(true)));
        }
    }

    fn answer(&mut self, call: CallId, answer: Answer) {
        self.actions.push_back(Action::Reply(call, answer));
    }

    fn append(&mut self, record: Record, durability: Durability) {
        self.appended += 1;
        if durability == Durability::Forced {
            self.flushed = self.appended;
        }
        self.store.apply(&record);
        self.actions.push_back(Action::Append(record, durability));
    }

    fn flush(&mut self) {
        if std::mem::replace(&mut self.flushed, self.appended) < self.appended {
            self.actions.push_back(Action::Flush);
        }
    }

    fn reply_when_durable(&mut self, call: CallId, reply: Reply) {
        self.when_durable(Effect::Reply(call, reply));
    }

    fn when_durable(&mut self, effect: Effect) {
        if self.appended <= self.durable {
            self.take_effect(effect);
        } else {
            self.effects.push_back((self.appended, effect));
        }
    }

    fn take_effect(&mut self, effect: Effect) {
        match effect {
            Effect::Reply(call, reply) => self.answer(call, Ok(reply)),
            Effect::Offer(ids) => ids.into_iter().for_each(|id| self.offer(id)),
            Effect::Keep(kept) => self.actions.push_back(Action::Keep(kept)),
            Effect::Delete => self.actions.push_back(Action::Delete),
        }
    }
}

fn busy() -> Refusal {
    Refusal::Unavailable("too many requests are waiting for the queue; try again".to_owned())
}

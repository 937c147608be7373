//! Dequeues and peeks, and finding the bodies that they and compaction need.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

use betroth_commit::CallId;
use betroth_types::Time;

use super::branches::Caller;
use super::{MAX_CALLS, Queue, busy};
use crate::store::{Entry, Stage, Want, bodies};
use crate::{
    Action, Body, Cursor, Delivery, FetchId, MAX_BATCH, MAX_BATCH_BYTES, Message, MessageId,
    Refusal, Reply, State, Work,
};

const MAX_FETCHES: usize = 8;

#[derive(Debug, Default)]
pub(super) struct Reads {
    /// Served in order, so few hold bodies at a time.
    waiting: VecDeque<Reading>,
    /// The addresses that each covers.
    fetches: BTreeMap<FetchId, Range<u64>>,
    serial: u64,
    /// When the unreadable messages are next tried, and from which id on.
    reread: (u64, u64),
}

#[derive(Debug)]
struct Reading {
    purpose: Purpose,
    /// As they stood when they were chosen.
    chosen: Vec<(u64, Entry)>,
    missing: BTreeSet<u64>,
    bodies: BTreeMap<u64, Body>,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Purpose {
    Dequeue { caller: Caller, max: u32, want: Want },
    Peek { call: CallId, next: Option<Cursor> },
    Move,
    Reread,
}

impl Reads {
    pub fn dismiss(&mut self) -> Vec<CallId> {
        let calls = self.waiting.drain(..).filter_map(|reading| match reading.purpose {
            Purpose::Dequeue { caller: Caller { call, .. }, .. } | Purpose::Peek { call, .. } => {
                Some(call)
            }
            Purpose::Move | Purpose::Reread => None,
        });
        calls.collect()
    }
}

impl Queue {
    pub(super) fn dequeue(&mut self, caller: Caller, max: u32, want: Want) {
        if let Err(refusal) = self.check_read(max) {
            return self.end_step(caller, Err(refusal));
        }
        let chosen = self.choose(self.store.messages.takeable(want), max as usize);
        for (id, _) in &chosen {
            self.store.messages.change(*id, |entry| entry.stage = Stage::Held);
        }
        self.read(Purpose::Dequeue { caller, max, want }, chosen);
    }

    pub(super) fn peek(
        &mut self,
        call: CallId,
        max: u32,
        want: Want,
        after: Option<Cursor>,
    ) -> Result<(), Refusal> {
        self.check_read(max)?;
        let from = after.map_or(0, |after| after.0.saturating_add(1));
        let listed: Vec<_> =
            self.store.messages.listed(want, from).take(max as usize + 1).collect();
        let chosen = self.choose(listed.iter().map(|(_, id)| *id), max as usize);
        let last = listed[..chosen.len()].last().filter(|_| listed.len() > chosen.len());
        self.read(Purpose::Peek { call, next: last.map(|(cursor, _)| Cursor(*cursor)) }, chosen);
        Ok(())
    }

    fn check_read(&self, max: u32) -> Result<(), Refusal> {
        if !(1..=MAX_BATCH).contains(&(max as usize)) {
            return Err(Refusal::Invalid(format!("ask for 1 to {MAX_BATCH} messages, not {max}")));
        }
        if self.reads.waiting.len() >= MAX_CALLS { Err(busy()) } else { Ok(()) }
    }

    /// As many of the first as make a batch.
    fn choose(&self, ids: impl Iterator<Item = u64>, max: usize) -> Vec<(u64, Entry)> {
        let mut bytes = 0;
        let entries = ids.take(max).filter_map(|id| Some((id, *self.store.messages.get(id)?)));
        let fits = |(_, entry): &(u64, Entry)| {
            bytes += entry.bytes as usize;
            bytes <= MAX_BATCH_BYTES
        };
        entries.take_while(fits).collect()
    }

    /// A fault of the path to the disk may pass.
    pub(super) fn reread(&mut self) {
        let ((due_ms, from), unreadable) = (self.reads.reread, &self.store.messages.unreadable);
        if unreadable.is_empty() {
            self.reads.reread = (self.now.steady_ms + self.config.reread_ms, 0);
        } else if due_ms <= self.now.steady_ms && self.reads.fetches.is_empty() {
            let in_turn = unreadable.range(from..).chain(unreadable.range(..from));
            let chosen = self.choose(in_turn.copied(), MAX_BATCH);
            let next = chosen.last().map_or(0, |(id, _)| id + 1);
            self.reads.reread = (self.now.steady_ms + self.config.reread_ms, next);
            self.read(Purpose::Reread, chosen);
        }
    }

    pub(super) fn read(&mut self, purpose: Purpose, chosen: Vec<(u64, Entry)>) {
        let missing = chosen.iter().map(|(id, _)| *id).collect();
        self.go_on(Reading { purpose, chosen, missing, bodies: BTreeMap::new() });
    }

    /// Answers an [`Action::Fetch`] with the records that could be read.
    pub fn fetched(&mut self, fetch: FetchId, records: &[Vec<u8>], now: Time) {
        self.now = now;
        let Some(addresses) = self.reads.fetches.remove(&fetch) else { return };
        let messages = &self.store.messages;
        let live = bodies(records).filter(|body| messages.get(body.id).is_some());
        let found: BTreeMap<u64, Body> = live.map(|body| (body.id, body)).collect();
        for Reading { missing, bodies, .. } in &mut self.reads.waiting {
            missing.retain(|id| match found.get(id) {
                Some(body) => {
                    bodies.insert(*id, body.clone());
                    false
                }
                None => messages.get(*id).is_some_and(|entry| !entry.lies_within(&addresses)),
            });
        }
        found.into_values().for_each(|body| self.cache.insert(body, self.config.cache_bytes));
        for reading in std::mem::take(&mut self.reads.waiting) {
            self.go_on(reading);
        }
    }

    /// Takes what the cache has, fetches what it can of the rest, and finishes if that was all.
    fn go_on(&mut self, mut reading: Reading) {
        let ahead = (self.config.read_ahead_bytes / self.layout.sector_bytes as usize) as u64;
        let Reads { fetches, serial, .. } = &mut self.reads;
        reading.missing.retain(|&id| {
            let Some(entry) = self.store.messages.get(id) else { return false };
            if let Some(body) = self.cache.get(id) {
                reading.bodies.insert(id, body.clone());
                return false;
            }
            if fetches.len() < MAX_FETCHES && !fetches.values().any(|it| entry.lies_within(it)) {
                let Some((addresses, place)) = self.store.shelves.reach(entry, ahead) else {
                    return false;
                };
                *serial += 1;
                fetches.insert(FetchId(*serial), addresses);
                self.actions.push_back(Action::Fetch(FetchId(*serial), place));
            }
            true
        });
        if reading.missing.is_empty() {
            self.finish_reading(reading);
        } else {
            self.reads.waiting.push_back(reading);
        }
    }

    fn finish_reading(&mut self, Reading { purpose, chosen, mut bodies, .. }: Reading) {
        let is_dequeue = matches!(purpose, Purpose::Dequeue { .. });
        let mut deliveries = Vec::with_capacity(chosen.len());
        for (id, entry) in &chosen {
            let Some(stage) = self.store.messages.get(*id).map(|now| now.stage) else { continue };
            let body = bodies.remove(id);
            let is_free = matches!(stage, Stage::Ready | Stage::Delayed | Stage::Exhausted);
            if body.is_none() && (is_free || is_dequeue) {
                self.store.messages.change(*id, |entry| entry.stage = Stage::Unreadable);
            } else if body.is_some() && stage == Stage::Unreadable {
                self.offer(*id);
            }
            if body.is_some() || matches!(purpose, Purpose::Peek { .. }) {
                deliveries.push(delivery(*id, entry, body));
            }
        }
        match purpose {
            Purpose::Dequeue { caller, max, want }
                if deliveries.is_empty() && !chosen.is_empty() =>
            {
                self.dequeue(caller, max, want);
            }
            Purpose::Dequeue { caller, .. } => self.deliver(caller, deliveries),
            Purpose::Peek { call, next } => {
                self.answer(call, Ok(Reply::Peeked { messages: deliveries, next }));
            }
            Purpose::Move => self.move_bodies(deliveries),
            Purpose::Reread => {}
        }
    }

    fn deliver(&mut self, caller: Caller, deliveries: Vec<Delivery>) {
        let takes: Vec<u64> = deliveries.iter().map(|delivery| delivery.id.0).collect();
        match self.check_step(caller, takes.len()) {
            Ok(()) if takes.is_empty() => self.end_step(caller, Ok(Reply::Dequeued(deliveries))),
            Ok(()) => {
                self.end_work(caller, Work { puts: Vec::new(), takes }, Reply::Dequeued(deliveries))
            }
            Err(refusal) => {
                takes.into_iter().for_each(|id| self.offer(id));
                self.end_step(caller, Err(refusal));
            }
        }
    }
}

/// With no body, all that is known is what memory holds.
fn delivery(id: u64, entry: &Entry, body: Option<Body>) -> Delivery {
    let state = match entry.stage {
        _ if body.is_none() => State::Unreadable,
        Stage::Delayed => State::Delayed,
        Stage::Held => State::Held,
        Stage::Exhausted => State::Exhausted,
        _ => State::Ready,
    };
    let blank = || (entry.due_ms, Message { priority: entry.priority, ..Message::default() });
    let (enqueued_ms, message) = body.map_or_else(blank, |body| (body.enqueued_ms, body.message));
    Delivery { id: MessageId(id), enqueued_ms, attempts: entry.attempts.into(), state, message }
}

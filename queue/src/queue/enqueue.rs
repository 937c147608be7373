//! Takes messages in, no faster than the disk does.

use std::collections::{BTreeSet, VecDeque};

use betroth_commit::CallId;
use betroth_sharedlog::{Durability, Place};
use bytes::Bytes;

use super::branches::Caller;
use super::{Queue, busy};
use crate::store::{ID_BITS, ID_WINDOW, hash};
use crate::{Body, MAX_BATCH, MAX_BATCH_BYTES, Message, MessageId, Record, Refusal, Reply, Work};

const MAX_WAITING_BYTES: usize = 256 << 20;

#[derive(Debug, Default)]
pub(super) struct Intake {
    waiting: VecDeque<Enqueue>,
    waiting_bytes: usize,
    /// The ids and sizes of the bodies that are not yet durable, in the log's order.
    unwritten: VecDeque<(u64, usize)>,
    unwritten_bytes: usize,
}

#[derive(Debug)]
struct Enqueue {
    caller: Caller,
    messages: Vec<Message>,
    unique: bool,
    bytes: usize,
}

impl Intake {
    pub fn is_written(&self) -> bool {
        self.unwritten.is_empty()
    }

    pub fn dismiss(&mut self) -> Vec<CallId> {
        self.waiting_bytes = 0;
        self.waiting.drain(..).map(|enqueue| enqueue.caller.call).collect()
    }
}

impl Queue {
    pub(super) fn enqueue(&mut self, caller: Caller, messages: Vec<Message>, unique: bool) {
        let bytes = messages.iter().map(Message::bytes).sum();
        let refusal = if let Err(refusal) = messages.iter().try_for_each(Message::check) {
            refusal
        } else if !(1..=MAX_BATCH).contains(&messages.len()) || bytes > MAX_BATCH_BYTES {
            Refusal::Invalid(format!(
                "an enqueue takes 1 to {MAX_BATCH} messages, of {MAX_BATCH_BYTES} bytes in all"
            ))
        } else if self.intake.waiting_bytes + bytes > MAX_WAITING_BYTES {
            busy()
        } else {
            self.intake.waiting_bytes += bytes;
            self.intake.waiting.push_back(Enqueue { caller, messages, unique, bytes });
            return self.admit();
        };
        self.end_step(caller, Err(refusal));
    }

    /// Carries out the enqueues that need not wait any longer.
    pub(super) fn admit(&mut self) {
        while let Some(next) = self.intake.waiting.front() {
            let limit = self.config.max_unwritten_bytes.min(self.room_bytes());
            let must_wait = self.upkeep.wants_checkpoint
                || self.intake.unwritten_bytes + next.bytes > limit
                || (self.intake.unwritten.len() + MAX_BATCH) as u64 >= ID_WINDOW;
            if must_wait && !self.intake.is_written() {
                return self.flush();
            }
            let Some(next) = self.intake.waiting.pop_front() else { return };
            self.intake.waiting_bytes -= next.bytes;
            match self.check_step(next.caller, next.messages.len()).and_then(|()| self.check(&next))
            {
                Ok(()) => self.stage(next),
                Err(refusal) => self.end_step(next.caller, Err(refusal)),
            }
        }
    }

    fn check(&self, Enqueue { messages, unique, bytes, .. }: &Enqueue) -> Result<(), Refusal> {
        let (held, name) = (&self.store.messages, self.store.name());
        let mut seen = BTreeSet::new();
        for message in messages.iter().filter(|_| *unique) {
            let Some(hash) =
                message.correlation_id.as_deref().map(hash).filter(|it| seen.insert(*it))
            else {
                let why = "each message of a unique enqueue needs a correlation id of its own";
                return Err(Refusal::Invalid(why.to_owned()));
            };
            if let Some(settled) = held.find(hash) {
                return Err(Refusal::Duplicate { settled });
            }
        }
        let (quota, max) = (self.limits.quota_bytes, self.config.max_messages);
        let why = if held.bytes + *bytes as u64 > quota {
            format!(
                "it holds {} bytes, and {bytes} more would pass its quota of {quota}; take some \
                 messages, or raise the quota",
                held.bytes
            )
        } else if held.len() + messages.len() > max {
            format!("a queue may hold {max} messages; take some")
        } else if (self.store.next_id + 4 * ID_WINDOW) >> (ID_BITS - 1) != 0 {
            "it has used up its message ids; empty it, delete it and create it again".to_owned()
        } else if *bytes > self.room_bytes() {
            return Err(Refusal::VolumeFull);
        } else {
            return Ok(());
        };
        Err(Refusal::QueueFull(format!("queue {name} is full: {why}")))
    }

    fn stage(&mut self, Enqueue { caller, messages, .. }: Enqueue) {
        let mut puts = Vec::with_capacity(messages.len());
        for message in messages {
            // A slice of a connection's buffer would keep all of that buffer in the cache.
            let message = Message { body: Bytes::copy_from_slice(&message.body), ..message };
            let body = Body { id: self.store.next_id, enqueued_ms: self.now.wall_ms, message };
            puts.push(body.id);
            self.cache.insert(body.clone(), self.config.cache_bytes);
            self.write(body);
        }
        let reply = Reply::Enqueued(puts.iter().copied().map(MessageId).collect());
        self.end_work(caller, Work { puts, takes: Vec::new() }, reply);
    }

    /// Lazily, so that it shares a write with the record that names it.
    pub(super) fn write(&mut self, body: Body) {
        let bytes = body.message.bytes();
        self.intake.unwritten.push_back((body.id, bytes));
        self.intake.unwritten_bytes += bytes;
        self.append(Record::Body(body), Durability::Lazy);
    }

    pub(super) fn locate(&mut self, places: &[Place]) {
        for place in places {
            let Some((id, bytes)) = self.intake.unwritten.pop_front() else { return };
            self.intake.unwritten_bytes -= bytes;
            self.store.locate(id, place);
        }
    }

    fn room_bytes(&self) -> usize {
        (self.room.extents as usize).saturating_mul(self.extent_capacity())
    }

    /// What an extent holds, given that it holds everything twice.
    pub(super) fn extent_capacity(&self) -> usize {
        self.layout.data_sectors() as usize * self.layout.sector_bytes as usize / 2
    }
}

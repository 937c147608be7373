//! What a queue holds.

use std::collections::BTreeMap;
use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::Refusal;

pub const MAX_BODY_BYTES: usize = 1 << 20;
pub const MAX_HEADERS: usize = 128;
/// Of all the names and values of one message's headers.
pub const MAX_HEADER_BYTES: usize = 64 << 10;
/// Of a correlation id or a reply-to.
pub const MAX_LABEL_BYTES: usize = 512;
pub const MAX_DELAY_MS: u64 = 366 * 24 * 60 * 60 * 1000;
/// What a message and each of its headers cost beyond their own bytes.
const OVERHEAD_BYTES: usize = 64;
const HEADER_OVERHEAD_BYTES: usize = 8;

/// A message's number in its queue. Ids rise, jump at a takeover, and are never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct MessageId(pub u64);

impl fmt::Display for MessageId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A message as its sender gave it. It is stored in this form.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Message {
    pub body: Bytes,
    pub headers: BTreeMap<String, String>,
    /// The highest goes first.
    pub priority: u8,
    /// From the enqueue, not from its commit.
    pub delay_ms: u64,
    pub reply_to: Option<String>,
    pub correlation_id: Option<String>,
    /// For a dead letter, the queue in which it used up its attempts.
    pub dead_from: Option<String>,
}

impl Message {
    pub fn new(body: impl Into<Bytes>) -> Message {
        Message { body: body.into(), ..Message::default() }
    }

    /// What it counts for, against a quota and against the size of a batch.
    pub fn bytes(&self) -> usize {
        // Not `dead_from`, so that whatever one dequeue gives fits in one enqueue of dead letters.
        let labels = [&self.reply_to, &self.correlation_id]
            .into_iter()
            .flatten()
            .map(String::len)
            .sum::<usize>();
        let overhead = OVERHEAD_BYTES + HEADER_OVERHEAD_BYTES * self.headers.len();
        self.body.len() + self.header_bytes() + labels + overhead
    }

    pub fn check(&self) -> Result<(), Refusal> {
        let why = if self.body.len() > MAX_BODY_BYTES {
            format!("a body may have {MAX_BODY_BYTES} bytes (1 MiB), not {}", self.body.len())
        } else if self.headers.len() > MAX_HEADERS || self.header_bytes() > MAX_HEADER_BYTES {
            format!("a message may have {MAX_HEADERS} headers, of {MAX_HEADER_BYTES} bytes in all")
        } else if self.labels().any(|label| !(1..=MAX_LABEL_BYTES).contains(&label.len())) {
            format!("a correlation id or a reply-to has 1 to {MAX_LABEL_BYTES} bytes")
        } else if self.delay_ms > MAX_DELAY_MS {
            "a delay may be 366 days at most".to_owned()
        } else {
            return Ok(());
        };
        Err(Refusal::Invalid(why))
    }

    fn header_bytes(&self) -> usize {
        self.headers.iter().map(|(name, value)| name.len() + value.len()).sum()
    }

    fn labels(&self) -> impl Iterator<Item = &str> {
        [&self.reply_to, &self.correlation_id, &self.dead_from].into_iter().flatten().map(|s| &**s)
    }
}

/// A message as a dequeue or a peek gives it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Delivery {
    pub id: MessageId,
    /// By the wall clock of the node that took it in.
    pub enqueued_ms: u64,
    /// How many dequeues of it have been aborted.
    pub attempts: u32,
    /// How it stood when it was asked for.
    pub state: State,
    pub message: Message,
}

/// How a message stands, once its enqueue has committed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum State {
    Ready,
    /// Its delay, or the backoff after an abort, has yet to pass.
    Delayed,
    /// A transaction that has not ended has dequeued it.
    Held,
    /// It has used up its attempts, and waits to be moved to the dead-letter queue.
    Exhausted,
    /// Neither copy of its body could be read. It is tried again from time to time.
    Unreadable,
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            State::Ready => "ready",
            State::Delayed => "delayed",
            State::Held => "held",
            State::Exhausted => "exhausted",
            State::Unreadable => "unreadable",
        })
    }
}

//! What goes into a queue, and what comes out.

use std::collections::BTreeMap;
use std::fmt;
use std::time::{Duration, SystemTime};

use betroth_api::v1::{self, queue_delivery::State};

/// A message as its sender gives it. Text and bytes convert into one.
///
/// ```
/// # use betroth_client::queues::Message;
/// let message = Message::new("ship 7").header("region", "north").priority(9);
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Message {
    /// Up to 1 MiB.
    pub body: Vec<u8>,
    /// Up to 128, of 64 KiB in all.
    pub headers: BTreeMap<String, String>,
    /// The highest goes first.
    pub priority: u8,
    /// How long after the enqueue it becomes ready. It is zero in a [`Delivery`], so that a message
    /// which is passed on does not wait again.
    pub delay: Duration,
    /// Where the sender wants an answer. Betroth does not interpret it.
    pub reply_to: Option<String>,
    /// What [`Queue::correlated`](super::Queue::correlated) selects by.
    pub correlation_id: Option<String>,
}

impl Message {
    /// A message with only a body.
    pub fn new(body: impl Into<Vec<u8>>) -> Message {
        Message { body: body.into(), ..Message::default() }
    }

    /// Adds a header, or replaces the one of that name.
    pub fn header(mut self, name: impl Into<String>, value: impl Into<String>) -> Message {
        self.headers.insert(name.into(), value.into());
        self
    }

    /// Sets its priority.
    pub fn priority(self, priority: u8) -> Message {
        Message { priority, ..self }
    }

    /// Sets its delay.
    pub fn delay(self, delay: Duration) -> Message {
        Message { delay, ..self }
    }

    /// Sets its reply-to.
    pub fn reply_to(self, reply_to: impl Into<String>) -> Message {
        Message { reply_to: Some(reply_to.into()), ..self }
    }

    /// Sets its correlation id.
    pub fn correlation_id(self, correlation_id: impl Into<String>) -> Message {
        Message { correlation_id: Some(correlation_id.into()), ..self }
    }

    pub(super) fn into_wire(self) -> v1::QueueMessage {
        v1::QueueMessage {
            body: self.body,
            headers: self.headers.into_iter().collect(),
            priority: self.priority.into(),
            delay_ms: millis(self.delay),
            reply_to: self.reply_to.unwrap_or_default(),
            correlation_id: self.correlation_id.unwrap_or_default(),
        }
    }
}

impl From<&str> for Message {
    fn from(body: &str) -> Message {
        Message::new(body)
    }
}

impl From<String> for Message {
    fn from(body: String) -> Message {
        Message::new(body)
    }
}

impl From<&[u8]> for Message {
    fn from(body: &[u8]) -> Message {
        Message::new(body)
    }
}

impl From<Vec<u8>> for Message {
    fn from(body: Vec<u8>) -> Message {
        Message::new(body)
    }
}

/// A message as a dequeue or a peek gives it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Delivery {
    /// Never used again in its queue.
    pub id: u64,
    /// What its sender gave.
    pub message: Message,
    /// By the clock of the node that took it in.
    pub enqueued_at: SystemTime,
    /// How many dequeues of it have been aborted.
    pub attempts: u32,
    /// For a dead letter, the queue in which it used up its attempts.
    pub dead_from: Option<String>,
    /// How a peek found it.
    pub state: MessageState,
}

/// How a message stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum MessageState {
    /// A dequeue can take it.
    Ready,
    /// Its delay, or the backoff after an abort, has yet to pass.
    Delayed,
    /// A transaction that has not ended has dequeued it.
    Held,
    /// It has used up its attempts, and waits to be moved to the dead-letter queue.
    Exhausted,
    /// Its body could not be read from the volume.
    Unreadable,
}

impl fmt::Display for MessageState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            MessageState::Ready => "ready",
            MessageState::Delayed => "delayed",
            MessageState::Held => "held",
            MessageState::Exhausted => "exhausted",
            MessageState::Unreadable => "unreadable",
        })
    }
}

/// What one peek found.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Page {
    /// Fewer than were asked for if they would pass 3 MiB.
    pub messages: Vec<Delivery>,
    /// Where to go on from, unless this is the last page.
    pub next: Option<u64>,
}

impl Page {
    pub(super) fn from_wire(wire: v1::queue_answer::Messages) -> Page {
        Page { messages: wire.messages.into_iter().map(delivery).collect(), next: wire.next }
    }
}

fn delivery(wire: v1::QueueDelivery) -> Delivery {
    let state = match wire.state() {
        State::Ready | State::Unspecified => MessageState::Ready,
        State::Delayed => MessageState::Delayed,
        State::Held => MessageState::Held,
        State::Exhausted => MessageState::Exhausted,
        State::Unreadable => MessageState::Unreadable,
    };
    let message = wire.message.unwrap_or_default();
    Delivery {
        id: wire.id,
        message: Message {
            body: message.body,
            headers: message.headers.into_iter().collect(),
            priority: message.priority.try_into().unwrap_or(u8::MAX),
            delay: Duration::ZERO,
            reply_to: non_empty(message.reply_to),
            correlation_id: non_empty(message.correlation_id),
        },
        enqueued_at: SystemTime::UNIX_EPOCH + Duration::from_millis(wire.enqueued_ms),
        attempts: wire.attempts,
        dead_from: non_empty(wire.dead_from),
        state,
    }
}

pub(super) fn non_empty(text: String) -> Option<String> {
    Some(text).filter(|text| !text.is_empty())
}

/// Rounded up, so that nothing comes early.
pub(super) fn millis(time: Duration) -> u64 {
    time.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(u64::MAX)
}

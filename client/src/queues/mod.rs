//! Queues and topics. `docs/queues.md` has their rules.
//!
//! ```no_run
//! use std::time::Duration;
//!
//! # async fn example(
//! #     client: betroth_client::Client,
//! #     orders: betroth_client::postgres::Connection,
//! # ) -> Result<(), Box<dyn std::error::Error>> {
//! client.queue("incoming").enqueue("order 7").await?;
//!
//! // The message leaves one queue, its row appears and its shipment is queued, or none of them.
//! let tx = client.begin().await?;
//! if let Some(taken) = tx.queue("incoming").dequeue(Duration::from_secs(5)).await? {
//!     tx.enlist("orders", &orders).await?;
//!     orders.execute("INSERT INTO orders VALUES ($1)", &[&taken.message.body]).await?;
//!     tx.queue("shipping").enqueue(taken.message).await?;
//! }
//! tx.commit().await?;
//! # Ok(())
//! # }
//! ```

mod admin;
mod calls;
mod message;

use std::time::Duration;

use betroth_api::v1::queue_answer::Kind as Said;
use betroth_api::v1::queue_call::{self as call, Kind};
use tokio::time::Instant;

pub use self::admin::{Counts, QueueStatus, Settings};
use self::calls::Via;
pub use self::message::{Delivery, Message, MessageState, Page};
use crate::client::LONGEST_WAIT;
use crate::{Client, Error, Transaction};

/// How long one watch lasts, and so how long one that was given up lingers at the node.
const WATCH: Duration = Duration::from_secs(2);

/// Why a queue call failed. In a transaction, any of these leaves it able only to abort.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum QueueError {
    /// There is no such queue or topic.
    #[error("{0}")]
    NotFound(String),
    /// The queue is at its quota, or the volume has no more room for messages.
    #[error("{0}")]
    Full(String),
    /// A call outside a transaction may or may not have taken effect. An enqueue that is repeated
    /// may leave its messages twice, and a dequeue may have lost what it took.
    #[error("{0}")]
    Unknown(String),
    /// The call was refused, no node could serve it, or its transaction has aborted. It did nothing.
    #[error(transparent)]
    Other(#[from] Error),
}

/// A queue, as a [`Client`] or a [`Transaction`] uses it. Making one asks nothing of the cluster.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Queue<'a> {
    via: Via<'a>,
    name: &'a str,
    correlation_id: &'a str,
}

impl Client {
    /// A queue on which each call commits by itself, and returns once that is durable.
    pub fn queue<'a>(&'a self, name: &'a str) -> Queue<'a> {
        Queue { via: Via::Alone(self), name, correlation_id: "" }
    }

    /// Enqueues a message in all of a topic's queues or in none, and names them.
    pub async fn publish(
        &self,
        topic: &str,
        message: impl Into<Message>,
    ) -> Result<Vec<String>, QueueError> {
        publish(Via::Alone(self), topic, message.into()).await
    }
}

impl Transaction {
    /// A queue whose enqueues and dequeues are part of this transaction.
    ///
    /// If one fails, or its future is dropped while it is not waiting for a message, the
    /// transaction can only abort.
    pub fn queue<'a>(&'a self, name: &'a str) -> Queue<'a> {
        Queue { via: Via::Within(self), name, correlation_id: "" }
    }

    /// As [`Client::publish`], as part of this transaction.
    pub async fn publish(
        &self,
        topic: &str,
        message: impl Into<Message>,
    ) -> Result<Vec<String>, QueueError> {
        publish(Via::Within(self), topic, message.into()).await
    }
}

async fn publish(via: Via<'_>, topic: &str, message: Message) -> Result<Vec<String>, QueueError> {
    let messages = vec![message.into_wire()];
    match via.change(topic, Kind::Publish(call::Enqueue { messages })).await? {
        Some(Said::Published(published)) => Ok(published.queues),
        _ => Err(via.bad_answer()),
    }
}

impl<'a> Queue<'a> {
    /// The same queue, whose dequeues, watches and peeks see only messages with this correlation
    /// id. An empty one selects every message.
    pub fn correlated(self, correlation_id: &'a str) -> Queue<'a> {
        Queue { correlation_id, ..self }
    }

    /// Puts a message into the queue, and gives its id.
    pub async fn enqueue(self, message: impl Into<Message>) -> Result<u64, QueueError> {
        self.enqueue_batch([message]).await?.pop().ok_or_else(|| self.via.bad_answer())
    }

    /// Puts all of the messages or none: up to 1,000, of 3 MiB in all.
    pub async fn enqueue_batch(
        self,
        messages: impl IntoIterator<Item: Into<Message>>,
    ) -> Result<Vec<u64>, QueueError> {
        let messages: Vec<_> = messages.into_iter().map(|it| it.into().into_wire()).collect();
        if messages.is_empty() {
            return Ok(Vec::new());
        }
        match self.via.change(self.name, Kind::Enqueue(call::Enqueue { messages })).await? {
            Some(Said::Enqueued(enqueued)) => Ok(enqueued.ids),
            _ => Err(self.via.bad_answer()),
        }
    }

    /// Takes the next message, waiting up to `wait` for one. Dropping the future while it waits
    /// takes nothing.
    ///
    /// Outside a transaction the message is gone once it is taken, so a crash, a broken connection
    /// or a future dropped at that moment loses it. In one, it goes back unless that commits.
    pub async fn dequeue(self, wait: Duration) -> Result<Option<Delivery>, QueueError> {
        Ok(self.dequeue_batch(1, wait).await?.pop())
    }

    /// As [`Queue::dequeue`], for up to `max` messages, from 1 to 1,000. It waits only for the first.
    pub async fn dequeue_batch(
        self,
        max: u32,
        wait: Duration,
    ) -> Result<Vec<Delivery>, QueueError> {
        if max == 0 {
            return Ok(Vec::new());
        }
        let deadline = (!wait.is_zero()).then(|| Instant::now() + wait.min(LONGEST_WAIT));
        loop {
            let correlation_id = self.correlation_id.to_owned();
            let dequeue = Kind::Dequeue(call::Dequeue { max, wait_ms: 0, correlation_id });
            let Some(Said::Messages(taken)) = self.via.change(self.name, dequeue).await? else {
                return Err(self.via.bad_answer());
            };
            let left = deadline.and_then(|at| at.checked_duration_since(Instant::now()));
            match left.filter(|_| taken.messages.is_empty()) {
                Some(left) if Box::pin(self.watch(left)).await? => {}
                _ => return Ok(Page::from_wire(taken).messages),
            }
        }
    }

    /// Waits up to `wait` until a message is ready, and tells whether one was. It takes nothing,
    /// so another consumer may get there first. Use it to wait before beginning a transaction.
    pub async fn watch(self, wait: Duration) -> Result<bool, QueueError> {
        let deadline = Instant::now() + wait.min(LONGEST_WAIT);
        loop {
            let until = self.via.deadline()?.map_or(deadline, |own| own.min(deadline));
            let left = until.saturating_duration_since(Instant::now()).min(WATCH);
            let wait_ms = left.as_micros().div_ceil(1000) as u64;
            let watch = call::Watch { wait_ms, correlation_id: self.correlation_id.to_owned() };
            match self.via.look(self.name, Kind::Watch(watch)).await? {
                Some(Said::Ready(false)) if Instant::now() < deadline => {}
                Some(Said::Ready(ready)) => return Ok(ready),
                _ => return Err(self.via.bad_answer()),
            }
        }
    }

    /// Reads up to `max` messages without taking them: the ready ones in the order of delivery, and
    /// then the others. `after` is the [`Page::next`] of the page before.
    pub async fn peek(self, max: u32, after: Option<u64>) -> Result<Page, QueueError> {
        let peek = call::Peek { max, correlation_id: self.correlation_id.to_owned(), after };
        match self.via.look(self.name, Kind::Peek(peek)).await? {
            Some(Said::Messages(page)) => Ok(Page::from_wire(page)),
            _ => Err(self.via.bad_answer()),
        }
    }
}

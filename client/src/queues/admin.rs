//! Making, changing and looking at queues and topics.

use std::collections::BTreeMap;
use std::time::Duration;

use betroth_api::v1;
use betroth_api::v1::queue_answer::Kind as Said;
use betroth_api::v1::queue_call::{self as call, Empty, Kind};

use super::QueueError;
use super::calls::Via;
use super::message::{millis, non_empty};
use crate::{Client, Error};

/// A queue's settings. What is `None` has its default in a new queue, and stays as it is in an
/// update. In a [`QueueStatus`], `None` means that the queue has no such thing.
///
/// ```
/// # use betroth_client::queues::Settings;
/// let mut settings = Settings::default();
/// settings.max_attempts = Some(5);
/// settings.dead_letter = Some("orders.dead".into());
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// Enqueues are refused beyond this. The default is 256 MiB.
    pub quota_bytes: Option<u64>,
    /// A message whose dequeue has aborted this often moves to `dead_letter`. 0 removes both.
    pub max_attempts: Option<u32>,
    /// A queue that exists. It goes together with `max_attempts`.
    pub dead_letter: Option<String>,
    /// The wait after a message's first abort, which doubles with each further one.
    pub backoff: Option<Duration>,
    /// Where the doubling stops. The default is a minute.
    pub max_backoff: Option<Duration>,
    /// `PEER/QUEUE`, to which every message moves on. An empty string removes it.
    pub forward_to: Option<String>,
}

impl Settings {
    fn into_wire(self) -> v1::QueueSettings {
        v1::QueueSettings {
            quota_bytes: self.quota_bytes,
            max_attempts: self.max_attempts,
            dead_letter: self.dead_letter,
            backoff_ms: self.backoff.map(millis),
            max_backoff_ms: self.max_backoff.map(millis),
            forward_to: self.forward_to,
        }
    }
}

/// How a queue stands.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct QueueStatus {
    /// Its name.
    pub name: String,
    /// Its settings.
    pub settings: Settings,
    /// The node that serves it.
    pub host: Option<String>,
    /// `None` if its host could not be asked.
    pub counts: Option<Counts>,
    /// Why there are no counts, or why it cannot forward.
    pub problem: Option<String>,
}

/// A queue's messages, by [state](super::MessageState).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// A dequeue can take them.
    pub ready: u64,
    /// In a delay or a backoff.
    pub delayed: u64,
    /// Dequeued, and not yet committed.
    pub held: u64,
    /// On their way to the dead-letter queue.
    pub exhausted: u64,
    /// Their bodies could not be read.
    pub unreadable: u64,
    /// Enqueued, and not yet committed.
    pub arriving: u64,
    /// What counts against the quota.
    pub bytes: u64,
    /// How long the message that has been ready for longest has waited.
    pub oldest_ready: Duration,
    /// Consumers that wait for a message.
    pub waiting: u64,
}

fn status(wire: v1::QueueStatus) -> QueueStatus {
    let settings = wire.settings.unwrap_or_default();
    QueueStatus {
        name: wire.name,
        settings: Settings {
            quota_bytes: settings.quota_bytes,
            max_attempts: settings.max_attempts.filter(|max| *max > 0),
            dead_letter: settings.dead_letter.and_then(non_empty),
            backoff: settings.backoff_ms.map(Duration::from_millis),
            max_backoff: settings.max_backoff_ms.map(Duration::from_millis),
            forward_to: settings.forward_to.and_then(non_empty),
        },
        host: non_empty(wire.host),
        counts: wire.counts.map(|counts| Counts {
            ready: counts.ready,
            delayed: counts.delayed,
            held: counts.held,
            exhausted: counts.exhausted,
            unreadable: counts.unreadable,
            arriving: counts.arriving,
            bytes: counts.bytes,
            oldest_ready: Duration::from_millis(counts.oldest_ready_ms),
            waiting: counts.waiting,
        }),
        problem: non_empty(wire.problem),
    }
}

impl Client {
    /// Makes a queue. It succeeds also if the queue exists with these very settings.
    pub async fn create_queue(
        &self,
        name: &str,
        settings: Settings,
    ) -> Result<QueueStatus, QueueError> {
        self.ask_status(name, Kind::Create(settings.into_wire())).await
    }

    /// Changes the settings that are given.
    pub async fn update_queue(
        &self,
        name: &str,
        settings: Settings,
    ) -> Result<QueueStatus, QueueError> {
        self.ask_status(name, Kind::Update(settings.into_wire())).await
    }

    /// How a queue stands.
    pub async fn queue_status(&self, name: &str) -> Result<QueueStatus, QueueError> {
        self.ask_status(name, Kind::Show(Empty {})).await
    }

    /// Every queue, by name.
    pub async fn list_queues(&self) -> Result<Vec<QueueStatus>, QueueError> {
        match Via::Alone(self).look("", Kind::List(Empty {})).await? {
            Some(Said::Queues(listed)) => Ok(listed.queues.into_iter().map(status).collect()),
            _ => Err(Error::bad_reply().into()),
        }
    }

    /// Drops every message that no transaction holds, and gives their number.
    pub async fn purge_queue(&self, name: &str) -> Result<u64, QueueError> {
        self.ask_count(name, Kind::Purge(Empty {})).await
    }

    /// Deletes a queue that is empty, or with `force` one that has messages.
    pub async fn delete_queue(&self, name: &str, force: bool) -> Result<(), QueueError> {
        Via::Alone(self).change(name, Kind::Delete(call::Delete { force })).await.map(drop)
    }

    /// Moves ready messages out of a dead-letter queue, and gives their number. They go to the
    /// queue `to`, or else each to the one that it came from. With no `max`, all go.
    pub async fn redrive(
        &self,
        name: &str,
        to: Option<&str>,
        max: Option<u64>,
    ) -> Result<u64, QueueError> {
        if max == Some(0) {
            return Ok(0);
        }
        let (to, max) = (to.unwrap_or_default().to_owned(), max.unwrap_or(0));
        self.ask_count(name, Kind::Redrive(call::Redrive { to, max })).await
    }

    /// Makes a topic, or replaces its queues.
    pub async fn set_topic(
        &self,
        name: &str,
        queues: impl IntoIterator<Item: Into<String>>,
    ) -> Result<(), QueueError> {
        let queues = queues.into_iter().map(Into::into).collect();
        Via::Alone(self).look(name, Kind::SetTopic(call::SetTopic { queues })).await.map(drop)
    }

    /// Deletes a topic, and leaves its queues.
    pub async fn delete_topic(&self, name: &str) -> Result<(), QueueError> {
        Via::Alone(self).change(name, Kind::DeleteTopic(Empty {})).await.map(drop)
    }

    /// Every topic, with its queues.
    pub async fn list_topics(&self) -> Result<BTreeMap<String, Vec<String>>, QueueError> {
        match Via::Alone(self).look("", Kind::ListTopics(Empty {})).await? {
            Some(Said::Topics(listed)) => {
                Ok(listed.topics.into_iter().map(|topic| (topic.name, topic.queues)).collect())
            }
            _ => Err(Error::bad_reply().into()),
        }
    }

    async fn ask_status(&self, name: &str, kind: Kind) -> Result<QueueStatus, QueueError> {
        match Via::Alone(self).look(name, kind).await? {
            Some(Said::Queue(queue)) => Ok(status(*queue)),
            _ => Err(Error::bad_reply().into()),
        }
    }

    async fn ask_count(&self, name: &str, kind: Kind) -> Result<u64, QueueError> {
        match Via::Alone(self).change(name, kind).await? {
            Some(Said::Count(count)) => Ok(count),
            _ => Err(Via::Alone(self).bad_answer()),
        }
    }
}

//! The bodies of the HTTP calls about queues. Their comments go into the OpenAPI document.

use std::collections::{BTreeMap, HashMap};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use betroth_api::v1::{self, queue_delivery};
use betroth_queue::Refusal;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::wire::non_empty;

/// A message. It has `body` or `body_base64`.
#[derive(Default, Deserialize, PartialEq, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct QueueMessage {
    /// Text, of up to 1 MiB.
    body: Option<String>,
    /// Any bytes, up to 1 MiB.
    body_base64: Option<String>,
    headers: Option<HashMap<String, String>>,
    /// 0 to 255. The highest goes first.
    priority: Option<u32>,
    /// How long after the enqueue it becomes ready.
    delay_ms: Option<u64>,
    reply_to: Option<String>,
    correlation_id: Option<String>,
}

impl QueueMessage {
    fn into_wire(self) -> Result<v1::QueueMessage, Refusal> {
        let body = match (self.body, self.body_base64) {
            (Some(text), None) => text.into_bytes(),
            (None, Some(text)) => BASE64_STANDARD
                .decode(text)
                .map_err(|why| Refusal::Invalid(format!("`body_base64` is not Base64: {why}")))?,
            _ => return Err(Refusal::Invalid("give either `body` or `body_base64`".to_owned())),
        };
        Ok(v1::QueueMessage {
            body,
            headers: self.headers.unwrap_or_default(),
            priority: self.priority.unwrap_or(0),
            delay_ms: self.delay_ms.unwrap_or(0),
            reply_to: self.reply_to.unwrap_or_default(),
            correlation_id: self.correlation_id.unwrap_or_default(),
        })
    }
}

/// One message's fields, or `messages`.
// They are spelt out again because serde cannot both flatten and refuse unknown fields.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct QueueEnqueue {
    /// The transaction to be part of, or its context.
    pub tid: Option<String>,
    /// Up to 1,000, which are enqueued all or none.
    pub messages: Option<Vec<QueueMessage>>,
    body: Option<String>,
    body_base64: Option<String>,
    headers: Option<HashMap<String, String>>,
    priority: Option<u32>,
    delay_ms: Option<u64>,
    reply_to: Option<String>,
    correlation_id: Option<String>,
}

impl QueueEnqueue {
    pub fn into_wire(self) -> Result<v1::queue_call::Enqueue, Refusal> {
        let Self { body, body_base64, headers, priority, delay_ms, reply_to, .. } = self;
        let correlation_id = self.correlation_id;
        let one = QueueMessage {
            body,
            body_base64,
            headers,
            priority,
            delay_ms,
            reply_to,
            correlation_id,
        };
        let messages = match self.messages {
            None => vec![one],
            Some(messages) if one == QueueMessage::default() => messages,
            Some(_) => {
                let why = "give one message's fields or `messages`, not both";
                return Err(Refusal::Invalid(why.to_owned()));
            }
        };
        let messages = messages.into_iter().map(QueueMessage::into_wire);
        Ok(v1::queue_call::Enqueue { messages: messages.collect::<Result<_, _>>()? })
    }
}

#[derive(Serialize, ToSchema)]
pub(super) struct QueueEnqueued {
    /// For one message.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<String>,
    /// For `messages`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ids: Option<Vec<String>>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct QueueDequeue {
    /// The transaction to be part of, or its context.
    pub tid: Option<String>,
    /// How long to wait for the first message.
    pub wait_ms: Option<u64>,
    /// 1 to 1,000, and 1 by default.
    pub max: Option<u32>,
    /// Only messages that have it.
    pub correlation_id: Option<String>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct QueuePeek {
    /// 1 to 1,000, and 10 by default.
    pub max: Option<u32>,
    /// Only messages that have it.
    pub correlation_id: Option<String>,
    /// The `next` of the page before.
    pub after: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct QueueMessages {
    messages: Vec<QueueDelivery>,
    /// For a peek that has another page.
    #[serde(skip_serializing_if = "Option::is_none")]
    next: Option<String>,
}

impl From<v1::queue_answer::Messages> for QueueMessages {
    fn from(wire: v1::queue_answer::Messages) -> QueueMessages {
        let messages = wire.messages.into_iter().map(Into::into).collect();
        QueueMessages { messages, next: wire.next.map(|next| next.to_string()) }
    }
}

/// A message as a dequeue or a peek gives it.
#[derive(Serialize, ToSchema)]
pub(super) struct QueueDelivery {
    /// A string, since it may be too large for a JSON number to hold exactly.
    id: String,
    /// If the body is UTF-8.
    #[serde(skip_serializing_if = "Option::is_none")]
    body: Option<String>,
    /// If it is not.
    #[serde(skip_serializing_if = "Option::is_none")]
    body_base64: Option<String>,
    headers: BTreeMap<String, String>,
    priority: u32,
    reply_to: Option<String>,
    correlation_id: Option<String>,
    /// Since 1970.
    enqueued_ms: u64,
    /// How many dequeues of it have been aborted.
    attempts: u32,
    /// For a dead letter, the queue in which it used up its attempts.
    dead_from: Option<String>,
    /// In a peek: `ready`, `delayed`, `held`, `exhausted` or `unreadable`.
    state: &'static str,
}

impl From<v1::QueueDelivery> for QueueDelivery {
    fn from(wire: v1::QueueDelivery) -> QueueDelivery {
        let state = match wire.state() {
            queue_delivery::State::Ready | queue_delivery::State::Unspecified => "ready",
            queue_delivery::State::Delayed => "delayed",
            queue_delivery::State::Held => "held",
            queue_delivery::State::Exhausted => "exhausted",
            queue_delivery::State::Unreadable => "unreadable",
        };
        let message = wire.message.unwrap_or_default();
        let (body, body_base64) = match String::from_utf8(message.body) {
            Ok(text) => (Some(text), None),
            Err(binary) => (None, Some(BASE64_STANDARD.encode(binary.as_bytes()))),
        };
        QueueDelivery {
            id: wire.id.to_string(),
            body,
            body_base64,
            headers: message.headers.into_iter().collect(),
            priority: message.priority,
            reply_to: non_empty(message.reply_to),
            correlation_id: non_empty(message.correlation_id),
            enqueued_ms: wire.enqueued_ms,
            attempts: wire.attempts,
            dead_from: non_empty(wire.dead_from),
            state,
        }
    }
}

/// What is absent has its default in a new queue, and stays as it is in an update.
#[derive(Deserialize, Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct QueueSettings {
    /// Only in the call that makes the queue.
    #[serde(skip_serializing)]
    pub name: Option<String>,
    /// Enqueues are refused beyond this.
    quota_bytes: Option<u64>,
    /// A message whose dequeue has aborted this often moves to `dead_letter`. 0 removes both.
    max_attempts: Option<u32>,
    dead_letter: Option<String>,
    /// The wait after a message's first abort, which doubles with each further one.
    backoff_ms: Option<u64>,
    max_backoff_ms: Option<u64>,
    /// `PEER/QUEUE`, to which every message moves on. An empty string removes it.
    forward_to: Option<String>,
}

impl From<QueueSettings> for v1::QueueSettings {
    fn from(settings: QueueSettings) -> v1::QueueSettings {
        v1::QueueSettings {
            quota_bytes: settings.quota_bytes,
            max_attempts: settings.max_attempts,
            dead_letter: settings.dead_letter,
            backoff_ms: settings.backoff_ms,
            max_backoff_ms: settings.max_backoff_ms,
            forward_to: settings.forward_to,
        }
    }
}

#[derive(Serialize, ToSchema)]
pub(super) struct QueueStatus {
    name: String,
    /// The node that serves it.
    host: Option<String>,
    /// Why `counts` is null, or why the queue cannot forward.
    problem: Option<String>,
    settings: QueueSettings,
    counts: Option<QueueCounts>,
}

/// Each message is in one of the first six.
#[derive(Serialize, ToSchema)]
pub(super) struct QueueCounts {
    ready: u64,
    delayed: u64,
    held: u64,
    exhausted: u64,
    unreadable: u64,
    /// Enqueued, and not yet committed.
    arriving: u64,
    /// What counts against the quota.
    bytes: u64,
    oldest_ready_ms: u64,
    /// Consumers that wait for a message.
    waiting: u64,
}

impl From<v1::QueueStatus> for QueueStatus {
    fn from(wire: v1::QueueStatus) -> QueueStatus {
        let settings = wire.settings.unwrap_or_default();
        QueueStatus {
            name: wire.name,
            host: non_empty(wire.host),
            problem: non_empty(wire.problem),
            settings: QueueSettings {
                name: None,
                quota_bytes: settings.quota_bytes,
                max_attempts: settings.max_attempts.filter(|max| *max > 0),
                dead_letter: settings.dead_letter.and_then(non_empty),
                backoff_ms: settings.backoff_ms,
                max_backoff_ms: settings.max_backoff_ms,
                forward_to: settings.forward_to.and_then(non_empty),
            },
            counts: wire.counts.map(|counts| QueueCounts {
                ready: counts.ready,
                delayed: counts.delayed,
                held: counts.held,
                exhausted: counts.exhausted,
                unreadable: counts.unreadable,
                arriving: counts.arriving,
                bytes: counts.bytes,
                oldest_ready_ms: counts.oldest_ready_ms,
                waiting: counts.waiting,
            }),
        }
    }
}

#[derive(Serialize, ToSchema)]
pub(super) struct QueueList {
    pub queues: Vec<QueueStatus>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct QueueDelete {
    /// Even if it has messages.
    pub force: Option<bool>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct QueueRedrive {
    /// By default, each message goes back to the queue that it came from.
    pub to: Option<String>,
    /// By default, all.
    pub max: Option<u64>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct QueuePurged {
    pub purged: u64,
}

#[derive(Serialize, ToSchema)]
pub(super) struct QueueRedriven {
    pub moved: u64,
}

#[derive(Serialize, ToSchema)]
pub(super) struct QueueDeleted {
    /// The queue or the topic.
    pub deleted: String,
}

#[derive(Deserialize, Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Topic {
    pub name: String,
    pub queues: Vec<String>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct TopicList {
    pub topics: Vec<Topic>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct TopicPublished {
    /// Each of these now has the messages.
    pub queues: Vec<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Nothing {}

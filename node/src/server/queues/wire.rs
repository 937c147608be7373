//! Between the queues' types and gRPC's.

use std::time::Duration;

use betroth_api::v1::queue_answer::{self as answer, Code, Kind as Said};
use betroth_api::v1::{self, queue_call as call, queue_delivery, queue_status};
use betroth_cluster::catalog::{Forward, QueueSettings};
use betroth_commit as commit;
use betroth_queue::{
    Cursor, Delivery, MAX_BATCH, MAX_BATCH_BYTES, Message, Refusal, Reply, Request, Selector,
    State, Stats,
};

const MAX_WAIT: Duration = Duration::from_secs(24 * 60 * 60);

pub(super) fn non_empty(text: String) -> Option<String> {
    Some(text).filter(|text| !text.is_empty())
}

/// Checked here, so that a batch that no queue would take is sent to none.
pub(crate) fn enqueue(messages: Vec<v1::QueueMessage>) -> Result<Request, Refusal> {
    if !(1..=MAX_BATCH).contains(&messages.len()) {
        return Err(Refusal::Invalid(format!("an enqueue has 1 to {MAX_BATCH} messages")));
    }
    let messages: Vec<Message> = messages.into_iter().map(message).collect::<Result<_, _>>()?;
    if messages.iter().map(Message::bytes).sum::<usize>() > MAX_BATCH_BYTES {
        let most = MAX_BATCH_BYTES >> 20;
        return Err(Refusal::Invalid(format!("an enqueue may have {most} MiB in all; split it")));
    }
    Ok(Request::enqueue(messages))
}

fn message(wire: v1::QueueMessage) -> Result<Message, Refusal> {
    let too_high = |_| Refusal::Invalid("a priority is from 0 to 255".to_owned());
    let message = Message {
        body: wire.body.into(),
        headers: wire.headers.into_iter().collect(),
        priority: wire.priority.try_into().map_err(too_high)?,
        delay_ms: wire.delay_ms,
        reply_to: non_empty(wire.reply_to),
        correlation_id: non_empty(wire.correlation_id),
        dead_from: None,
    };
    message.check().map(|()| message)
}

pub(crate) fn message_to_wire(message: Message) -> v1::QueueMessage {
    v1::QueueMessage {
        body: message.body.into(),
        headers: message.headers.into_iter().collect(),
        priority: message.priority.into(),
        delay_ms: message.delay_ms,
        reply_to: message.reply_to.unwrap_or_default(),
        correlation_id: message.correlation_id.unwrap_or_default(),
    }
}

fn batch(max: u32) -> Result<u32, Refusal> {
    if max as usize > MAX_BATCH {
        return Err(Refusal::Invalid(format!("one call gives {MAX_BATCH} messages at most")));
    }
    Ok(max.max(1))
}

pub(super) fn selector(correlation_id: String) -> Result<Selector, Refusal> {
    let probe = Message { correlation_id: non_empty(correlation_id), ..Message::default() };
    probe.check()?;
    Ok(probe.correlation_id.map_or(Selector::Any, Selector::Correlation))
}

pub(super) fn wait(wait_ms: u64) -> Duration {
    Duration::from_millis(wait_ms).min(MAX_WAIT)
}

pub(super) fn dequeue(wire: call::Dequeue) -> Result<Request, Refusal> {
    Ok(Request::dequeue(batch(wire.max)?, selector(wire.correlation_id)?))
}

pub(super) fn peek(wire: call::Peek) -> Result<Request, Refusal> {
    let (max, after) = (batch(wire.max)?, wire.after.map(Cursor));
    Ok(Request::Peek { max, selector: selector(wire.correlation_id)?, after })
}

/// What an enqueue, a dequeue or a peek says.
pub(super) fn said(reply: Reply) -> Result<Said, Refusal> {
    let (messages, next) = match reply {
        Reply::Enqueued(ids) => {
            let ids = ids.into_iter().map(|id| id.0).collect();
            return Ok(Said::Enqueued(answer::Enqueued { ids }));
        }
        Reply::Dequeued(messages) => (messages, None),
        Reply::Peeked { messages, next } => (messages, next.map(|cursor| cursor.0)),
        _ => return Err(Refusal::Unknown),
    };
    let messages = messages.into_iter().map(delivery).collect();
    Ok(Said::Messages(answer::Messages { messages, next }))
}

fn delivery(mut taken: Delivery) -> v1::QueueDelivery {
    let state = match taken.state {
        State::Ready => queue_delivery::State::Ready,
        State::Delayed => queue_delivery::State::Delayed,
        State::Held => queue_delivery::State::Held,
        State::Exhausted => queue_delivery::State::Exhausted,
        State::Unreadable => queue_delivery::State::Unreadable,
    };
    v1::QueueDelivery {
        id: taken.id.0,
        enqueued_ms: taken.enqueued_ms,
        attempts: taken.attempts,
        dead_from: taken.message.dead_from.take().unwrap_or_default(),
        state: state.into(),
        message: Some(message_to_wire(taken.message)),
    }
}

/// Reads `PEER/QUEUE`, or nothing.
pub(super) fn forward(text: &str) -> Result<Option<Forward>, Refusal> {
    match text.split_once('/') {
        Some((peer, queue)) => Ok(Some(Forward { peer: peer.into(), queue: queue.into() })),
        None if text.is_empty() => Ok(None),
        None => Err(Refusal::Invalid("write the queue to forward to as PEER/QUEUE".to_owned())),
    }
}

/// Gives what changes the settings that are present.
pub(super) fn change(wire: v1::QueueSettings) -> Result<impl FnOnce(&mut QueueSettings), Refusal> {
    let forward_to = wire.forward_to.as_deref().map(forward).transpose()?;
    Ok(move |settings: &mut QueueSettings| {
        settings.quota_bytes = wire.quota_bytes.unwrap_or(settings.quota_bytes);
        settings.backoff_ms = wire.backoff_ms.unwrap_or(settings.backoff_ms);
        settings.max_backoff_ms = wire.max_backoff_ms.unwrap_or(settings.max_backoff_ms);
        match wire.max_attempts {
            Some(0) => (settings.max_attempts, settings.dead_letter) = (None, None),
            given => settings.max_attempts = given.or(settings.max_attempts),
        }
        if let Some(dead_letter) = wire.dead_letter {
            settings.dead_letter = non_empty(dead_letter);
        }
        if let Some(forward_to) = forward_to {
            settings.forward_to = forward_to;
        }
    })
}

pub(super) fn settings(settings: &QueueSettings) -> v1::QueueSettings {
    let forward_to = settings.forward_to.as_ref().map(|to| format!("{}/{}", to.peer, to.queue));
    v1::QueueSettings {
        quota_bytes: Some(settings.quota_bytes),
        max_attempts: Some(settings.max_attempts.unwrap_or(0)),
        dead_letter: Some(settings.dead_letter.clone().unwrap_or_default()),
        backoff_ms: Some(settings.backoff_ms),
        max_backoff_ms: Some(settings.max_backoff_ms),
        forward_to: Some(forward_to.unwrap_or_default()),
    }
}

pub(super) fn counts(stats: Stats) -> queue_status::Counts {
    queue_status::Counts {
        ready: stats.ready,
        delayed: stats.delayed,
        held: stats.held,
        exhausted: stats.exhausted,
        unreadable: stats.unreadable,
        arriving: stats.arriving,
        bytes: stats.bytes,
        oldest_ready_ms: stats.oldest_ready_ms,
        waiting: stats.waiting,
    }
}

/// Whether the caller would be told to try again.
pub(super) fn is_passing(refusal: &Refusal) -> bool {
    matches!(
        failure(refusal.clone()),
        Err(commit::Refusal::NotHere | commit::Refusal::Unavailable(_))
    )
}

/// A failure that only queues have, or else a refusal of the kind that any call may get.
pub(super) fn failure(refusal: Refusal) -> Result<answer::Failure, commit::Refusal> {
    let code = match refusal {
        Refusal::NoSuchQueue(_) | Refusal::NoSuchTopic(_) => Code::NotFound,
        Refusal::QueueFull(_) => Code::QueueFull,
        Refusal::VolumeFull => Code::VolumeFull,
        Refusal::Unknown => Code::OutcomeUnknown,
        Refusal::Transaction(refusal) => return Err(refusal),
        Refusal::Invalid(why) => return Err(commit::Refusal::Invalid(why)),
        Refusal::NotHere | Refusal::Unavailable(_) => {
            return Err(commit::Refusal::Unavailable(refusal.to_string()));
        }
        _ => return Err(commit::Refusal::Refused(refusal.to_string())),
    };
    Ok(answer::Failure { code: code.into(), message: refusal.to_string() })
}

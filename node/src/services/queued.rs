//! Queued requests and their replies, as the messages of two queues.
//!
//! Invariants:
//! - A request's id is the correlation id of the request and of its reply, and each is put as
//!   unique. The transaction that runs a request puts its reply, so no two runs can both commit.
//! - A reply is arriving before its request leaves. So whoever looks among the requests first, and
//!   then among the replies, cannot miss both.
//! - A reply is delayed for as long as it is to be kept. One that is ready has expired.

use std::sync::Arc;
use std::time::Duration;

use betroth_cluster::catalog::{Catalog, QueueSettings};
use betroth_commit::{Refusal, Tid};
use betroth_queue::{self as queue, Delivery, MAX_DELAY_MS, Message, Reply, Request, Selector};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use super::registry;
use super::workers::Response;
use crate::access::Caller;
use crate::node::Node;

const MAX_ID_BYTES: usize = 128;
const DAY_MS: u64 = 24 * 60 * 60 * 1000;
const DEFAULT_ATTEMPTS: u64 = 5;
const MAX_ATTEMPTS: u64 = 100;
const BACKOFF_MS: u64 = 100;
const MAX_BACKOFF_MS: u64 = 10_000;
/// How long a submission waits for another of the same id to commit or abort.
const RIVAL_PATIENCE: Duration = Duration::from_secs(5);
const MAX_WAIT: Duration = Duration::from_secs(60);
const SHORTEST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

/// The names of headers.
const CALLER: &str = "caller";
const ATTEMPTS: &str = "max-attempts";
const TIMEOUT: &str = "timeout-ms";
const KEEP: &str = "keep-ms";
const FAILURE: &str = "failure";

/// What the names of services' queues start with. No other queue's may.
pub(crate) const SERVICE_QUEUES: &str = "service.";

pub(super) fn requests_of(service: &str) -> String {
    format!("{SERVICE_QUEUES}{service}.in")
}

pub(super) fn replies_of(service: &str) -> String {
    format!("{SERVICE_QUEUES}{service}.out")
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Submission {
    pub service: String,
    pub request_id: String,
    pub body: Bytes,
    pub max_attempts: Option<u32>,
    pub timeout_ms: Option<u64>,
    pub keep_ms: Option<u64>,
}

impl Submission {
    fn into_message(self, caller: &Caller) -> Result<Message, Refusal> {
        check_id(&self.request_id)?;
        let mut message = Message::new(self.body);
        message.correlation_id = Some(self.request_id);
        message.headers.insert(CALLER.to_owned(), caller.name().to_owned());
        for (header, value, allowed) in [
            (ATTEMPTS, self.max_attempts.map(u64::from), 1..=MAX_ATTEMPTS),
            (TIMEOUT, self.timeout_ms, 1..=DAY_MS),
            (KEEP, self.keep_ms, 1000..=MAX_DELAY_MS),
        ] {
            if value.is_some_and(|value| !allowed.contains(&value)) {
                let (field, least, most) =
                    (header.replace('-', "_"), allowed.start(), allowed.end());
                return Err(Refusal::Invalid(format!("{field} is from {least} to {most}")));
            }
            message.headers.extend(value.map(|value| (header.to_owned(), value.to_string())));
        }
        Ok(message)
    }
}

fn check_id(id: &str) -> Result<(), Refusal> {
    if (1..=MAX_ID_BYTES).contains(&id.len()) && id.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Ok(());
    }
    let why =
        format!("a request id has 1 to {MAX_ID_BYTES} printable ASCII characters, and no space");
    Err(Refusal::Invalid(why))
}

/// What a request's message says of how to run it. An operator may have put any message there.
pub(super) struct Terms {
    pub request_id: String,
    pub caller: String,
    pub max_attempts: u64,
    pub timeout_ms: Option<u64>,
    keep_ms: u64,
}

impl Terms {
    pub fn of(Delivery { id, message, .. }: &Delivery) -> Terms {
        let number = |header| message.headers.get(header)?.parse::<u64>().ok();
        Terms {
            request_id: message.correlation_id.clone().unwrap_or_else(|| format!("message {id}")),
            caller: message.headers.get(CALLER).cloned().unwrap_or_default(),
            max_attempts: number(ATTEMPTS).map_or(DEFAULT_ATTEMPTS, |n| n.clamp(1, MAX_ATTEMPTS)),
            timeout_ms: number(TIMEOUT).map(|ms| ms.clamp(1, DAY_MS)),
            keep_ms: number(KEEP).map_or(DAY_MS, |ms| ms.min(MAX_DELAY_MS)),
        }
    }

    /// The request that puts the reply.
    pub fn reply(&self, response: Response) -> Request {
        let correlation_id = Some(self.request_id.clone());
        let mut message = Message { correlation_id, delay_ms: self.keep_ms, ..Message::default() };
        match response {
            Ok(body) => message.body = body,
            Err(why) => drop(message.headers.insert(FAILURE.to_owned(), format!("{why:.8192}"))),
        }
        put_unique(message)
    }
}

fn put_unique(message: Message) -> Request {
    Request::Enqueue { messages: vec![message], unique: true, step: None }
}

/// A queue's refusal, as the answer to a request that is safe to repeat.
pub(super) fn refusal(refusal: queue::Refusal) -> Refusal {
    match refusal {
        queue::Refusal::Transaction(refusal) => refusal,
        queue::Refusal::Invalid(why) => Refusal::Invalid(why),
        queue::Refusal::Refused(why) => Refusal::Refused(why),
        queue::Refusal::QueueFull(_) | queue::Refusal::VolumeFull => {
            Refusal::Limit(refusal.to_string())
        }
        _ => Refusal::Unavailable(refusal.to_string()),
    }
}

/// Whether `queue` has a message with that request id, and if so whether its put has committed.
pub(super) async fn find(node: &Node, queue: &str, id: &str) -> Result<Option<bool>, Refusal> {
    match node.ask_queue(queue, Request::Find(id.to_owned())).await {
        Ok(Reply::Found(found)) => Ok(found),
        Err(queue::Refusal::NoSuchQueue(_)) => Ok(None),
        Ok(_) => Err(Refusal::NotHere),
        Err(other) => Err(refusal(other)),
    }
}

/// Queues a request, alone or in a transaction that the caller is known to own. Tells whether its
/// id was taken already.
pub(super) async fn submit(
    node: &Arc<Node>,
    caller: &Caller,
    tid: Option<Tid>,
    submission: Submission,
) -> Result<bool, Refusal> {
    let _room = node.services.admit(&submission.body)?;
    registry::vet(node, caller, &submission.service, &submission.body).await?;
    let (requests, replies) = (requests_of(&submission.service), replies_of(&submission.service));
    let id = submission.request_id.clone();
    let put = put_unique(submission.into_message(caller)?);
    let retried = QueueSettings {
        backoff_ms: BACKOFF_MS,
        max_backoff_ms: MAX_BACKOFF_MS,
        ..QueueSettings::default()
    };
    create_queue(node, &replies, QueueSettings::default()).await?;
    create_queue(node, &requests, retried).await?;

    let began = Instant::now();
    loop {
        let found = match find(node, &requests, &id).await? {
            None => find(node, &replies, &id).await?,
            found => found,
        };
        let answer = match (found, tid) {
            (Some(settled), _) => Err(queue::Refusal::Duplicate { settled }),
            (None, None) => node.ask_queue(&requests, put.clone()).await,
            (None, Some(tid)) => {
                node.ask_queue_in(&Caller::node(), tid, &requests, put.clone()).await
            }
        };
        match answer {
            Ok(_) => return Ok(false),
            Err(queue::Refusal::Duplicate { settled: true }) => return Ok(true),
            Err(queue::Refusal::Duplicate { .. }) if began.elapsed() < RIVAL_PATIENCE => {}
            Err(queue::Refusal::Duplicate { .. }) => {
                let why = format!("a transaction that has not ended has request {id}; try again");
                return Err(Refusal::Unavailable(why));
            }
            Err(other) => return Err(refusal(other)),
        }
        sleep(pause(began)).await;
    }
}

fn pause(began: Instant) -> Duration {
    (began.elapsed() / 4).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)
}

/// Leaves alone one that exists, whose settings an operator may have changed.
async fn create_queue(node: &Node, name: &str, settings: QueueSettings) -> Result<(), Refusal> {
    if node.cluster.state().catalog.queues.contains_key(name)
        || node.fresh_catalog().await.map_err(refusal)?.queues.contains_key(name)
    {
        return Ok(());
    }
    node.create_queue(name, settings).await.map_err(refusal)
}

pub(super) async fn delete_queues(node: &Node, service: &str) -> Result<(), Refusal> {
    for (name, force) in [(requests_of(service), false), (replies_of(service), true)] {
        match node.delete_queue(&name, force).await {
            Ok(()) | Err(queue::Refusal::NoSuchQueue(_)) => {}
            Err(queue::Refusal::Refused(why)) => {
                return Err(Refusal::Refused(format!(
                    "service {service} has queued requests; serve them, or drop them with \
                     `betroth queue purge {}` ({why})",
                    requests_of(service)
                )));
            }
            Err(other) => return Err(refusal(other)),
        }
    }
    Ok(())
}

/// How many requests have no reply yet.
pub(super) async fn backlog(node: &Node, catalog: &Catalog, service: &str) -> Option<u64> {
    let requests = requests_of(service);
    if !catalog.queues.contains_key(&requests) {
        return Some(0);
    }
    let Ok(Reply::Stats(stats)) = node.ask_queue(&requests, Request::Stats).await else {
        return None;
    };
    Some(stats.ready + stats.delayed + stats.held + stats.exhausted + stats.unreadable)
}

pub(super) enum Progress {
    Unknown,
    Pending,
    Answered(Response),
}

/// Waits up to `wait` for a request that is pending.
pub(super) async fn fetch(
    node: &Node,
    caller: &Caller,
    service: &str,
    id: &str,
    wait: Duration,
) -> Result<Progress, Refusal> {
    let _room = node.services.admit(&[])?;
    registry::find(node, caller, service).await?;
    check_id(id)?;
    let (requests, replies, began) = (requests_of(service), replies_of(service), Instant::now());
    loop {
        let request = find(node, &requests, id).await?;
        match (request, find(node, &replies, id).await?) {
            (None, None) => return Ok(Progress::Unknown),
            (_, Some(true)) => return read_reply(node, &replies, id).await,
            _ => {}
        }
        let left = wait.min(MAX_WAIT).saturating_sub(began.elapsed());
        if left.is_zero() {
            return Ok(Progress::Pending);
        }
        sleep(pause(began).min(left)).await;
    }
}

async fn read_reply(node: &Node, replies: &str, id: &str) -> Result<Progress, Refusal> {
    let selector = Selector::Correlation(id.to_owned());
    let peeked = node.ask_queue(replies, Request::Peek { max: 1, selector, after: None }).await;
    let Reply::Peeked { mut messages, .. } = peeked.map_err(refusal)? else {
        return Err(Refusal::NotHere);
    };
    match messages.pop() {
        None => Ok(Progress::Unknown),
        Some(Delivery { state: queue::State::Unreadable, .. }) => Err(Refusal::Unavailable(
            format!("request {id} has been answered, but the volume cannot give its reply now"),
        )),
        Some(Delivery { mut message, .. }) => {
            Ok(Progress::Answered(message.headers.remove(FAILURE).map_or(Ok(message.body), Err)))
        }
    }
}

//! Runs queued requests, each in a transaction that takes it, calls its service and puts the reply.
//!
//! The host of a queue does this, so that one node sees all of a request's attempts. Nothing goes
//! wrong while two nodes both think so: the queue gives a message to one transaction at a time.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use betroth_cluster::catalog::Catalog;
use betroth_commit::{self as commit, Refusal, Tid};
use betroth_queue::{Delivery, MAX_BATCH, MessageId, Reply, Request, Selector, State};
use futures::future::join_all;
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{sleep, timeout};
use tracing::{debug, warn};

use super::queued::{self, Terms, refusal, replies_of, requests_of};
use super::workers::Work;
use super::{MAX_BODY_BYTES, TICK, balancing, calls, hold};
use crate::access::Caller;
use crate::node::Node;

/// Of one service.
const MAX_RUNNING: usize = 256;
const MAX_REASONS: usize = 4096;
const WATCH: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(25);

/// Keeps a task, under its queue's name, for each queue of a service that is hosted here.
pub(super) fn start_missing(
    node: &Arc<Node>,
    catalog: &Catalog,
    tasks: &mut HashMap<String, JoinHandle<()>>,
) {
    tasks.retain(|_, task| !task.is_finished());
    for service in catalog.services.keys() {
        let (requests, replies) = (requests_of(service), replies_of(service));
        if node.hosted_queue(&requests).is_some() {
            let start = || tokio::spawn(Runner::new(node.clone(), service).run());
            tasks.entry(requests).or_insert_with(start);
        }
        if node.hosted_queue(&replies).is_some() {
            let start = |name: &String| tokio::spawn(expire(node.clone(), name.clone()));
            tasks.entry(replies).or_insert_with_key(start);
        }
    }
}

async fn expire(node: Arc<Node>, replies: String) {
    while node.hosted_queue(&replies).is_some() {
        if node.dequeue(&replies, None, MAX_BATCH as u32, Selector::Any, WATCH).await.is_err() {
            sleep(TICK).await;
        }
    }
}

struct Runner {
    node: Arc<Node>,
    service: String,
    /// Each ends with why it aborted, if it did and was its request's last.
    attempts: JoinSet<(MessageId, Option<String>)>,
    running: HashSet<MessageId>,
    /// Why each of the requests that wait to be given up failed.
    reasons: HashMap<MessageId, String>,
    is_stalled: bool,
}

impl Runner {
    fn new(node: Arc<Node>, service: &str) -> Runner {
        let (attempts, running, reasons) = Default::default();
        Runner { node, service: service.to_owned(), attempts, running, reasons, is_stalled: false }
    }

    async fn run(mut self) {
        while self.node.hosted_queue(&requests_of(&self.service)).is_some() {
            if let Err(refusal) = self.round().await {
                debug!(service = self.service, "cannot start queued requests: {refusal}");
                sleep(TICK).await;
            }
        }
        self.attempts.detach_all();
    }

    /// Starts the requests that there are workers for, or waits a little.
    async fn round(&mut self) -> Result<(), Refusal> {
        let (node, requests) = (self.node.clone(), requests_of(&self.service));
        if !node.watch_queue(&requests, &Selector::Any, WATCH).await.map_err(refusal)? {
            return Ok(());
        }
        while let Some(Ok(ended)) = self.attempts.try_join_next() {
            self.note(ended);
        }
        // A request that is taken with no worker, or no room for its reply, loses an attempt.
        let workers = balancing::workers_of(&node, &self.service).await.min(MAX_RUNNING);
        let free = workers.saturating_sub(self.running.len());
        if free == 0 || !self.has_room().await? {
            self.rest(TICK).await;
            return Ok(());
        }
        let peek = Request::Peek { max: free as u32, selector: Selector::Any, after: None };
        let Reply::Peeked { mut messages, .. } =
            node.ask_queue(&requests, peek).await.map_err(refusal)?
        else {
            return Err(Refusal::NotHere);
        };
        messages.retain(|seen| seen.state == State::Ready && !self.running.contains(&seen.id));
        let takes = messages.into_iter().map(|seen| Attempt::take(&node, &self.service, seen));
        let (taken, before) = (join_all(takes).await, self.running.len());
        let mut outcome = Ok(());
        for attempt in taken {
            match attempt {
                Ok(Some(attempt)) => {
                    self.running.insert(attempt.request.id);
                    let reason = self.reasons.remove(&attempt.request.id);
                    self.attempts.spawn(attempt.run(reason));
                }
                Ok(None) => {}
                Err(refusal) => outcome = Err(refusal),
            }
        }
        if self.running.len() == before {
            self.rest(RETRY).await;
        }
        outcome
    }

    /// Waits for an attempt to end, for at most `limit`.
    async fn rest(&mut self, limit: Duration) {
        match timeout(limit, self.attempts.join_next()).await {
            Ok(Some(Ok(ended))) => self.note(ended),
            Ok(_) => sleep(limit).await,
            Err(_) => {}
        }
    }

    fn note(&mut self, (id, reason): (MessageId, Option<String>)) {
        self.running.remove(&id);
        // Those of requests that were purged would stay for ever.
        if self.reasons.len() >= MAX_REASONS {
            self.reasons.clear();
        }
        self.reasons.extend(reason.map(|reason| (id, reason)));
    }

    async fn has_room(&mut self) -> Result<bool, Refusal> {
        let replies = replies_of(&self.service);
        let Reply::Stats(stats) =
            self.node.ask_queue(&replies, Request::Stats).await.map_err(refusal)?
        else {
            return Err(Refusal::NotHere);
        };
        let catalog = self.node.cluster.state().catalog;
        let quota = catalog.queues.get(&replies).map_or(0, |queue| queue.settings.quota_bytes);
        let is_full = stats.bytes + (quota / 2).min(2 * MAX_BODY_BYTES as u64) > quota;
        if is_full && !self.is_stalled {
            warn!(
                "the requests of service {} wait, since queue {replies} is full of replies; raise \
                 its quota, or keep replies for less long",
                self.service
            );
        }
        self.is_stalled = is_full;
        Ok(!is_full)
    }
}

/// A request, and the transaction that has taken it.
struct Attempt {
    node: Arc<Node>,
    service: String,
    tid: Tid,
    request: Delivery,
}

impl Attempt {
    /// `None` if the request is not to be run now.
    async fn take(
        node: &Arc<Node>,
        service: &str,
        seen: Delivery,
    ) -> Result<Option<Attempt>, Refusal> {
        let (requests, terms) = (requests_of(service), Terms::of(&seen));
        let take = Request::dequeue(1, Selector::Id(seen.id));
        match queued::find(node, &replies_of(service), &terms.request_id).await? {
            None => {}
            // A second submission that slipped in just as the first was answered.
            Some(true) => {
                return node.ask_queue(&requests, take).await.map(|_| None).map_err(refusal);
            }
            Some(false) => return Ok(None),
        }
        // Giving up must not fail for the lack of time that the request itself may have had.
        let timeout_ms = terms.timeout_ms.filter(|_| u64::from(seen.attempts) < terms.max_attempts);
        let tid = calls::begin(node, timeout_ms).await?;
        let taken = match node.ask_queue_in(&Caller::node(), tid, &requests, take).await {
            Ok(Reply::Dequeued(mut taken)) => Ok(taken.pop()),
            other => other.map(|_| None).map_err(refusal),
        };
        if !matches!(taken, Ok(Some(_))) {
            node.engine.tell(tid.log, commit::Request::Abort { tid, prepared: false });
        }
        let (node, service) = (node.clone(), service.to_owned());
        Ok(taken?.map(|request| Attempt { node, service, tid, request }))
    }

    /// Calls the service, or else answers that the request has failed for `reason`.
    async fn run(self, reason: Option<String>) -> (MessageId, Option<String>) {
        let Attempt { node, service, tid, request } = self;
        let (terms, replies) = (Terms::of(&request), replies_of(&service));
        let left = terms.max_attempts.saturating_sub(request.attempts.into());
        let work = Work {
            service,
            context: node.context(tid),
            caller: terms.caller.clone(),
            body: request.message.body,
            request_id: terms.request_id.clone(),
        };
        let (here, verdict) = (node.clone(), reason.clone());
        let answered = hold::within(&node, &Caller::node(), tid, async move {
            let response = match left {
                0 => Err(verdict.unwrap_or_else(|| "every attempt aborted".to_owned())),
                _ => Ok(balancing::deliver(&here, work).await?),
            };
            let reply = terms.reply(response);
            here.ask_queue_in(&Caller::node(), tid, &replies, reply).await.map_err(refusal)
        });
        let ended = match answered.await {
            Ok(_) => calls::commit(&node, tid).await,
            Err(refusal) => Err(refusal),
        };
        let why = ended.err().filter(|_| left <= 1);
        (request.id, why.map(|why| reason.unwrap_or_else(|| hold::reason(why))))
    }
}

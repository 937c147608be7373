//! Takes requests to the nodes that host queues.

mod admin;
mod branches;
mod dead_letters;
mod orders;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use betroth_commit::Tid;
use betroth_hosting::{TenureId, route_queue};
use betroth_queue::{Answer, Delivery, Refusal, Repeat, Reply, Request, Selector};
use betroth_types::NodeId;
use bytes::Bytes;
use futures::future::join_all;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout};

pub(crate) use self::dead_letters::{begin, end, run};
pub(crate) use self::orders::obey;
use crate::access::Caller;
use crate::node::Node;
use crate::peers;

/// How long a request waits for its queue to find a host.
const PATIENCE: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(20);
const MAX_WAIT: Duration = Duration::from_secs(24 * 60 * 60);

#[derive(Default)]
pub(crate) struct Queues {
    branches: Mutex<branches::Branches>,
    /// The sweeps that have been ordered and not yet sent: whose, and of which queue.
    sweeps: Mutex<Vec<(TenureId, String)>>,
    pub forwarding: crate::forwarding::Problems,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum PeerCall {
    /// [`Answer`]
    Ask(TenureId, Request),
    /// `Vec<Answer>`
    AskEach(Vec<(TenureId, Request)>),
    /// `Option<String>`: why that queue cannot forward.
    Forwarding(String),
}

pub(crate) async fn answer(node: &Arc<Node>, call: PeerCall) -> Bytes {
    match call {
        PeerCall::Ask(id, request) => peers::encode(&node.engine.ask_queue(id, request).await),
        PeerCall::AskEach(requests) => peers::encode(&node.ask_each_here(requests).await),
        PeerCall::Forwarding(name) => peers::encode(&node.queues.forwarding.of(&name)),
    }
}

impl Node {
    /// Asks whoever hosts the queue, waiting out a takeover. A request that may have been carried
    /// out is made again only where that is harmless, and otherwise gets [`Refusal::Unknown`].
    pub async fn ask_queue(&self, name: &str, request: Request) -> Answer {
        let (mut states, mut deadline, mut caught_up) = (self.cluster.watch(), None, false);
        let (repeat, mut unanswered_by) = (request.repeat(), None);
        loop {
            let routed = route_queue(&states.borrow_and_update().catalog, name);
            match routed {
                Err(refusal) if caught_up => return Err(refusal),
                Err(_) => {
                    self.catch_up().await.map_err(|why| Refusal::Unavailable(why.to_string()))?;
                    caught_up = true;
                    continue;
                }
                Ok(Some((host, id))) if unanswered_by != Some(id) => {
                    match (self.ask_tenure(host, id, request.clone()).await, repeat) {
                        (Err(Refusal::NotHere), _) | (Err(Refusal::Unknown), Repeat::Freely) => {}
                        (Err(Refusal::Unknown), Repeat::InLaterTenure) => unanswered_by = Some(id),
                        (answer, _) => return answer,
                    }
                }
                Ok(_) => {}
            }
            if Instant::now() >= *deadline.get_or_insert_with(|| Instant::now() + PATIENCE) {
                let why = format!(
                    "no node that this one can reach hosts queue {name}; try again, and see \
                     `betroth status`"
                );
                return Err(unanswered_by.map_or(Refusal::Unavailable(why), |_| Refusal::Unknown));
            }
            let _ = timeout(RETRY, states.changed()).await;
        }
    }

    /// Waits up to `wait` for messages, and takes them alone or `within` a transaction. Dropping
    /// the future while it waits takes nothing.
    pub async fn dequeue(
        self: &Arc<Node>,
        name: &str,
        within: Option<(&Caller, Tid)>,
        max: u32,
        selector: Selector,
        wait: Duration,
    ) -> Result<Vec<Delivery>, Refusal> {
        let deadline = Instant::now() + wait.min(MAX_WAIT);
        loop {
            let request = Request::dequeue(max, selector.clone());
            let reply = match within {
                Some((caller, tid)) => self.ask_queue_in(caller, tid, name, request).await?,
                None => self.ask_queue(name, request).await?,
            };
            let Reply::Dequeued(messages) = reply else { return Err(Refusal::Unknown) };
            let left = deadline.saturating_duration_since(Instant::now());
            if !messages.is_empty()
                || left.is_zero()
                || !self.watch_queue(name, &selector, left).await?
            {
                return Ok(messages);
            }
        }
    }

    /// Waits up to `wait` for a message to be ready, and tells whether one was.
    pub async fn watch_queue(
        &self,
        name: &str,
        selector: &Selector,
        wait: Duration,
    ) -> Result<bool, Refusal> {
        let deadline = Instant::now() + wait.min(MAX_WAIT);
        loop {
            let left = deadline.saturating_duration_since(Instant::now());
            let wait_ms = left.as_micros().div_ceil(1000) as u64;
            let watch = Request::Watch { selector: selector.clone(), wait_ms };
            let is_ready = self.ask_queue(name, watch).await? == Reply::Watched(true);
            if is_ready || Instant::now() >= deadline {
                return Ok(is_ready);
            }
        }
    }

    /// The queue's tenure, if the catalog has it on this node.
    pub fn hosted_queue(&self, name: &str) -> Option<TenureId> {
        let (host, id) = route_queue(&self.cluster.state().catalog, name).ok()??;
        (host == self.cluster.node()).then_some(id)
    }

    async fn ask_tenure(&self, host: NodeId, id: TenureId, request: Request) -> Answer {
        if host == self.cluster.node() {
            return self.engine.ask_queue(id, request).await;
        }
        match self.call(host, &peers::PeerCall::Queue(PeerCall::Ask(id, request))).await {
            Ok(answer) => answer,
            Err(error) if error.may_have_been_sent() => Err(Refusal::Unknown),
            Err(_) => Err(Refusal::NotHere),
        }
    }

    async fn ask_each_here(&self, requests: Vec<(TenureId, Request)>) -> Vec<Answer> {
        join_all(requests.into_iter().map(|(id, request)| self.engine.ask_queue(id, request))).await
    }
}

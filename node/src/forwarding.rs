//! Forwards messages to queues in peer clusters.
//!
//! A queue's host moves each batch in one transaction: the dequeue is at the root, and the enqueue
//! is in a subordinate at the peer. So a cut link aborts a batch or leaves it in doubt, and never
//! loses or repeats it.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use betroth_api::v1;
use betroth_cluster::catalog::{Forward, Peer};
use betroth_commit::{self as commit, Committer, Outcome, Tid};
use betroth_queue::{Delivery, Message, Refusal, Reply, Request, Selector};
use betroth_types::NodeId;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use tonic::Status;
use tracing::{info, warn};

use crate::access::{Caller, Need};
use crate::node::Node;
use crate::peers;
use crate::queues::{self, begin, end};
use crate::server::queues::wire;
use crate::services::SERVICE_QUEUES;

const LARGEST_BATCH: u32 = 512;
const FIRST_REST: Duration = Duration::from_millis(50);
const LONGEST_REST: Duration = Duration::from_secs(1);
/// How soon an idle forwarder notices that its settings have changed.
const WATCH: Duration = Duration::from_secs(2);
/// Less than a transaction's timeout.
const CALL_TIMEOUT: Duration = Duration::from_secs(20);
const READY_PATIENCE: Duration = Duration::from_secs(1);

/// Why each queue that is hosted here cannot forward.
#[derive(Default)]
pub(crate) struct Problems(Mutex<HashMap<String, String>>);

impl Problems {
    fn lock(&self) -> MutexGuard<'_, HashMap<String, String>> {
        self.0.lock().expect("a panic ends the process")
    }

    pub fn of(&self, queue: &str) -> Option<String> {
        self.lock().get(queue).cloned()
    }
}

/// Asks a queue's host why it cannot forward.
pub(crate) async fn problem(node: &Node, host: NodeId, queue: &str) -> Option<String> {
    if host == node.cluster.node() {
        return node.queues.forwarding.of(queue);
    }
    let call = peers::PeerCall::Queue(queues::PeerCall::Forwarding(queue.to_owned()));
    node.call(host, &call).await.ok()?
}

pub(crate) fn no_such_peer(name: &str) -> String {
    format!("no peer is named \"{name:.80}\"; add it with `betroth peer add`")
}

/// Keeps a forwarder running for each queue that is hosted here and forwards.
pub(crate) async fn run(node: Arc<Node>) {
    let mut forwarders = HashMap::<String, JoinHandle<()>>::new();
    let mut states = node.cluster.watch();
    loop {
        let catalog = states.borrow_and_update().catalog.clone();
        forwarders.retain(|_, forwarder| !forwarder.is_finished());
        for name in catalog.queues.keys() {
            if !forwarders.contains_key(name) && target(&node, name).is_some() {
                let forwarder = Forwarder { node: node.clone(), name: name.clone() };
                forwarders.insert(name.clone(), tokio::spawn(forwarder.run()));
            }
        }
        if states.changed().await.is_err() {
            return;
        }
    }
}

/// `None` unless forwarding the queue is up to this node.
fn target(node: &Node, name: &str) -> Option<Forward> {
    let to = node.cluster.state().catalog.queues.get(name)?.settings.forward_to.clone()?;
    node.hosted_queue(name).map(|_| to)
}

struct Forwarder {
    node: Arc<Node>,
    name: String,
}

impl Forwarder {
    async fn run(self) {
        // After a failure it starts small again, since the other queue may have room for no more.
        let (mut batch, mut rest, mut is_proven) = (1, FIRST_REST, false);
        let (problems, queue) = (&self.node.queues.forwarding, &self.name);
        while let Some(to) = target(&self.node, queue) {
            match self.round(&to, batch, is_proven).await {
                Ok(moved) => {
                    if problems.lock().remove(queue).is_some() {
                        info!(queue, "forwarding again");
                    }
                    batch = if moved { (2 * batch).min(LARGEST_BATCH) } else { batch };
                    (rest, is_proven) = (FIRST_REST, moved);
                }
                Err(why) => {
                    let why = format!("cannot forward to {}/{}: {why}", to.peer, to.queue);
                    if !problems.lock().contains_key(queue) {
                        warn!(queue, "{why}");
                    }
                    problems.lock().insert(queue.clone(), why);
                    sleep(rest).await;
                    (batch, rest, is_proven) = (1, (2 * rest).min(LONGEST_REST), false);
                }
            }
        }
        problems.lock().remove(queue);
    }

    /// Tells whether it moved anything. Unless the last round did, the way is tried before anything
    /// is taken, so that a link which is down costs no write and no attempt.
    async fn round(&self, to: &Forward, batch: u32, is_proven: bool) -> Result<bool, Refusal> {
        let (node, name) = (&self.node, &*self.name);
        if !node.watch_queue(name, &Selector::Any, WATCH).await?
            || target(node, name).as_ref() != Some(to)
        {
            return Ok(false);
        }
        let peer = node.cluster.state().catalog.peers.get(&to.peer).cloned();
        let peer = peer.ok_or_else(|| Refusal::Refused(no_such_peer(&to.peer)))?;
        if !is_proven {
            self.send(&peer, v1::PeerForward { queue: to.queue.clone(), ..Default::default() })
                .await?;
            // An earlier batch may yet come back, and would have been overtaken.
            if let Reply::Stats(stats) = node.ask_queue(name, Request::Stats).await?
                && stats.held > 0
            {
                return Err(Refusal::Refused("a transaction holds earlier messages".to_owned()));
            }
        }
        let tid = begin(node).await?;
        let moved = end(node, tid, self.carry(tid, &peer, to, batch).await).await?;
        self.see_through(tid, to).await;
        Ok(moved)
    }

    async fn carry(
        &self,
        tid: Tid,
        peer: &Peer,
        to: &Forward,
        batch: u32,
    ) -> Result<bool, Refusal> {
        let (node, dequeue) = (&self.node, Request::dequeue(batch, Selector::Any));
        let taken = match node.ask_queue_in(&Caller::node(), tid, &self.name, dequeue).await? {
            Reply::Dequeued(taken) if taken.is_empty() => return Ok(false),
            Reply::Dequeued(taken) => taken,
            _ => return Err(Refusal::Unknown),
        };
        let at_once = |taken: Delivery| Message { delay_ms: 0, ..taken.message };
        let messages = taken.into_iter().map(at_once).map(wire::message_to_wire).collect();
        let (context, queue) = (node.context(tid), to.queue.clone());
        self.send(peer, v1::PeerForward { context, queue, messages }).await.map(|()| true)
    }

    async fn send(&self, peer: &Peer, forward: v1::PeerForward) -> Result<(), Refusal> {
        let sent = AtomicBool::new(false);
        let call = self.node.links.call(peer, |mut at| {
            // The link would try again, and the transaction would then have the batch twice.
            let is_repeat = sent.swap(true, Ordering::Relaxed) && !forward.messages.is_empty();
            let forward = (!is_repeat).then(|| forward.clone());
            async move {
                at.forward(forward.ok_or_else(|| Status::unavailable("the link broke"))?).await
            }
        });
        let silence = |_| Err(format!("no answer in {CALL_TIMEOUT:?}"));
        match timeout(CALL_TIMEOUT, call).await.unwrap_or_else(silence) {
            Ok(answer) if answer.problem.is_empty() => Ok(()),
            Ok(answer) => Err(Refusal::Refused(format!("there, {:.400}", answer.problem))),
            Err(why) => Err(Refusal::Unavailable(format!("the peer is out of reach: {why}"))),
        }
    }

    /// Waits until the peer has heard of the commit, so that the next batch does not show first.
    async fn see_through(&self, tid: Tid, to: &Forward) {
        let inquire = || self.node.ask(tid, commit::Request::Inquire { tid, prepared: false });
        while target(&self.node, &self.name).as_ref() == Some(to)
            && let Ok(commit::Reply::Standing(standing)) = inquire().await
            && !standing.pending.is_empty()
        {
            let why = format!("peer {} has yet to hear that transaction {tid} committed", to.peer);
            self.node.queues.forwarding.lock().insert(self.name.clone(), why);
            sleep(FIRST_REST).await;
        }
    }
}

/// Takes a batch from a peer. It runs to its end even if the link breaks, since the superior would
/// otherwise wait for a subordinate that nobody ends.
pub(crate) async fn receive(
    node: &Arc<Node>,
    caller: Caller,
    forward: v1::PeerForward,
) -> v1::PeerForwarded {
    let node = node.clone();
    let task = tokio::spawn(async move { take_in(&node, &caller, forward).await });
    let problem = task.await.unwrap_or(Err(Refusal::Unknown)).err();
    v1::PeerForwarded { problem: problem.map(|why| why.to_string()).unwrap_or_default() }
}

async fn take_in(
    node: &Arc<Node>,
    caller: &Caller,
    forward: v1::PeerForward,
) -> Result<(), Refusal> {
    let v1::PeerForward { context, queue, messages } = forward;
    caller.may(Need::Queue(&queue))?;
    // A message in one of these names its caller, and a peer could name anyone.
    if queue.starts_with(SERVICE_QUEUES) {
        return Err(Refusal::Refused("a service's queues take nothing from a peer".to_owned()));
    }
    if messages.is_empty() {
        return node.ask_queue(&queue, Request::Stats).await.map(drop);
    }
    let enqueue = wire::enqueue(messages)?;
    let own = node.own_tenure(READY_PATIENCE).await?;
    let (tid, _) = node.attach(own.log, &context, None, false, None).await?;
    if let Err(refusal) = node.ask_queue_in(&Caller::node(), tid, &queue, enqueue).await {
        node.engine.tell(own.log, commit::Request::Abort { tid, prepared: false });
        return Err(refusal);
    }
    let by = Committer::Caller { prepared: Vec::new() };
    match node.ask(tid, commit::Request::Commit { tid, by }).await? {
        commit::Reply::Standing(standing)
            if standing.state == commit::State::Decided(Outcome::Aborted) =>
        {
            Err(commit::Refusal::Aborted(standing.reason.unwrap_or_default()).into())
        }
        _ => Ok(()),
    }
}

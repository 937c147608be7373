//! Putting and taking messages for a caller.

use std::collections::BTreeSet;
use std::pin::pin;
use std::sync::Arc;

use betroth_api::v1::queue_answer::{Kind as Said, Published};
use betroth_api::v1::queue_call::{Dequeue, Watch};
use betroth_commit::{self as commit, Tid};
use betroth_hosting::route;
use betroth_queue::{Refusal, Request};
use futures::future::join_all;
use tokio::time::Instant;

use super::{admin, detached, wire};
use crate::access::Caller;
use crate::node::Node;
use crate::queues::{begin, end};

pub(super) async fn ask(
    node: &Arc<Node>,
    caller: &Caller,
    name: &str,
    tid: Option<Tid>,
    request: Request,
) -> Result<Said, Refusal> {
    wire::said(match tid {
        Some(tid) => Box::pin(node.ask_queue_in(caller, tid, name, request)).await?,
        None => node.ask_queue(name, request).await?,
    })
}

/// Only the waiting is given up, so whatever has been taken is in the answer.
pub(super) async fn dequeue(
    node: &Arc<Node>,
    caller: &Caller,
    name: &str,
    tid: Option<Tid>,
    dequeue: Dequeue,
    give_up: impl Future<Output = ()>,
) -> Result<Said, Refusal> {
    let (deadline, mut give_up) = (Instant::now() + wire::wait(dequeue.wait_ms), pin!(give_up));
    loop {
        let said = ask(node, caller, name, tid, wire::dequeue(dequeue.clone())?).await?;
        let wait_ms = deadline.saturating_duration_since(Instant::now()).as_micros().div_ceil(1000);
        if wait_ms == 0 || !matches!(&said, Said::Messages(taken) if taken.messages.is_empty()) {
            return Ok(said);
        }
        let rest =
            Watch { wait_ms: wait_ms as u64, correlation_id: dequeue.correlation_id.clone() };
        if watch(node, name, rest, &mut give_up).await? == Said::Ready(false) {
            return Ok(said);
        }
    }
}

pub(super) async fn watch(
    node: &Node,
    name: &str,
    watch: Watch,
    give_up: impl Future<Output = ()>,
) -> Result<Said, Refusal> {
    let selector = wire::selector(watch.correlation_id)?;
    let watching = Box::pin(node.watch_queue(name, &selector, wire::wait(watch.wait_ms)));
    tokio::select! {
        biased;
        () = give_up => Ok(Said::Ready(false)),
        ready = watching => ready.map(Said::Ready),
    }
}

/// Enqueues in each of a topic's queues, all in one transaction.
pub(super) async fn publish(
    node: &Arc<Node>,
    caller: &Caller,
    topic: &str,
    tid: Option<Tid>,
    enqueue: Request,
) -> Result<Said, Refusal> {
    let (node, caller, topic) = (node.clone(), caller.clone(), topic.to_owned());
    detached(async move {
        // A queue that has just been added through another node must not miss the message.
        let queues = admin::topic(&*node.fresh_catalog().await?, &topic)?;
        match (tid, queues.first()) {
            (Some(tid), _) => fan_out_within(&node, &caller, tid, &queues, enqueue).await?,
            (None, None) => {}
            (None, Some(only)) if queues.len() == 1 => drop(node.ask_queue(only, enqueue).await?),
            (None, Some(_)) => {
                let tid = begin(&node).await?;
                let work = fan_out(&node, &Caller::node(), tid, &queues, enqueue).await;
                end(&node, tid, work).await.map_err(|refusal| match refusal {
                    // The caller knows of no transaction, only that nothing was published.
                    Refusal::Transaction(commit::Refusal::Aborted(why)) => {
                        Refusal::Unavailable(format!("{why}; nothing was published, so try again"))
                    }
                    refusal => refusal,
                })?;
            }
        }
        Ok(Said::Published(Published { queues: queues.into_iter().collect() }))
    })
    .await
}

/// A commit that came between two of the enqueues would publish to only some of the queues, so it
/// is held back until all are answered.
async fn fan_out_within(
    node: &Arc<Node>,
    caller: &Caller,
    tid: Tid,
    queues: &BTreeSet<String>,
    enqueue: Request,
) -> Result<(), Refusal> {
    node.ask(tid, commit::Request::StartWork { tid, resources: Vec::new() }).await?;
    let work = fan_out(node, caller, tid, queues, enqueue).await;
    let failure = work.as_ref().err().map(|why| format!("a publish failed: {why}"));
    // Sent once, since a repeat would end some other call's hold. If it is lost, the publish fails.
    let host = route(&node.cluster.state().catalog, tid)?;
    let ended = match host {
        Some(host) => node.ask_at(host, tid.log, commit::Request::EndWork { tid, failure }).await,
        None => Err(commit::Refusal::NotHere),
    };
    work.and(ended.map(drop).map_err(Refusal::from))
}

async fn fan_out(
    node: &Arc<Node>,
    caller: &Caller,
    tid: Tid,
    queues: &BTreeSet<String>,
    enqueue: Request,
) -> Result<(), Refusal> {
    let each = queues.iter().map(|queue| node.ask_queue_in(caller, tid, queue, enqueue.clone()));
    join_all(each).await.into_iter().try_for_each(|answer| answer.map(drop))
}

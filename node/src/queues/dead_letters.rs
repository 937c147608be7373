//! Moves messages to their dead-letter queues and back, each batch in a transaction.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use betroth_commit::{self as commit, Committer, Outcome, Tid};
use betroth_queue::{Delivery, Message, Refusal, Reply, Request, Selector, State};
use tokio::task::JoinHandle;
use tokio::time::sleep;
use tracing::warn;

use super::PATIENCE;
use crate::access::Caller;
use crate::node::Node;

const BATCH: u32 = 100;
const FIRST_REST: Duration = Duration::from_millis(100);
const LONGEST_REST: Duration = Duration::from_secs(5);

/// Keeps a mover running for each queue that is hosted here and has a dead-letter queue.
pub(crate) async fn run(node: Arc<Node>) {
    let mut movers = HashMap::<String, JoinHandle<()>>::new();
    let mut states = node.cluster.watch();
    loop {
        let catalog = states.borrow_and_update().catalog.clone();
        movers.retain(|_, mover| !mover.is_finished());
        for name in catalog.queues.keys() {
            if !movers.contains_key(name) && dead_letter_queue(&node, name).is_some() {
                movers.insert(name.clone(), tokio::spawn(keep_moving(node.clone(), name.clone())));
            }
        }
        if states.changed().await.is_err() {
            return;
        }
    }
}

/// `None` unless moving the queue's dead letters is up to this node.
fn dead_letter_queue(node: &Node, name: &str) -> Option<String> {
    let to = node.cluster.state().catalog.queues.get(name)?.settings.dead_letter.clone()?;
    node.hosted_queue(name).map(|_| to)
}

async fn keep_moving(node: Arc<Node>, name: String) {
    let mut rest = FIRST_REST;
    while dead_letter_queue(&node, &name).is_some() {
        // After a failure, one at a time: the dead-letter queue may have room for no more.
        let batch = if rest == FIRST_REST { BATCH } else { 1 };
        match move_exhausted(&node, &name, batch).await {
            Ok(()) => rest = FIRST_REST,
            Err(why) => {
                if rest < LONGEST_REST && 2 * rest >= LONGEST_REST {
                    warn!(
                        queue = name,
                        "cannot move dead letters, which wait where they are: {why}"
                    );
                }
                sleep(rest).await;
                rest = (2 * rest).min(LONGEST_REST);
            }
        }
    }
}

async fn move_exhausted(node: &Arc<Node>, name: &str, batch: u32) -> Result<(), Refusal> {
    let any = node.watch_queue(name, &Selector::Exhausted, PATIENCE).await?;
    let Some(to) = dead_letter_queue(node, name).filter(|_| any) else { return Ok(()) };
    let tid = begin(node).await?;
    let moved =
        carry(node, tid, name, Request::dequeue(batch, Selector::Exhausted), &to, true).await;
    end(node, tid, moved).await.map(drop)
}

impl Node {
    /// Moves up to `max` ready messages out of `name`: to the queue `to`, or else each dead letter
    /// to the queue that it came from. Gives how many it moved.
    pub async fn redrive(
        self: &Arc<Node>,
        name: &str,
        to: Option<&str>,
        max: u64,
    ) -> Result<u64, Refusal> {
        if to == Some(name) {
            return Err(Refusal::Invalid("a queue cannot be redriven into itself".to_owned()));
        }
        // A task of its own, so that a caller who hangs up leaves no transaction to time out.
        let (node, name, to) = (self.clone(), name.to_owned(), to.map(str::to_owned));
        let task = tokio::spawn(async move {
            let mut moved = 0;
            match redrive(&node, &name, to.as_deref(), max, &mut moved).await {
                Ok(()) => Ok(moved),
                Err(refusal) if moved == 0 || refusal == Refusal::Unknown => Err(refusal),
                Err(refusal) => {
                    Err(Refusal::Refused(format!("stopped after {moved} messages: {refusal}")))
                }
            }
        });
        task.await.unwrap_or(Err(Refusal::Unknown))
    }
}

async fn redrive(
    node: &Arc<Node>,
    name: &str,
    to: Option<&str>,
    max: u64,
    moved: &mut u64,
) -> Result<(), Refusal> {
    let Reply::Stats(stats) = node.ask_queue(name, Request::Stats).await? else { return Ok(()) };
    // No more than there are now, since a message that fails again comes straight back.
    let (mut unseen, mut after) = (stats.ready, None);
    while unseen > 0 && *moved < max {
        let page = unseen.min(max - *moved).min(BATCH.into()) as u32;
        let peek = Request::Peek { max: page, selector: Selector::Any, after };
        let Reply::Peeked { messages, next } = node.ask_queue(name, peek).await? else { break };
        let tid = begin(node).await?;
        let carried = async {
            let mut count = 0;
            for Delivery { id, state, message, .. } in &messages {
                if let (State::Ready, Some(to)) = (state, to.or(message.dead_from.as_deref())) {
                    let dequeue = Request::dequeue(1, Selector::Id(*id));
                    count += carry(node, tid, name, dequeue, to, false).await?;
                }
            }
            Ok(count)
        };
        *moved += end(node, tid, carried.await).await?;
        unseen = next.map_or(0, |_| unseen.saturating_sub(messages.len() as u64));
        after = next;
    }
    Ok(())
}

/// Enqueues in `to` whatever `dequeue` finds in `from`, and gives the count.
async fn carry(
    node: &Arc<Node>,
    tid: Tid,
    from: &str,
    dequeue: Request,
    to: &str,
    as_dead: bool,
) -> Result<u64, Refusal> {
    let caller = Caller::node();
    let Reply::Dequeued(taken) = node.ask_queue_in(&caller, tid, from, dequeue).await? else {
        return Err(Refusal::Unknown);
    };
    let count = taken.len() as u64;
    let dead_from = as_dead.then(|| from.to_owned());
    let relabel =
        |taken: Delivery| Message { delay_ms: 0, dead_from: dead_from.clone(), ..taken.message };
    let messages: Vec<Message> = taken.into_iter().map(relabel).collect();
    if count > 0 {
        node.ask_queue_in(&caller, tid, to, Request::enqueue(messages)).await?;
    }
    Ok(count)
}

/// Begins a transaction of the node's own.
pub(crate) async fn begin(node: &Node) -> Result<Tid, Refusal> {
    let own = node.own_tenure(PATIENCE).await?;
    match node
        .engine
        .ask(own.log, commit::Request::Begin { timeout_ms: None, one_phase: false })
        .await?
    {
        commit::Reply::Begun(tid) => Ok(tid),
        _ => Err(commit::Refusal::NotHere.into()),
    }
}

/// Commits if the work went well, and aborts if not.
pub(crate) async fn end<T>(node: &Node, tid: Tid, work: Result<T, Refusal>) -> Result<T, Refusal> {
    if work.is_err() {
        // If this is lost, the transaction times out.
        let _ = node.ask(tid, commit::Request::Abort { tid, prepared: false }).await;
        return work;
    }
    let by = Committer::Caller { prepared: Vec::new() };
    let Ok(commit::Reply::Standing(standing)) =
        node.ask(tid, commit::Request::Commit { tid, by }).await
    else {
        return Err(Refusal::Unknown);
    };
    match standing.state {
        commit::State::Decided(Outcome::Committed) => work,
        commit::State::Decided(Outcome::Aborted) => {
            Err(commit::Refusal::Aborted(standing.reason.unwrap_or_default()).into())
        }
        _ => Err(Refusal::Unknown),
    }
}

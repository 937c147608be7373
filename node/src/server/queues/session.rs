//! The queue calls of one session.

use std::collections::HashMap;
use std::future::pending;
use std::sync::{Arc, Mutex, MutexGuard};

use betroth_api::v1::queue_answer::Kind as Said;
use betroth_api::v1::queue_call::Kind;
use betroth_api::v1::{self, reply};
use betroth_queue::{Refusal, Request};
use tokio::sync::oneshot;

use super::{Answer, serve, wire};
use crate::access::{Caller, Need};
use crate::node::Node;
use crate::server::Ticket;

/// By request id. Dropping a sender ends that call's wait.
type Waits = Mutex<HashMap<u64, oneshot::Sender<()>>>;

/// Dropping it ends every wait of the session.
#[derive(Default)]
pub(crate) struct SessionCalls {
    waits: Arc<Waits>,
}

impl SessionCalls {
    pub fn dispatch(&self, node: &Arc<Node>, caller: &Caller, call: v1::QueueCall, ticket: Ticket) {
        let v1::QueueCall { name, tid, kind } = call;
        let waits = match &kind {
            Some(Kind::Cancel(id)) => {
                lock(&self.waits).remove(id);
                return answer(ticket, Ok(None));
            }
            // Nobody would hear of what it took.
            Some(Kind::Dequeue(_)) if ticket.id == 0 => return,
            Some(Kind::Dequeue(dequeue)) => dequeue.wait_ms > 0,
            Some(Kind::Watch(watch)) => watch.wait_ms > 0,
            _ => false,
        };
        let is_plain = tid.is_empty() && !waits;
        let kind = match kind {
            Some(Kind::Enqueue(enqueue)) if is_plain => {
                return ask_alone(node, caller, name, wire::enqueue(enqueue.messages), ticket);
            }
            Some(Kind::Dequeue(dequeue)) if is_plain => {
                return ask_alone(node, caller, name, wire::dequeue(dequeue), ticket);
            }
            kind => {
                kind.ok_or_else(|| Refusal::Invalid("this node does not know that call".into()))
            }
        };
        let wait = waits.then(|| {
            let (sender, cancelled) = oneshot::channel();
            lock(&self.waits).insert(ticket.id, sender);
            cancelled
        });
        let (node, caller, table) = (node.clone(), caller.clone(), Arc::downgrade(&self.waits));
        tokio::spawn(async move {
            let give_up = async {
                let Some(cancelled) = wait else { return pending().await };
                tokio::select! {
                    _ = cancelled => {}
                    () = ticket.link.hung_up() => {}
                }
            };
            let tid = Some(&*tid).filter(|tid| !tid.is_empty());
            let said = serve(&node, &caller, &name, tid, kind, give_up).await;
            if waits && let Some(table) = table.upgrade() {
                lock(&table).remove(&ticket.id);
            }
            answer(ticket, said);
        });
    }
}

fn lock(waits: &Waits) -> MutexGuard<'_, HashMap<u64, oneshot::Sender<()>>> {
    waits.lock().expect("a panic ends the process")
}

/// An enqueue or a dequeue that commits by itself. At the queue's host it takes no task.
fn ask_alone(
    node: &Arc<Node>,
    caller: &Caller,
    name: String,
    request: Result<Request, Refusal>,
    ticket: Ticket,
) {
    let request = match caller.may(Need::Queue(&name)).map_err(Refusal::from).and(request) {
        Ok(request) => request,
        Err(refusal) => return answer(ticket, Err(refusal)),
    };
    let Some(tenure) = node.hosted_queue(&name) else {
        return ask_host(node.clone(), name, request, ticket);
    };
    let (here, again) = (node.clone(), request.clone());
    node.engine.submit_to_queue(tenure, request, move |reply| match reply {
        Err(Refusal::NotHere) => ask_host(here, name, again, ticket),
        reply => answer(ticket, reply.and_then(wire::said).map(Some)),
    });
}

fn ask_host(node: Arc<Node>, name: String, request: Request, ticket: Ticket) {
    tokio::spawn(async move {
        // A dequeue may wait here for a takeover, and must not outlast its caller.
        let reply = tokio::select! {
            biased;
            () = ticket.link.hung_up() => return,
            reply = node.ask_queue(&name, request) => reply,
        };
        answer(ticket, reply.and_then(wire::said).map(Some));
    });
}

fn answer(ticket: Ticket, answer: Answer) {
    let kind = answer.or_else(|refusal| wire::failure(refusal).map(Said::Failure).map(Some));
    ticket.answer(kind.map(|kind| Some(reply::Kind::Queue(v1::QueueAnswer { kind }))));
}

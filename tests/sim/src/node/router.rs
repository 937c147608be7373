//! Takes a request to the node that answers for its transaction, waiting out a takeover.

use std::rc::Rc;

use betroth_commit::{Envelope, Refusal, Reply, Request, Response, Tid};
use betroth_hosting::route;
use betroth_types::LogId;
use futures::channel::oneshot;

use super::{Input, Process, Replied};
use crate::cluster::Machine;
use crate::link;
use crate::network::{self, Lost};
use crate::tally::Fault;
use crate::tasks::{MS, now_us, sleep};
use crate::world::world;

pub(super) const PATIENCE_US: u64 = 500 * MS;
pub(super) const RETRY_US: u64 = 40 * MS;

fn unavailable() -> Refusal {
    Refusal::Unavailable("no host can be reached".to_owned())
}

impl Process {
    pub async fn ask_here(&self, log: LogId, request: Request) -> Replied {
        let (sender, reply) = oneshot::channel();
        self.give(Input::Request(log, request, Some(sender)));
        reply.await.unwrap_or(Err(Refusal::NotHere))
    }

    /// A request that may have been lost is sent again.
    pub async fn ask(&self, tid: Tid, request: Request) -> Replied {
        self.with_host(tid, async |host: &Rc<Machine>| {
            let request = request.clone();
            if host.index == self.machine.index {
                return self.ask_here(tid.log, request).await;
            }
            let serve = async move |host: Rc<Process>| host.ask_here(tid.log, request).await;
            let reply = network::call(Some(&self.machine), host, serve).await;
            reply.unwrap_or(Err(Refusal::NotHere))
        })
        .await
    }

    /// Takes a manager's call to another, in this cluster or in its peer.
    pub async fn send(&self, call: Envelope) -> Result<Response, Refusal> {
        if world().befalls(Fault::CallRepeated, 0.1) {
            link::repeat(call.clone());
        }
        let reply = if call.to.cluster == self.cluster.id() {
            self.ask(call.to, Request::Call(call)).await
        } else {
            link::call(call).await.unwrap_or_else(|| Err(unavailable()))
        };
        match reply? {
            Reply::Response(response) => Ok(response),
            _ => Err(Refusal::NotHere),
        }
    }

    /// Each step is a resource, and whether to write in it. Steps that may have run are not
    /// sent again.
    pub async fn execute(&self, tid: Tid, steps: Vec<(String, bool)>) -> Replied {
        self.with_host(tid, async |host: &Rc<Machine>| {
            let steps = steps.clone();
            if host.index == self.machine.index {
                return self.execute_here(tid, steps).await;
            }
            let serve = async move |host: Rc<Process>| host.execute_here(tid, steps).await;
            match network::call(Some(&self.machine), host, serve).await {
                Ok(reply) => reply,
                Err(Lost::Unsent) => Err(Refusal::NotHere),
                Err(Lost::Unanswered) => Err(unavailable()),
            }
        })
        .await
    }

    async fn with_host(&self, tid: Tid, attempt: impl AsyncFn(&Rc<Machine>) -> Replied) -> Replied {
        let (deadline_us, mut caught_up) = (now_us() + PATIENCE_US, false);
        while now_us() < deadline_us {
            let routed = route(&self.machine.catalog.borrow(), tid);
            match routed.map(|host| self.peer(host?)) {
                Err(refusal) if caught_up => {
                    let reply = Err(refusal);
                    world().oracle.answered(tid, &reply);
                    return reply;
                }
                Err(_) if self.cluster.catch_up(&self.machine).await => {
                    caught_up = true;
                    continue;
                }
                Err(_) => break,
                Ok(Some(host)) => match attempt(host).await {
                    Err(Refusal::NotHere) => {}
                    reply => return reply,
                },
                Ok(None) => {}
            }
            sleep(RETRY_US).await;
        }
        Err(unavailable())
    }
}

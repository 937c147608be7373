//! Takes requests to the nodes that host queues, by the binary's rules for trying again.

use std::rc::Rc;

use betroth_cluster::catalog::queue_of_resource;
use betroth_commit::{Action, Event};
use betroth_hosting::{TenureId, route_queue};
use betroth_queue::{self as queue, Answer, Refusal, Repeat, Request};
use futures::channel::oneshot;

use super::router::{PATIENCE_US, RETRY_US};
use super::{Input, Process};
use crate::cluster::Machine;
use crate::network::{self, Lost};
use crate::tasks::{now_us, sleep};
use crate::world::world;

impl Process {
    pub async fn ask_queue_here(&self, id: TenureId, request: Request) -> Answer {
        let (sender, answer) = oneshot::channel();
        self.give(Input::Queue(id, request, sender));
        answer.await.unwrap_or(Err(Refusal::Unknown))
    }

    pub async fn ask_queue(&self, name: &str, request: Request) -> Answer {
        let (deadline_us, mut caught_up) = (now_us() + PATIENCE_US, false);
        let (repeat, mut unanswered_by) = (world().plant.repeat(&request), None);
        while now_us() < deadline_us {
            let routed = route_queue(&self.machine.catalog.borrow(), name);
            match routed.map(|host| host.and_then(|(node, id)| Some((self.peer(node)?, id)))) {
                Err(refusal) if caught_up => return Err(refusal),
                Err(_) if self.cluster.catch_up(&self.machine).await => {
                    caught_up = true;
                    continue;
                }
                Err(_) => break,
                Ok(Some((host, id))) if unanswered_by != Some(id) => {
                    match (self.ask_tenure(host, id, request.clone()).await, repeat) {
                        (Err(Refusal::NotHere), _) | (Err(Refusal::Unknown), Repeat::Freely) => {}
                        (Err(Refusal::Unknown), Repeat::InLaterTenure) => unanswered_by = Some(id),
                        (answer, _) => return answer,
                    }
                }
                Ok(_) => {}
            }
            sleep(RETRY_US).await;
        }
        let unavailable = Refusal::Unavailable("no host can be reached".to_owned());
        Err(unanswered_by.map_or(unavailable, |_| Refusal::Unknown))
    }

    async fn ask_tenure(&self, host: &Rc<Machine>, id: TenureId, request: Request) -> Answer {
        if host.index == self.machine.index {
            return self.ask_queue_here(id, request).await;
        }
        let serve = async move |host: Rc<Process>| host.ask_queue_here(id, request).await;
        network::call(Some(&self.machine), host, serve).await.unwrap_or_else(Lost::for_queue)
    }

    /// `None` unless the order is for a queue.
    pub(super) async fn order_queue(&self, id: TenureId, order: &Action) -> Option<Event> {
        let ask = async |resource: &str, request| {
            Some(self.ask_queue(queue_of_resource(resource)?, request).await)
        };
        Some(match order {
            Action::Prepare(target) => {
                let vote = queue::vote(ask(&target.resource, Request::Prepare(target.xid)).await?);
                Event::Voted { xid: target.xid, vote: world().plant.queue_vote(vote) }
            }
            Action::CommitInOnePhase(target) => {
                let answer = ask(&target.resource, Request::CommitInOnePhase(target.xid)).await?;
                Event::CommittedInOnePhase { xid: target.xid, result: queue::one_phase(answer) }
            }
            &Action::Finish { ref target, outcome, .. } => {
                let (xid, resource) = (target.xid, target.resource.clone());
                let result = queue::finish(ask(&resource, Request::Finish { xid, outcome }).await?);
                Event::Finished { xid, resource, result }
            }
            Action::Sweep { resource } => {
                let result = queue::swept(ask(resource, Request::Sweep(id.log)).await?);
                Event::Swept { resource: resource.clone(), result }
            }
            _ => return None,
        })
    }
}

impl Lost {
    pub fn for_queue(self) -> Answer {
        Err(if self == Lost::Unsent { Refusal::NotHere } else { Refusal::Unknown })
    }
}

//! Carries a transaction manager's orders to queues, and their answers back.

use std::collections::BTreeMap;
use std::sync::{Arc, MutexGuard};

use betroth_cluster::catalog::{queue_of_resource, resource_of_queue};
use betroth_commit::{Action, Event};
use betroth_hosting::{TenureId, route_queue};
use betroth_queue::{self as queue, Answer, Refusal, Request};
use betroth_types::NodeId;

use super::PeerCall;
use crate::node::Node;
use crate::peers;

/// Whose sweep it is, and of which queue.
type Sweep = (TenureId, String);

/// Starts on an order for a queue, and gives any other back.
pub(crate) fn obey(node: &Arc<Node>, id: TenureId, order: Action) -> Option<Action> {
    let resource = match &order {
        Action::Prepare(target)
        | Action::CommitInOnePhase(target)
        | Action::Finish { target, .. } => &target.resource,
        Action::Sweep { resource } => resource,
        _ => return Some(order),
    };
    let Some(name) = queue_of_resource(resource).map(str::to_owned) else { return Some(order) };
    if let Action::Sweep { .. } = order {
        let mut waiting = waiting_sweeps(node);
        waiting.push((id, name));
        if waiting.len() == 1 {
            tokio::spawn(send_sweeps(node.clone()));
        }
        return None;
    }
    let node = node.clone();
    tokio::spawn(async move {
        let ask = |request| node.ask_queue(&name, request);
        let event = match order {
            Action::Prepare(target) => {
                let vote = queue::vote(ask(Request::Prepare(target.xid)).await);
                Event::Voted { xid: target.xid, vote }
            }
            Action::CommitInOnePhase(target) => {
                let result = queue::one_phase(ask(Request::CommitInOnePhase(target.xid)).await);
                Event::CommittedInOnePhase { xid: target.xid, result }
            }
            Action::Finish { target, outcome, .. } => {
                let result = queue::finish(ask(Request::Finish { xid: target.xid, outcome }).await);
                Event::Finished { xid: target.xid, resource: target.resource, result }
            }
            _ => return,
        };
        node.engine.event(id, event);
    });
    None
}

fn waiting_sweeps(node: &Node) -> MutexGuard<'_, Vec<Sweep>> {
    node.queues.sweeps.lock().expect("a panic ends the process")
}

/// All the sweeps that were ordered together take one call to each host, however many queues it has.
async fn send_sweeps(node: Arc<Node>) {
    let (sweeps, catalog) =
        (std::mem::take(&mut *waiting_sweeps(&node)), node.cluster.state().catalog);
    let mut by_host = BTreeMap::<NodeId, Vec<(Sweep, TenureId)>>::new();
    for sweep in sweeps {
        match route_queue(&catalog, &sweep.1) {
            Ok(Some((host, id))) => by_host.entry(host).or_default().push((sweep, id)),
            _ => report(&node, sweep, Err(Refusal::NotHere)),
        }
    }
    for (host, sweeps) in by_host {
        let node = node.clone();
        tokio::spawn(async move {
            let requests =
                sweeps.iter().map(|((by, _), id)| (*id, Request::Sweep(by.log))).collect();
            let answers = if host == node.cluster.node() {
                node.ask_each_here(requests).await
            } else {
                let call = peers::PeerCall::Queue(PeerCall::AskEach(requests));
                node.call(host, &call).await.unwrap_or_default()
            };
            let mut answers = answers.into_iter();
            for (sweep, _) in sweeps {
                report(&node, sweep, answers.next().unwrap_or(Err(Refusal::NotHere)));
            }
        });
    }
}

/// A queue that is changing hands is asked again alone, with patience.
fn report(node: &Arc<Node>, (by, name): Sweep, answer: Answer) {
    let resource = resource_of_queue(&name);
    if answer.is_ok() {
        return node.engine.event(by, Event::Swept { resource, result: queue::swept(answer) });
    }
    let node = node.clone();
    tokio::spawn(async move {
        let result = queue::swept(node.ask_queue(&name, Request::Sweep(by.log)).await);
        node.engine.event(by, Event::Swept { resource, result });
    });
}

//! Carries a transaction manager's orders to the resources, and their answers back.

use std::sync::Arc;

use betroth_api::v1::answer::Kind;
use betroth_api::v1::call::Verb;
use betroth_cluster::catalog::ResourceKind;
use betroth_commit::{
    Action, Event, Finish, LocalId, OnePhase, Outcome, Runner, Target, Vote, Xid,
};
use betroth_hosting::TenureId;
use tracing::{debug, error, warn};

use crate::managers::{self, Delivery};
use crate::node::Node;
use crate::{databases, queues};

pub(crate) fn carry_out(node: &Arc<Node>, id: TenureId, order: Action) {
    // At once, so that the branch exists before the reply that names it is sent.
    if let Action::Open(target) = order {
        return node.sql.open(id, target);
    }
    let Some(order) = queues::obey(node, id, order) else { return };
    if let Action::Locks(order) = order {
        return node.locks.give(crate::locks::Input::Order(id, order));
    }
    tokio::spawn(obey(node.clone(), id, order));
}

/// An overloaded node has one of these for each branch, so the large steps are boxed.
async fn obey(node: Arc<Node>, id: TenureId, order: Action) {
    let event = match order {
        Action::Examine(target) => {
            let vote = match target.runner {
                Runner::Node => Box::pin(node.sql.examine(target.xid)).await,
                _ => prepare(&node, &target).await,
            };
            Event::Examined { xid: target.xid, vote }
        }
        Action::Call(call) => {
            Event::Answered { answer: Box::pin(node.send(call.clone())).await, call }
        }
        Action::Prepare(target) => {
            Event::Voted { xid: target.xid, vote: prepare(&node, &target).await }
        }
        Action::CommitInOnePhase(target) => {
            let result = commit_in_one_phase(&node, &target).await;
            Event::CommittedInOnePhase { xid: target.xid, result }
        }
        Action::Finish { target, outcome, local_id } => {
            let result = finish(&node, &target, outcome, local_id).await;
            let Target { xid, resource, .. } = target;
            match &result {
                Finish::Done => {}
                Finish::Failed(why) => {
                    debug!(tid = %xid.tid, %xid, resource, "not yet {outcome}: {why}")
                }
                Finish::Damaged(why) | Finish::Hazard(why) => {
                    error!(tid = %xid.tid, %xid, resource, "should have {outcome}: {why}")
                }
            }
            Event::Finished { xid, resource, result }
        }
        Action::Sweep { resource } => {
            Event::Swept { result: Box::pin(sweep(&node, id, &resource)).await, resource }
        }
        Action::Open(_) | Action::Locks(_) | Action::Reply(..) | Action::Append { .. } => {
            return;
        }
    };
    node.engine.event(id, event);
}

async fn prepare(node: &Node, target: &Target) -> Vote {
    match target.runner {
        Runner::Node => Box::pin(node.sql.prepare(target.xid)).await,
        Runner::Sdk | Runner::Caller => match node.databases.get(&target.resource) {
            Ok(database) => Box::pin(database.look(target.xid)).await,
            Err(why) => Vote::No(why),
        },
        Runner::Subordinate(_) => Vote::No("a subordinate is not a resource".to_owned()),
        Runner::Manager => match managers::deliver(node, target, Verb::Prepare).await {
            delivery if delivery.is(Kind::Prepared) => Vote::Yes(None),
            delivery if delivery.is(Kind::ReadOnly) => Vote::ReadOnly,
            delivery => Vote::No(delivery.into_reason()),
        },
    }
}

async fn commit_in_one_phase(node: &Node, target: &Target) -> OnePhase {
    if target.runner == Runner::Node {
        return Box::pin(node.sql.commit_in_one_phase(target.xid)).await;
    }
    match managers::deliver(node, target, Verb::CommitOnePhase).await {
        delivery if delivery.is(Kind::Done) => OnePhase::Committed,
        delivery if delivery.is(Kind::Refused) || matches!(delivery, Delivery::Absent) => {
            OnePhase::Aborted(delivery.into_reason())
        }
        delivery => OnePhase::Unknown(delivery.into_reason()),
    }
}

async fn finish(node: &Node, target: &Target, outcome: Outcome, id: Option<LocalId>) -> Finish {
    let is_manager = || {
        let catalog = node.cluster.state().catalog;
        catalog.resources.get(&target.resource).is_some_and(|it| it.kind == ResourceKind::Manager)
    };
    if target.runner == Runner::Manager || (target.runner == Runner::Sdk && is_manager()) {
        let verb = if outcome == Outcome::Committed { Verb::Commit } else { Verb::Abort };
        return match managers::deliver(node, target, verb).await {
            delivery if delivery.is(Kind::Done) => Finish::Done,
            delivery => Finish::Failed(delivery.into_reason()),
        };
    }
    if target.runner == Runner::Node && Box::pin(node.sql.end_unprepared(target.xid, outcome)).await
    {
        return Finish::Done;
    }
    match node.databases.get(&target.resource) {
        Ok(database) => Box::pin(database.finish(target.xid, outcome, id)).await,
        Err(why) => Finish::Failed(why),
    }
}

async fn sweep(node: &Arc<Node>, id: TenureId, resource: &str) -> Result<Vec<Xid>, String> {
    let catalog = node.cluster.state().catalog;
    if catalog.resources.get(resource).is_some_and(|known| known.kind == ResourceKind::Manager) {
        // A connected resource manager asks about its own branches every few seconds.
        let found = managers::locate(node, resource).await;
        return found.map(|_| Vec::new()).ok_or_else(|| Delivery::Absent.into_reason());
    }
    let prefix = Xid::prefix(node.layout.cluster, Some(id.log));
    let database = node.databases.get(resource)?;
    let prepared = database.prepared(&prefix).await.map_err(|error| error.to_string())?;
    let (node, resource) = (node.clone(), resource.to_owned());
    tokio::spawn(async move {
        if let Err(why) = databases::prune_if_due(&node, id.log, &resource).await {
            warn!(resource, "cannot delete old marks: {why}");
        }
    });
    Ok(prepared)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_order_that_waits_takes_little_memory() {
        fn size<F>(_: fn(Arc<Node>, TenureId, Action) -> F) -> usize {
            size_of::<F>()
        }
        assert!(size(obey) <= 1536, "{} bytes", size(obey));
    }
}

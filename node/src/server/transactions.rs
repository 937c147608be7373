//! Transactions as an operator sees them, gathered from every log and from other clusters.

use std::time::Duration;

use betroth_api::v1;
use betroth_commit::{Filter, Outcome, Refusal, Reply, Request, Tid};
use futures::future::{BoxFuture, join_all};
use tokio::time::timeout;
use tracing::warn;

use super::proto::{self, parse_tid};
use super::status;
use crate::node::Node;

const LISTED_PER_LOG: u32 = 1000;
/// No fewer than a tree can have.
pub(crate) const ALL_LEVELS: u32 = 16;
/// A tree is wanted most when part of it is out of reach. Each level waits less than the one above.
const PATIENCE_PER_LEVEL: Duration = Duration::from_millis(100);
const PATIENCE: Duration = Duration::from_millis(500);

pub(super) async fn list(
    node: &Node,
    asked: v1::ListTransactionsRequest,
) -> Result<v1::ListTransactionsResponse, Refusal> {
    let filter = Filter {
        states: asked.states().filter_map(proto::state_of).collect(),
        damaged: asked.damaged,
        least_age_ms: asked.least_age_ms,
        resource: Some(asked.resource).filter(|name| !name.is_empty()),
        cluster: None,
    };
    let name = Some(asked.node).filter(|name| !name.is_empty());
    let catalog = node.cluster.state().catalog;
    if let Some(name) =
        name.as_ref().filter(|name| catalog.nodes.values().all(|n| n.name != **name))
    {
        return Err(Refusal::Invalid(format!("no node is named {name:?}; see `betroth status`")));
    }
    Ok(gather(node, &filter, name.as_deref()).await)
}

/// With `of`, only the logs that a node owns or hosts.
pub(crate) async fn gather(
    node: &Node,
    filter: &Filter,
    of: Option<&str>,
) -> v1::ListTransactionsResponse {
    let catalog = &*node.cluster.state().catalog;
    let logs = catalog.logs.iter().filter(|(_, log)| log.owner.is_some() && log.active.is_some());
    let logs = logs.map(|(&id, log)| (id, log.owner, catalog.host_of(id).map(|host| host.node)));
    let wanted = |at| of.is_none_or(|name| status::name(catalog, at) == name);
    let logs = logs.filter(|&(_, owner, host)| wanted(owner) || wanted(host));
    let answers = join_all(logs.map(|(id, owner, host)| async move {
        let request = Request::List { filter: filter.clone(), limit: LISTED_PER_LOG };
        let reply = match host {
            Some(host) => node.ask_at(host, id, request).await.ok(),
            None => None,
        };
        (owner, host, reply)
    }));
    let mut response = v1::ListTransactionsResponse::default();
    for (owner, host, reply) in answers.await {
        let Some(Reply::Transactions { listed, omitted }) = reply else {
            response.unreachable.push(status::name(catalog, owner));
            continue;
        };
        let convert = |view| proto::transaction(view, status::name(catalog, host));
        response.transactions.extend(listed.into_iter().map(convert));
        response.omitted += omitted;
    }
    response.transactions.sort_by_key(|transaction| std::cmp::Reverse(transaction.age_ms));
    response
}

/// Why the resource or peer that `filter` selects, called `name`, may still be needed.
pub(super) async fn any(node: &Node, filter: &Filter, name: &str) -> Option<String> {
    let listed = gather(node, filter, None).await;
    let found =
        listed.transactions.first().map(|txn| format!("transaction {} needs {name}", txn.tid));
    let unasked = |owner| format!("the log of {owner} cannot be asked whether it needs {name}");
    found.or_else(|| listed.unreachable.first().map(unasked))
}

/// A transaction of this cluster or of a peer, with `levels` of its subordinates.
pub(crate) async fn show(node: &Node, tid: Tid, levels: u32) -> Result<v1::Transaction, Refusal> {
    let levels = levels.min(ALL_LEVELS);
    let catalog = node.cluster.state().catalog;
    if let Some((name, peer)) = catalog.peer(tid.cluster) {
        let asked = v1::PeerShow { tid: tid.to_string(), levels };
        let shown = node.links.call(peer, |mut at| {
            let asked = asked.clone();
            async move { at.show(asked).await }
        });
        let unreachable = |why| Refusal::Refused(format!("peer {name} is out of reach: {why}"));
        return Ok(v1::Transaction { peer: name.to_owned(), ..shown.await.map_err(unreachable)? });
    }
    let Reply::Transactions { mut listed, .. } = node.ask(tid, Request::Show { tid }).await? else {
        return Err(Refusal::NotHere);
    };
    let host = node.cluster.state().catalog.host_of(tid.log).map(|host| host.node);
    let view = listed.pop().ok_or(Refusal::NoSuchTransaction(tid))?;
    let mut shown = proto::transaction(view, status::name(&catalog, host));
    let subordinates = shown.branches.iter_mut().filter_map(|branch| branch.subordinate.as_mut());
    let expand = async |subordinate: &mut v1::Transaction| {
        if let (Some(levels), Ok(tid)) = (levels.checked_sub(1), subordinate.tid.parse()) {
            *subordinate = show_or_explain(node, tid, levels).await;
        }
    };
    join_all(subordinates.map(expand)).await;
    Ok(shown)
}

pub(super) fn show_or_explain(
    node: &Node,
    tid: Tid,
    levels: u32,
) -> BoxFuture<'_, v1::Transaction> {
    Box::pin(async move {
        let patience = PATIENCE + PATIENCE_PER_LEVEL * levels.min(ALL_LEVELS);
        let reason = match timeout(patience, show(node, tid, levels)).await {
            Ok(Ok(shown)) => return shown,
            Ok(Err(refusal)) => refusal.to_string(),
            Err(_) => format!("no answer in {patience:?}"),
        };
        v1::Transaction { tid: tid.to_string(), reason, ..Default::default() }
    })
}

pub(crate) async fn resolve(
    node: &Node,
    asked: v1::ResolveTransactionRequest,
) -> Result<v1::Transaction, Refusal> {
    let tid = parse_tid(&asked.tid)?;
    let outcome = match asked.outcome() {
        v1::State::Committed => Outcome::Committed,
        v1::State::Aborted => Outcome::Aborted,
        _ => return Err(Refusal::Invalid("the outcome is committed or aborted".to_owned())),
    };
    check_own(node, tid)?;
    node.ask(tid, Request::Resolve { tid, outcome }).await?;
    warn!(%tid, %outcome, "an operator forced a transaction");
    show(node, tid, ALL_LEVELS).await
}

pub(crate) async fn forget(node: &Node, tid: &str) -> Result<(), Refusal> {
    let tid = parse_tid(tid)?;
    check_own(node, tid)?;
    node.ask(tid, Request::Forget { tid }).await?;
    warn!(%tid, "an operator dropped a damaged transaction");
    Ok(())
}

fn check_own(node: &Node, tid: Tid) -> Result<(), Refusal> {
    node.cluster.state().catalog.peer(tid.cluster).map_or(Ok(()), |(name, _)| {
        Err(Refusal::Refused(format!("{tid} is of peer {name}; run this against that cluster")))
    })
}

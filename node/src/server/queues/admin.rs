//! An operator's calls about queues and topics.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use betroth_api::v1;
use betroth_api::v1::queue_answer::{Kind as Said, Queues, Topic, Topics};
use betroth_api::v1::queue_call::Kind;
use betroth_cluster::catalog::{Catalog, QueueSettings, check_queue_name};
use betroth_queue::{Refusal, Reply, Request};
use futures::future::join_all;
use tokio::time::timeout;

use super::{Answer, detached, wire};
use crate::access::{Caller, Need};
use crate::forwarding;
use crate::node::Node;
use crate::server::status;
use crate::services::SERVICE_QUEUES;

/// A list is wanted most when a queue is in trouble, so it does not wait a takeover out.
const LIST_PATIENCE: Duration = Duration::from_secs(2);
const SHOW_PATIENCE: Duration = Duration::from_secs(6);

pub(super) async fn serve(node: &Arc<Node>, caller: &Caller, name: &str, kind: Kind) -> Answer {
    if !matches!(kind, Kind::Show(_) | Kind::List(_) | Kind::ListTopics(_)) {
        caller.may(Need::Operate)?;
        check_queue_name(name).map_err(|why| Refusal::Invalid(why.to_string()))?;
        let (node, caller, name) = (node.clone(), caller.clone(), name.to_owned());
        return detached(async move { change_and_audit(&node, &caller, &name, kind).await }).await;
    }
    caller.may(Need::Read)?;
    let catalog = node.fresh_catalog().await?;
    Ok(Some(match kind {
        Kind::List(_) => {
            let each = catalog.queues.keys().map(|name| show(node, name, LIST_PATIENCE));
            // One that has been deleted meanwhile is left out.
            Said::Queues(Queues { queues: join_all(each).await.into_iter().flatten().collect() })
        }
        Kind::ListTopics(_) => {
            let topic = |(name, queues): (&String, &BTreeSet<String>)| Topic {
                name: name.clone(),
                queues: queues.iter().cloned().collect(),
            };
            Said::Topics(Topics { topics: catalog.topics.iter().map(topic).collect() })
        }
        _ => Said::Queue(show(node, name, SHOW_PATIENCE).await?.into()),
    }))
}

async fn change_and_audit(node: &Arc<Node>, caller: &Caller, name: &str, kind: Kind) -> Answer {
    let (action, details) = match &kind {
        Kind::Create(settings) => ("queue create", describe(settings)),
        Kind::Update(settings) => ("queue update", describe(settings)),
        Kind::Purge(_) => ("queue purge", String::new()),
        Kind::Delete(delete) => ("queue delete", if delete.force { " force" } else { "" }.into()),
        Kind::Redrive(redrive) if redrive.to.is_empty() => ("queue redrive", String::new()),
        Kind::Redrive(redrive) => ("queue redrive", format!(" to={}", redrive.to)),
        Kind::SetTopic(set) => ("topic set", format!(" queues={}", set.queues.join(","))),
        _ => ("topic delete", String::new()),
    };
    let (shows, redrives) =
        (matches!(kind, Kind::Create(_) | Kind::Update(_)), matches!(kind, Kind::Redrive(_)));
    let answer = change(node, name, kind).await;
    let result = match &answer {
        Ok(Some(Said::Count(count))) => Some(format!(" messages={count}")),
        Ok(_) => Some(String::new()),
        Err(Refusal::Unknown | Refusal::Unavailable(_)) => Some(" (outcome unknown)".to_owned()),
        Err(Refusal::Refused(why)) if redrives => Some(format!(" ({why})")),
        Err(_) => None,
    };
    if let Some(result) = result {
        node.audit(caller, action, &format!("{name}{details:.400}{result}")).await;
    }
    match answer {
        Ok(_) if shows => Ok(Some(Said::Queue(show(node, name, SHOW_PATIENCE).await?.into()))),
        answer => answer,
    }
}

async fn change(node: &Arc<Node>, name: &str, kind: Kind) -> Answer {
    match kind {
        Kind::Create(_) if name.starts_with(SERVICE_QUEUES) => {
            let why =
                format!("the prefix `{SERVICE_QUEUES}` is kept for services; use another name");
            return Err(Refusal::Invalid(why));
        }
        Kind::Create(wanted) => {
            check_peer(node, &wanted).await?;
            let mut settings = QueueSettings::default();
            wire::change(wanted)?(&mut settings);
            node.create_queue(name, settings).await?;
        }
        Kind::Update(wanted) => {
            check_peer(node, &wanted).await?;
            node.update_queue(name, wire::change(wanted)?).await?;
        }
        Kind::Purge(_) => {
            return match node.ask_queue(name, Request::Purge).await? {
                Reply::Purged(count) => Ok(Some(Said::Count(count))),
                _ => Err(Refusal::Unknown),
            };
        }
        Kind::Delete(delete) => node.delete_queue(name, delete.force).await?,
        Kind::Redrive(redrive) => {
            let max = if redrive.max == 0 { u64::MAX } else { redrive.max };
            let to = wire::non_empty(redrive.to);
            // Found out before any message is taken, since an abort would count against it.
            if let Some(to) = &to {
                node.ask_queue(to, Request::Stats).await?;
            }
            return Ok(Some(Said::Count(node.redrive(name, to.as_deref(), max).await?)));
        }
        Kind::SetTopic(set) => node.set_topic(name, set.queues.into_iter().collect()).await?,
        Kind::DeleteTopic(_) => {
            topic(&*node.fresh_catalog().await?, name)?;
            node.delete_topic(name).await?;
        }
        _ => return Err(Refusal::Invalid("this node does not know that call".to_owned())),
    }
    Ok(None)
}

/// The peer's queue may be made later, and the link may be down, but a misspelt peer is caught.
async fn check_peer(node: &Node, wanted: &v1::QueueSettings) -> Result<(), Refusal> {
    let Some(to) = wire::forward(wanted.forward_to())? else { return Ok(()) };
    if node.fresh_catalog().await?.peers.contains_key(&to.peer) {
        return Ok(());
    }
    Err(Refusal::Refused(forwarding::no_such_peer(&to.peer)))
}

fn describe(wanted: &v1::QueueSettings) -> String {
    let given = [
        ("quota_bytes", wanted.quota_bytes.map(|bytes| bytes.to_string())),
        ("max_attempts", wanted.max_attempts.map(|max| max.to_string())),
        ("dead_letter", wanted.dead_letter.clone()),
        ("backoff_ms", wanted.backoff_ms.map(|ms| ms.to_string())),
        ("max_backoff_ms", wanted.max_backoff_ms.map(|ms| ms.to_string())),
        ("forward_to", wanted.forward_to.clone()),
    ];
    given.into_iter().filter_map(|(name, value)| Some(format!(" {name}={}", value?))).collect()
}

pub(super) fn topic(catalog: &Catalog, name: &str) -> Result<BTreeSet<String>, Refusal> {
    let missing = || Refusal::NoSuchTopic(format!("{name:.160}"));
    catalog.topics.get(name).cloned().ok_or_else(missing)
}

async fn show(node: &Node, name: &str, patience: Duration) -> Result<v1::QueueStatus, Refusal> {
    let (counts, problem) = match timeout(patience, node.ask_queue(name, Request::Stats)).await {
        Ok(Ok(Reply::Stats(stats))) => (Some(wire::counts(stats)), None),
        Ok(Err(refusal)) => (None, Some(refusal.to_string())),
        _ => (None, Some("no node is serving it; see `betroth status`".to_owned())),
    };
    let catalog = node.cluster.state().catalog;
    let missing = || Refusal::NoSuchQueue(format!("{name:.160}"));
    let queue = catalog.queues.get(name).ok_or_else(missing)?;
    let host = catalog.host_of(queue.log).map(|host| host.node);
    let problem = match (problem, host) {
        (None, Some(host)) if queue.settings.forward_to.is_some() => {
            timeout(LIST_PATIENCE, forwarding::problem(node, host, name)).await.ok().flatten()
        }
        (problem, _) => problem,
    };
    Ok(v1::QueueStatus {
        name: name.to_owned(),
        settings: Some(wire::settings(&queue.settings)),
        host: status::name(&catalog, host),
        counts,
        problem: problem.unwrap_or_default(),
    })
}

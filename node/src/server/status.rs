//! The cluster as an operator sees it, gathered from every node.

use std::collections::BTreeMap;
use std::time::Duration;

use betroth_api::v1;
use betroth_cluster::Catalog;
use betroth_cluster::catalog::ResourceKind;
use betroth_resources::{Kind, redact};
use betroth_types::{LogId, NodeId};
use futures::future::join_all;
use tokio::time::timeout;

use crate::node::Node;
use crate::peers::{NodeReport, PeerCall};

/// Status is wanted most when something hangs, so it waits for nothing long.
pub(crate) const PATIENCE: Duration = Duration::from_millis(500);

pub(super) async fn gather(node: &Node) -> v1::StatusResponse {
    gather_with_reports(node).await.0
}

/// Also gives what each node that answered said of itself.
pub(crate) async fn gather_with_reports(
    node: &Node,
) -> (v1::StatusResponse, BTreeMap<NodeId, NodeReport>) {
    if node.cluster.state().quorate {
        let _ = timeout(PATIENCE, node.catch_up()).await;
    }
    let state = node.cluster.state();
    let catalog = &*state.catalog;
    let reports = reports(node, catalog).await;
    let nodes = catalog.nodes.iter().map(|(id, known)| v1::Node {
        name: known.name.clone(),
        address: known.address.clone(),
        peer_address: known.peer_address.clone(),
        id: id.0,
        up: known.up || (known.witness && state.heard.contains(id)),
        draining: known.leaving.is_some(),
        witness: known.witness,
        incarnation: known.incarnation.0,
        voter: state.voters.contains(id),
        leader: state.leader == Some(*id),
        pid: reports.get(id).map_or(0, |report| report.pid),
        resident_bytes: reports.get(id).map_or(0, |report| report.resident_bytes),
        log_records: reports.get(id).map_or(0, |report| report.host.counters.records()),
        forced_log_records: reports.get(id).map_or(0, |report| report.host.counters.forced_records),
    });
    let logs = catalog.logs.iter().filter(|(_, log)| !log.is_vacant()).map(|(id, log)| {
        let host = catalog.host_of(*id).map(|host| host.node);
        // Why an owner cannot take its log back matters. Why some other node once failed does not.
        let concerned = |at: NodeId| host.is_none() || [host, log.owner].contains(&Some(at));
        let problem = reports.iter().filter(|(at, _)| concerned(**at)).find_map(|(at, report)| {
            let problem = report.host.log_problems.get(id)?;
            Some(format!("on {}: {problem}", name(catalog, Some(*at))))
        });
        v1::Log {
            id: id.0.into(),
            owner: name(catalog, log.owner),
            queue: log.queue_name().unwrap_or_default().to_owned(),
            left_by: log.left_by.clone(),
            host: name(catalog, host),
            tenure: log.active_tenure().map(|tenure| tenure.to_string()).unwrap_or_default(),
            problem: problem.unwrap_or_default(),
        }
    });
    let resources = catalog.resources.iter().map(|(name, known)| {
        let problem = reports.values().find_map(|report| report.host.resource_problems.get(name));
        v1::Resource {
            problem: problem.cloned().unwrap_or_default(),
            ..resource(name, &known.kind)
        }
    });
    let status = v1::StatusResponse {
        cluster: node.layout.cluster.to_string(),
        node: node.name.clone(),
        ready: node.engine.ready().borrow().is_some() && !node.engine.is_draining(),
        nodes: nodes.collect(),
        logs: logs.collect(),
        volume: Some(v1::Volume {
            extent_bytes: node.layout.extent_bytes.into(),
            extents: catalog.volume.map_or(node.layout.extents, |volume| volume.extents),
            epoch: node.volume.epoch().0.into(),
            free_extents: catalog.free_extents(),
            quarantined_extents: catalog.quarantined_extents(),
        }),
        resources: resources.collect(),
        in_doubt: reports.values().map(|report| report.host.census.in_doubt).sum(),
        damaged: reports.values().map(|report| report.host.census.damaged).sum(),
    };
    (status, reports)
}

async fn reports(node: &Node, catalog: &Catalog) -> BTreeMap<NodeId, NodeReport> {
    let ask = |at| async move {
        let report = timeout(PATIENCE, node.call(at, &PeerCall::Report)).await;
        Some((at, report.ok()?.ok()?))
    };
    let asked = catalog.members().into_iter().map(|member| ask(member.node));
    join_all(asked).await.into_iter().flatten().collect()
}

/// What is in a log, in words.
pub(crate) fn holds(catalog: &Catalog, id: u32) -> String {
    let log = u16::try_from(id).ok().and_then(|id| catalog.logs.get(&LogId(id)));
    match log.map(|log| (log.owner, log.queue_name(), log.left_by.as_deref())) {
        Some((Some(owner), ..)) => format!("the transactions of {}", name(catalog, Some(owner))),
        Some((_, Some(queue), _)) => format!("queue {queue}"),
        Some((.., Some(_))) => "the transactions of a removed node".to_owned(),
        _ if id == u32::from(LogId::CATALOG.0) => "the catalog".to_owned(),
        _ => "a deleted queue".to_owned(),
    }
}

pub(crate) fn name(catalog: &Catalog, node: Option<NodeId>) -> String {
    node.and_then(|node| catalog.nodes.get(&node)).map(|node| node.name.clone()).unwrap_or_default()
}

pub(super) fn resource(name: &str, kind: &ResourceKind) -> v1::Resource {
    let (kind, url, allow_sql) = match kind {
        ResourceKind::Database { url, allow_sql, .. } => {
            (Kind::of(url).map_or("database", Kind::name), redact(url), *allow_sql)
        }
        ResourceKind::Manager => ("manager", String::new(), false),
    };
    v1::Resource {
        name: name.to_owned(),
        kind: kind.to_owned(),
        url,
        allow_sql,
        problem: String::new(),
    }
}

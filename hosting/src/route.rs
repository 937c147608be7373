//! Which node answers for a transaction or a queue.

use betroth_cluster::catalog::Catalog;
use betroth_commit::{Refusal, Tid};
use betroth_queue as queue;
use betroth_types::NodeId;

use crate::TenureId;

/// `None` while its log is changing hands. A refusal is only as fresh as `catalog`.
pub fn route(catalog: &Catalog, tid: Tid) -> Result<Option<NodeId>, Refusal> {
    let ours = catalog.volume.is_some_and(|volume| volume.cluster == tid.cluster);
    let log = catalog.logs.get(&tid.log).filter(|log| ours && log.owner.is_some());
    // Only an activated tenure issues TIDs.
    if log.is_none_or(|log| log.active_tenure() < Some(tid.tenure)) {
        return Err(Refusal::NoSuchTransaction(tid));
    }
    Ok(catalog.host_of(tid.log).map(|host| host.node))
}

/// As [`route`], with the tenure that a request must be put to.
pub fn route_queue(
    catalog: &Catalog,
    name: &str,
) -> Result<Option<(NodeId, TenureId)>, queue::Refusal> {
    let missing = || queue::Refusal::NoSuchQueue(name.chars().take(160).collect());
    let log = catalog.queues.get(name).ok_or_else(missing)?.log;
    let tenure = catalog.logs.get(&log).and_then(|log| log.active_tenure());
    Ok(catalog.host_of(log).zip(tenure).map(|(host, tenure)| (host.node, TenureId { log, tenure })))
}

//! Which node answers for a transaction.

use betroth_cluster::catalog::Catalog;
use betroth_commit::{Refusal, Tid};
use betroth_types::NodeId;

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

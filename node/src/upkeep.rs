//! The operator's calls about nodes and the volume.

use betroth_api::v1;
use betroth_cluster::Command;
use betroth_commit::Refusal;
use betroth_types::{Incarnation, Member, NodeId, WriterId};

use crate::node::Node;

pub(crate) async fn drain(node: &Node, request: v1::DrainNodeRequest) -> Result<(), Refusal> {
    let member = Member { node: NodeId(request.id), incarnation: Incarnation(request.incarnation) };
    node.propose(Command::Drain { member }).await
}

pub(crate) async fn remove(node: &Node, request: v1::RemoveNodeRequest) -> Result<(), Refusal> {
    node.propose(Command::Remove { node: NodeId(request.id) }).await
}

pub(crate) async fn quarantine(node: &Node) -> Result<v1::ListQuarantineResponse, Refusal> {
    node.catch_up().await?;
    let catalog = node.cluster.state().catalog;
    let name = |writer| Some(catalog.nodes.get(&catalog.writers.get(&writer)?.node)?.name.clone());
    let tenures = catalog.logs.iter().flat_map(|(id, log)| {
        log.quarantine().map(|(tenure, held)| v1::Quarantined {
            writer: held.writer.0,
            node: name(held.writer).unwrap_or_default(),
            log: id.0.into(),
            tenure: tenure.to_string(),
            extents: held.extents.iter().map(|extent| extent.0).collect(),
        })
    });
    Ok(v1::ListQuarantineResponse { tenures: tenures.collect() })
}

pub(crate) async fn release(
    node: &Node,
    request: v1::ReleaseQuarantineRequest,
) -> Result<(), Refusal> {
    node.propose(Command::ReleaseQuarantine { writer: WriterId(request.writer) }).await
}

/// The superblock goes first, since a rebuild looks for logs only as far as that says.
pub(crate) async fn grow(node: &Node, request: v1::GrowVolumeRequest) -> Result<(), Refusal> {
    let v1::GrowVolumeRequest { cluster, extents, check_only } = request;
    let refuse = |why: &str| Err(Refusal::Refused(format!("node {} {why}", node.name)));
    if cluster != node.layout.cluster.to_string() {
        return refuse(
            "belongs to another cluster than that volume; check the path and --endpoints",
        );
    }
    let volume = node.volume.clone();
    let measured = tokio::task::spawn_blocking(move || volume.measure()).await;
    let (recorded, room) =
        match measured.map_err(|error| Refusal::Unavailable(error.to_string()))? {
            Ok(measured) => measured,
            Err(error) => return refuse(&format!("cannot measure the volume: {error}")),
        };
    if room < extents {
        refuse("sees a smaller device; have its host rescan the disk, and try again")
    } else if check_only {
        Ok(())
    } else if recorded < extents {
        refuse("finds fewer extents in the superblock; use `betroth volume grow`")
    } else {
        node.propose(Command::Grow { extents }).await
    }
}

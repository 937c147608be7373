//! The cluster as it stands, for the console.

use axum::Json;
use axum::extract::State;
use serde_json::{Value, json};

use super::concerns::{Survey, survey};
use super::{Answer, Shared, or_null};
use crate::access::{Caller, Need};
use crate::server::{clusters, status};

pub(super) async fn cluster(State(node): Shared, caller: Caller) -> Answer {
    caller.may(Need::Read)?;
    let Survey { status, concerns, troubled } = survey(&node).await;
    let catalog = node.cluster.state().catalog;
    let nodes = status.nodes.iter().map(|node| {
        json!({
            "name": node.name,
            "address": or_null(&node.address),
            "peer_address": node.peer_address,
            "up": node.up,
            "answered": node.pid != 0,
            "draining": node.draining,
            "witness": node.witness,
            "voter": node.voter,
            "leader": node.leader,
            "resident_bytes": node.resident_bytes,
        })
    });
    let logs = status.logs.iter().map(|log| {
        json!({
            "id": log.id,
            "holds": status::holds(&catalog, log.id),
            "owner": or_null(&log.owner),
            "host": or_null(&log.host),
            "tenure": log.tenure,
            "problem": or_null(&log.problem),
        })
    });
    let resources = status.resources.iter().map(|it| {
        let (url, problem) = (or_null(&it.url), or_null(&it.problem));
        json!({ "name": it.name, "kind": it.kind, "url": url, "problem": problem })
    });
    let volume = status.volume.unwrap_or_default();
    Ok(Json(json!({
        "cluster": status.cluster,
        "node": status.node,
        "may_operate": caller.may(Need::Operate).is_ok(),
        "concerns": concerns,
        "troubled": troubled,
        "nodes": nodes.collect::<Value>(),
        "logs": logs.collect::<Value>(),
        "resources": resources.collect::<Value>(),
        "volume": {
            "extent_bytes": volume.extent_bytes,
            "extents": volume.extents,
            "free_extents": volume.free_extents,
            "quarantined_extents": volume.quarantined_extents,
        },
    })))
}

pub(super) async fn peers(State(node): Shared, caller: Caller) -> Answer {
    caller.may(Need::Read)?;
    let peers = clusters::list(&node).await?.into_iter().map(|peer| {
        json!({ "name": peer.name, "endpoints": peer.endpoints, "problem": or_null(&peer.problem) })
    });
    Ok(Json(json!({ "peers": peers.collect::<Value>() })))
}

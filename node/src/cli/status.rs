//! `betroth status`.

use betroth_api::v1::{Log, Node, StatusRequest, StatusResponse};
use serde_json::{Value, json};
use tonic::Status;

use super::admin::Admin;
use super::exit::Exit;
use super::output::{Output, bytes, counted, or_dash, or_null, table};
use super::resource;

pub async fn run(admin: &Admin, out: Output) -> anyhow::Result<Exit> {
    // The view of a node that is not ready may be stale, so it is shown only for want of another.
    let mut unready = None;
    let answer = admin.call(async |mut node| {
        let response = node.status(StatusRequest {}).await?;
        if response.get_ref().ready {
            return Ok(response);
        }
        unready = Some(response.into_inner());
        Err(Status::unavailable("not ready"))
    });
    let status = match answer.await {
        Ok(status) => status,
        Err(failure) => unready.ok_or(failure)?,
    };
    out.text(text(&status));
    out.object(object(&status));
    Ok(if status.ready { Exit::Done } else { Exit::Failed })
}

fn text(status: &StatusResponse) -> String {
    let up = status.nodes.iter().filter(|node| node.up).count();
    let mut parts = vec![format!(
        "Cluster {}, as {} sees it: {up} of {} nodes up",
        status.cluster,
        status.node,
        status.nodes.len()
    )];
    if !status.ready {
        parts.push(format!(
            "{} takes no work, and this view may be stale. Its own log output says why.",
            status.node
        ));
    }
    let headings = ["NODE", "STATE", "RAFT", "ADDRESS", "PEER ADDRESS", "PID", "MEMORY"];
    parts.push(table(&headings, status.nodes.iter().map(node_row)));
    let headings = ["LOG", "OWNER", "HOST", "TENURE", "PROBLEM"];
    parts.push(table(&headings, status.logs.iter().map(log_row)));
    parts.push(resource::listing(&status.resources));
    parts.extend(status.volume.map(|volume| {
        format!(
            "Volume: {} extents of {}, {} free, {} in quarantine",
            volume.extents,
            bytes(volume.extent_bytes),
            volume.free_extents,
            volume.quarantined_extents
        )
    }));
    for (count, what, filter) in [
        (status.in_doubt, "in doubt", "--state prepared"),
        (status.damaged, "damaged", "--damaged"),
    ] {
        let count = Some(count).filter(|count| *count > 0).map(|n| counted(n, "transaction"));
        parts.extend(count.map(|count| format!("{count} {what}; see `betroth txn list {filter}`")));
    }
    parts.join("\n\n")
}

fn node_row(node: &Node) -> [String; 7] {
    let state = match (node.up, node.draining) {
        (true, true) => "draining",
        (true, false) => "up",
        (false, _) => "down",
    };
    let raft = match (node.leader, node.voter) {
        (false, true) if node.witness => "witness",
        (true, _) => "leader",
        (false, true) => "voter",
        (false, false) => "learner",
    };
    let if_answered = |cell: String| if node.pid == 0 { or_dash("") } else { cell };
    [
        node.name.clone(),
        state.to_owned(),
        raft.to_owned(),
        or_dash(&node.address),
        node.peer_address.clone(),
        if_answered(node.pid.to_string()),
        if_answered(bytes(node.resident_bytes)),
    ]
}

fn log_row(log: &Log) -> [String; 5] {
    [
        log.id.to_string(),
        match log.left_by.as_deref() {
            Some("") => "(removed)".to_owned(),
            Some(name) => format!("({name}, removed)"),
            None if !log.queue.is_empty() => format!("(queue {})", log.queue),
            None => or_null(&log.owner).unwrap_or("(catalog)").to_owned(),
        },
        or_dash(&log.host),
        or_dash(&log.tenure),
        or_dash(&log.problem),
    ]
}

fn object(status: &StatusResponse) -> Value {
    let nodes = status.nodes.iter().map(|node| {
        json!({
            "name": node.name,
            "address": node.address,
            "peer_address": node.peer_address,
            "up": node.up,
            "draining": node.draining,
            "witness": node.witness,
            "incarnation": node.incarnation,
            "voter": node.voter,
            "leader": node.leader,
            "pid": (node.pid != 0).then_some(node.pid),
            "resident_bytes": (node.pid != 0).then_some(node.resident_bytes),
        })
    });
    let logs = status.logs.iter().map(|log| {
        json!({
            "id": log.id,
            "owner": or_null(&log.owner),
            "left_by": log.left_by,
            "queue": or_null(&log.queue),
            "host": or_null(&log.host),
            "tenure": or_null(&log.tenure),
            "problem": or_null(&log.problem),
        })
    });
    json!({
        "cluster": status.cluster,
        "node": status.node,
        "ready": status.ready,
        "in_doubt": status.in_doubt,
        "damaged": status.damaged,
        "nodes": nodes.collect::<Value>(),
        "logs": logs.collect::<Value>(),
        "resources": status.resources.iter().map(resource::object).collect::<Value>(),
        "volume": status.volume.map(|volume| json!({
            "extent_bytes": volume.extent_bytes,
            "extents": volume.extents,
            "free_extents": volume.free_extents,
            "quarantined_extents": volume.quarantined_extents,
        })),
    })
}

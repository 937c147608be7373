//! `betroth node drain` and `betroth node remove`.

use std::time::Duration;

use betroth_api::v1::{DrainNodeRequest, Node, RemoveNodeRequest, StatusRequest, StatusResponse};
use serde_json::json;
use tokio::time::sleep;

use super::admin::{Admin, call_at};
use super::exit::{Exit, Failure};
use super::output::{Output, warn};

const POLL: Duration = Duration::from_millis(50);

pub async fn drain(name: &str, admin: &Admin, out: Output) -> anyhow::Result<Exit> {
    let (node, others) = find(name, admin).await?;
    if node.witness {
        let why = format!("{name} is a witness, and has nothing to hand over; just stop it");
        return Err(Failure::new("refused", why).into());
    }
    if node.up {
        let seats = others.iter().filter(|other| other.voter).count() + usize::from(node.voter);
        if 2 * others.iter().filter(|other| other.up).count() <= seats {
            warn(format_args!("the cluster has no quorum until {name} or another node starts"));
        }
        let request = DrainNodeRequest { id: node.id, incarnation: node.incarnation };
        admin.call(async |mut at| at.drain_node(request).await).await?;
        wait_until_stopped(&node, &others).await;
    }
    out.text(format_args!("{name} has stopped"));
    out.object(json!({ "name": name, "was_up": node.up }));
    Ok(Exit::Done)
}

pub async fn remove(name: &str, admin: &Admin, out: Output) -> anyhow::Result<Exit> {
    let (node, others) = find(name, admin).await?;
    admin.call(async |mut at| at.remove_node(RemoveNodeRequest { id: node.id }).await).await?;
    if node.up && !node.witness {
        wait_until_stopped(&node, &others).await;
    }
    out.text(format_args!("Removed {name}"));
    out.object(json!({ "name": name, "was_up": node.up }));
    Ok(Exit::Done)
}

/// The node of that name, and the others.
async fn find(name: &str, admin: &Admin) -> Result<(Node, Vec<Node>), Failure> {
    let mut nodes = admin.call(async |mut at| at.status(StatusRequest {}).await).await?.nodes;
    let unknown =
        || Failure::new("not_found", format!("there is no node {name}; see `betroth status`"));
    let index = nodes.iter().position(|node| node.name == name).ok_or_else(unknown)?;
    Ok((nodes.remove(index), nodes))
}

/// Waits until the process has gone, and the others, if any can, have noticed. The node's own
/// drain period bounds it.
async fn wait_until_stopped(node: &Node, others: &[Node]) {
    let status = async |at: &Node| {
        call_at(&at.address, async |mut at| at.status(StatusRequest {}).await).await
    };
    let shows_it_up = |status: &StatusResponse| {
        status.nodes.iter().any(|n| n.up && (n.id, n.incarnation) == (node.id, node.incarnation))
    };
    // A node that has been started again is a later incarnation, or takes work.
    while status(node).await.is_ok_and(|s| s.node == node.name && (shows_it_up(&s) || !s.ready)) {
        sleep(POLL).await;
    }
    for other in others.iter().filter(|other| other.up && !other.witness) {
        while status(other).await.is_ok_and(|status| status.ready && shows_it_up(&status)) {
            sleep(POLL).await;
        }
    }
}

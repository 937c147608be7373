//! Merging the catalog, Raft's view and the peers' health into one [`State`].

use std::collections::BTreeSet;

use openraft::async_runtime::WatchReceiver;
use tokio::sync::watch;

use crate::State;
use crate::consensus::Consensus;
use crate::raft::{node_id, raft_id};

/// Ends, with the reason, when Raft does.
pub(crate) async fn publish(consensus: &Consensus, state: &watch::Sender<State>) -> String {
    let mut applied = consensus.applied.clone();
    let mut server = consensus.raft.server_metrics();
    let mut health = consensus.peers.changes();
    loop {
        publish_once(consensus, state);
        tokio::select! {
            Ok(()) = applied.changed() => {}
            Ok(()) = health.changed() => {}
            changed = server.changed() => if changed.is_err() {
                return match &consensus.raft.metrics().borrow_watched().running_state {
                    Err(fatal) => format!("Raft stopped: {fatal}"),
                    Ok(()) => "Raft stopped".to_owned(),
                };
            },
        }
    }
}

pub(crate) fn publish_once(consensus: &Consensus, state: &watch::Sender<State>) {
    consensus.peers.forget(|node| consensus.has_dropped(node));
    let (new, old) = (observe(consensus), state.borrow().clone());
    if new.same_as(&old) {
        return;
    }
    for (&node, entry) in &new.catalog.nodes {
        consensus.peers.learn(node, &entry.peer_address);
    }
    for member in old.catalog.members().into_iter().filter(|&member| !new.catalog.is_up(member)) {
        consensus.peers.abandon_calls(member.node);
    }
    if new.catalog.view != old.catalog.view {
        let up = new.catalog.nodes.values().filter(|node| node.up);
        let up: Vec<_> = up.map(|node| format!("{}#{}", node.name, node.incarnation)).collect();
        tracing::info!(view = new.catalog.view, members = %up.join(","), "membership changed");
    }
    if old.quorate && !new.quorate {
        tracing::warn!("this node no longer hears a majority of the voters");
    }
    if let Some(leader) = new.leader.filter(|_| new.leader != old.leader) {
        tracing::info!(%leader, "Raft has a leader");
    }
    state.send_replace(new);
}

fn observe(consensus: &Consensus) -> State {
    let Consensus { node, peers, .. } = consensus;
    let catalog = consensus.applied.borrow().clone();
    let server = consensus.raft.server_metrics().borrow_watched().clone();
    let heard = |id: u64| node_id(id) == *node || peers.health(node_id(id)).is_heard();
    let majority =
        |voters: &BTreeSet<u64>| 2 * voters.iter().filter(|&&id| heard(id)).count() > voters.len();
    let configs = server.membership_config.get_joint_config();
    let mine = catalog.nodes.get(node).is_some_and(|n| n.writer == Some(peers.local.writer));
    State {
        me: catalog.member(*node).filter(|_| mine),
        quorate: !configs.is_empty() && configs.iter().all(majority),
        leader: server.current_leader.filter(|&id| heard(id)).map(node_id),
        voters: server.membership_config.voter_ids().map(node_id).collect(),
        heard: catalog.nodes.keys().copied().filter(|&node| heard(raft_id(node))).collect(),
        catalog,
    }
}

//! openraft's types, settings, storage and network.

#[cfg(test)]
mod golden;
mod journal;
mod log_store;
mod machine;
mod network;
mod stored;
#[cfg(test)]
mod tests;

use std::fmt;
use std::sync::Arc;

use betroth_types::NodeId;
use openraft::SnapshotPolicy;
use openraft::type_config::alias;
use serde::{Deserialize, Serialize};

pub(crate) use log_store::LogStore;
pub(crate) use machine::Machine;
pub(crate) use network::{Request, Response, answer, ask};

pub(crate) use crate::catalog::MAX_VOTERS;
use crate::peer::Peers;
use crate::{Command, Refusal, Reply, StartError};

openraft::declare_raft_types!(
    pub(crate) Types: D = Proposal, R = Option<Outcome>, Node = openraft::EmptyNode
);

pub(crate) type Raft = openraft::Raft<Types, Machine>;
pub(crate) type Vote = alias::VoteOf<Types>;
type Entry = alias::EntryOf<Types>;
type EntryId = alias::LogIdOf<Types>;
type SnapshotMeta = alias::SnapshotMetaOf<Types>;
type Snapshot = alias::SnapshotOf<Types, Arc<crate::Catalog>>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Proposal(pub Command);

impl fmt::Display for Proposal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.0)
    }
}

/// What a command came to, and the catalog's version just after it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Outcome {
    pub result: Result<Reply, Refusal>,
    pub version: u64,
}

pub(crate) fn raft_id(node: NodeId) -> u64 {
    node.0.into()
}

pub(crate) fn node_id(id: u64) -> NodeId {
    NodeId(id as u32)
}

pub(crate) async fn start(
    peers: Arc<Peers>,
    log: LogStore,
    machine: Machine,
) -> Result<Raft, StartError> {
    machine.check_covers(log.purged())?;
    let timing = peers.local.timing;
    let silence_ms = timing.silence.as_millis() as u64;
    // A follower waits the lease (the maximum) and then its timeout, so a paused leader has a
    // successor just before its silence can get it marked down.
    let election_timeout_max = silence_ms * 45 / 100;
    let config = openraft::Config {
        cluster_name: peers.local.volume.cluster.to_string(),
        heartbeat_interval: timing.heartbeat.as_millis() as u64,
        election_timeout_min: silence_ms * 30 / 100,
        election_timeout_max,
        enable_pre_vote: Some(true),
        quorum_loss_probe_interval: Some(2 * election_timeout_max),
        enable_leader_restore: Some(false),
        // Otherwise a follower that was restored from a backup panics the leader.
        allow_log_reversion: Some(true),
        backoff: "10ms 20ms 40ms ...100ms".to_owned(),
        install_snapshot_timeout: 30 * silence_ms,
        snapshot_policy: SnapshotPolicy::LogsSinceLast(512),
        max_in_snapshot_log_to_keep: 128,
        ..Default::default()
    };
    let config = config.validate().map_err(|error| StartError::Raft(error.to_string()))?;
    let id = raft_id(peers.local.node);
    let raft = Raft::new(id, Arc::new(config), network::Network(peers), log, machine).await;
    raft.map_err(|error| StartError::Raft(error.to_string()))
}

//! A node that has no volume and no clients, and only votes.

use std::sync::Arc;

use anyhow::{Context, anyhow};
use betroth_cluster::{Cluster, Handler, VolumeFacts};
use betroth_types::{ClusterId, Epoch, NodeId, WriterId};
use bytes::Bytes;
use futures::future::BoxFuture;
use tracing::info;

use crate::Config;
use crate::monitoring::{Readiness, tell_systemd};
use crate::start::{ask_members, cluster_config};

pub(crate) async fn serve(config: &Config, writer: WriterId) -> anyhow::Result<()> {
    let (cluster, epoch) = match Cluster::recorded_in(&config.data_dir)? {
        Some(recorded) => recorded,
        None => {
            anyhow::ensure!(!config.join.is_empty(), "a new witness needs --join");
            let status = ask_members(config).await?;
            let cluster = u64::from_str_radix(&status.cluster, 16).ok().map(ClusterId);
            let epoch = status.volume.and_then(|volume| volume.epoch.try_into().ok()).map(Epoch);
            cluster.zip(epoch).context("the member did not name its cluster")?
        }
    };
    // The members enforce the volume's limits.
    let volume = VolumeFacts { cluster, epoch, extents: 0, max_logs: 0, max_nodes: u32::MAX };
    let settings = cluster_config(config, volume, writer, Vec::new(), String::new()).await?;
    let witness = Cluster::start_witness(settings, Arc::new(Deaf)).await?;
    info!(name = config.name, %cluster, peer_address = witness.peer_address(), "started as a witness");
    let watched = witness.clone();
    let look = move || if watched.state().quorate { Readiness::Ready } else { Readiness::NoQuorum };
    tokio::spawn(tell_systemd(look));
    witness.stopped().await.map_err(|why| anyhow!(why))
}

/// A witness is never a member, so only Raft has business with it.
struct Deaf;

impl Handler for Deaf {
    fn message(&self, _: NodeId, _: Bytes) {}

    fn call(&self, _: NodeId, _: Bytes) -> BoxFuture<'static, Bytes> {
        Box::pin(std::future::ready(Bytes::new()))
    }
}

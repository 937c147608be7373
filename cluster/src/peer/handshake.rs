//! How two nodes come to trust a connection.
//!
//! The dialer says hello, the listener checks it and says hello, and the dialer checks that and
//! confirms. Without the confirmation, a node that wakes from a pause would believe the hellos of
//! long-dead connections in its backlog.

use std::io;
use std::time::Duration;

use betroth_types::{ClusterId, Epoch, NodeId, WriterId};
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::join::Application;
use super::socket::Socket;
use super::{JoinToken, Lane, Local, Security};
use crate::VolumeFacts;

/// The first thing said on any connection.
#[derive(Serialize, Deserialize)]
pub(super) enum Opening {
    Peer {
        hello: Hello,
        to: NodeId,
        lane: Lane,
    },
    Join {
        cluster: ClusterId,
        epoch: Epoch,
        application: Application,
        token: Option<JoinToken>,
    },
    /// Answered with the listener's cluster, epoch and node id.
    Who,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Hello {
    cluster: ClusterId,
    epoch: Epoch,
    pub node: NodeId,
    pub writer: WriterId,
    /// A witness has none.
    nonce: Option<u128>,
    pub peer_address: String,
}

/// Why two nodes must not talk. Each message is true at either end.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub(crate) enum Rejection {
    #[error("{0}")]
    OtherVersion(String),
    #[error(
        "one of the two nodes has another volume, of another cluster; give every node the same \
         shared disk"
    )]
    OtherVolume,
    #[error(
        "one of the two nodes has a copy of the volume, since they do not see each other's \
         writes; give every node the same shared disk"
    )]
    NotSameDisk,
    #[error("another node now has that address")]
    OtherNode,
    #[error("the dialing node has been removed from the cluster")]
    Removed,
    #[error("one of the two nodes is a witness, which cannot vouch for a volume; use another node")]
    Witness,
    #[error(
        "the join token is missing, has expired, or is of another role; make one with `betroth \
         token create NAME --role join --out FILE`, and give it in --join-token-file"
    )]
    JoinToken,
}

impl Rejection {
    /// A late write to this node's sector would make it look like a copy for good.
    pub(super) async fn rule_out_own_fault(&self, local: &Local) {
        if *self == Rejection::NotSameDisk
            && let Some(same_disk) = &local.same_disk
        {
            let _ = timeout(local.timing.handshake(), same_disk.restore()).await;
        }
    }
}

impl Hello {
    fn of(local: &Local) -> Hello {
        Hello {
            cluster: local.volume.cluster,
            epoch: local.volume.epoch,
            node: local.node,
            writer: local.writer,
            nonce: local.same_disk.as_ref().map(|disk| disk.nonce),
            peer_address: local.peer_address.clone(),
        }
    }

    async fn check(&self, local: &Local, right_node: bool) -> io::Result<Result<(), Rejection>> {
        let VolumeFacts { cluster, epoch, max_nodes, .. } = local.volume;
        let possible = (1..=max_nodes).contains(&self.node.0) && self.node != local.node;
        Ok(if (self.cluster, self.epoch) != (cluster, epoch) {
            Err(Rejection::OtherVolume)
        } else if !right_node || !possible {
            Err(Rejection::OtherNode)
        } else if !self.shares_disk_with(local).await? {
            Err(Rejection::NotSameDisk)
        } else {
            Ok(())
        })
    }

    async fn shares_disk_with(&self, local: &Local) -> io::Result<bool> {
        match (&local.same_disk, self.nonce) {
            (Some(disk), Some(nonce)) => disk.verify(self.node, nonce).await,
            (Some(disk), None) => disk.is_witness(self.node).await,
            (None, _) => Ok(true),
        }
    }
}

/// Whether a process at `address` says that it is this very node.
pub(crate) async fn is_running_at(
    address: &str,
    who: (ClusterId, Epoch, NodeId),
    patience: Duration,
    security: Option<&dyn Security>,
) -> bool {
    let asking = async {
        let mut socket = Socket::connect(address, patience, security).await?;
        socket.say(&Opening::Who).await?;
        socket.hear::<(ClusterId, Epoch, NodeId)>().await
    };
    matches!(timeout(patience, asking).await, Ok(Ok(found)) if found == who)
}

/// Reads the listener's first answer.
pub(super) async fn hear_answer<T: serde::de::DeserializeOwned>(
    socket: &mut Socket,
) -> io::Result<Result<T, Rejection>> {
    match socket.hear().await {
        Err(error) if error.kind() == io::ErrorKind::Unsupported => {
            Ok(Err(Rejection::OtherVersion(error.to_string())))
        }
        answer => answer,
    }
}

pub(super) async fn dial(
    local: &Local,
    to: NodeId,
    address: &str,
    lane: Lane,
) -> io::Result<Result<(Hello, Socket), Rejection>> {
    // Sooner than the kernel would repeat a lost SYN, so a healed partition is noticed quickly.
    let mut socket =
        Socket::connect(address, local.timing.silence / 4, local.security.as_deref()).await?;
    socket.say(&Opening::Peer { hello: Hello::of(local), to, lane }).await?;
    let hello: Hello = match hear_answer(&mut socket).await? {
        Ok(hello) => hello,
        Err(rejection) => return Ok(Err(rejection)),
    };
    let verdict = hello.check(local, hello.node == to).await?;
    socket.say(&verdict).await?;
    Ok(verdict.map(|()| (hello, socket)))
}

pub(super) async fn accept(
    local: &Local,
    socket: &mut Socket,
    hello: &Hello,
    to: NodeId,
    removed: bool,
) -> io::Result<Result<(), Rejection>> {
    let verdict = match hello.check(local, to == local.node).await? {
        Ok(()) if removed => Err(Rejection::Removed),
        verdict => verdict,
    };
    socket.say(&verdict.clone().map(|()| Hello::of(local))).await?;
    if verdict.is_err() { Ok(verdict) } else { socket.hear().await }
}

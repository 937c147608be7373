//! The conversation between a joiner and a member.
//!
//! The joiner has no sector yet, so the two take turns to write the member's. Only when each has
//! read the other's write is the joiner registered.

use std::io;
use std::time::Duration;

use betroth_types::{ClusterId, Epoch, NodeId};
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::frame::MAX_PAYLOAD_BYTES;
use super::handshake::{Opening, Rejection, hear_answer};
use super::socket::{Socket, malformed};
use crate::consensus::Consensus;
use crate::same_disk::Disk;
use crate::{Command, Config, Refusal, Reply, Timing};

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Application {
    pub name: String,
    pub address: String,
    pub peer_address: String,
    pub data_dir_id: u128,
    pub witness: bool,
}

impl Application {
    pub fn register(&self) -> Command {
        let Application { name, address, peer_address, data_dir_id, witness } = self.clone();
        if witness {
            Command::RegisterWitness { name, peer_address, data_dir_id }
        } else {
            Command::Register { name, address, peer_address, data_dir_id }
        }
    }
}

#[derive(Serialize, Deserialize)]
struct Challenge {
    member: NodeId,
    nonce: u128,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Verdict {
    Admitted { node: NodeId, seeds: Vec<(NodeId, String)> },
    Refused(Refusal),
    Rejected(Rejection),
    Unavailable,
}

/// How long one conversation may take.
pub(crate) fn patience(timing: &Timing) -> Duration {
    2 * timing.handshake() + timing.propose
}

/// The joiner's side.
pub(crate) async fn apply(
    address: &str,
    config: &Config,
    application: &Application,
    disk: Option<&Disk>,
) -> io::Result<Verdict> {
    let (cluster, epoch) = (config.volume.cluster, config.volume.epoch);
    let mut socket = Socket::connect(address, config.timing.silence).await?;
    socket.say(&Opening::Join { cluster, epoch, application: application.clone() }).await?;
    let Challenge { member, nonce } = match hear_answer(&mut socket).await? {
        Ok(challenge) => challenge,
        Err(rejection) => return Ok(Verdict::Rejected(rejection)),
    };
    if !(1..=config.volume.max_nodes).contains(&member.0) {
        return Err(malformed("the member has an impossible id"));
    }
    let Some(disk) = disk else {
        socket.say(&None::<u128>).await?;
        return socket.hear_up_to(MAX_PAYLOAD_BYTES).await;
    };
    let answer = disk.answer(member, nonce).await?;
    socket.say(&answer).await?;
    match answer {
        Some(_) => socket.hear_up_to(MAX_PAYLOAD_BYTES).await,
        None => Ok(Verdict::Rejected(Rejection::NotSameDisk)),
    }
}

/// The member's side.
pub(super) async fn examine(
    consensus: &Consensus,
    socket: &mut Socket,
    volume: (ClusterId, Epoch),
    application: Application,
) -> io::Result<()> {
    let local = &consensus.peers.local;
    let name = &application.name;
    if volume != (local.volume.cluster, local.volume.epoch) {
        tracing::warn!("refused to let {name:?} join: {}", Rejection::OtherVolume);
        return socket.say(&Err::<Challenge, _>(Rejection::OtherVolume)).await;
    }
    let Some(same_disk) = &local.same_disk else {
        return socket.say(&Err::<Challenge, _>(Rejection::Witness)).await;
    };
    let asking = &mut *socket;
    let proof = same_disk.challenge(|nonce| async move {
        asking.say(&Ok::<_, Rejection>(Challenge { member: local.node, nonce })).await?;
        timeout(local.timing.handshake(), asking.hear()).await?
    });
    if !proof.await? && !application.witness {
        tracing::warn!("refused to let {name:?} join: {}", Rejection::NotSameDisk);
        return socket.say(&Verdict::Rejected(Rejection::NotSameDisk)).await;
    }
    let verdict = match consensus.propose(application.register()).await {
        Ok(Ok(Reply::Registered { node, .. })) => {
            if application.witness {
                same_disk.vouch_for_witness(node).await?;
            }
            let catalog = consensus.applied.borrow().clone();
            let seeds = catalog.nodes.iter().map(|(&id, node)| (id, node.peer_address.clone()));
            // Of any two nodes the later must know the earlier, or neither might dial.
            if catalog.nodes.contains_key(&node) {
                Verdict::Admitted { node, seeds: seeds.collect() }
            } else {
                Verdict::Unavailable
            }
        }
        Ok(Err(refusal)) => Verdict::Refused(refusal),
        Ok(Ok(_)) | Err(_) => Verdict::Unavailable,
    };
    socket.say(&verdict).await
}

//! The conversation between a joiner and a member.
//!
//! The joiner has no sector yet, so the two take turns to write the member's. Only when each has
//! read the other's write is the joiner registered.

use std::io;
use std::time::{Duration, SystemTime};

use betroth_types::{ClusterId, Epoch, NodeId};
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::JoinToken;
use super::frame::MAX_PAYLOAD_BYTES;
use super::handshake::{Opening, Rejection, hear_answer};
use super::socket::{Socket, malformed};
use crate::catalog::{AuditEntry, Role, TokenChange};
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
    2 * timing.handshake() + 2 * timing.propose
}

/// The joiner's side.
pub(crate) async fn apply(
    address: &str,
    config: &Config,
    application: &Application,
    disk: Option<&Disk>,
) -> io::Result<Verdict> {
    let (cluster, epoch) = (config.volume.cluster, config.volume.epoch);
    let mut socket =
        Socket::connect(address, config.timing.silence, config.security.as_deref()).await?;
    let (application, token) = (application.clone(), config.join_token.clone());
    socket.say(&Opening::Join { cluster, epoch, application, token }).await?;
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
    token: Option<JoinToken>,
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
    let sponsor = match sponsor(consensus, token).await? {
        Ok(sponsor) => sponsor,
        Err(rejection) => {
            tracing::warn!("refused to let {name:?} join: {rejection}");
            return socket.say(&Err::<Challenge, _>(rejection)).await;
        }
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
    socket.say(&verdict).await?;
    if let (Verdict::Admitted { .. }, Some(by)) = (verdict, sponsor) {
        tracing::info!(by, subject = name, "audit: node join");
        let node = consensus.applied.borrow().nodes.get(&local.node).map(|me| me.name.clone());
        let (node, action, subject) = (node.unwrap_or_default(), "node join".into(), name.clone());
        let entry = AuditEntry { wall_ms: wall_ms(), node, by, action, subject };
        let _ = consensus.propose(Command::Token(TokenChange::Audit(entry.into()))).await;
    }
    Ok(())
}

/// The name of the joiner's token, if this cluster asks for one.
async fn sponsor(
    consensus: &Consensus,
    token: Option<JoinToken>,
) -> io::Result<Result<Option<String>, Rejection>> {
    let Some(security) = &consensus.peers.local.security else { return Ok(Ok(None)) };
    let Some(JoinToken(secret)) = token else { return Ok(Err(Rejection::JoinToken)) };
    consensus.catch_up().await.map_err(io::Error::other)?;
    let token = consensus.applied.borrow().tokens.live.get(&security.digest(&secret)).cloned();
    let token = token.filter(|token| token.role == Role::Join && !token.has_expired(wall_ms()));
    Ok(token.map(|token| Some(token.name.clone())).ok_or(Rejection::JoinToken))
}

fn wall_ms() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
}

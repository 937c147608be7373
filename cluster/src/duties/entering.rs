//! Keeping this process entered in the catalog.

use std::convert::Infallible;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::Changes;
use crate::consensus::Consensus;
use crate::{Command, Config, Refusal};

pub(crate) async fn stay_entered(consensus: &Consensus, config: &Config) -> Infallible {
    let timing = consensus.timing;
    let mut changes = Changes::of(consensus);
    let mut damping = Duration::ZERO;
    if consensus.peers.local.is_witness() {
        return std::future::pending().await;
    }
    loop {
        enter(consensus, config).await;
        let entered = Instant::now();
        while changes.state().me.is_some() {
            changes.next().await;
        }
        if *consensus.leaving.borrow() {
            return std::future::pending().await;
        }
        tracing::warn!("this node was marked down, and will enter again as a new incarnation");
        // Each change of view costs every node a rebuild, so one that keeps failing holds back.
        if entered.elapsed() > timing.silence * 5 {
            damping = Duration::ZERO;
        }
        sleep(damping).await;
        damping = (damping * 2).clamp(timing.heartbeat, timing.silence * 2);
    }
}

async fn enter(consensus: &Consensus, config: &Config) {
    let mut changes = Changes::of(consensus);
    let mut reported = None;
    loop {
        let state = changes.state();
        if state.me.is_some() {
            return;
        }
        let (Some(known), Some(_)) = (state.catalog.nodes.get(&consensus.node), state.leader)
        else {
            changes.next().await;
            continue;
        };
        let command = Command::Enter {
            node: consensus.node,
            after: known.incarnation,
            address: config.address.clone(),
            peer_address: consensus.peers.local.peer_address.clone(),
            writer: config.writer,
            site: config.site.clone(),
        };
        match consensus.propose(command).await {
            Ok(Ok(_) | Err(Refusal::StaleIncarnation { .. })) | Err(_) => {}
            Ok(Err(refusal)) => {
                if reported.as_ref() != Some(&refusal) {
                    tracing::error!("this node cannot enter the cluster: {refusal}");
                }
                reported = Some(refusal);
                sleep(consensus.timing.silence).await;
            }
        }
    }
}

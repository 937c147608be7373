//! Electing at once when the leader is known to be gone, instead of waiting out Raft's timers.

use std::convert::Infallible;
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use openraft::raft::TransferLeaderRequest;
use tokio::time::sleep;

use crate::consensus::Consensus;
use crate::raft::{Vote, node_id};

/// Lets the other voters notice the loss too.
const HEAD_START: Duration = Duration::from_millis(5);
/// Long enough for one voter's election to reach the next before that starts its own.
const TURN: Duration = Duration::from_millis(40);
/// After this many turns each, Raft's own timers take over.
const ROUNDS: u32 = 4;
const NOBODY: u64 = 0;

pub(crate) async fn replace_lost_leader(consensus: &Consensus) -> Infallible {
    let mut server = consensus.raft.server_metrics();
    let mut health = consensus.peers.changes();
    loop {
        let vote = server.borrow_watched().vote;
        if follows_lost_leader(consensus, vote) {
            tokio::select! {
                () = campaign(consensus, vote) => {}
                _ = server.wait_until(|metrics| metrics.vote != vote) => {}
            }
        }
        tokio::select! {
            Ok(()) = server.changed() => {}
            Ok(()) = health.changed() => {}
            else => std::future::pending().await,
        }
    }
}

fn follows_lost_leader(consensus: &Consensus, vote: Vote) -> bool {
    let leader = node_id(vote.leader_id.node_id);
    vote.committed && leader != consensus.node && consensus.peers.health(leader).is_lost()
}

async fn campaign(consensus: &Consensus, vote: Vote) {
    // A transfer to nobody only ends the lease that this node granted. The pre-vote still needs a
    // majority that has done the same, so one node's wrong hint cannot depose a leader.
    let release = TransferLeaderRequest::new(vote, NOBODY, None);
    let _ = consensus.raft.handle_transfer_leader(release).await;

    let mut rivals = consensus.state.borrow().voters.clone();
    rivals.retain(|&node| node == consensus.node || consensus.peers.health(node).is_heard());
    let Some(rank) = rivals.iter().position(|&node| node == consensus.node) else { return };
    sleep(HEAD_START + TURN * rank as u32).await;
    for _ in 0..ROUNDS {
        let _ = consensus.raft.trigger().elect(true).await;
        sleep(TURN * rivals.len() as u32).await;
    }
}

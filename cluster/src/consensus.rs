//! Getting a request to the leader, and its answer there.

use std::sync::Arc;
use std::time::Duration;

use betroth_types::NodeId;
use openraft::ReadPolicy;
use openraft::async_runtime::WatchReceiver;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::peer::Peers;
use crate::raft::{self, MAX_VOTERS, Outcome, Proposal, Raft, Request, Response, raft_id};
use crate::{Catalog, Command, Refusal, Reply, State, Timing, Unavailable};

/// A new leader turns requests away until a quorum has acknowledged it, and nothing announces that.
const RETRY_PAUSE: Duration = Duration::from_millis(5);

pub(crate) struct Consensus {
    pub node: NodeId,
    pub raft: Raft,
    pub peers: Arc<Peers>,
    /// The state machine's catalog, a moment ahead of the one in `state`.
    pub applied: watch::Receiver<Arc<Catalog>>,
    pub state: watch::Receiver<State>,
    pub timing: Timing,
    /// This process will stop soon, so it neither leads nor enters again.
    pub leaving: watch::Sender<bool>,
}

impl Consensus {
    pub async fn propose(&self, command: Command) -> Result<Result<Reply, Refusal>, Unavailable> {
        let asking = timeout(self.timing.propose, self.ask_leader(Some(command)));
        let outcome = asking.await.map_err(|_| Unavailable)??;
        let _ = timeout(self.timing.silence / 2, self.reach(outcome.version)).await;
        Ok(outcome.result)
    }

    pub async fn catch_up(&self) -> Result<(), Unavailable> {
        let catching_up = async { self.reach(self.ask_leader(None).await?.version).await };
        timeout(self.timing.propose, catching_up).await.map_err(|_| Unavailable)?
    }

    async fn reach(&self, version: u64) -> Result<(), Unavailable> {
        let mut state = self.state.clone();
        let reached = state.wait_for(|state| state.catalog.version >= version).await;
        reached.map(drop).map_err(|_| Unavailable)
    }

    /// Tries until a leader answers, or this node stops.
    async fn ask_leader(&self, command: Option<Command>) -> Result<Outcome, Unavailable> {
        let mut state = self.state.clone();
        let mut pause = RETRY_PAUSE;
        loop {
            let known = state.wait_for(|state| state.leader.is_some()).await.ok();
            let leader = known.and_then(|state| state.leader).ok_or(Unavailable)?;
            let attempt = async {
                let outcome = self.ask(leader, command.clone()).await;
                if outcome.is_none() {
                    sleep(pause).await;
                }
                outcome
            };
            let replaced = async {
                let other = state.wait_for(|state| state.leader.is_some_and(|new| new != leader));
                other.await.map(drop).map_err(|_| Unavailable)
            };
            pause = tokio::select! {
                biased;
                outcome = attempt => match outcome {
                    Some(outcome) => return Ok(outcome),
                    None => (pause + RETRY_PAUSE).min(self.timing.heartbeat / 2),
                },
                replaced = replaced => replaced.map(|()| RETRY_PAUSE)?,
            };
        }
    }

    async fn ask(&self, leader: NodeId, command: Option<Command>) -> Option<Outcome> {
        if leader == self.node {
            return self.lead(command).await;
        }
        match raft::ask(&self.peers, leader, &Request::Lead(command)).await {
            Ok(Response::Led(outcome)) => outcome,
            _ => None,
        }
    }

    /// As the leader, applies a command, or with none, finds the latest version. `None` asks the
    /// sender to try again.
    pub async fn lead(&self, command: Option<Command>) -> Option<Outcome> {
        // Through a witness, two nodes on two copies of the volume could both take part.
        if self.peers.local.is_witness() {
            return None;
        }
        let Some(command) = command else {
            self.raft.ensure_linearizable(ReadPolicy::ReadIndex).await.ok()?;
            return Some(Outcome {
                result: Ok(Reply::Done),
                version: self.applied.borrow().version,
            });
        };
        if let Command::Enter { node, writer, .. } = command {
            // A node that the leader cannot hear would only be marked down again.
            let heard = node == self.node || self.peers.health(node).is_connected_to(writer);
            if !heard || !self.is_seated(node) {
                return None;
            }
        }
        self.raft.client_write(Proposal(command)).await.ok()?.data
    }

    /// Whether the node has been removed, and Raft needs it no more.
    pub fn has_dropped(&self, node: NodeId) -> bool {
        let removed = self.applied.borrow().was_removed(node);
        removed && {
            let metrics = self.raft.server_metrics();
            let metrics = metrics.borrow_watched();
            metrics.membership_config.membership().get_node(&raft_id(node)).is_none()
        }
    }

    /// Whether the node votes, or all seats are taken. Entering only then means that a cluster whose three
    /// nodes are all up can lose any of them.
    fn is_seated(&self, node: NodeId) -> bool {
        let metrics = self.raft.server_metrics();
        let metrics = metrics.borrow_watched();
        let configs = metrics.committed_membership_config.get_joint_config();
        configs.iter().all(|voters| voters.contains(&raft_id(node)) || voters.len() >= MAX_VOTERS)
    }
}

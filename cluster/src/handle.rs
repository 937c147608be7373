//! The running node, as its owner sees it.

use std::path::Path;
use std::sync::Arc;

use betroth_types::{ClusterId, Epoch, NodeId};
use bytes::Bytes;
use tokio::sync::watch;
use tokio::time::timeout;

use crate::consensus::Consensus;
use crate::peer::Lane;
use crate::runtime::Thread;
use crate::{
    CallError, Command, Config, Handler, Probe, Refusal, Reply, StartError, State, Unavailable,
    data_dir,
};

/// One node's part in the cluster. Dropping the last clone stops it.
#[derive(Clone)]
pub struct Cluster {
    consensus: Arc<Consensus>,
    thread: Arc<Thread>,
}

impl Cluster {
    /// Returns once the node has an id and is listening. It enters by itself when it finds a
    /// quorum. `handler` runs on the caller's runtime, and may be called before this returns.
    pub async fn start(
        config: Config,
        probe: Arc<dyn Probe>,
        handler: Arc<dyn Handler>,
    ) -> Result<Cluster, StartError> {
        Cluster::launch(config, Some(probe), handler).await
    }

    /// Starts a node that has no volume, and only votes.
    pub async fn start_witness(
        config: Config,
        handler: Arc<dyn Handler>,
    ) -> Result<Cluster, StartError> {
        Cluster::launch(config, None, handler).await
    }

    /// The cluster that a data directory belongs to, if any.
    pub fn recorded_in(data_dir: &Path) -> Result<Option<(ClusterId, Epoch)>, StartError> {
        Ok(data_dir::place_of(data_dir)?.map(|place| (place.cluster, place.epoch)))
    }

    async fn launch(
        config: Config,
        probe: Option<Arc<dyn Probe>>,
        handler: Arc<dyn Handler>,
    ) -> Result<Cluster, StartError> {
        config.check()?;
        let (thread, consensus) = Thread::start(config, probe, handler).await?;
        Ok(Cluster { consensus, thread: Arc::new(thread) })
    }

    /// Whether [`Cluster::start`] would ignore [`Config::first_start`]. That includes a damaged
    /// directory, which it will report.
    pub fn is_initialized(data_dir: &Path) -> bool {
        data_dir::is_initialized(data_dir)
    }

    pub fn node(&self) -> NodeId {
        self.consensus.node
    }

    /// Where other nodes reach this one.
    pub fn peer_address(&self) -> &str {
        &self.consensus.peers.local.peer_address
    }

    pub fn watch(&self) -> watch::Receiver<State> {
        self.consensus.state.clone()
    }

    pub fn state(&self) -> State {
        self.consensus.state.borrow().clone()
    }

    /// Applies a command through the leader, then waits briefly for the local catalog to show it.
    ///
    /// The command is sent again if the leader changes, so a [`Command::Grant`] can be refused as
    /// stale because of its own first copy.
    pub async fn propose(&self, command: Command) -> Result<Result<Reply, Refusal>, Unavailable> {
        // Raft's futures take over 5 KiB, which every task that might get here would carry.
        Box::pin(self.consensus.propose(command)).await
    }

    /// Waits until the local catalog has all that was committed before this call.
    pub async fn catch_up(&self) -> Result<(), Unavailable> {
        Box::pin(self.consensus.catch_up()).await
    }

    /// Queues a message for any node, this one included. It is dropped if the node is out of
    /// reach, its queue is full, or the payload is over [`crate::MAX_PAYLOAD_BYTES`].
    pub fn send(&self, to: NodeId, payload: Bytes) {
        self.consensus.peers.send(to, payload);
    }

    /// Asks any node, this one included. It waits for as long as the node's handler takes, but
    /// fails once the connection closes, or the node falls silent or is marked down.
    pub async fn call(&self, to: NodeId, request: Bytes) -> Result<Bytes, CallError> {
        self.consensus.peers.call(to, Lane::Data, request).await
    }

    /// Ends this incarnation for good, having handed over the lead and, if the node is being
    /// removed, its vote. A step that takes too long is left to the survivors, as after a crash.
    pub async fn leave(&self) {
        let (node, patience) = (self.node(), self.consensus.timing.propose);
        self.consensus.leaving.send_replace(true);
        let mut states = self.watch();
        let relieved = states.wait_for(|state| {
            let leads = state.leader.is_none_or(|leader| leader == node);
            let must_yield = leads && state.heirs(node).next().is_some();
            let must_stand_down = state.catalog.is_retiring(node) && state.voters.contains(&node);
            !state.quorate || !(must_yield || must_stand_down)
        });
        let _ = timeout(2 * patience, relieved).await.map(drop);
        if let State { me: Some(member), quorate: true, .. } = self.state() {
            let _ = self.propose(Command::MarkDown { member }).await;
        }
    }

    /// Closes the sockets, which tells the other nodes at once, and unlocks the data directory.
    pub async fn shutdown(&self) {
        self.thread.stop();
        let _ = self.stopped().await;
    }

    /// Waits until this node has stopped: by [`Cluster::shutdown`], or with the reason why it
    /// could not go on, such as a failed write to its data directory.
    pub async fn stopped(&self) -> Result<(), String> {
        self.thread.stopped().await
    }
}

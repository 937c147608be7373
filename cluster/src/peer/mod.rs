//! The connections between nodes.
//!
//! Each node dials every other twice. The control lane carries heartbeats and Raft, on the
//! cluster's own thread. The data lane carries the [`Handler`]'s traffic, on the caller's runtime,
//! so neither a large frame nor a slow handler can delay a heartbeat. Requests flow from the
//! dialer, and replies back.

mod dialer;
pub mod frame;
mod handshake;
mod health;
pub(crate) mod join;
mod link;
mod listener;
mod outbox;
mod security;
mod service;
mod socket;
mod version;

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, RwLock};
use std::time::Duration;

use betroth_types::{NodeId, WriterId};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use dialer::Dialer;
use frame::{Frame, Kind};
pub(crate) use handshake::is_running_at;
use health::Health;
use link::Link;
pub(crate) use listener::Listener;
pub use security::{JoinToken, Security, server_name};
pub use service::Handler;

use crate::same_disk::SameDisk;
use crate::{CallError, Timing, VolumeFacts};

/// The data lane is pinged only so that a connection which a firewall has forgotten is replaced.
const BEATS_PER_DATA_PING: u64 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Lane {
    Control,
    Data,
}

/// This end of every connection.
pub(crate) struct Local {
    pub node: NodeId,
    pub volume: VolumeFacts,
    pub writer: WriterId,
    pub peer_address: String,
    /// A witness has none.
    pub same_disk: Option<SameDisk>,
    /// Whether the volume has counted this start. Until then the node takes no part in Raft.
    pub is_counted: AtomicBool,
    /// Cancelled when a peer says that this node has been removed.
    pub removed: CancellationToken,
    pub timing: Timing,
    pub security: Option<Arc<dyn Security>>,
    /// The runtime of the data lane.
    pub caller: Handle,
}

impl Local {
    pub fn is_witness(&self) -> bool {
        self.same_disk.is_none()
    }

    /// How long a connection may carry nothing at all before it is closed.
    fn idle_limit(&self) -> Duration {
        self.timing.silence * 15
    }
}

pub(crate) struct Peers {
    pub local: Arc<Local>,
    dialers: RwLock<BTreeMap<NodeId, Arc<Dialer>>>,
    /// Carries what this node sends to itself.
    loopback: Arc<Link>,
    changes: watch::Sender<()>,
}

impl Peers {
    pub fn new(local: Local, handler: Arc<dyn Handler>) -> Arc<Peers> {
        let loopback = Arc::new(Link::default());
        local.caller.spawn(service::serve_loopback(local.node, loopback.clone(), handler));
        let (local, changes) = (Arc::new(local), watch::Sender::new(()));
        Arc::new(Peers { local, dialers: RwLock::default(), loopback, changes })
    }

    /// Signals each change of any peer's health.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    pub fn health(&self, node: NodeId) -> Health {
        self.dialer(node).map(|dialer| dialer.health()).unwrap_or_default()
    }

    /// The nodes that this one dials.
    pub fn known(&self) -> Vec<NodeId> {
        self.dialers.read().unwrap().keys().copied().collect()
    }

    /// Notes a node's recorded address, and starts dialing it if it is new.
    pub fn learn(&self, node: NodeId, address: &str) {
        if node != self.local.node {
            self.ensure_dialer(node, address).set_recorded_address(address);
        }
    }

    /// Stops dialing the nodes that are `gone`.
    pub fn forget(&self, gone: impl Fn(NodeId) -> bool) {
        let mut dialers = self.dialers.write().unwrap();
        dialers.extract_if(.., |&node, _| gone(node)).for_each(|(_, dialer)| dialer.stop());
    }

    fn ensure_dialer(&self, node: NodeId, address: &str) -> Arc<Dialer> {
        let start = || Dialer::start(self.local.clone(), node, address, self.changes.clone());
        self.dialers.write().unwrap().entry(node).or_insert_with(start).clone()
    }

    fn dialer(&self, node: NodeId) -> Option<Arc<Dialer>> {
        self.dialers.read().unwrap().get(&node).cloned()
    }

    fn link(&self, to: NodeId, lane: Lane) -> Result<Arc<Link>, &'static str> {
        if to == self.local.node && lane == Lane::Data {
            return Ok(self.loopback.clone());
        }
        self.dialer(to).ok_or("the node is unknown")?.link(lane)
    }

    pub fn send(&self, to: NodeId, payload: Bytes) {
        let frame = Frame { kind: Kind::Message, id: 0, payload };
        if let Err(reason) = self.link(to, Lane::Data).and_then(|link| link.outbox.push(frame)) {
            tracing::debug!(%to, "dropped a message: {reason}");
        }
    }

    pub async fn call(&self, to: NodeId, lane: Lane, request: Bytes) -> Result<Bytes, CallError> {
        self.link(to, lane).map_err(CallError::NotSent)?.call(request).await
    }

    pub fn abandon_calls(&self, to: NodeId) {
        if let Some(dialer) = self.dialer(to) {
            dialer.abandon_calls();
        }
    }

    /// Fails all calls, now and later.
    pub fn close(&self) {
        const REASON: &str = "this node has stopped";
        self.loopback.close(REASON);
        self.dialers.read().unwrap().values().for_each(|dialer| dialer.close(REASON));
    }

    /// Sends heartbeats, and counts each peer's silence.
    pub async fn beat(&self) -> Infallible {
        let heartbeat = self.local.timing.heartbeat;
        let mut beats = 0;
        loop {
            let before = Instant::now();
            sleep(heartbeat).await;
            // Time that this node spent paused is not the peers' silence.
            let awake = before.elapsed().min(2 * heartbeat);
            beats += 1;
            for dialer in self.dialers.read().unwrap().values() {
                dialer.count_silence(awake);
                dialer.ping(Lane::Control);
                if beats % BEATS_PER_DATA_PING == 0 {
                    dialer.ping(Lane::Data);
                }
            }
        }
    }
}

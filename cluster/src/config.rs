//! What a node is started with.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use betroth_types::WriterId;

use crate::catalog::{VolumeFacts, check_name};
use crate::{JoinToken, Security, StartError};

/// Keeps the greetings that carry an address within their frame limit.
const MAX_ADDRESS_BYTES: usize = 300;

#[derive(Clone, Debug)]
pub struct Config {
    pub name: String,
    pub data_dir: PathBuf,
    /// Where clients reach this node. Opaque here.
    pub address: String,
    /// Port 0 picks a free port.
    pub peer_listen: SocketAddr,
    /// The `HOST:PORT` that other nodes dial, if it is not the one listened on.
    pub peer_advertise: Option<String>,
    pub first_start: FirstStart,
    pub volume: VolumeFacts,
    /// Must be drawn afresh for each start: it is what tells this process from earlier ones.
    pub writer: WriterId,
    /// Stored with the writer in the catalog. Opaque here.
    pub site: Vec<u8>,
    pub timing: Timing,
    /// With it, nodes speak mutual TLS, and a joiner must show a token.
    pub security: Option<Arc<dyn Security>>,
    pub join_token: Option<JoinToken>,
}

/// What to do if the data directory does not yet belong to a cluster.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum FirstStart {
    /// Found a cluster on the volume.
    Bootstrap,
    /// Join through any of these peer addresses.
    Join(Vec<String>),
    /// Refuse to start.
    Neither,
}

/// How soon to act. Safety depends on none of these.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timing {
    pub heartbeat: Duration,
    /// A peer that answers no heartbeat for this long has failed. Raft's timeouts scale with it.
    pub silence: Duration,
    /// The longest that a proposal or a catch-up waits for a leader and a quorum.
    pub propose: Duration,
    /// How long a joiner keeps trying while no member answers.
    pub join: Duration,
}

impl Default for Timing {
    fn default() -> Self {
        Timing {
            heartbeat: Duration::from_millis(100),
            silence: Duration::from_secs(1),
            propose: Duration::from_secs(2),
            join: Duration::from_secs(20),
        }
    }
}

impl Timing {
    /// A handshake reads the volume on both sides, which may be slow.
    pub(crate) fn handshake(&self) -> Duration {
        self.silence * 2
    }
}

impl Config {
    pub(crate) fn check(&self) -> Result<(), StartError> {
        check_name(&self.name)?;
        let Timing { heartbeat, silence, .. } = self.timing;
        let addresses = [Some(&self.address), self.peer_advertise.as_ref()];
        let problem = if heartbeat < Duration::from_millis(5) || silence / 5 < heartbeat {
            "the heartbeat must be at least 5 ms, and the silence timeout at least five heartbeats"
        } else if silence > Duration::from_secs(3600) {
            "the silence timeout must be at most an hour"
        } else if self.peer_listen.ip().is_unspecified() && self.peer_advertise.is_none() {
            "other nodes cannot dial a wildcard address; listen for peers on one of this host's \
             own addresses, or give an address to advertise"
        } else if addresses.into_iter().flatten().any(|a| a.len() > MAX_ADDRESS_BYTES) {
            "an address is too long to be HOST:PORT"
        } else if self.volume.max_nodes < 2 {
            "the volume must have room for at least two nodes"
        } else {
            return Ok(());
        };
        Err(StartError::Config(problem))
    }
}

//! A Betroth node: joins the state machines to sockets, the disk and the clock.
//!
//! This library serves the `betroth` binary alone. Applications use `betroth-client`.

#![doc(hidden)]

mod access;
mod console;
mod databases;
mod draining;
mod engine;
mod forwarding;
mod links;
mod locks;
mod managers;
mod monitoring;
mod node;
mod orders;
mod peers;
mod quarantine;
mod queues;
mod rebuild;
mod router;
mod server;
mod services;
mod sql;
mod start;
mod upkeep;
mod witness;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

pub use access::{Tls, TlsFiles, secrets};
pub use monitoring::doctor;
pub use rebuild::{Rebuilt, rebuild};
pub use server::{or_null, results_to_json, transaction_to_json};
pub use start::run;

/// What `betroth node start` was told.
#[derive(Clone, Debug)]
pub struct Config {
    pub name: String,
    pub data_dir: PathBuf,
    /// A witness has none.
    pub volume: Option<PathBuf>,
    pub listen: SocketAddr,
    pub peer_listen: SocketAddr,
    /// Where clients reach this node, if not at `listen`.
    pub advertise: Option<String>,
    /// Where other nodes reach this node, if not at `peer_listen`.
    pub peer_advertise: Option<String>,
    pub bootstrap: bool,
    /// The client addresses of members.
    pub join: Vec<String>,
    pub io: Io,
    /// How long a silent node is given before its log is taken over.
    pub silence_timeout: Duration,
    /// How long a drain waits for the transactions under way.
    pub drain_period: Duration,
    /// Subordinates use the protocol that is meant for a superior in another cluster, always.
    pub wide_area: bool,
    /// How long each write to the volume is held back, for a benchmark.
    pub write_delay: Option<Duration>,
    /// With it, the node asks every caller for a token.
    pub tls: Option<Arc<Tls>>,
    pub join_token_file: Option<PathBuf>,
    pub operator_token_file: Option<PathBuf>,
    pub max_connections: usize,
    /// How many unfinished transactions each log may have.
    pub max_transactions: usize,
}

/// How the volume is read and written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Io {
    /// io_uring, or pwrite where io_uring is forbidden.
    Auto,
    IoUring,
    Pwrite,
}

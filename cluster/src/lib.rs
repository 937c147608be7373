//! Membership, the catalog, and the connections between nodes.
//!
//! [`catalog`] is a pure state machine. [`Cluster`] replicates it with Raft, keeps this node
//! entered in it, marks failed nodes down, and carries other layers' messages between nodes.

pub mod catalog;
mod config;
mod consensus;
mod copies;
mod data_dir;
mod duties;
mod error;
mod first_start;
mod handle;
mod peer;
mod raft;
mod rebuild;
mod runtime;
mod same_disk;
mod state;

pub use catalog::{Catalog, Command, Refusal, Reply, VolumeFacts};
pub use config::{Config, FirstStart, Timing};
pub use error::{CallError, StartError, Unavailable};
pub use handle::Cluster;
#[doc(hidden)]
pub use peer::frame;
pub use peer::frame::MAX_PAYLOAD_BYTES;
pub use peer::{Handler, JoinToken, Security, server_name};
pub use rebuild::Rebuild;
pub use same_disk::Probe;
pub use state::State;

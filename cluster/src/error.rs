//! The errors that leave this crate.

use std::io;
use std::path::PathBuf;

use betroth_types::{ClusterId, Epoch};

use crate::Refusal;

/// Why a node did not start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("{0}")]
    Config(&'static str),
    /// The catalog refused this node's name or addresses, or has no room for it.
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("the data directory {0} is in use by another process; stop it, or choose another")]
    DataDirInUse(PathBuf),
    #[error("{0} is not empty, and is not a Betroth data directory; choose an empty directory")]
    ForeignDataDir(PathBuf),
    #[error("the data directory {path} belongs to node {name}; start it under that name")]
    OtherName { path: PathBuf, name: String },
    #[error(
        "the data directory {path} belongs to cluster {cluster} (epoch {epoch}), and this is \
         another volume, or one rebuilt since; give the volume that the node was first started \
         on, or join with an empty data directory"
    )]
    OtherVolume { path: PathBuf, cluster: ClusterId, epoch: Epoch },
    #[error(
        "{path} is a copy of the data directory of node {name}: {sign}; start the original, or run \
         `betroth node remove {name}` and join with an empty data directory"
    )]
    Copy { path: PathBuf, name: String, sign: String },
    #[error("{path} has format {version}, from a newer Betroth; run that version or a later one")]
    NewerFormat { path: PathBuf, version: u32 },
    #[error(
        "{path} is damaged: {problem}; replace this node: remove it, and join again with an \
         empty data directory"
    )]
    Damaged { path: PathBuf, problem: String },
    #[error(
        "the data directory {0} belongs to no cluster yet; give --bootstrap to found one, or \
         --join to join one"
    )]
    NoCluster(PathBuf),
    #[error(
        "the volume already belongs to a cluster, whose logs a second one would overwrite; use \
         --join, or the data directory of one of its nodes"
    )]
    VolumeTaken,
    #[error(
        "another node is bootstrapping on this volume too; use --join, or, if neither node has \
         started, format the volume again and bootstrap only one"
    )]
    BootstrapRace,
    /// The member at `address` turned this node away.
    #[error("cannot join through {address}: {reason}")]
    JoinRefused { address: String, reason: String },
    #[error("cannot join: {0}; check that the cluster is running and has a quorum")]
    JoinFailed(String),
    #[error("cannot {action}: {error}")]
    Io { action: String, error: io::Error },
    #[error("Raft did not start: {0}")]
    Raft(String),
}

impl StartError {
    pub(crate) fn io(action: impl Into<String>) -> impl FnOnce(io::Error) -> Self {
        move |error| StartError::Io { action: action.into(), error }
    }
}

/// No leader with a quorum answered in time. A proposed command may still take effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the cluster has no quorum, or this node cannot reach it")]
pub struct Unavailable;

/// Why a call to another node has no answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CallError {
    /// The peer has not seen the request, and never will.
    #[error("the request was not sent: {0}")]
    NotSent(&'static str),
    /// The peer may have acted on the request.
    #[error("the request may have been sent, but got no answer: {0}")]
    Unanswered(&'static str),
}

impl CallError {
    pub fn may_have_been_sent(&self) -> bool {
        matches!(self, CallError::Unanswered(_))
    }
}

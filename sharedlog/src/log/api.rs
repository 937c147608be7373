//! What a [`Log`](super::Log) takes and gives.

use std::fmt;

use betroth_types::{ExtentId, LogId, Tenure};

use crate::io::{IoError, IoOp};
use crate::reader::{Damage, ReadError};

/// Raft's leave to take a log over.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Grant {
    pub log: LogId,
    pub tenure: Tenure,
    /// The last active tenure, if the log ever had one.
    pub base: Option<Base>,
}

/// The tenure to take over from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Base {
    pub tenure: Tenure,
    /// The ordinal of `extents[0]`.
    pub first_ordinal: u32,
    pub extents: Vec<ExtentId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Config {
    /// While this many writes are in flight, records gather for the next.
    pub max_batches_in_flight: usize,
    /// Checkpoints are rarer for as long as that leaves no more than this to replay. It is for a
    /// log whose extents outlive their snapshots, and so would carry them as dead weight.
    pub patient_bytes: u64,
    /// Goes in each stamp, to say what the log holds when its records cannot be read.
    pub tag: u8,
}

impl Default for Config {
    fn default() -> Config {
        Config { max_batches_in_flight: 4, patient_bytes: 0, tag: 0 }
    }
}

/// Names a request among those of one [`Log`](super::Log).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct IoId(pub u64);

/// Counts a tenure's records, from 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Lsn(pub u64);

impl fmt::Display for Lsn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Durability {
    /// Written as soon as it can be.
    Forced,
    /// Rides with the next batch, or goes at the next `flush`.
    Lazy,
}

/// What the driver must do or know.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output {
    /// Carry this out and answer with `io_done`, even after `Ended`. Any order will do.
    Io(IoId, IoOp),
    /// Get the tenure an extent for each ordinal below `upto_ordinal`, and answer with
    /// `extents_granted`. Retry the latest claim until it is covered. Only an urgent one may use
    /// the reserve.
    Claim { upto_ordinal: u32, urgent: bool },
    /// What the base holds; no snapshot if there is no base. Answer with `open`.
    Replayed { snapshot: Option<Vec<u8>>, records: Vec<Vec<u8>> },
    /// Activate the tenure in Raft, and answer with `activated` or `close`.
    Opened,
    /// Every record up to this one will be found by all later tenures, and may be acted on.
    Durable(Lsn),
    /// Answer with `checkpoint`. It is not asked again before that.
    WantsCheckpoint,
    /// The extents with ordinals below this hold nothing live, and will not be touched again.
    Release { below_ordinal: u32 },
    /// The tenure is over. A record not yet called durable may or may not survive.
    Ended(End),
    /// Follows `Ended`, once no I/O is in flight. It is the last output.
    Drained,
}

/// Why a tenure ended.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum End {
    #[error("its mark is gone: another tenure is taking the log over")]
    Sealed,
    #[error("the volume failed: {0}; check this host's path to the disk")]
    Io(IoError),
    #[error(transparent)]
    Damaged(Damage),
    #[error("the volume has been rebuilt or formatted since this node joined; join it afresh")]
    EpochChanged,
    #[error("it was closed")]
    Closed,
}

impl From<ReadError> for End {
    fn from(error: ReadError) -> End {
        match error {
            ReadError::Io(error) => End::Io(error),
            ReadError::Damaged(damage) => End::Damaged(damage),
        }
    }
}

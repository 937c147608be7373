//! What a queue asks of its host, and what its host tells it.

use std::collections::BTreeSet;

use betroth_commit::CallId;
use betroth_sharedlog::{Durability, Place};
use betroth_types::ExtentId;

use crate::{Answer, Record};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FetchId(pub u64);

/// Actions are to be carried out in order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    Reply(CallId, Answer),
    /// Records are numbered from 1 in this order, for [`crate::Queue::durable`].
    Append(Record, Durability),
    /// Send the lazy records on their way.
    Flush,
    Checkpoint(Vec<u8>),
    /// Answered by [`crate::Queue::fetched`].
    Fetch(FetchId, Place),
    /// Tell the catalog, unless a later one comes first.
    Keep(Kept),
    /// The queue is closed, durably. Take it out of the catalog.
    Delete,
}

/// The space that a queue still needs.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Kept {
    /// Rises within a tenure.
    pub serial: u64,
    /// The tenure's own extents from this ordinal on.
    pub below_ordinal: u32,
    /// And these, which hold live bodies.
    pub extents: BTreeSet<ExtentId>,
    /// What a successor's opening record may take.
    pub snapshot_extents: u32,
}

/// The part of a queue's settings that it applies itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Limits {
    pub quota_bytes: u64,
    pub max_attempts: Option<u32>,
    pub backoff_ms: u64,
    pub max_backoff_ms: u64,
}

/// What the volume has to spare.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Room {
    /// The free extents that new messages may fill.
    pub extents: u32,
    /// Whether the log can write without drawing on the reserve.
    pub for_moves: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Config {
    pub max_messages: usize,
    /// Of the bodies that were lately written or read.
    pub cache_bytes: usize,
    /// How far past a body a read goes on.
    pub read_ahead_bytes: usize,
    /// Enqueues wait while this much is on its way to the disk.
    pub max_unwritten_bytes: usize,
    /// A sparse extent whose messages stay this long has them moved out.
    pub compact_after_ms: u64,
    /// How often bodies that could not be read are tried again.
    pub reread_ms: u64,
    /// A branch that is this old and not prepared is rolled back. No transaction lasts as long, and
    /// a sweep leaves a branch alone once the history has forgotten its transaction.
    pub abandoned_ms: u64,
}

impl Default for Config {
    fn default() -> Config {
        Config {
            max_messages: 10_000_000,
            cache_bytes: 8 << 20,
            read_ahead_bytes: 512 << 10,
            max_unwritten_bytes: 4 << 20,
            compact_after_ms: 2_000,
            reread_ms: 10_000,
            abandoned_ms: 25 * 60 * 60 * 1000,
        }
    }
}

//! The names that cross crate boundaries.

use std::fmt;

use serde::{Deserialize, Serialize};

macro_rules! id {
    ($(#[$doc:meta])* $name:ident($inner:ty), $format:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Serialize, Deserialize)]
        pub struct $name(pub $inner);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, $format, self.0)
            }
        }
    };
}

id! {
    /// Drawn at random when a volume is formatted. It names the volume and the one cluster on it.
    ClusterId(u64), "{:016x}"
}
id! {
    /// How many times the cluster has been built on its volume. Formatting sets it to 1.
    Epoch(u16), "{}"
}
id! {
    /// A node's number in its cluster, from 1. It is never reused.
    NodeId(u32), "{}"
}
id! {
    /// Rises each time a node enters the cluster, after a restart or after being cut off.
    Incarnation(u32), "{}"
}
id! {
    /// A log's number on the volume.
    LogId(u16), "{}"
}
id! {
    /// An extent's number on the volume, from 0.
    ExtentId(u32), "{}"
}
id! {
    /// One process's opening of the volume, drawn at random.
    WriterId(u64), "{:016x}"
}

impl LogId {
    /// The log that holds the volume's copy of the catalog.
    pub const CATALOG: LogId = LogId(0);
}

/// One incarnation of one node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Member {
    pub node: NodeId,
    pub incarnation: Incarnation,
}

impl fmt::Display for Member {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}#{}", self.node, self.incarnation)
    }
}

/// One writer's turn at a log. Later tenures compare greater, across epochs too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Tenure {
    pub epoch: Epoch,
    /// Counts the log's grants, from 1.
    pub number: u32,
}

impl fmt::Display for Tenure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.epoch, self.number)
    }
}

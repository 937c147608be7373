//! Names, handles and tokens, and which node masters a name.

use std::fmt;

use betroth_types::{Epoch, LogId, NodeId};
use serde::{Deserialize, Serialize};

/// What a lock is taken on. Cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LockName(Namespace);

/// Names in different variants are never equal, so no spelling of one reaches another.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
enum Namespace {
    Log(LogId),
}

impl LockName {
    /// The system's lock on a log. Its exclusive holder hosts that log.
    pub fn log(log: LogId) -> LockName {
        LockName(Namespace::Log(log))
    }

    /// Picks this name's master by rendezvous hashing. The hash is part of the protocol: nodes
    /// that disagreed on it would wait on a master that ignores them.
    pub(crate) fn master(&self, nodes: &[NodeId]) -> Option<NodeId> {
        let name = match self.0 {
            Namespace::Log(log) => scramble(u64::from(log.0)),
        };
        nodes.iter().copied().max_by_key(|node| scramble(name ^ u64::from(node.0)))
    }
}

/// One step of SplitMix64. It is a bijection, so two nodes never tie for a name.
fn scramble(seed: u64) -> u64 {
    let x = seed.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

impl fmt::Display for LockName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Namespace::Log(log) => write!(f, "log {log}"),
        }
    }
}

/// One lock of one manager, from its request to its release. That manager never reuses it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LockId(pub(crate) u64);

/// A fencing token. Each grant on a name has a greater one than all before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Token {
    pub epoch: Epoch,
    /// The view in which the grant was made.
    pub view: u64,
    /// Counts the master's grants in that view, on all its names, from 1.
    pub counter: u64,
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}.{}", self.epoch, self.view, self.counter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hash_is_fixed() {
        assert_eq!(scramble(0), 0xe220_a839_7b1d_cdaf);
        let nodes = [1, 2, 3].map(NodeId);
        let masters = (1..=8).map(|log| LockName::log(LogId(log)).master(&nodes).unwrap().0);
        assert_eq!(masters.collect::<Vec<_>>(), [1, 1, 1, 1, 1, 3, 3, 2]);
    }

    #[test]
    fn names_spread_evenly_and_only_those_of_a_leaver_move() {
        let nodes = [1, 2, 3, 4].map(NodeId);
        let mut shares = [0; 4];
        for name in (0..4000).map(|log| LockName::log(LogId(log))) {
            let master = name.master(&nodes).unwrap();
            shares[master.0 as usize - 1] += 1;
            assert!(master == NodeId(4) || name.master(&nodes[..3]) == Some(master));
        }
        assert!(shares.iter().all(|share| (900..1100).contains(share)), "{shares:?}");
    }
}

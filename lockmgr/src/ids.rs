//! Names, handles and tokens, and which node masters a name.

use std::fmt;

use betroth_types::{Epoch, LogId, NodeId};
use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

/// What a lock is taken on. Cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LockName(Namespace);

/// Names in different variants are never equal, so no spelling of one reaches another.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
enum Namespace {
    Log(LogId),
    /// The names from the root down, with `SEPARATOR` between them.
    Application(SmolStr),
}

/// No name may hold a control character, so no root is spelt like a child.
const SEPARATOR: char = '\u{1f}';

impl LockName {
    /// The system's lock on a log. Its exclusive holder hosts that log.
    pub fn log(log: LogId) -> LockName {
        LockName(Namespace::Log(log))
    }

    pub(crate) fn application(parent: Option<&LockName>, name: &str) -> LockName {
        LockName(Namespace::Application(match parent {
            Some(LockName(Namespace::Application(parent))) => {
                format!("{parent}{SEPARATOR}{name}").into()
            }
            _ => name.into(),
        }))
    }

    /// An application's names, from the root down.
    pub(crate) fn path(&self) -> impl Iterator<Item = &str> {
        match &self.0 {
            Namespace::Application(path) => path.as_str(),
            Namespace::Log(_) => "",
        }
        .split_terminator(SEPARATOR)
    }

    /// Picks this name's master by rendezvous hashing. The hash is part of the protocol: nodes
    /// that disagreed on it would wait on a master that ignores them.
    pub(crate) fn master(&self, nodes: &[NodeId]) -> Option<NodeId> {
        let name = match &self.0 {
            Namespace::Log(log) => scramble(u64::from(log.0)),
            Namespace::Application(path) => {
                path.bytes().fold(0, |hash, byte| scramble(hash ^ u64::from(byte)))
            }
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
            Namespace::Application(_) => write!(f, "{:?}", Vec::from_iter(self.path())),
        }
    }
}

/// One lock of one manager, from its request to its release. That manager never reuses it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LockId {
    /// Whose it is, among that manager's sessions. The node's own locks have 0.
    pub(crate) owner: u64,
    pub(crate) number: u64,
}

/// A fencing token. Each grant on a name has a greater one than all before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Token {
    pub epoch: Epoch,
    /// The view in which the grant was made.
    pub view: u64,
    /// Counts the master's grants in that view, on all its names, from 1.
    pub counter: u64,
}

const VIEW_BITS: u32 = 20;
pub(crate) const COUNTER_BITS: u32 = 36;

impl Token {
    /// The token as one number of the same order, which fits a signed 64-bit column.
    pub(crate) fn packed(self) -> Option<u64> {
        let epoch = u64::from(self.epoch.0);
        let fits = epoch >> (63 - VIEW_BITS - COUNTER_BITS) == 0
            && self.view >> VIEW_BITS == 0
            && self.counter >> COUNTER_BITS == 0;
        fits.then_some((epoch << VIEW_BITS | self.view) << COUNTER_BITS | self.counter)
    }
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
    fn a_packed_token_keeps_its_order_and_never_wraps() {
        let pack = |epoch, view, counter| Token { epoch: Epoch(epoch), view, counter }.packed();
        let (view, counter) = ((1 << VIEW_BITS) - 1, (1 << COUNTER_BITS) - 1);
        assert!(pack(1, 1, counter) < pack(1, 2, 1) && pack(1, view, counter) < pack(2, 0, 1));
        assert_eq!(pack(127, view, counter), Some(i64::MAX as u64));
        assert_eq!([pack(128, 1, 1), pack(1, view + 1, 1), pack(1, 1, counter + 1)], [None; 3]);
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

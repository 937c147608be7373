//! Which releases can talk to each other.
//!
//! Each greeting names a range of versions, and two nodes speak the newest that both have. A
//! release that changes what peers send, Raft's commands included, raises `newest`, and keeps the
//! version before it so that a cluster can be upgraded one node at a time.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Versions {
    oldest: u32,
    newest: u32,
}

impl Versions {
    pub const OURS: Versions = Versions { oldest: 1, newest: 1 };

    /// The newest in the low half, and how many older ones in the high half.
    pub fn to_id(self) -> u64 {
        u64::from(self.newest - self.oldest) << 32 | u64::from(self.newest)
    }

    pub fn from_id(id: u64) -> Versions {
        let newest = id as u32;
        Versions { oldest: newest.saturating_sub((id >> 32) as u32), newest }
    }

    pub fn overlaps(self, other: Versions) -> bool {
        self.oldest.max(other.oldest) <= self.newest.min(other.newest)
    }
}

impl fmt::Display for Versions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.oldest < self.newest {
            write!(f, "{} to ", self.oldest)?;
        }
        self.newest.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::Versions;

    #[test]
    fn a_later_release_is_heard_while_it_keeps_our_version() {
        let heard = |oldest, newest| Versions::from_id(Versions { oldest, newest }.to_id());
        assert!(Versions::OURS.overlaps(heard(1, 2)) && heard(1, 2).overlaps(Versions::OURS));
        assert!(!Versions::OURS.overlaps(heard(2, 3)) && !heard(2, 3).overlaps(Versions::OURS));
        assert_eq!(heard(2, 3).to_string(), "2 to 3");
    }
}

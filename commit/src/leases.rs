//! The blocks of sequence numbers that sessions may begin transactions with.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use roaring::RoaringBitmap;

use crate::SessionId;

#[derive(Debug)]
struct Lease {
    session: SessionId,
    count: u32,
    /// The offsets of transactions that are over, and so must never be taken for new ones.
    spent: RoaringBitmap,
}

#[derive(Debug, Default)]
pub(crate) struct Leases {
    by_first: BTreeMap<u64, Lease>,
    by_session: BTreeMap<SessionId, BTreeSet<u64>>,
}

impl Leases {
    pub fn open(&mut self, session: SessionId, first: u64, count: u32) {
        self.by_first.insert(first, Lease { session, count, spent: RoaringBitmap::new() });
        self.by_session.entry(session).or_default().insert(first);
    }

    /// Closes the session's lease that starts at `first`, and returns what it covered.
    pub fn close(&mut self, session: SessionId, first: u64) -> Option<Range<u64>> {
        self.by_session.get_mut(&session)?.take(&first)?;
        self.by_first.remove(&first).map(|lease| first..first + u64::from(lease.count))
    }

    pub fn close_session(&mut self, session: SessionId) -> Vec<Range<u64>> {
        let firsts = self.by_session.get(&session).cloned().unwrap_or_default();
        let closed = firsts.into_iter().filter_map(|first| self.close(session, first)).collect();
        self.by_session.remove(&session);
        closed
    }

    pub fn count(&self, session: SessionId) -> usize {
        self.by_session.get(&session).map_or(0, BTreeSet::len)
    }

    pub fn lowest(&self) -> Option<u64> {
        self.by_first.keys().next().copied()
    }

    /// The session that may still use this sequence number.
    pub fn holder(&self, sequence: u64) -> Option<SessionId> {
        let (first, lease) = self.by_first.range(..=sequence).next_back()?;
        let offset = lease.offset(*first, sequence)?;
        (!lease.spent.contains(offset)).then_some(lease.session)
    }

    pub fn spend(&mut self, sequence: u64) {
        if let Some((first, lease)) = self.by_first.range_mut(..=sequence).next_back()
            && let Some(offset) = lease.offset(*first, sequence)
        {
            lease.spent.insert(offset);
        }
    }
}

impl Lease {
    fn offset(&self, first: u64, sequence: u64) -> Option<u32> {
        u32::try_from(sequence - first).ok().filter(|offset| *offset < self.count)
    }
}

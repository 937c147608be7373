//! The pool of free extents.

use std::collections::{BTreeSet, VecDeque};

use betroth_types::ExtentId;
use serde::{Deserialize, Serialize};

/// The extents that no tenure holds. Its size follows the volume's peak use, not its capacity.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FreeExtents {
    returned: BTreeSet<ExtentId>,
    /// From tenures that never activated, perhaps because one of these cannot be written.
    suspect: VecDeque<ExtentId>,
    untouched_from: u32,
    total: u32,
}

impl FreeExtents {
    pub(super) fn all(total: u32) -> Self {
        FreeExtents { total, ..FreeExtents::default() }
    }

    pub(super) fn all_but(total: u32, held: &BTreeSet<ExtentId>) -> Self {
        let untouched_from = held.last().map_or(0, |last| last.0.saturating_add(1)).min(total);
        let returned = (0..untouched_from).map(ExtentId).filter(|id| !held.contains(id)).collect();
        FreeExtents { returned, suspect: VecDeque::new(), untouched_from, total }
    }

    pub(super) fn grow(&mut self, total: u32) {
        self.total = self.total.max(total);
    }

    pub fn count(&self) -> u32 {
        (self.returned.len() + self.suspect.len()) as u32 + (self.total - self.untouched_from)
    }

    pub fn iter(&self) -> impl Iterator<Item = ExtentId> + '_ {
        let used = self.returned.iter().chain(&self.suspect).copied();
        used.chain((self.untouched_from..self.total).map(ExtentId))
    }

    /// Takes the lowest, since rewriting a file's blocks is cheaper than first touching them.
    pub(super) fn take(&mut self) -> Option<ExtentId> {
        let sound = self.returned.pop_first().or_else(|| {
            let next = self.untouched_from;
            (next < self.total).then(|| {
                self.untouched_from += 1;
                ExtentId(next)
            })
        });
        sound.or_else(|| self.suspect.pop_front())
    }

    /// Takes out whichever of these are free.
    pub(super) fn withdraw(&mut self, extents: &BTreeSet<ExtentId>) {
        let end = extents.last().map_or(0, |last| last.0.saturating_add(1)).min(self.total);
        self.returned.extend((self.untouched_from..end).map(ExtentId));
        self.untouched_from = self.untouched_from.max(end);
        self.returned.retain(|extent| !extents.contains(extent));
        self.suspect.retain(|extent| !extents.contains(extent));
    }

    pub(super) fn put_last(&mut self, extents: impl IntoIterator<Item = ExtentId>) {
        self.suspect.extend(extents);
    }

    pub(super) fn put_back(&mut self, extents: impl IntoIterator<Item = ExtentId>) {
        self.returned.extend(extents);
    }
}

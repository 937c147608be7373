//! The part of one extent that has been read, and the search for batches in it.

use std::ops::Range;

use betroth_types::ExtentId;

use super::chain::Chain;
use crate::format::{self, Batch, BatchHeader, Owner, Position};
use crate::layout::Layout;

pub(super) struct Image {
    layout: Layout,
    pub extent: ExtentId,
    pub start: Position,
    bytes: Vec<u8>,
    scanned: bool,
}

impl Image {
    pub fn new(layout: &Layout, ordinal: u32, extent: ExtentId) -> Image {
        let start = layout.start_of(ordinal);
        Image { layout: *layout, extent, start, bytes: Vec::new(), scanned: true }
    }

    /// Where the part that has been asked for ends.
    pub fn end(&self) -> Position {
        self.start.plus((self.bytes.len() / self.layout.sector_len()) as u64)
    }

    /// Makes room for the extent's first `sectors`, and gives those of them that are new.
    pub fn grow(&mut self, sectors: u64) -> Option<Range<Position>> {
        let added = self.end()..self.start.plus(sectors);
        if added.is_empty() {
            return None;
        }
        let mut bytes = vec![0; self.index_of(added.end)];
        bytes[..self.bytes.len()].copy_from_slice(&self.bytes);
        self.bytes = bytes;
        Some(added)
    }

    pub fn store(&mut self, at: Position, bytes: &[u8]) {
        let index = self.index_of(at);
        self.bytes[index..][..bytes.len()].copy_from_slice(bytes);
        self.scanned = false;
    }

    /// Adds what `owner` wrote here to `chain`. Every sector is tried, since a damaged header
    /// does not say where its second copy is.
    pub fn scan(&mut self, owner: Owner, chain: &mut Chain) {
        if std::mem::replace(&mut self.scanned, true) {
            return;
        }
        for at in (self.start.0..self.end().0).map(Position) {
            let bytes = &self.bytes[self.index_of(at)..];
            let Some(header) = BatchHeader::decode(bytes) else { continue };
            let sectors = header.copy_sectors(&self.layout);
            // A position counts through the ordinals, so this also turns away what the same
            // tenure left here in an earlier use of the extent.
            let in_place = at == header.position || at == header.position.plus(sectors);
            if header.owner != owner || !in_place {
                continue;
            }
            chain.witness(&header);
            if !chain.has(header.position)
                && let Some(batch) = Batch::decode(&self.layout, bytes)
            {
                chain.insert(batch, header.position.plus(2 * sectors));
            }
        }
    }

    /// False if the sector `at` is plainly something other than the start of a copy of the given
    /// batch. Garbage could have been anything.
    pub fn may_begin_copy(
        &self,
        at: Position,
        owner: Owner,
        batch: Position,
        sectors: u64,
    ) -> bool {
        let bytes = &self.bytes[self.index_of(at)..];
        match BatchHeader::decode(bytes) {
            Some(header) => {
                (header.owner, header.position) == (owner, batch)
                    && header.copy_sectors(&self.layout) == sectors
            }
            None => !format::is_continuation(bytes),
        }
    }

    fn index_of(&self, at: Position) -> usize {
        at.since(self.start) as usize * self.layout.sector_len()
    }
}

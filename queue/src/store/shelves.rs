//! The extents that hold live bodies, whichever tenure wrote them.
//!
//! Each has a serial number, and an **address** counts sectors through the serials as a position
//! does through one tenure's ordinals.

use std::collections::BTreeMap;
use std::ops::{Range, RangeInclusive};

use betroth_sharedlog::{Layout, Place, Position};
use betroth_types::{ExtentId, Tenure};
use serde::{Deserialize, Serialize};

use super::table::Entry;

/// An extent, as its tenure knew it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Label {
    pub tenure: Tenure,
    pub ordinal: u32,
    pub extent: ExtentId,
}

#[derive(Clone, Debug)]
pub(crate) struct Shelf {
    pub label: Label,
    pub count: u32,
    /// What emptying it would cost: a message that lies in it only in part counts in full.
    pub bytes: u64,
    /// Its messages are among these.
    pub ids: RangeInclusive<u64>,
}

#[derive(Debug)]
pub(crate) struct Shelves {
    extent_sectors: u64,
    /// The serial of ordinal 0 in the tenure that is writing.
    pub first_serial: u64,
    /// That tenure's bodies end here.
    written_upto: u64,
    pub by_serial: BTreeMap<u64, Shelf>,
    /// Rises when an extent loses its last body.
    pub emptied: u64,
}

impl Shelves {
    pub fn new(layout: &Layout, first_serial: u64) -> Shelves {
        let (extent_sectors, by_serial) = (layout.data_sectors(), BTreeMap::new());
        Shelves { extent_sectors, first_serial, written_upto: 0, by_serial, emptied: 0 }
    }

    pub fn begin_tenure(&mut self) {
        self.first_serial = self.by_serial.last_key_value().map_or(0, |(serial, _)| serial + 1);
        self.written_upto = self.first_serial * self.extent_sectors;
    }

    /// The address and the sectors of a place in the tenure that is writing.
    pub fn span_of(&self, place: &Place) -> (u64, u32) {
        let address = self.first_serial * self.extent_sectors + place.start.0;
        (address, (place.end.0 - place.start.0) as u32)
    }

    pub fn serials(&self, entry: &Entry) -> Range<u64> {
        let first = entry.address / self.extent_sectors;
        first..if entry.sectors == 0 { first } else { entry.end().div_ceil(self.extent_sectors) }
    }

    /// Counts a body in. Fails, part of the way, if a new extent has no `label`.
    pub fn add(
        &mut self,
        id: u64,
        entry: &Entry,
        label: impl Fn(u64) -> Option<Label>,
    ) -> Option<()> {
        self.written_upto = self.written_upto.max(entry.end());
        for serial in self.serials(entry) {
            let shelf = match self.by_serial.get_mut(&serial) {
                Some(shelf) => shelf,
                None => {
                    let empty = Shelf { label: label(serial)?, count: 0, bytes: 0, ids: id..=id };
                    self.by_serial.entry(serial).or_insert(empty)
                }
            };
            shelf.count += 1;
            shelf.bytes += u64::from(entry.bytes);
            shelf.ids = id.min(*shelf.ids.start())..=id.max(*shelf.ids.end());
        }
        Some(())
    }

    pub fn remove(&mut self, entry: &Entry) {
        for serial in self.serials(entry) {
            let Some(shelf) = self.by_serial.get_mut(&serial) else { continue };
            shelf.count -= 1;
            shelf.bytes -= u64::from(entry.bytes);
            if shelf.count == 0 {
                self.by_serial.remove(&serial);
                self.emptied += 1;
            }
        }
    }

    /// The addresses to read for a body, and its place. They go on for up to `ahead` sectors in its
    /// last extent, but never into what is not yet durable, so all that they cover can be found.
    pub fn reach(&self, entry: &Entry, ahead: u64) -> Option<(Range<u64>, Place)> {
        let serials = self.serials(entry);
        let limit = self.written_upto.min(serials.end * self.extent_sectors);
        let end = (entry.end() + ahead).min(limit).max(entry.end());
        let Label { tenure, ordinal, .. } = self.by_serial.get(&serials.start)?.label;
        let start = u64::from(ordinal) * self.extent_sectors + entry.address % self.extent_sectors;
        let extents = self.by_serial.range(serials).map(|(_, shelf)| shelf.label.extent).collect();
        let (start, place_end) = (Position(start), Position(start + (end - entry.address)));
        Some((entry.address..end, Place { tenure, start, end: place_end, extents }))
    }
}

impl Entry {
    pub(crate) fn end(&self) -> u64 {
        self.address + u64::from(self.sectors)
    }

    pub(crate) fn lies_within(&self, addresses: &Range<u64>) -> bool {
        addresses.start <= self.address && self.end() <= addresses.end
    }
}

//! Reads records back from where they were written, in this tenure or an earlier one.

use std::ops::Range;

use betroth_types::{ExtentId, LogId, Tenure};

use crate::format::{Batch, BatchHeader, Kind, Owner, Position};
use crate::io::{Buffer, IoError, whole_read};
use crate::layout::Layout;

/// Past this many failed reads it is the device that has failed.
const MAX_FAILURES: u32 = 2048;

/// Where a record lies: the batches that hold any of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Place {
    pub tenure: Tenure,
    pub start: Position,
    pub end: Position,
    /// One for each ordinal from that of `start` on.
    pub extents: Vec<ExtentId>,
}

impl Place {
    pub(crate) fn new(
        layout: &Layout,
        tenure: Tenure,
        Range { start, end }: Range<Position>,
        extent_at: impl Fn(u32) -> Option<ExtentId>,
    ) -> Place {
        let last = layout.ordinal_of(Position(end.0.saturating_sub(1)));
        let extents = (layout.ordinal_of(start)..=last).map_while(extent_at).collect();
        Place { tenure, start, end, extents }
    }
}

/// The reading of one [`Place`]. It asks for one read at a time, and does none.
pub struct Fetch {
    layout: Layout,
    owner: Owner,
    start: Position,
    bytes: Vec<u8>,
    /// A stack of where on the volume, where in `bytes`, and how many. The top one is in flight.
    wanted: Vec<(u64, usize, usize)>,
    failures: u32,
}

impl Fetch {
    pub fn new(layout: Layout, log: LogId, place: &Place) -> Fetch {
        let (mut wanted, mut at, mut index) = (Vec::new(), place.start, 0);
        for &extent in &place.extents {
            let end = place.end.min(layout.start_of(layout.ordinal_of(at).saturating_add(1)));
            let len = end.since(at) as usize * layout.sector_len();
            wanted.extend((len > 0).then_some((layout.offset_in(extent, at), index, len)));
            (at, index) = (end, index + len);
        }
        let owner = Owner { cluster: layout.cluster, log, tenure: place.tenure };
        Fetch { layout, owner, start: place.start, bytes: vec![0; index], wanted, failures: 0 }
    }

    /// The offset and length to read next, or `None` when it is time for [`Fetch::records`].
    pub fn next_read(&self) -> Option<(u64, usize)> {
        self.wanted.last().map(|&(offset, _, len)| (offset, len))
    }

    /// A failed read is narrowed down to single sectors, since the other copy may be whole.
    pub fn read_done(&mut self, result: Result<Buffer, IoError>) {
        let Some((offset, index, len)) = self.wanted.pop() else { return };
        if let Ok(bytes) = whole_read(result, len) {
            return self.bytes[index..][..len].copy_from_slice(&bytes);
        }
        self.failures += 1;
        let half = len / self.layout.sector_len() / 2 * self.layout.sector_len();
        if self.failures >= MAX_FAILURES {
            self.wanted.clear();
        } else if half > 0 {
            self.wanted.push((offset + half as u64, index + half, len - half));
            self.wanted.push((offset, index, half));
        }
    }

    /// Every record that lies wholly in the place, and of whose batches a copy is whole.
    pub fn records(&self) -> Vec<Vec<u8>> {
        let (mut records, mut partial) = (Vec::new(), None::<Vec<u8>>);
        let (mut at, mut expected) = (self.start, self.start);
        while let Some(bytes) = self.bytes_from(at) {
            let Some((batch, end)) = self.batch_at(at, bytes) else {
                at = at.plus(1);
                continue;
            };
            partial.take_if(|_| batch.position != expected);
            for fragment in batch.fragments {
                match (&mut partial, fragment.kind, fragment.first) {
                    (_, Kind::Record, true) => partial = Some(fragment.bytes),
                    (Some(so_far), Kind::Record, false) => so_far.extend(fragment.bytes),
                    _ => partial = None,
                }
                records.extend(partial.take_if(|_| fragment.last));
            }
            (at, expected) = (end, end);
        }
        records
    }

    /// Carries the whole reading out, given a function that reads `(offset, len)`.
    pub fn run(
        mut self,
        mut read: impl FnMut(u64, usize) -> Result<Buffer, IoError>,
    ) -> Vec<Vec<u8>> {
        while let Some((offset, len)) = self.next_read() {
            self.read_done(read(offset, len));
        }
        self.records()
    }

    fn bytes_from(&self, at: Position) -> Option<&[u8]> {
        let rest = self.bytes.get(at.since(self.start) as usize * self.layout.sector_len()..)?;
        (!rest.is_empty()).then_some(rest)
    }

    /// The batch of which either copy begins `bytes`, and its end.
    fn batch_at(&self, at: Position, bytes: &[u8]) -> Option<(Batch, Position)> {
        let header = BatchHeader::decode(bytes).filter(|header| header.owner == self.owner)?;
        let sectors = header.copy_sectors(&self.layout);
        if at != header.position && at != header.position.plus(sectors) {
            return None;
        }
        Some((Batch::decode(&self.layout, bytes)?, header.position.plus(2 * sectors)))
    }
}

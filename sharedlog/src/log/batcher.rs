//! Group commit: turns waiting records into batches, and follows them to the disk.

use std::collections::VecDeque;
use std::ops::Range;

use super::api::Lsn;
use crate::format::{self, Batch, FRAGMENT_HEADER_BYTES, Fragment, Kind, Owner, Position};
use crate::io::Buffer;
use crate::layout::Layout;

/// What a run of batches, from the tenure's first, holds in full.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Progress {
    pub lsn: Lsn,
    /// How many snapshots. The first is the opening record.
    pub snapshots: u64,
    pub newest: Placement,
}

/// Where a snapshot lies.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Placement {
    /// Of the batch with its first fragment.
    pub start: Position,
    /// Of the batch with its last fragment.
    pub end: Position,
    /// The last record that it reflects.
    pub lsn: Lsn,
    /// Nothing lies before it in its first extent.
    pub leads_extent: bool,
}

struct Entry {
    kind: Kind,
    bytes: Vec<u8>,
    sent_bytes: usize,
}

struct Flight {
    end: Position,
    progress: Progress,
    landed: bool,
}

pub(super) struct Batcher {
    layout: Layout,
    owner: Owner,
    queue: VecDeque<Entry>,
    /// The payload that the queue will make.
    queued_bytes: usize,
    /// How many entries at the front of the queue must not wait for company.
    due: usize,
    /// Of the snapshot that is going out.
    placing: Placement,
    issued: Progress,
    /// In order, from the oldest batch that has not landed.
    flights: VecDeque<Flight>,
    durable: Position,
    /// What lies before `durable`.
    pub landed: Progress,
    /// Where the next batch goes.
    pub next: Position,
    /// The records whose places are wanted, until they have gone out.
    pub followed: VecDeque<Lsn>,
    /// The batches that each of those took.
    pub spans: Vec<(Lsn, Range<Position>)>,
    /// Of the batch with the first fragment of the entry that is going out.
    entry_start: Position,
}

impl Batcher {
    pub fn new(layout: Layout, owner: Owner) -> Batcher {
        Batcher {
            layout,
            owner,
            queue: VecDeque::new(),
            queued_bytes: 0,
            due: 0,
            placing: Placement::default(),
            issued: Progress::default(),
            flights: VecDeque::new(),
            durable: Position(0),
            landed: Progress::default(),
            next: Position(0),
            followed: VecDeque::new(),
            spans: Vec::new(),
            entry_start: Position(0),
        }
    }

    pub fn push(&mut self, kind: Kind, bytes: Vec<u8>) {
        self.queued_bytes += FRAGMENT_HEADER_BYTES + bytes.len();
        self.queue.push_back(Entry { kind, bytes, sent_bytes: 0 });
        let full = format::payload_capacity(&self.layout, format::max_copy_sectors(&self.layout));
        if self.queued_bytes >= full {
            self.flush();
        }
    }

    /// Puts the opening record ahead of whatever has been appended early.
    pub fn push_opening(&mut self, bytes: Vec<u8>) {
        self.queued_bytes += FRAGMENT_HEADER_BYTES + bytes.len();
        self.queue.push_front(Entry { kind: Kind::Snapshot, bytes, sent_bytes: 0 });
        self.due += 1;
    }

    pub fn flush(&mut self) {
        self.due = self.queue.len();
    }

    pub fn in_flight(&self) -> usize {
        self.flights.len()
    }

    /// The least position that the queue will reach.
    pub fn demand(&self) -> Position {
        if self.queue.is_empty() {
            return self.next;
        }
        self.next.plus(2 * format::sectors_for(&self.layout, self.queued_bytes))
    }

    /// Forms the batch for `self.next`, in an extent that the caller has ready. Gives its end
    /// and its bytes.
    pub fn form(&mut self, only_opening: bool) -> Option<(Position, Buffer)> {
        let held_back = |issued: &Progress| only_opening && issued.snapshots > 0;
        if self.due == 0 || held_back(&self.issued) {
            return None;
        }
        let position = self.next;
        let used_sectors = position.0 % self.layout.data_sectors();
        let copy_sectors = ((self.layout.data_sectors() - used_sectors) / 2)
            .min(format::max_copy_sectors(&self.layout));
        let mut room = format::payload_capacity(&self.layout, copy_sectors);
        let snapshots_before = self.issued.snapshots;
        let (mut fragments, mut finished) = (Vec::new(), Vec::new());
        while room > FRAGMENT_HEADER_BYTES
            && !held_back(&self.issued)
            && let Some(fragment) = self.take(room - FRAGMENT_HEADER_BYTES)
        {
            room -= FRAGMENT_HEADER_BYTES + fragment.bytes.len();
            if fragment.kind == Kind::Snapshot && fragment.first {
                let leads_extent = used_sectors == 0 && fragments.is_empty();
                let lsn = self.issued.lsn;
                self.placing = Placement { start: position, end: position, lsn, leads_extent };
            }
            if fragment.first {
                self.entry_start = position;
            }
            match fragment.kind {
                Kind::Record if fragment.last => {
                    self.issued.lsn.0 += 1;
                    let followed = self.followed.pop_front_if(|lsn| *lsn == self.issued.lsn);
                    finished.extend(followed.map(|lsn| (lsn, self.entry_start)));
                }
                Kind::Snapshot if fragment.last => {
                    self.issued.snapshots += 1;
                    self.issued.newest = self.placing;
                }
                _ => {}
            }
            fragments.push(fragment);
        }
        let batch = Batch { owner: self.owner, position, durable: self.durable, fragments };
        let data = batch.encode(&self.layout);
        self.next = position.plus((data.len() / self.layout.sector_len()) as u64);
        self.spans.extend(finished.into_iter().map(|(lsn, start)| (lsn, start..self.next)));
        if self.issued.snapshots > snapshots_before {
            self.issued.newest.end = self.next;
        }
        self.flights.push_back(Flight { end: self.next, progress: self.issued, landed: false });
        Some((self.next, data))
    }

    /// Notes that the batch that ends at `end` is durable.
    pub fn land(&mut self, end: Position) {
        if let Some(flight) = self.flights.iter_mut().find(|flight| flight.end == end) {
            flight.landed = true;
        }
        while let Some(flight) = self.flights.pop_front_if(|flight| flight.landed) {
            self.durable = flight.end;
            self.landed = flight.progress;
        }
    }

    /// Takes up to `max_bytes`, which is not 0, of the first entry.
    fn take(&mut self, max_bytes: usize) -> Option<Fragment> {
        let entry = self.queue.front_mut()?;
        let (kind, first) = (entry.kind, entry.sent_bytes == 0);
        let rest = &entry.bytes[entry.sent_bytes..];
        let last = rest.len() <= max_bytes;
        let bytes = if first && last {
            std::mem::take(&mut entry.bytes)
        } else {
            rest[..rest.len().min(max_bytes)].to_vec()
        };
        entry.sent_bytes += bytes.len();
        self.queued_bytes -= bytes.len();
        if last {
            self.queue.pop_front();
            self.queued_bytes -= FRAGMENT_HEADER_BYTES;
            self.due = self.due.saturating_sub(1);
        } else {
            self.due = self.due.max(1);
        }
        Some(Fragment { kind, first, last, bytes })
    }
}

//! The shared disk, sector by sector: what reads see, what is durable, and what is damaged.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use betroth_sharedlog::format::BatchHeader;
use betroth_sharedlog::{Buffer, IoError, IoOp, Layout};
use betroth_types::{LogId, Tenure, WriterId};

use crate::cluster::Place;
use crate::dice::{chance, pick};
use crate::journal;
use crate::tally::Sight;

/// Damage goes to recent batches, since the older ones are seldom read again.
const BATCHES_KEPT: usize = 12;

pub struct Disk {
    layout: Layout,
    bytes: Vec<u8>,
    /// By offset: the durable contents of each sector that is newer in the cache.
    cached: BTreeMap<u64, Vec<u8>>,
    /// By offset. A write to the sector heals it.
    scars: BTreeMap<u64, Scar>,
    batches: VecDeque<Written>,
    pub in_flight: BTreeMap<u64, Flight>,
    pub mark_reads: BTreeMap<LogId, u64>,
}

pub struct Flight {
    /// The index of its machine.
    pub host: usize,
    pub place: Place,
    pub writer: WriterId,
    pub op: IoOp,
}

enum Scar {
    Unreadable,
    /// Beyond what a log survives. It holds the good bytes, for when faults stop.
    Fatal(Vec<u8>),
}

/// A durable batch with both its copies whole.
#[derive(Clone, Copy)]
struct Written {
    offset: u64,
    len: u64,
    header: BatchHeader,
}

impl Disk {
    pub fn formatted(layout: Layout) -> Disk {
        let mut disk = Disk {
            layout,
            bytes: vec![0; layout.volume_bytes() as usize],
            cached: BTreeMap::new(),
            scars: BTreeMap::new(),
            batches: VecDeque::new(),
            in_flight: BTreeMap::new(),
            mark_reads: BTreeMap::new(),
        };
        layout.format_writes().iter().for_each(|(offset, data)| disk.write(*offset, data));
        disk
    }

    pub fn grow(&mut self, layout: Layout) {
        self.layout = layout;
        self.bytes.resize(layout.volume_bytes() as usize, 0);
    }

    fn sector(&self, offset: u64) -> Range<usize> {
        offset as usize..offset as usize + self.layout.sector_bytes as usize
    }

    pub fn peek(&self, offset: u64, len: usize) -> &[u8] {
        &self.bytes[offset as usize..][..len]
    }

    /// Of what a write in flight will replace.
    pub fn checksum_under(&self, flight: u64) -> Option<u32> {
        let IoOp::Write { offset, data } = &self.in_flight.get(&flight)?.op else { return None };
        Some(crc32c::crc32c(self.peek(*offset, data.len())))
    }

    pub fn read(&self, offset: u64, len: usize) -> Result<Buffer, IoError> {
        let mut scars = self.scars.range(offset..offset + len as u64);
        if scars.any(|(_, scar)| matches!(scar, Scar::Unreadable)) {
            return Err(IoError::EIO);
        }
        Ok(self.peek(offset, len).into())
    }

    fn forget(&mut self, span: Range<u64>) {
        self.batches.retain(|old| old.offset + old.len <= span.start || span.end <= old.offset);
        self.scars.extract_if(span, |_, _| true).for_each(drop);
    }

    /// Writes durably.
    pub fn write(&mut self, offset: u64, data: &[u8]) {
        let len = data.len() as u64;
        self.forget(offset..offset + len);
        self.cached.extract_if(offset..offset + len, |_, _| true).for_each(drop);
        self.bytes[offset as usize..][..data.len()].copy_from_slice(data);
        if let Some(header) = BatchHeader::decode(data) {
            if self.batches.len() == BATCHES_KEPT {
                self.batches.pop_front();
            }
            self.batches.push_back(Written { offset, len, header });
        }
    }

    /// Writes where every host reads it, and a power cut may lose it.
    pub fn cache(&mut self, offset: u64, data: &[u8]) {
        self.forget(offset..offset + data.len() as u64);
        let sector_bytes = self.layout.sector_bytes as usize;
        for (new, at) in data.chunks(sector_bytes).zip((offset..).step_by(sector_bytes)) {
            let sector = self.sector(at);
            self.cached.entry(at).or_insert_with(|| self.bytes[sector.clone()].to_vec());
            self.bytes[sector].copy_from_slice(new);
        }
    }

    /// Leaves each sector of a write old, new, half new or garbage.
    pub fn tear(&mut self, offset: u64, data: &[u8]) {
        journal::saw(Sight::TornWrite);
        let sector_bytes = self.layout.sector_bytes as usize;
        let (share_touched, share_spoiled) =
            *pick(&[(0.5, 0.0), (0.5, 0.5), (1.0, 0.4), (1.0, 1.0)]);
        let share_garbage = *pick(&[0.3, 1.0, 1.0]);
        for (new, at) in data.chunks(sector_bytes).zip((offset..).step_by(sector_bytes)) {
            if !chance(share_touched) {
                continue;
            }
            let mut sector = new.to_vec();
            if chance(share_spoiled) {
                let from = fastrand::usize(..128);
                if chance(share_garbage) {
                    sector.fill(fastrand::u8(1..));
                } else {
                    sector[from..].copy_from_slice(&self.peek(at, sector_bytes)[from..]);
                }
            }
            self.cache(at, &sector);
        }
    }

    pub fn flush(&mut self) {
        self.cached.clear();
    }

    /// Ends a host's requests where they stand.
    pub fn reboot(&mut self, host: usize) {
        let flights = self.in_flight.extract_if(.., |_, flight| flight.host == host);
        for (_, flight) in flights.collect::<Vec<_>>() {
            if let IoOp::Write { offset, data } = flight.op {
                self.tear(offset, &data);
            }
        }
    }

    pub fn lose_power(&mut self) {
        let share_lost = *pick(&[0.5, 1.0]);
        for (offset, durable) in std::mem::take(&mut self.cached) {
            if chance(share_lost) {
                journal::saw(Sight::CacheLost);
                let sector = self.sector(offset);
                self.bytes[sector].copy_from_slice(&durable);
            }
        }
    }

    /// Flips a bit, or wipes or garbles the sector.
    pub fn rot(&mut self, offset: u64) {
        let sector = self.sector(offset);
        match fastrand::u8(..3) {
            0 => self.bytes[sector][fastrand::usize(..96)] ^= 1 << fastrand::u8(..8),
            1 => self.bytes[sector].fill(0),
            _ => self.bytes[sector].fill(0x5a),
        }
    }

    /// Damages one copy of a recent batch.
    pub fn damage_a_copy(&mut self, unreadable: bool) -> Option<BatchHeader> {
        let index = fastrand::usize(..self.batches.len().max(1));
        let Written { offset, len, header } = self.batches.remove(index)?;
        let sector_bytes = u64::from(self.layout.sector_bytes);
        let offset = offset + fastrand::u64(..len / sector_bytes) * sector_bytes;
        self.rot(offset);
        if unreadable {
            self.scars.insert(offset, Scar::Unreadable);
        }
        Some(header)
    }

    /// Damages both copies of a batch that a later one calls durable. With no such witness it
    /// would look like a torn tail. So it might to a reader that is already under way, which
    /// `is_unread` must rule out.
    pub fn damage_both_copies(
        &mut self,
        is_unread: impl Fn(LogId, Tenure) -> bool,
    ) -> Option<BatchHeader> {
        let index = self.batches.iter().rposition(|Written { header, .. }| {
            let vouches = |later: &Written| {
                later.header.owner == header.owner && later.header.durable > header.position
            };
            is_unread(header.owner.log, header.owner.tenure) && self.batches.iter().any(vouches)
        })?;
        let Written { offset, len, header } = self.batches.remove(index)?;
        for offset in [offset, offset + len / 2] {
            self.scars.insert(offset, Scar::Fatal(self.bytes[self.sector(offset)].to_vec()));
            self.rot(offset);
        }
        Some(header)
    }

    /// What an operator would do for a stopped log. Damage to single copies stays.
    pub fn repair(&mut self) {
        for (offset, scar) in std::mem::take(&mut self.scars) {
            if let Scar::Fatal(good) = scar {
                let sector = self.sector(offset);
                self.bytes[sector].copy_from_slice(&good);
            }
        }
    }
}

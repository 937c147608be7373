//! Batches, and the fragments of records and snapshots in them.

use std::fmt;

use betroth_types::{Epoch, Tenure};

use super::header::{self, Fields, HEADER_BYTES, Magic, Owner};
use crate::io::Buffer;
use crate::layout::Layout;

const BATCH: &Magic = b"BETROTHB";
const MAX_COPY_BYTES: usize = 128 << 10;
/// Begins each sector of a copy but the first, so that no payload can pass for a header.
const CONTINUATION: [u8; 4] = [0; 4];

pub(crate) const FRAGMENT_HEADER_BYTES: usize = 5;
const FIRST: u8 = 1;
const LAST: u8 = 2;
const SNAPSHOT: u8 = 4;

/// A place in a tenure: the number of sectors before it in the tenure's extents, stamps left out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position(pub u64);

impl Position {
    pub(crate) fn plus(self, sectors: u64) -> Position {
        Position(self.0.saturating_add(sectors))
    }

    /// The sectors from `earlier` to here, or 0 if it is not earlier.
    pub(crate) fn since(self, earlier: Position) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The tenure that another one took over from, and where it found that one's end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin {
    pub base: Tenure,
    pub cut: Position,
}

impl Origin {
    /// A snapshot as it is stored. Checkpoints repeat the origin, since they outlive the opening.
    pub(crate) fn prefix(origin: Option<Origin>, snapshot: &[u8]) -> Vec<u8> {
        let none = Origin { base: Tenure { epoch: Epoch(0), number: 0 }, cut: Position(0) };
        let Origin { base, cut } = origin.unwrap_or(none);
        let parts: [&[u8]; 5] = [
            &[origin.is_some().into()],
            &base.epoch.0.to_le_bytes(),
            &base.number.to_le_bytes(),
            &cut.0.to_le_bytes(),
            snapshot,
        ];
        parts.concat()
    }

    /// Undoes [`Origin::prefix`].
    pub(crate) fn split(stored: &[u8]) -> Option<(Option<Origin>, &[u8])> {
        let mut fields = Fields(stored);
        let present = fields.array()? != [0];
        let origin = Origin { base: fields.tenure()?, cut: Position(fields.u64()?) };
        Some((present.then_some(origin), fields.0))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Record,
    /// An opening record or a checkpoint.
    Snapshot,
}

/// A record or a snapshot, or as much of one as its batch had room for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fragment {
    pub kind: Kind,
    pub first: bool,
    pub last: bool,
    pub bytes: Vec<u8>,
}

/// The start of each copy. It has its own checksum, so it bears witness even if the rest is torn.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BatchHeader {
    pub owner: Owner,
    /// Where the first copy starts.
    pub position: Position,
    /// All before this was durable when the batch was issued.
    pub durable: Position,
    payload_bytes: u32,
    payload_checksum: u32,
}

impl BatchHeader {
    pub fn decode(bytes: &[u8]) -> Option<BatchHeader> {
        let mut fields = header::open(bytes, BATCH)?;
        let header = BatchHeader {
            owner: fields.owner()?,
            position: Position(fields.u64()?),
            durable: Position(fields.u64()?),
            payload_bytes: fields.u32()?,
            payload_checksum: fields.u32()?,
        };
        (header.durable <= header.position && header.payload_bytes as usize <= MAX_COPY_BYTES)
            .then_some(header)
    }

    /// The length of one copy.
    pub fn copy_sectors(&self, layout: &Layout) -> u64 {
        sectors_for(layout, self.payload_bytes as usize)
    }
}

/// What one write carries, twice.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Batch {
    pub owner: Owner,
    pub position: Position,
    pub durable: Position,
    pub fragments: Vec<Fragment>,
}

impl Batch {
    /// Both copies, one after the other.
    pub fn encode(&self, layout: &Layout) -> Buffer {
        let mut payload = Vec::new();
        for Fragment { kind, first, last, bytes } in &self.fragments {
            let flag = |set: bool, bit: u8| if set { bit } else { 0 };
            payload.push(
                flag(*first, FIRST) | flag(*last, LAST) | flag(*kind == Kind::Snapshot, SNAPSHOT),
            );
            payload.extend_from_slice(&(bytes.len() as u32).to_le_bytes());
            payload.extend_from_slice(bytes);
        }
        let copy_len = sectors_for(layout, payload.len()) as usize * layout.sector_len();
        let mut copies = Buffer::zeroed(2 * copy_len);
        let fields: [&[u8]; 5] = [
            &self.owner.to_bytes(),
            &self.position.0.to_le_bytes(),
            &self.durable.0.to_le_bytes(),
            &(payload.len() as u32).to_le_bytes(),
            &crc32c::crc32c(&payload).to_le_bytes(),
        ];
        header::put(&mut copies, BATCH, &fields);
        let mut rest = &payload[..];
        for (index, sector) in copies[..copy_len].chunks_mut(layout.sector_len()).enumerate() {
            let room = &mut sector[payload_offset(index)..];
            let (now, later) = rest.split_at(room.len().min(rest.len()));
            room[..now.len()].copy_from_slice(now);
            rest = later;
        }
        copies.copy_within(..copy_len, copy_len);
        copies
    }

    /// Decodes the copy that begins `bytes`.
    pub fn decode(layout: &Layout, bytes: &[u8]) -> Option<Batch> {
        let header = BatchHeader::decode(bytes)?;
        let copy = bytes.get(..header.copy_sectors(layout) as usize * layout.sector_len())?;
        let mut payload = Vec::with_capacity(copy.len());
        for (index, sector) in copy.chunks(layout.sector_len()).enumerate() {
            payload.extend_from_slice(&sector[payload_offset(index)..]);
        }
        payload.truncate(header.payload_bytes as usize);
        if crc32c::crc32c(&payload) != header.payload_checksum {
            return None;
        }
        let mut fragments = Vec::new();
        let mut fields = Fields(&payload);
        while let Some([flags]) = fields.array() {
            let len = fields.u32()?;
            let (bytes, rest) = fields.0.split_at_checked(len as usize)?;
            fields.0 = rest;
            fragments.push(Fragment {
                kind: if flags & SNAPSHOT == 0 { Kind::Record } else { Kind::Snapshot },
                first: flags & FIRST != 0,
                last: flags & LAST != 0,
                bytes: bytes.to_vec(),
            });
        }
        let BatchHeader { owner, position, durable, .. } = header;
        Some(Batch { owner, position, durable, fragments })
    }
}

fn payload_offset(sector_index: usize) -> usize {
    if sector_index == 0 { HEADER_BYTES } else { CONTINUATION.len() }
}

/// True also of a sector that was never written.
pub(crate) fn is_continuation(sector: &[u8]) -> bool {
    sector.starts_with(&CONTINUATION)
}

pub(crate) fn max_copy_sectors(layout: &Layout) -> u64 {
    (MAX_COPY_BYTES / layout.sector_len()) as u64
}

/// The payload that fits in a copy of one or more sectors.
pub(crate) fn payload_capacity(layout: &Layout, sectors: u64) -> usize {
    sectors as usize * (layout.sector_len() - CONTINUATION.len()) + CONTINUATION.len()
        - HEADER_BYTES
}

/// The length of one copy of a payload.
pub(crate) fn sectors_for(layout: &Layout, payload_bytes: usize) -> u64 {
    let per_sector = layout.sector_len() - CONTINUATION.len();
    (payload_bytes + HEADER_BYTES - CONTINUATION.len()).div_ceil(per_sector) as u64
}

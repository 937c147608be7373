//! The structures that take one sector: superblock, epoch, probe, mark and stamp.

use betroth_types::{ClusterId, Epoch, NodeId};

use super::header::{self, Fields, Magic, Owner};
use crate::io::Buffer;
use crate::layout::{Geometry, Layout};

/// The version of the format that this code reads and writes.
pub const VERSION: u32 = 1;

const SUPERBLOCK: &Magic = b"BETROTHV";
const EPOCH: &Magic = b"BETROTHE";
const PROBE: &Magic = b"BETROTHP";
const MARK: &Magic = b"BETROTHM";
const STAMP: &Magic = b"BETROTHS";

/// Why bytes are not a superblock that we can use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SuperblockError {
    /// They do not begin with our magic.
    Absent,
    /// The checksum or a field is wrong.
    Damaged,
    /// They are sound, and of this later version.
    Newer(u32),
}

pub fn encode_superblock(layout: &Layout) -> Buffer {
    let fields: [&[u8]; 7] = [
        &VERSION.to_le_bytes(),
        &layout.cluster.0.to_le_bytes(),
        &layout.sector_bytes.to_le_bytes(),
        &layout.extent_bytes.to_le_bytes(),
        &layout.extents.to_le_bytes(),
        &layout.max_logs.to_le_bytes(),
        &layout.max_nodes.to_le_bytes(),
    ];
    header::sector(layout.sector_len(), SUPERBLOCK, &fields)
}

pub fn decode_superblock(bytes: &[u8]) -> Result<Layout, SuperblockError> {
    if !bytes.starts_with(SUPERBLOCK) {
        return Err(SuperblockError::Absent);
    }
    let mut fields = header::open(bytes, SUPERBLOCK).ok_or(SuperblockError::Damaged)?;
    match fields.u32() {
        Some(VERSION) => decode_layout(fields).ok_or(SuperblockError::Damaged),
        Some(version) if version > VERSION => Err(SuperblockError::Newer(version)),
        _ => Err(SuperblockError::Damaged),
    }
}

fn decode_layout(mut fields: Fields<'_>) -> Option<Layout> {
    let cluster = ClusterId(fields.u64()?);
    let geometry = Geometry {
        sector_bytes: fields.u32()?,
        extent_bytes: fields.u32()?,
        extents: fields.u32()?,
        max_logs: fields.u32()?,
        max_nodes: fields.u32()?,
    };
    Layout::new(cluster, geometry).ok()
}

pub fn encode_epoch(layout: &Layout, epoch: Epoch) -> Buffer {
    let fields: [&[u8]; 2] = [&layout.cluster.0.to_le_bytes(), &epoch.0.to_le_bytes()];
    header::sector(layout.sector_len(), EPOCH, &fields)
}

pub fn decode_epoch(bytes: &[u8]) -> Option<(ClusterId, Epoch)> {
    let mut fields = header::open(bytes, EPOCH)?;
    Some((ClusterId(fields.u64()?), Epoch(fields.u16()?)))
}

pub fn encode_probe(layout: &Layout, node: NodeId, nonce: u128) -> Buffer {
    let fields: [&[u8]; 3] =
        [&layout.cluster.0.to_le_bytes(), &node.0.to_le_bytes(), &nonce.to_le_bytes()];
    header::sector(layout.sector_len(), PROBE, &fields)
}

pub fn decode_probe(bytes: &[u8]) -> Option<(ClusterId, NodeId, u128)> {
    let mut fields = header::open(bytes, PROBE)?;
    Some((ClusterId(fields.u64()?), NodeId(fields.u32()?), u128::from_le_bytes(fields.array()?)))
}

/// A tenure may act only while its slot holds its own mark, unsealed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mark {
    pub owner: Owner,
    pub sealed: bool,
}

impl Mark {
    pub fn encode(&self, layout: &Layout) -> Buffer {
        header::sector(layout.sector_len(), MARK, &[&self.owner.to_bytes(), &[self.sealed.into()]])
    }

    pub fn decode(bytes: &[u8]) -> Option<Mark> {
        let mut fields = header::open(bytes, MARK)?;
        Some(Mark { owner: fields.owner()?, sealed: fields.array()? != [0] })
    }
}

/// Says whose an extent is, or last was.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    pub owner: Owner,
    pub ordinal: u32,
    /// [`Config::tag`](crate::Config::tag).
    pub tag: u8,
}

impl Stamp {
    /// Both copies, a sector each.
    pub fn encode(&self, layout: &Layout) -> Buffer {
        let fields: [&[u8]; 3] = [&self.owner.to_bytes(), &self.ordinal.to_le_bytes(), &[self.tag]];
        let mut copies = Buffer::zeroed(2 * layout.sector_len());
        for copy in copies.chunks_mut(layout.sector_len()) {
            header::put(copy, STAMP, &fields);
        }
        copies
    }

    /// Decodes one copy.
    pub fn decode(bytes: &[u8]) -> Option<Stamp> {
        let mut fields = header::open(bytes, STAMP)?;
        Some(Stamp { owner: fields.owner()?, ordinal: fields.u32()?, tag: fields.u8()? })
    }
}

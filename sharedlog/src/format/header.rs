//! The 64 bytes that begin every structure: a magic, a checksum, and little-endian fields.

use betroth_types::{ClusterId, Epoch, LogId, Tenure};

use crate::io::Buffer;

pub(super) const HEADER_BYTES: usize = 64;
const FIELDS_OFFSET: usize = 12;

pub(super) type Magic = [u8; 8];

/// One tenure of one log of one cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Owner {
    pub cluster: ClusterId,
    pub log: LogId,
    pub tenure: Tenure,
}

impl Owner {
    pub(super) fn to_bytes(self) -> [u8; 16] {
        let mut bytes = [0; 16];
        bytes[..8].copy_from_slice(&self.cluster.0.to_le_bytes());
        bytes[8..10].copy_from_slice(&self.log.0.to_le_bytes());
        bytes[10..12].copy_from_slice(&self.tenure.epoch.0.to_le_bytes());
        bytes[12..].copy_from_slice(&self.tenure.number.to_le_bytes());
        bytes
    }
}

/// Writes a header at the start of zeroed bytes.
pub(super) fn put(into: &mut [u8], magic: &Magic, fields: &[&[u8]]) {
    let mut end = FIELDS_OFFSET;
    for field in fields {
        into[end..][..field.len()].copy_from_slice(field);
        end += field.len();
    }
    let checksum = crc32c::crc32c(&into[FIELDS_OFFSET..HEADER_BYTES]);
    into[..8].copy_from_slice(magic);
    into[8..FIELDS_OFFSET].copy_from_slice(&checksum.to_le_bytes());
}

/// A sector that holds nothing but a header.
pub(super) fn sector(len: usize, magic: &Magic, fields: &[&[u8]]) -> Buffer {
    let mut sector = Buffer::zeroed(len);
    put(&mut sector, magic, fields);
    sector
}

/// The fields of the header that begins `bytes`, if its magic and checksum are right.
pub(super) fn open<'a>(bytes: &'a [u8], magic: &Magic) -> Option<Fields<'a>> {
    let mut fields = Fields(bytes.get(..HEADER_BYTES)?.strip_prefix(magic)?);
    (fields.u32()? == crc32c::crc32c(fields.0)).then_some(fields)
}

/// Bytes not yet decoded.
pub(super) struct Fields<'a>(pub &'a [u8]);

impl Fields<'_> {
    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (head, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*head)
    }

    pub fn u8(&mut self) -> Option<u8> {
        self.array().map(u8::from_le_bytes)
    }

    pub fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_le_bytes)
    }

    pub fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    pub fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }

    pub fn tenure(&mut self) -> Option<Tenure> {
        Some(Tenure { epoch: Epoch(self.u16()?), number: self.u32()? })
    }

    pub fn owner(&mut self) -> Option<Owner> {
        let (cluster, log) = (ClusterId(self.u64()?), LogId(self.u16()?));
        Some(Owner { cluster, log, tenure: self.tenure()? })
    }
}

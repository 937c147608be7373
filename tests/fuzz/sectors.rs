//! Repairs checksums as `docs/volume.md` lays them out, so that changed bytes get past them.

use betroth_sharedlog::{Geometry, Layout};
use betroth_types::ClusterId;

pub const SECTOR: usize = 512;
const HEADER: usize = 64;
const CONTINUATION: usize = 4;

pub fn layout() -> Layout {
    let geometry =
        Geometry { sector_bytes: 512, extent_bytes: 4096, extents: 4, max_logs: 2, max_nodes: 1 };
    Layout::new(ClusterId(7), geometry).unwrap()
}

/// Repairs the structure that begins `bytes`, which are whole sectors.
pub fn sign(bytes: &mut [u8]) {
    if bytes.starts_with(b"BETROTHB") {
        let length = u32::from_le_bytes(bytes[44..48].try_into().unwrap()) as usize;
        let mut payload = Vec::new();
        for (index, sector) in bytes.chunks(SECTOR).enumerate().take(length / (SECTOR - HEADER) + 1)
        {
            payload.extend_from_slice(&sector[if index == 0 { HEADER } else { CONTINUATION }..]);
        }
        payload.truncate(length);
        bytes[48..52].copy_from_slice(&crc32c::crc32c(&payload).to_le_bytes());
    }
    if bytes.starts_with(b"BETROTH") {
        let checksum = crc32c::crc32c(&bytes[12..HEADER]);
        bytes[8..12].copy_from_slice(&checksum.to_le_bytes());
    }
}

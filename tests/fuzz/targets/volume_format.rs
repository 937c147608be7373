//! Each structure of a volume: whatever decodes must survive being written and read again.
#![no_main]

use betroth_fuzz::{SECTOR, layout, sign};
use betroth_sharedlog::format::{self, Batch, Mark, Stamp};
use betroth_sharedlog::{Region, Site};
use betroth_types::ExtentId;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    decode_all(data);
    for kind in *b"VEPMSB" {
        let mut bytes = [b"BETROTH", &[kind][..], &[0; 4], data].concat();
        bytes.resize(bytes.len().next_multiple_of(SECTOR), 0);
        sign(&mut bytes);
        decode_all(&bytes);
    }
});

fn decode_all(bytes: &[u8]) {
    if let Ok(found) = format::decode_superblock(bytes) {
        assert_eq!(format::decode_superblock(&format::encode_superblock(&found)), Ok(found));
        let last = Region::Extent(ExtentId(found.extents - 1));
        assert_eq!(found.region_of(found.volume_bytes() - 1), last);
    }
    let layout = layout();
    if let Some((_, epoch)) = format::decode_epoch(bytes) {
        let again = format::decode_epoch(&format::encode_epoch(&layout, epoch));
        assert_eq!(again, Some((layout.cluster, epoch)));
    }
    if let Some((_, node, nonce)) = format::decode_probe(bytes) {
        let again = format::decode_probe(&format::encode_probe(&layout, node, nonce));
        assert_eq!(again, Some((layout.cluster, node, nonce)));
    }
    if let Some(mark) = Mark::decode(bytes) {
        assert_eq!(Mark::decode(&mark.encode(&layout)), Some(mark));
    }
    if let Some(stamp) = Stamp::decode(bytes) {
        assert_eq!(Stamp::decode(&stamp.encode(&layout)), Some(stamp));
    }
    if let Some(batch) = Batch::decode(&layout, bytes) {
        assert_eq!(Batch::decode(&layout, &batch.encode(&layout)), Some(batch));
    }
    if let Some(site) = Site::from_bytes(bytes) {
        assert_eq!(site.to_bytes(), bytes);
    }
}

//! The format's bytes are fixed, and its decoders take anything.

use betroth_sharedlog::format::{self, Batch, BatchHeader, Fragment, Kind, Mark, Owner, Stamp};
use betroth_sharedlog::*;
use betroth_types::{ClusterId, Epoch, ExtentId, LogId, NodeId};
use proptest::prelude::*;

use crate::rig::{LOG, SECTOR, World, layout, tenure};

fn owner() -> Owner {
    Owner { cluster: layout(16, 4).cluster, log: LogId(3), tenure: tenure(0x0a0b) }
}

fn batch(bytes: Vec<u8>) -> Batch {
    let fragments = vec![Fragment { kind: Kind::Record, first: true, last: true, bytes }];
    Batch { owner: owner(), position: Position(6), durable: Position(4), fragments }
}

/// A sector in hex, without the zeros that end it.
fn hex(sector: &[u8]) -> String {
    let len = sector.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
    sector[..len].iter().map(|byte| format!("{byte:02x}")).collect()
}

#[test]
fn the_bytes_of_version_1_are_fixed() {
    let layout = layout(16, 4);
    let stamp = Stamp { owner: owner(), ordinal: 5, tag: 1 }.encode(&layout);
    let batch = batch(b"hi".into()).encode(&layout);
    let mut world = World::new(16, 4);
    let first = world.take_over(None);
    let opening = world.take_over(first.as_base()).batches[0].0 as usize;
    let sectors = [
        ("superblock", &format::encode_superblock(&layout)[..]),
        ("epoch", &format::encode_epoch(&layout, Epoch(2))),
        ("probe", &format::encode_probe(&layout, NodeId(3), 0xabcd)),
        ("mark", &Mark { owner: owner(), sealed: false }.encode(&layout)),
        ("seal", &Mark { owner: owner(), sealed: true }.encode(&layout)),
        ("stamp", &stamp[..SECTOR]),
        ("batch", &batch[..SECTOR]),
        ("opening", &world.disk.bytes[opening..][..SECTOR]),
    ];
    let listing = sectors.map(|(name, sector)| format!("{name} {}\n", hex(sector))).concat();
    assert_eq!(listing, include_str!("golden-v1.txt"));
    assert_eq!((&stamp[..SECTOR], &batch[..SECTOR]), (&stamp[SECTOR..], &batch[SECTOR..]));
}

#[test]
fn the_offsets_of_version_1_are_fixed() {
    let layout = layout(16, 4);
    let places = [
        (Layout::SUPERBLOCK_OFFSETS[1], 4096, Region::Superblock),
        (Layout::EPOCH_OFFSETS[1], 12_288, Region::Epoch),
        (layout.probe_offset(NodeId(7)), 16_384 + 3 * 512, Region::Probe),
        (layout.mark_offset(LOG, tenure(6)), 18_432 + 6 * 512, Region::Mark(LOG)),
        (layout.extent_offset(ExtentId(0)) - 1, 36_863, Region::Unused),
        (layout.extent_offset(ExtentId(3)), 36_864 + 3 * 8192, Region::Extent(ExtentId(3))),
        (layout.volume_bytes(), 36_864 + 4 * 8192, Region::Unused),
    ];
    for (offset, expected, region) in places {
        assert_eq!((offset, layout.region_of(offset)), (expected, region));
    }
}

#[test]
fn the_usual_geometry_scales_with_the_volume() {
    let sizes =
        |bytes| Geometry::for_size(bytes, 4096).map(|g| (g.extent_bytes, g.extents, g.max_logs));
    assert_eq!(sizes(MIN_VOLUME_BYTES), Ok((64 << 10, 31, 64)));
    assert_eq!(sizes(64 << 20), Ok((512 << 10, 117, 256)));
    assert_eq!(sizes(1 << 30), Ok((4 << 20, 251, 1024)));
    assert_eq!(sizes(MIN_VOLUME_BYTES - 1), Err(GeometryError::TooSmall(MIN_VOLUME_BYTES - 1)));
}

/// Makes a header's checksum right, so that its fields get looked at.
pub fn sign(sector: &mut [u8]) {
    let checksum = crc32c::crc32c(&sector[12..64]);
    sector[8..12].copy_from_slice(&checksum.to_le_bytes());
}

proptest! {
    #![proptest_config(crate::seeded(1000))]

    #[test]
    fn noise_decodes_to_nothing(bytes in prop::collection::vec(any::<u8>(), 0..200)) {
        prop_assert!(format::decode_superblock(&bytes).is_err());
        prop_assert!(format::decode_epoch(&bytes).is_none() && format::decode_probe(&bytes).is_none());
        prop_assert!(Mark::decode(&bytes).is_none() && Stamp::decode(&bytes).is_none());
        prop_assert!(Batch::decode(&layout(16, 4), &bytes).is_none());
    }

    #[test]
    fn a_signed_superblock_with_any_field_is_refused_or_usable(field in 3..11_usize, value: u32, shift in 0..32_u32) {
        let mut sector = format::encode_superblock(&layout(16, 4));
        sector[4 * field..][..4].copy_from_slice(&(value >> shift).to_le_bytes());
        sign(&mut sector);
        if let Ok(layout) = format::decode_superblock(&sector) {
            let last = Region::Extent(ExtentId(layout.extents - 1));
            prop_assert_eq!(layout.region_of(layout.volume_bytes() - 1), last);
        }
    }

    #[test]
    fn a_flipped_bit_never_alters_a_batch(len in 0..1500_usize, bit: prop::sample::Index) {
        let (layout, batch) = (layout(16, 4), batch(vec![7; len]));
        let mut bytes = batch.encode(&layout);
        prop_assert_eq!(Batch::decode(&layout, &bytes), Some(batch.clone()));
        let bit = bit.index(bytes.len() * 4);
        bytes[bit / 8] ^= 1 << (bit % 8);
        prop_assert!(Batch::decode(&layout, &bytes).is_none_or(|decoded| decoded == batch));
    }

    #[test]
    fn a_signed_batch_with_any_byte_is_read_or_refused(which in 0..3_usize, index in 12..90_usize, value: u8) {
        let mut world = World::new(16, 4);
        let mut host = world.take_over(None);
        (0..2).for_each(|_| world.commit(&mut host, 30));
        let offset = host.batches[which].0 as usize;
        let sector = &mut world.disk.bytes[offset..][..SECTOR];
        sector[index] = value;
        let payload = sector[64..].iter().take(sector[44].into()).copied().collect::<Vec<_>>();
        sector[48..52].copy_from_slice(&crc32c::crc32c(&payload).to_le_bytes());
        sign(sector);
        let foreign = BatchHeader::decode(sector).is_none_or(|h| h.owner.cluster != ClusterId(0x1122_3344_5566_7788));
        let newest = world.dump().into_iter().find(|dump| dump.log == LOG).unwrap().newest;
        if foreign {
            prop_assert_eq!(newest.unwrap().1.unwrap().records.len(), 2);
        }
    }
}

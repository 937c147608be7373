//! The reader that takeovers and dumps share, on a sound log that the fuzzer has written over.
//!
//! It must end, and read only whole sectors of the volume. While one copy of every batch stands,
//! it must also find every record.
#![no_main]

use betroth_fuzz::{SECTOR, layout, sign};
use betroth_sharedlog::format::{Batch, Fragment, Kind, Owner, Stamp};
use betroth_sharedlog::{Buffer, IoError, Position, dump};
use betroth_types::{Epoch, ExtentId, LogId, Tenure};
use libfuzzer_sys::arbitrary::{self, Arbitrary};

const EXTENT_SECTORS: usize = 8;
const BATCHES_PER_EXTENT: usize = 3;
const BATCHES: usize = 8;
const MOST_READS: usize = 10_000;

#[derive(Arbitrary, Debug)]
enum Change {
    Bytes { sector: u8, at: u8, bytes: Vec<u8> },
    Copy { from: u8, to: u8 },
    Wipe { sector: u8 },
    Unreadable { sector: u8 },
    Batch { sector: u8, position: u8, durable: u8, fragments: Vec<(u8, u16)> },
}

fn owner() -> Owner {
    Owner {
        cluster: layout().cluster,
        log: LogId(1),
        tenure: Tenure { epoch: Epoch(1), number: 1 },
    }
}

fn batch(position: u64, durable: u64, fragments: Vec<Fragment>) -> Buffer {
    let (position, durable) = (Position(position), Position(durable));
    Batch { owner: owner(), position, durable, fragments }.encode(&layout())
}

fn put(extents: &mut [u8], offset: usize, bytes: &[u8]) {
    extents[offset..].iter_mut().zip(bytes).for_each(|(old, new)| *old = *new);
}

/// An opening record, and then a record in each batch.
fn sound_extents() -> Vec<u8> {
    let mut extents = vec![0; layout().extents as usize * EXTENT_SECTORS * SECTOR];
    for (ordinal, extent) in (0..).zip(extents.chunks_mut(EXTENT_SECTORS * SECTOR)) {
        put(extent, 0, &Stamp { owner: owner(), ordinal, tag: 0 }.encode(&layout()));
    }
    for index in 0..BATCHES {
        let kind = if index == 0 { Kind::Snapshot } else { Kind::Record };
        let fragment = Fragment { kind, first: true, last: true, bytes: vec![index as u8; 20] };
        let sector =
            index / BATCHES_PER_EXTENT * EXTENT_SECTORS + 2 + index % BATCHES_PER_EXTENT * 2;
        let position = 2 * index as u64;
        put(&mut extents, sector * SECTOR, &batch(position, position, vec![fragment]));
    }
    extents
}

libfuzzer_sys::fuzz_target!(|changes: Vec<Change>| {
    let (layout, mut extents) = (layout(), sound_extents());
    let length = extents.len();
    let place = |sector: u8| usize::from(sector) * SECTOR % length;
    let (mut unreadable, mut survivable) = (Vec::new(), true);
    for change in changes {
        // First copies lie in the even sectors.
        survivable &= matches!(change, Change::Wipe { sector } if sector % 2 == 0);
        match change {
            Change::Bytes { sector, at, bytes } => {
                put(&mut extents, place(sector) + usize::from(at), &bytes);
            }
            Change::Copy { from, to } => {
                extents.copy_within(place(from)..place(from) + SECTOR, place(to));
            }
            Change::Wipe { sector } => put(&mut extents, place(sector), &[0; SECTOR]),
            Change::Unreadable { sector } => unreadable.push(place(sector)),
            Change::Batch { sector, position, durable, fragments } => {
                let fragment = |(flags, length): (u8, u16)| Fragment {
                    kind: if flags & 4 == 0 { Kind::Record } else { Kind::Snapshot },
                    first: flags & 1 != 0,
                    last: flags & 2 != 0,
                    bytes: vec![flags; usize::from(length % 600)],
                };
                let fragments = fragments.into_iter().take(4).map(fragment).collect();
                put(
                    &mut extents,
                    place(sector),
                    &batch(position.into(), durable.into(), fragments),
                );
            }
        }
    }
    (0..length).step_by(SECTOR).for_each(|offset| sign(&mut extents[offset..]));

    let (first, mut reads) = (layout.extent_offset(ExtentId(0)) as usize, 0);
    let dumps = dump(&layout, |offset, len| {
        let offset = offset as usize;
        reads += 1;
        assert!(reads < MOST_READS && len > 0 && offset + len <= first + length);
        assert!(offset.is_multiple_of(SECTOR) && len.is_multiple_of(SECTOR));
        let Some(start) = offset.checked_sub(first) else { return Ok(Buffer::zeroed(len)) };
        if unreadable.iter().any(|bad| (start..start + len).contains(bad)) {
            return Err(IoError::EIO);
        }
        Ok(extents[start..][..len].into())
    });
    if survivable {
        let contents = dumps.unwrap().remove(0).newest.unwrap().1.unwrap();
        assert!(contents.records.into_iter().eq((1..BATCHES).map(|index| vec![index as u8; 20])));
    }
});

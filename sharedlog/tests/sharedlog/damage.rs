//! Torn tails, rot and unreadable sectors.

use betroth_sharedlog::*;

use crate::rig::{Host, SECTOR, World, tenure};

/// A log of five records, in batches of one to three sectors over two extents.
fn written() -> (World, Host) {
    let mut world = World::new(16, 8);
    let mut host = world.take_over(None);
    host.checkpoints = false;
    for len in [8, 700, 8, 1200, 600] {
        world.commit(&mut host, len);
    }
    (world, host)
}

fn copies((offset, len): (u64, u64)) -> [u64; 2] {
    [offset, offset + len / 2]
}

#[test]
fn any_one_sector_may_rot_or_be_wiped_or_be_unreadable() {
    let (world, host) = written();
    let marks = world.within(Region::Mark(crate::rig::LOG));
    for offset in (0..world.layout.volume_bytes()).step_by(SECTOR) {
        for fault in ["rot", "zeros", "EIO"] {
            let mut world = world.clone();
            match fault {
                "rot" => world.disk.rot(offset),
                "zeros" => world.disk.put(offset, &[0; SECTOR]),
                _ => drop(world.disk.unreadable.insert(offset)),
            }
            assert_eq!(world.replay(&host), Ok(5), "{fault} at {offset}");
            let dumped = world.dump().remove(0);
            assert_eq!(dumped.newest.unwrap().1.unwrap().records.len(), 5, "{fault} at {offset}");
            assert!(!dumped.tenures[0].sealed || marks(&IoOp::Read { offset, len: 0 }));
        }
    }
}

#[test]
fn a_whole_copy_of_every_batch_may_be_unreadable() {
    for copy in [0, 1] {
        let (mut world, host) = written();
        for &batch in &host.batches {
            let start = copies(batch)[copy];
            world.disk.unreadable.extend((start..start + batch.1 / 2).step_by(SECTOR));
        }
        assert_eq!(world.replay(&host), Ok(5));
    }
}

#[test]
fn a_torn_batch_counts_only_if_one_copy_is_whole() {
    for landed in 0..16 {
        let mut world = World::new(16, 8);
        let mut host = world.take_over(None);
        world.issue(&mut host, 700);
        let Some((_, IoOp::Write { offset, data })) = host.io.pop_front() else { panic!() };
        for (n, sector) in data.chunks(SECTOR).enumerate().filter(|(n, _)| landed >> n & 1 == 1) {
            world.disk.put(offset + (n * SECTOR) as u64, sector);
        }
        let whole = landed & 3 == 3 || landed >> 2 == 3;
        assert_eq!(world.replay(&host), Ok(whole.into()), "{landed:04b}");
    }
}

#[test]
fn losing_both_copies_of_a_durable_batch_stops_the_log() {
    let (world, host) = written();
    for &batch in &host.batches[1..host.batches.len() - 1] {
        let mut world = world.clone();
        copies(batch).into_iter().for_each(|offset| world.disk.rot(offset));
        let result = world.replay(&host);
        assert!(matches!(result, Err(End::Damaged(Damage::LostBatch { .. }))), "{result:?}");
    }
}

#[test]
fn a_long_wiped_stretch_is_not_taken_for_the_end() {
    let mut world = World::new(4096, 6);
    let mut host = world.take_over(None);
    (0..12).for_each(|_| world.commit(&mut host, 50_000));
    world.disk.put(host.batches[1].0, &vec![0; 1 << 20]);
    let Err(End::Damaged(Damage::LostBatch { position, .. })) = world.replay(&host) else {
        panic!()
    };
    assert_eq!(position, Position(2));
}

#[test]
fn a_wiped_stretch_across_two_extents_is_not_taken_for_the_end() {
    let mut world = World::new(4096, 6);
    let mut host = world.take_over(None);
    host.checkpoints = false;
    (0..34).for_each(|_| world.commit(&mut host, 50_000));
    let extent_of = |batch: (u64, u64)| (batch.0 - host.batches[0].0) / ((2 << 20) - 1024);
    let next = host.batches.iter().position(|batch| extent_of(*batch) != 0).unwrap();
    let (last, first) = (host.batches[next - 1], host.batches[next]);
    world.disk.put(last.0, &vec![0; last.1 as usize]);
    world.disk.put(first.0, &vec![0; 512 << 10]);
    assert!(matches!(world.replay(&host), Err(End::Damaged(Damage::LostBatch { .. }))));
}

#[test]
fn a_base_without_an_opening_record_is_damaged_and_not_empty() {
    let no_opening = Err(End::Damaged(Damage::NoOpening { tenure: tenure(1) }));
    for records in [0, 2] {
        let mut world = World::new(16, 8);
        let mut host = world.take_over(None);
        (0..records).for_each(|_| world.commit(&mut host, 8));
        copies(host.batches[0]).into_iter().for_each(|offset| world.disk.rot(offset));
        assert_eq!(world.replay(&host), no_opening);
        host.extents.clear();
        assert_eq!(world.replay(&host), no_opening);
    }
}

#[test]
fn damage_that_a_checkpoint_has_superseded_does_no_harm() {
    let (mut world, mut host) = written();
    host.raft_answers = false;
    host.checkpoint();
    world.commit(&mut host, 8);
    copies(host.batches[2]).into_iter().for_each(|offset| world.disk.rot(offset));
    assert_eq!(world.replay(&host), Ok(6));
}

#[test]
fn an_unreadable_tail_is_not_taken_for_a_torn_one() {
    let (world, host) = written();
    let last = *host.batches.last().unwrap();
    assert_eq!(last.1, 4 * SECTOR as u64);
    // One sector of each copy is bad, and at least one of the two cannot be read.
    for [in_first, in_second] in [[0, 2], [0, 3], [1, 2], [1, 3]] {
        for unreadable in [[true, true], [true, false], [false, true]] {
            let mut world = world.clone();
            for (sector, unreadable) in [in_first, in_second].into_iter().zip(unreadable) {
                let offset = last.0 + sector * SECTOR as u64;
                if unreadable {
                    world.disk.unreadable.insert(offset);
                } else {
                    world.disk.bytes[offset as usize + 20] ^= 1;
                }
            }
            assert_eq!(world.replay(&host), Err(End::Io(IoError::EIO)));
        }
    }
}

#[test]
fn a_device_that_fails_every_read_ends_the_takeover() {
    let mut world = World::new(4096, 6);
    let host = world.take_over(None);
    let extents = world.layout.extent_offset(host.extents[0])..world.layout.volume_bytes();
    world.disk.unreadable.extend(extents.step_by(SECTOR));
    assert_eq!(world.replay(&host), Err(End::Io(IoError::EIO)));
}

#[test]
fn without_an_epoch_no_tenure_opens() {
    let (mut world, host) = written();
    Layout::EPOCH_OFFSETS.into_iter().for_each(|offset| world.disk.rot(offset));
    assert_eq!(world.replay(&host), Err(End::Damaged(Damage::NoEpoch)));
}

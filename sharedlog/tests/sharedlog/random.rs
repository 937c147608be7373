//! Chains of tenures under random schedules, torn writes and rot.

use betroth_sharedlog::*;
use fastrand::Rng;
use proptest::prelude::*;

use crate::rig::{Host, SECTOR, World, count_of};

/// Does one thing that a running host might do next.
fn act(world: &mut World, host: &mut Host, rng: &mut Rng) {
    match rng.u8(..20) {
        0..4 if host.replayed.is_some() => {
            let len = if rng.u8(..8) == 0 { rng.usize(..5000) } else { rng.usize(..300) };
            host.append(len, if rng.bool() { Durability::Forced } else { Durability::Lazy });
        }
        4 if host.replayed.is_some() && rng.u8(..4) == 0 => {
            host.snapshot_len = rng.usize(..4000);
            host.checkpoint();
        }
        _ if !host.io.is_empty() => world.step(host, rng.usize(..host.io.len())),
        _ => {}
    }
    host.pump(&mut world.raft);
}

/// Lands any sectors of the writes in flight.
fn crash(world: &mut World, host: &mut Host, rng: &mut Rng) {
    for (_, op) in host.io.drain(..) {
        if let IoOp::Write { offset, data } = op {
            for (n, sector) in data.chunks(SECTOR).enumerate().filter(|_| rng.u8(..3) > 0) {
                world.disk.put(offset + (n * SECTOR) as u64, sector);
            }
        }
    }
}

/// Spoils a bit in one copy of each batch that the host still holds.
fn rot(world: &mut World, host: &Host, rng: &mut Rng) {
    let mut spoiled: Vec<Region> = Vec::new();
    for &(offset, len) in host.batches.iter().rev() {
        let region = world.layout.region_of(offset);
        let held = host.extents.iter().any(|&extent| region == Region::Extent(extent));
        if !held || spoiled.contains(&region) && spoiled.last() != Some(&region) {
            return;
        }
        spoiled.push(region);
        world.disk.bytes[(offset + rng.u64(..len)) as usize] ^= 1 << rng.u8(..8);
    }
}

proptest! {
    #![proptest_config(crate::seeded(400))]

    #[test]
    fn no_acknowledged_record_is_lost(seed: u64, half_extent in 3..20_u32) {
        let mut rng = Rng::with_seed(seed);
        let mut world = World::new(2 * half_extent, 1500 / half_extent);
        let mut old = world.take_over(None);
        for _ in 0..5 {
            for _ in 0..rng.usize(..150) {
                act(&mut world, &mut old, &mut rng);
            }
            let fate = rng.u8(..3);
            if fate == 0 {
                crash(&mut world, &mut old, &mut rng);
            } else if fate == 1 {
                world.settle(&mut old);
                rot(&mut world, &old, &mut rng);
            }
            let contents = world.dump().remove(0).newest.unwrap().1.unwrap();
            prop_assert!(count_of(&contents.snapshot, &contents.records) >= old.acknowledged);

            old.raft_answers = false;
            let mut new = world.raft.grant(old.as_base());
            new.snapshot_len = rng.usize(..4000);
            while !new.seen.contains(&Output::Opened) {
                prop_assert_eq!(new.end(), None);
                let host = if fate == 2 && rng.u8(..4) > 0 { &mut old } else { &mut new };
                act(&mut world, host, &mut rng);
            }
            if fate == 2 {
                world.settle(&mut old);
            }
            prop_assert!((old.acknowledged..=old.count).contains(&new.replayed.unwrap()));
            world.raft.free.append(&mut old.extents);
            old = new;
        }
    }

    #[test]
    fn a_tight_volume_comes_to_rest_with_room(seed: u64, spare in 3..8_u32) {
        let mut rng = Rng::with_seed(seed);
        let mut world = World::new(16, 12 + spare);
        world.raft.reserve = 12;
        let mut host = world.take_over(None);
        for _ in 0..30 {
            host.snapshot_len = rng.usize(..3000);
            for _ in 0..rng.usize(..6) {
                if host.log.has_room() {
                    host.append(rng.usize(..3000), Durability::Forced);
                }
            }
            world.settle(&mut host);
            prop_assert_eq!(host.acknowledged, host.count);
            prop_assert!(host.log.has_room());
        }
    }
}

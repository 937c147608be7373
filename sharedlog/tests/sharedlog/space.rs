//! Claims, checkpoints, releases and a full volume.

use betroth_sharedlog::*;

use crate::rig::{Host, LOG, World};

fn releases(host: &Host) -> impl Iterator<Item = u32> {
    host.seen.iter().filter_map(|output| match output {
        Output::Release { below_ordinal } => Some(*below_ordinal),
        _ => None,
    })
}

fn urgent_claims(host: &Host) -> usize {
    host.seen.iter().filter(|output| matches!(output, Output::Claim { urgent: true, .. })).count()
}

#[test]
fn under_load_a_slow_raft_delays_no_commit_and_the_holding_stays_small() {
    let mut world = World::new(64, 16);
    let mut host = world.take_over(None);
    assert_eq!(host.extents.len(), 2);
    host.raft_answers = false;
    for commit in 1..2000 {
        world.commit(&mut host, 100);
        assert!(host.log.has_room() && host.extents.len() <= 5);
        // Raft answers once in the time that a whole extent takes to fill.
        if commit % 31 == 0 {
            host.release(releases(&host).last().unwrap_or(0), &mut world.raft);
            host.answer_claim(&mut world.raft);
        }
    }
    assert_eq!((urgent_claims(&host), world.replay(&host)), (0, Ok(1999)));
}

#[test]
fn big_checkpoints_are_rare_and_are_claimed_for_in_advance() {
    let mut world = World::new(16, 64);
    let mut host = world.raft.grant(None);
    host.snapshot_len = 15_000;
    world.settle(&mut host);
    let for_opening = urgent_claims(&host);
    for _ in 0..1000 {
        world.commit(&mut host, 100);
    }
    let checkpoints = host.seen.iter().filter(|output| **output == Output::WantsCheckpoint).count();
    let snapshot_sectors = checkpoints * 2 * 15_000 / 512;
    assert!(checkpoints > 5 && 2 * snapshot_sectors <= 2000, "{checkpoints}");
    assert_eq!(urgent_claims(&host), for_opening);
}

#[test]
fn a_sealed_writer_releases_nothing() {
    let mut world = World::new(16, 16);
    let mut old = world.take_over(None);
    old.checkpoints = false;
    (0..10).for_each(|_| world.commit(&mut old, 8));
    old.checkpoint();
    world.settle_but(&mut old, world.within(Region::Mark(LOG)));
    assert_eq!(world.take_over(old.as_base()).replayed, Some(10));
    world.settle(&mut old);
    assert_eq!((releases(&old).count(), old.end()), (0, Some(End::Sealed)));
}

#[test]
fn a_checkpoint_cut_short_leaves_the_one_before_in_force() {
    let mut world = World::new(16, 32);
    let mut host = world.take_over(None);
    world.commit(&mut host, 8);
    host.snapshot_len = 12_000;
    host.checkpoint();
    host.pump(&mut world.raft);
    while !host.io.is_empty() {
        assert_eq!(world.replay(&host), Ok(1));
        world.step(&mut host, 0);
    }
}

#[test]
fn a_log_with_two_extents_of_a_full_volume_goes_on_for_ever() {
    let mut world = World::new(16, 4);
    world.raft.reserve = 2;
    let mut host = world.take_over(None);
    for _ in 0..200 {
        assert!(host.log.has_room());
        world.commit(&mut host, 100);
    }
    assert_eq!(urgent_claims(&host), 0);
}

#[test]
fn a_log_with_one_extent_borrows_from_the_reserve_and_pays_it_back() {
    let mut world = World::new(16, 3);
    world.raft.reserve = 2;
    let mut host = world.take_over(None);
    for len in (0..200).map(|n| n * 37 % 1500) {
        assert!(host.log.has_room());
        world.commit(&mut host, len);
        assert_eq!(world.raft.free.len(), 2);
    }
    assert!(urgent_claims(&host) > 10);
}

#[test]
fn live_data_that_keeps_growing_is_refused_before_the_reserve_is_gone() {
    let mut world = World::new(16, 16);
    world.raft.reserve = 12;
    let mut host = world.take_over(None);
    while host.log.has_room() {
        host.snapshot_len += 200;
        world.commit(&mut host, 200);
    }
    assert!(world.raft.free.len() >= 8, "{}", world.raft.free.len());

    // Recovery still writes, and once it has finished the work there is room again.
    host.snapshot_len = 8;
    (0..10).for_each(|_| world.commit(&mut host, 8));
    assert!(host.log.has_room());
}

#[test]
fn a_takeover_on_a_full_volume_runs_and_takes_new_work_once_the_base_is_freed() {
    let mut world = World::new(16, 4);
    world.raft.reserve = 2;
    let old = world.take_over(None);
    let mut new = world.take_over(old.as_base());
    world.commit(&mut new, 8);
    assert!(!new.log.has_room());

    world.raft.free.extend(&old.extents);
    world.settle(&mut new);
    assert!(new.log.has_room());
}

#[test]
fn appends_wait_for_space_and_stale_grants_change_nothing() {
    let mut world = World::new(16, 32);
    let mut host = world.take_over(None);
    let stale = host.extents.clone();
    host.raft_answers = false;
    (0..20).for_each(|_| world.issue(&mut host, 1000));
    world.settle(&mut host);
    assert!(host.acknowledged < 20 && !host.log.has_room());
    assert!(matches!(host.claim, Some((_, true))));

    host.raft_answers = true;
    world.settle(&mut host);
    host.log.extents_granted(0, &stale);
    world.commit(&mut host, 8);
    assert_eq!(world.replay(&host), Ok(21));
}

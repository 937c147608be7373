//! Group commit, the mark check, and the end of a tenure.

use betroth_sharedlog::Durability::{Forced, Lazy};
use betroth_sharedlog::*;

use crate::rig::{LOG, World};

#[test]
fn waiting_records_share_one_write() {
    let mut world = World::new(256, 8);
    let mut host = world.take_over(None);
    let lsns: Vec<_> = (0..50).map(|_| host.append(30, Forced)).collect();
    assert_eq!((lsns[0], lsns[49]), (Lsn(1), Lsn(50)));
    host.pump(&mut world.raft);
    assert_eq!(host.io.len(), 1);
    world.settle(&mut host);
    assert_eq!(host.seen.last(), Some(&Output::Durable(Lsn(50))));
}

#[test]
fn a_lazy_record_waits_for_company_or_a_flush() {
    let mut world = World::new(256, 8);
    let mut host = world.take_over(None);
    host.append(8, Lazy);
    world.settle(&mut host);
    assert_eq!(host.batches.len(), 1, "only the opening record");
    world.commit(&mut host, 8);
    assert_eq!(host.batches.len(), 2);

    host.append(8, Lazy);
    host.log.flush();
    world.settle(&mut host);
    assert_eq!(host.acknowledged, 3);
}

#[test]
fn lazy_records_do_not_pile_up_without_bound() {
    let mut world = World::new(2048, 8);
    let mut host = world.take_over(None);
    for _ in 0..200 {
        host.append(1000, Lazy);
        world.settle(&mut host);
    }
    assert!(host.acknowledged > 100);
}

#[test]
fn a_batch_that_lands_early_waits_for_those_before_it() {
    let mut world = World::new(256, 8);
    let mut host = world.take_over(None);
    for _ in 0..6 {
        world.issue(&mut host, 8);
    }
    assert_eq!(host.io.len(), Config::default().max_batches_in_flight);
    while host.io.len() > 1 {
        world.step(&mut host, 1);
    }
    assert_eq!((host.acknowledged, world.replay(&host)), (0, Ok(0)));
    world.settle(&mut host);
    assert_eq!(host.acknowledged, 6);
}

#[test]
fn a_mark_check_overlaps_the_next_write_and_does_not_vouch_for_it() {
    let mut world = World::new(256, 8);
    let mut old = world.take_over(None);
    world.issue(&mut old, 8);
    world.step(&mut old, 0);
    world.issue(&mut old, 8);
    let (check, read) = old.io.pop_front().unwrap();
    assert!(world.within(Region::Mark(LOG))(&read) && old.io.len() == 1 && old.acknowledged == 0);

    // The mark is read before the seal, and its answer arrives after the second batch has landed.
    let mark = world.disk.perform(read);
    let new = world.take_over(old.as_base());
    world.step(&mut old, 0);
    old.log.io_done(check, mark);
    world.settle(&mut old);
    assert_eq!((old.acknowledged, new.replayed, old.end()), (1, Some(1), Some(End::Sealed)));
}

#[test]
fn an_error_on_a_write_or_a_mark_check_ends_the_tenure() {
    for completed in [0, 1] {
        let mut world = World::new(256, 8);
        let mut host = world.take_over(None);
        world.issue(&mut host, 8);
        (0..completed).for_each(|_| world.step(&mut host, 0));
        world.issue(&mut host, 8);
        let (id, _) = host.io.pop_front().unwrap();
        host.log.io_done(id, Err(IoError::EIO));
        host.pump(&mut world.raft);
        assert_eq!(host.seen.last(), Some(&Output::Ended(End::Io(IoError::EIO))));
        assert!(!host.log.has_room());

        world.settle(&mut host);
        assert_eq!((host.acknowledged, host.seen.last()), (0, Some(&Output::Drained)));
    }
}

#[test]
fn records_and_snapshots_may_be_bigger_than_a_batch_or_an_extent() {
    for extent_sectors in [4, 16, 1024] {
        let mut world = World::new(extent_sectors, 20_000 / extent_sectors);
        let mut host = world.raft.grant(None);
        host.snapshot_len = 300_000;
        world.settle(&mut host);
        world.commit(&mut host, 400_000);
        host.checkpoint();
        world.commit(&mut host, 140_000);
        assert_eq!(world.replay(&host), Ok(2));
    }
}

#[test]
fn empty_records_and_snapshots_come_back() {
    let mut world = World::new(16, 8);
    let mut host = world.take_over(None);
    host.log.checkpoint(Vec::new());
    host.log.append(&[], Forced);
    world.settle(&mut host);
    let contents = world.dump().remove(0).newest.unwrap().1.unwrap();
    assert_eq!((contents.snapshot, contents.records), (vec![], vec![vec![]]));
}

#[test]
fn closing_writes_what_waits_and_then_drains() {
    let mut world = World::new(16, 8);
    let mut host = world.take_over(None);
    host.append(8, Lazy);
    host.log.close();
    host.append(8, Forced);
    world.settle(&mut host);
    let last = [Output::Durable(Lsn(1)), Output::Ended(End::Closed), Output::Drained];
    assert!(host.seen.ends_with(&last), "{:?}", host.seen);
    assert_eq!(world.replay(&host), Ok(1));
}

#[test]
fn closing_does_not_wait_for_raft() {
    let mut world = World::new(16, 32);
    let mut host = world.take_over(None);
    host.raft_answers = false;
    host.append(20_000, Forced);
    host.log.close();
    world.settle(&mut host);
    assert!(host.seen.ends_with(&[Output::Ended(End::Closed), Output::Drained]));
    assert_eq!((host.acknowledged, world.replay(&host)), (0, Ok(0)));
}

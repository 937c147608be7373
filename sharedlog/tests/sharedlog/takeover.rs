//! The steps of a takeover, and the races that their order settles.

use betroth_sharedlog::format::{self, Batch, Fragment, Kind, Mark, Owner};
use betroth_sharedlog::*;
use betroth_types::{Epoch, ExtentId, LogId};

use crate::rig::{LOG, SECTOR, World, numbered, tenure};

#[test]
fn a_first_tenure_replays_nothing_and_a_second_finds_its_records() {
    let mut world = World::new(16, 16);
    let mut old = world.take_over(None);
    assert_eq!(old.seen[0], Output::Replayed { snapshot: None, records: vec![] });
    world.commit(&mut old, 20);
    world.commit(&mut old, 900);

    let new = world.take_over(old.as_base());
    let records = vec![numbered(1, 20), numbered(2, 900)];
    assert_eq!(
        new.seen,
        [Output::Replayed { snapshot: Some(numbered(0, 8)), records }, Output::Opened]
    );
}

#[test]
fn the_claim_goes_beside_the_seal_and_the_read_waits_for_it() {
    let mut world = World::new(16, 16);
    let old = world.take_over(None);
    let mut new = world.raft.grant(old.as_base());
    assert_eq!(new.claim, Some((2, false)));

    world.disk.bytes_read = 0;
    world.settle_but(&mut new, world.within(Region::Mark(LOG)));
    assert_eq!(world.disk.bytes_read, 4 * SECTOR, "only both epochs, after each of two stamps");
    let [(_, IoOp::Write { offset, data })] = new.io.make_contiguous() else { panic!() };
    assert_eq!(*offset, world.layout.mark_offset(LOG, old.tenure));
    assert!(Mark::decode(data).unwrap().sealed);
}

#[test]
fn nothing_is_replayed_before_the_device_is_flushed() {
    let mut world = World::new(16, 16);
    let old = world.take_over(None);
    let mut new = world.raft.grant(old.as_base());
    world.settle_but(&mut new, |op| *op == IoOp::Flush);
    assert_eq!(new.replayed, None);
    world.settle(&mut new);
    assert_eq!(new.replayed, Some(0));
}

#[test]
fn opened_waits_for_the_opening_record_and_the_mark_and_the_epoch() {
    for region in [Region::Extent(ExtentId(0)), Region::Mark(LOG), Region::Epoch] {
        let mut world = World::new(16, 16);
        let mut host = world.raft.grant(None);
        world.settle_but(&mut host, world.within(region));
        assert!(!host.seen.contains(&Output::Opened), "{region:?}");
        world.settle(&mut host);
        assert!(host.seen.contains(&Output::Opened));
    }
}

#[test]
fn records_wait_for_activation() {
    let mut world = World::new(16, 16);
    let mut host = world.raft.grant(None);
    host.activates = false;
    host.pump(&mut world.raft);
    host.append(8, Durability::Forced);
    world.settle(&mut host);
    assert_eq!((host.acknowledged, world.replay(&host)), (0, Ok(0)));

    host.log.activated();
    world.settle(&mut host);
    assert_eq!((host.acknowledged, world.replay(&host)), (1, Ok(1)));
}

#[test]
fn a_paused_writer_whose_write_lands_after_the_takeover_acknowledges_nothing() {
    let mut world = World::new(16, 16);
    let mut old = world.take_over(None);
    world.commit(&mut old, 8);
    world.issue(&mut old, 8);
    let mut new = world.take_over(old.as_base());
    assert_eq!(new.replayed, Some(1));

    world.settle(&mut old);
    assert_eq!(old.acknowledged, 1);
    assert!(old.seen.ends_with(&[Output::Ended(End::Sealed), Output::Drained]));
    world.commit(&mut new, 8);
    assert_eq!(world.replay(&new), Ok(2));
}

#[test]
fn a_later_tenures_mark_in_the_same_slot_seals_too() {
    let mut world = World::new(16, 16);
    let mut old = world.take_over(None);
    world.raft.granted = 4;
    let mut new = world.take_over(old.as_base());
    assert_eq!(
        world.layout.mark_offset(LOG, old.tenure),
        world.layout.mark_offset(LOG, new.tenure)
    );

    world.issue(&mut old, 8);
    world.settle(&mut old);
    assert_eq!((old.acknowledged, old.end()), (0, Some(End::Sealed)));
    world.commit(&mut new, 8);
}

#[test]
fn a_taker_that_dies_at_any_step_leaves_the_base_whole() {
    for steps in 0.. {
        let mut world = World::new(16, 16);
        let mut old = world.take_over(None);
        world.commit(&mut old, 700);
        let mut doomed = world.raft.grant(old.as_base());
        doomed.pump(&mut world.raft);
        for _ in 0..steps {
            world.step(&mut doomed, 0);
        }
        assert_eq!(world.replay(&old), Ok(1));
        if doomed.io.is_empty() {
            break;
        }
    }
}

#[test]
fn a_sealed_writer_that_overtakes_the_reader_is_not_damage() {
    let mut world = World::new(8, 16);
    let mut old = world.take_over(None);
    let mut new = world.raft.grant(old.as_base());
    world.settle_but(&mut new, world.within(Region::Extent(old.extents[1])));

    // The first extent has been read. The writer now fills it, and goes on into the second.
    for _ in 0..3 {
        world.issue(&mut old, 8);
        world.settle_but(&mut old, world.within(Region::Mark(LOG)));
    }
    world.settle(&mut new);
    assert_eq!((new.end(), new.replayed), (None, Some(3)));
}

#[test]
fn a_raised_epoch_stops_an_opening() {
    let mut world = World::new(16, 16);
    let mut host = world.raft.grant(None);
    world.settle_but(&mut host, world.within(Region::Mark(LOG)));
    world.disk.put(Layout::EPOCH_OFFSETS[0], &format::encode_epoch(&world.layout, Epoch(2)));
    world.settle(&mut host);
    assert_eq!(host.end(), Some(End::EpochChanged));
    assert!(!host.seen.contains(&Output::Opened));
}

#[test]
fn the_higher_copy_of_the_epoch_counts() {
    for offset in Layout::EPOCH_OFFSETS {
        for (epoch, end) in [(Epoch(0), None), (Epoch(2), Some(End::EpochChanged))] {
            let mut world = World::new(16, 16);
            world.disk.put(offset, &format::encode_epoch(&world.layout, epoch));
            let mut host = world.raft.grant(None);
            world.settle(&mut host);
            assert_eq!((host.seen.contains(&Output::Opened), host.end()), (end.is_none(), end));
        }
    }
}

#[test]
fn a_raised_epoch_keeps_batches_out_of_a_new_extent() {
    let mut world = World::new(16, 16);
    let mut host = world.take_over(None);
    world.disk.put(Layout::EPOCH_OFFSETS[0], &format::encode_epoch(&world.layout, Epoch(2)));
    world.issue(&mut host, 20_000);
    world.settle(&mut host);
    assert_eq!(host.end(), Some(End::EpochChanged));
    assert!(
        host.batches.iter().all(|&(offset, _)| offset < world.layout.extent_offset(ExtentId(2)))
    );
}

#[test]
fn what_an_earlier_tenure_left_in_an_extent_is_not_replayed() {
    let mut world = World::new(16, 16);
    let mut first = world.take_over(None);
    world.commit(&mut first, 8);
    world.commit(&mut first, 8);
    let second = world.take_over(first.as_base());
    world.raft.free.extend(first.extents.iter().rev());

    let third = world.take_over(second.as_base());
    assert_eq!(third.extents[0], first.extents[0]);
    assert_eq!(world.replay(&third), Ok(2));
}

#[test]
fn what_the_same_tenure_left_in_an_extent_is_not_replayed() {
    let mut world = World::new(16, 8);
    let mut host = world.take_over(None);
    for count in 1..60 {
        world.commit(&mut host, 8);
        assert_eq!(world.replay(&host), Ok(count));
    }
    assert!(host.first_ordinal > 8, "extents were reused");
}

#[test]
fn a_record_that_holds_a_batch_is_not_taken_for_one() {
    // Wherever in its record it lies, and whichever sector it claims, a header that calls a gap
    // durable would stop the log if it were believed.
    for padding in 0..SECTOR {
        let mut world = World::new(16, 4);
        let mut old = world.take_over(None);
        let owner = Owner { cluster: world.layout.cluster, log: LOG, tenure: old.tenure };
        let fragments =
            vec![Fragment { kind: Kind::Record, first: true, last: true, bytes: vec![] }];
        let inner = Batch { owner, position: Position(3), durable: Position(3), fragments };
        let record = [&vec![0; padding][..], &inner.encode(&world.layout)[..SECTOR]].concat();
        old.log.append(&record, Durability::Forced);
        old.pump(&mut world.raft);
        let Some((_, IoOp::Write { offset, data })) = old.io.pop_front() else { panic!() };
        world.disk.put(offset + SECTOR as u64, &data[SECTOR..2 * SECTOR]);
        assert_eq!(world.replay(&old), Ok(0));
    }
}

#[test]
fn a_takeover_reads_a_quiet_logs_two_extents_once() {
    let mut world = World::new(8192, 5);
    let mut old = world.take_over(None);
    world.commit(&mut old, 8);
    world.disk.bytes_read = 0;
    assert_eq!(world.take_over(old.as_base()).replayed, Some(1));
    assert!(world.disk.bytes_read < (2 * 4096 + 8) << 10, "{}", world.disk.bytes_read);
}

#[test]
fn a_grant_for_another_volume_ends_before_any_io() {
    let layout = World::new(16, 4).layout;
    let base = Some(Base { tenure: tenure(1), first_ordinal: 0, extents: vec![ExtentId(4)] });
    for (log, base) in [(LogId(8), None), (LOG, base)] {
        let grant = Grant { log, tenure: tenure(2), base };
        let mut log = Log::take_over(layout, grant, Config::default());
        let outputs: Vec<_> = std::iter::from_fn(|| log.poll()).collect();
        assert_eq!(outputs, [Output::Ended(End::Damaged(Damage::OutsideVolume)), Output::Drained]);
    }
}

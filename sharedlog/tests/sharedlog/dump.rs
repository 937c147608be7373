//! Reading logs from the volume alone.

use betroth_sharedlog::format::{Owner, Stamp};
use betroth_sharedlog::*;
use betroth_types::{Epoch, Tenure};

use crate::rig::{LOG, World, count_of, numbered};

#[test]
fn a_dump_shows_the_tenures_and_the_newest_ones_contents() {
    let mut world = World::new(16, 16);
    assert_eq!(world.dump(), []);
    let mut old = world.take_over(None);
    world.commit(&mut old, 8);
    let mut new = world.take_over(old.as_base());
    world.commit(&mut new, 30);

    let tenures = [(&old, true), (&new, false)].map(|(host, sealed)| TenureSurvey {
        tenure: host.tenure,
        extents: (0..).zip(host.extents.clone()).collect(),
        sealed,
        tag: 0,
    });
    let contents = Contents {
        origin: Some(Origin { base: old.tenure, cut: Position(4) }),
        snapshot: numbered(1, 8),
        records: vec![numbered(2, 30)],
        places: vec![betroth_sharedlog::Place {
            tenure: new.tenure,
            start: Position(2),
            end: Position(4),
            extents: vec![new.extents[0]],
        }],
        end: Position(4),
    };
    let newest = Some((new.tenure, Ok(contents)));
    assert_eq!(world.dump(), [LogDump { log: LOG, tenures: tenures.into(), newest }]);
}

#[test]
fn the_origin_outlives_the_opening_record_among_many_stale_stamps() {
    let mut world = World::new(16, 100);
    let old = world.take_over(None);
    let mut new = world.raft.grant(old.as_base());
    new.snapshot_len = 30_000;
    world.settle(&mut new);
    for count in 1..300 {
        world.commit(&mut new, 300);
        if count % 25 == 0 {
            let contents = world.dump().remove(0).newest.unwrap().1.unwrap();
            assert_eq!(contents.origin, Some(Origin { base: old.tenure, cut: Position(2) }));
            assert_eq!(count_of(&contents.snapshot, &contents.records), count);
        }
    }
    assert!(new.first_ordinal > 0);
}

#[test]
fn a_tenure_counts_from_when_its_opening_record_is_complete() {
    let mut world = World::new(16, 16);
    let mut old = world.take_over(None);
    world.commit(&mut old, 8);
    let mut new = world.raft.grant(old.as_base());
    new.snapshot_len = 9000;
    new.pump(&mut world.raft);
    let mut newest = Vec::new();
    while !new.io.is_empty() {
        world.step(&mut new, 0);
        let (tenure, contents) = world.dump().remove(0).newest.unwrap();
        let contents = contents.unwrap();
        assert_eq!(count_of(&contents.snapshot, &contents.records), 1);
        newest.push(tenure);
    }
    newest.dedup();
    assert_eq!(newest, [old.tenure, new.tenure]);
}

#[test]
fn a_damaged_tenure_is_reported_and_not_passed_over() {
    let mut world = World::new(16, 16);
    let old = world.take_over(None);
    let mut new = world.take_over(old.as_base());
    world.commit(&mut new, 8);
    world.disk.put(new.batches[0].0, &[0; 1024]);
    let damage = ReadError::Damaged(Damage::NoOpening { tenure: new.tenure });
    assert_eq!(world.dump().remove(0).newest, Some((new.tenure, Err(damage))));
}

#[test]
fn an_extents_first_batch_speaks_for_a_lost_or_overwritten_stamp() {
    let mut world = World::new(16, 16);
    let mut host = world.take_over(None);
    world.commit(&mut host, 8);
    let before = world.dump();
    let tenure = Tenure { epoch: Epoch(0), number: 7 };
    let late = Stamp {
        owner: Owner { cluster: world.layout.cluster, log: LOG, tenure },
        ordinal: 3,
        tag: 0,
    };
    for bytes in [Buffer::zeroed(1024), late.encode(&world.layout)] {
        world.disk.put(world.layout.extent_offset(host.extents[0]), &bytes);
        assert_eq!(world.dump(), before);
    }
}

//! Logs on a volume with few extents.

use betroth_cluster::Command;
use betroth_commit::Refusal;
use betroth_types::LogId;

use crate::rig::*;

#[test]
fn a_log_that_opened_on_the_reserve_takes_work_once_the_reserve_is_whole() {
    // Each of the three logs has two extents, and the first node's comes to want a third.
    let mut rig = Rig::new(2, 9);
    for _ in 0..3 {
        assert_eq!(rig.transact(1), Ok(COMMITTED));
    }
    let writer = rig.kill(2);
    rig.apply(Command::WriterDrained { writer });
    rig.pass(100);
    rig.start(2);
    assert_eq!(rig.host_of(2), Some(2));
    assert_eq!(rig.catalog.free_extents(), rig.catalog.reserved_extents());

    for _ in 0..30 {
        assert_eq!(rig.transact(2), Ok(COMMITTED));
    }
}

#[test]
fn a_host_keeps_a_log_until_its_owner_has_space_to_open_it() {
    let mut rig = Rig::new(2, 9);
    let tid = rig.begin(2).unwrap();
    assert_eq!(rig.commit(2, tid), Ok(COMMITTED));
    let mut undrained = vec![rig.kill(2)];
    while rig.catalog.free_extents() > 0 {
        rig.start(2);
        undrained.push(rig.kill(2));
    }

    rig.start(2);
    assert_eq!((rig.host_of(2), rig.inquire(1, tid)), (Some(1), Ok(COMMITTED)));

    for writer in undrained {
        rig.apply(Command::WriterDrained { writer });
    }
    rig.pass(200);
    assert_eq!((rig.host_of(2), rig.inquire(2, tid)), (Some(2), Ok(COMMITTED)));
}

#[test]
fn an_old_catalog_does_not_let_a_log_take_commits_that_it_has_no_space_for() {
    let mut rig = Rig::new(2, 18);
    rig.withhold_catalog(1, true);
    rig.loses_releases = true;
    assert_eq!((0..200).find_map(|_| rig.transact(1).err()), Some(Refusal::Full));
}

#[test]
fn a_tenure_whose_records_find_no_space_gives_way_to_a_new_one() {
    let mut rig = Rig::new(2, 18);
    rig.withhold_catalog(1, true);
    rig.loses_releases = true;
    let (log, tenure) =
        (LogId::CATALOG, rig.catalog.logs[&LogId::CATALOG].newest_tenure().unwrap());
    let (mut tids, mut reply) = (Vec::new(), Ok(COMMITTED));
    while reply == Ok(COMMITTED) {
        rig.apply(Command::Claim { log, tenure, upto_ordinal: u32::MAX, urgent: true });
        tids.push(rig.begin(1).unwrap());
        reply = rig.commit(1, tids[tids.len() - 1]);
    }
    assert_eq!(reply, Err(UNANSWERED));

    rig.withhold_catalog(1, false);
    rig.pass(2000);
    assert_eq!(rig.inquire(1, tids.pop().unwrap()), Ok(ABORTED));
    assert!(tids.into_iter().all(|tid| rig.inquire(1, tid) == Ok(COMMITTED)));
}

#[test]
fn a_full_log_goes_on_into_new_extents_in_the_same_tenure() {
    let mut rig = Rig::new(2, 18);
    rig.loses_releases = true;
    assert_eq!((0..200).find_map(|_| rig.transact(1).err()), Some(Refusal::Full));
    let tenure = rig.catalog.logs[&LogId(1)].active_tenure().unwrap();
    rig.grow(60);
    for _ in 0..80 {
        assert_eq!(rig.transact(1), Ok(COMMITTED));
    }
    assert!(rig.catalog.logs[&LogId(1)].tenures[&tenure].extents.iter().any(|id| id.0 >= 18));
}

#[test]
fn an_extent_that_cannot_be_written_does_not_stop_every_takeover() {
    let mut rig = Rig::new(2, 18);
    let first_free = u64::from(rig.catalog.free.iter().next().unwrap().0);
    let start = rig.layout.volume_bytes() - (18 - first_free) * 8192;
    rig.unwritable = start..start + 8192;
    rig.kill(2);
    rig.pass(2000);
    assert_eq!(rig.host_of(2), Some(1));
}

#[test]
fn a_log_that_is_slow_to_read_is_taken_over_in_the_end() {
    let mut rig = Rig::new(2, 18);
    let tid = rig.begin(2).unwrap();
    assert_eq!(rig.commit(2, tid), Ok(COMMITTED));
    rig.slow_reads_ms = 12_000;
    rig.kill(2);
    rig.pass(120_000);
    assert_eq!(rig.inquire(1, tid), Ok(COMMITTED));
}

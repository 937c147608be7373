//! Logs on a volume with few extents.

use betroth_cluster::Command;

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

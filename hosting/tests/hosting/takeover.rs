//! A log changing hands.

use betroth_commit::Refusal;

use crate::rig::*;

#[test]
fn a_survivor_answers_for_a_dead_node_and_hands_its_log_back() {
    let mut rig = Rig::new(2, 30);
    let (done, open) = (rig.begin(1).unwrap(), rig.begin(1).unwrap());
    assert_eq!(rig.commit(1, done), Ok(COMMITTED));

    rig.kill(1);
    assert_eq!(rig.host_of(1), Some(2));
    assert_eq!((rig.inquire(2, done), rig.commit(2, open)), (Ok(COMMITTED), Ok(ABORTED)));

    rig.start(1);
    assert_eq!(rig.host_of(1), Some(1));
    assert_eq!(
        (rig.inquire(1, done), rig.inquire(2, done)),
        (Ok(COMMITTED), Err(Refusal::NotHere))
    );
}

#[test]
fn a_node_that_has_not_heard_of_its_successor_commits_nothing() {
    let mut rig = Rig::new(2, 30);
    let tid = rig.begin(1).unwrap();
    rig.suspect(1);
    assert_eq!(rig.inquire(2, tid), Ok(ABORTED));
    assert_eq!(rig.commit(1, tid), Err(Refusal::NotHere));
}

#[test]
fn a_draining_node_finishes_its_work_and_leaves_nothing_in_quarantine() {
    let mut rig = Rig::new(2, 30);
    let tid = rig.begin(1).unwrap();
    rig.host(1).drain(10_000);
    assert_eq!(rig.begin(1), Err(Refusal::NotHere));
    assert!(!rig.host(1).has_drained());
    assert_eq!(rig.commit(1, tid), Ok(COMMITTED));
    rig.pass(400);
    assert!(rig.host(1).has_drained());

    rig.kill(1);
    assert_eq!((rig.inquire(2, tid), rig.catalog.quarantined_extents()), (Ok(COMMITTED), 0));
}

//! How log hosting uses the locks.

use betroth_lockmgr::LockName;
use betroth_lockmgr::Mode::*;
use betroth_types::LogId;

use crate::cluster::Cluster;

#[test]
fn a_log_passes_to_a_survivor_and_back_to_its_owner() {
    const OWNER: u32 = 1;
    // Over these logs the master is the owner, the host and the other survivor.
    for log in 1..=8 {
        let name = LockName::log(LogId(log));
        let mut c = Cluster::of(3);
        let own = c.take(OWNER, &name, NL);
        c.convert(own, EX);
        assert_eq!(c.grants(), [(own, EX)]);
        let (host, standby) = (c.request(2, &name, EX), c.request(3, &name, EX));
        assert_eq!(c.blockings(), [(own, 2), (own, 3)]);

        c.kill(OWNER);
        c.view(2, &[2, 3]);
        assert_eq!(c.grants(), [(host, EX)]);
        assert_eq!(c.blockings(), [(host, 3)], "not the owner, so the host stays");

        c.start(OWNER);
        let own = c.request(OWNER, &name, NL);
        c.convert(own, EX);
        c.view(3, &[1, 2, 3]);
        assert_eq!(c.blockings(), [(host, OWNER), (host, 3)]);
        c.release(host);
        c.request(2, &name, EX);
        assert_eq!(c.grants(), [(own, EX)], "ahead of the survivor that waited longer");

        c.kill(OWNER);
        c.view(4, &[2, 3]);
        assert_eq!(c.grants(), [(standby, EX)]);
        assert!(c.tokens.is_sorted_by(|a, b| a < b));
    }
}

#[test]
fn a_survivor_granted_while_the_owner_asks_still_hears_of_it() {
    let mut c = Cluster::of(3);
    let name = c.name_mastered_by(3);
    c.delayed.insert(2);
    let host = c.request(2, &name, EX);
    let own = c.take(1, &name, NL);
    c.convert(own, EX);
    c.delayed.clear();
    assert_eq!(c.grants(), [(host, EX)]);
    assert_eq!(c.blockings(), [(host, 1)]);
}

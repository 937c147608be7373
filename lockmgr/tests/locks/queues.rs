//! Who is granted what, and who is told, within one view.

use betroth_lockmgr::LockName;
use betroth_lockmgr::Mode::{self, *};

use crate::cluster::Cluster;

fn cluster() -> (Cluster, LockName) {
    let mut cluster = Cluster::of(4);
    let name = cluster.name_mastered_by(4);
    (cluster, name)
}

#[test]
fn grants_follow_the_compatibility_table() {
    let table: [(Mode, &[Mode]); 6] = [
        (NL, &[NL, CR, CW, PR, PW, EX]),
        (CR, &[NL, CR, CW, PR, PW]),
        (CW, &[NL, CR, CW]),
        (PR, &[NL, CR, PR]),
        (PW, &[NL, CR]),
        (EX, &[NL]),
    ];
    for (held, admitted) in table {
        for asked in Mode::ALL {
            let (mut c, name) = cluster();
            c.take(1, &name, held);
            c.request(2, &name, asked);
            let expected = admitted.contains(&asked);
            assert_eq!(held.compatible_with(asked), expected, "{held} and {asked}");
            assert_eq!(c.grants().len(), usize::from(expected), "{asked} beside {held}");
            assert_eq!(c.blockings().len(), usize::from(!expected), "{asked} beside {held}");
        }
    }
}

#[test]
fn a_reader_does_not_pass_a_waiting_writer() {
    let (mut c, name) = cluster();
    let first = c.take(1, &name, PR);
    let writer = c.request(2, &name, EX);
    let readers = [c.request(3, &name, PR), c.request(3, &name, CR)];
    assert_eq!(c.grants(), []);
    c.release(first);
    assert_eq!(c.grants(), [(writer, EX)]);
    c.release(writer);
    assert_eq!(c.grants(), [(readers[0], PR), (readers[1], CR)]);
    assert!(c.tokens.is_sorted_by(|a, b| a < b));
}

#[test]
fn conversions_go_in_order_and_before_requests() {
    let (mut c, name) = cluster();
    let holder = c.take(1, &name, PR);
    let request = c.request(2, &name, EX);
    let (first, second) = (c.take(3, &name, NL), c.take(4, &name, NL));
    c.convert(first, EX);
    c.convert(second, PR);
    assert_eq!(c.grants(), []);
    for (leaver, next) in [(holder, (first, EX)), (first, (second, PR)), (second, (request, EX))] {
        c.release(leaver);
        assert_eq!(c.grants(), [next]);
    }
}

#[test]
fn null_requests_and_steps_down_never_wait() {
    let (mut c, name) = cluster();
    let holder = c.take(1, &name, EX);
    c.request(2, &name, CR);
    let converter = c.take(3, &name, NL);
    c.convert(converter, EX);
    c.take(4, &name, NL);
    c.convert(holder, PR);
    assert_eq!(c.grants(), [(holder, PR)]);
}

#[test]
fn a_holder_converts_ahead_of_a_conversion_that_waits_for_it() {
    let (mut c, name) = cluster();
    let (reader, other) = (c.take(1, &name, PR), c.take(2, &name, NL));
    c.convert(other, EX);
    c.convert(reader, EX);
    assert_eq!(c.grants(), [(reader, EX)]);
}

#[test]
fn a_cancelled_request_lets_the_next_through() {
    let (mut c, name) = cluster();
    c.take(1, &name, PR);
    let writer = c.request(2, &name, EX);
    let reader = c.request(3, &name, PR);
    c.release(writer);
    assert_eq!(c.grants(), [(reader, PR)]);
}

#[test]
fn a_conversion_deadlock_ends_when_one_side_converts_back_or_releases() {
    let (mut c, name) = cluster();
    let (a, b) = (c.take(1, &name, PR), c.take(2, &name, PR));
    c.convert(a, EX);
    c.convert(b, EX);
    assert_eq!(c.blockings(), [(b, 1), (a, 2)]);
    c.convert(a, PR);
    assert_eq!(c.grants(), [(a, PR)]);
    c.convert(a, EX);
    c.release(a);
    assert_eq!(c.grants(), [(b, EX)]);
}

#[test]
fn a_holder_is_told_once_of_each_waiter_old_or_new() {
    let (mut c, name) = cluster();
    let first = c.take(1, &name, PR);
    let second = c.request(2, &name, EX);
    c.request(3, &name, EX);
    c.request(3, &name, PR);
    assert_eq!(c.blockings(), [(first, 2), (first, 3)]);
    c.convert(first, PW);
    assert_eq!(c.blockings(), [(first, 3)], "only the reader is news");
    c.convert(first, PR);
    assert_eq!(c.blockings(), []);
    c.release(first);
    assert_eq!(c.blockings(), [(second, 3), (second, 3)]);
}

#[test]
fn a_grant_that_crosses_a_release_or_a_conversion_is_not_announced() {
    let (mut c, name) = cluster();
    c.delayed.insert(1);
    let released = c.request(1, &name, EX);
    c.release(released);
    let converted = c.request(1, &name, EX);
    c.convert(converted, CR);
    c.take(2, &name, PW);
    c.delayed.clear();
    assert_eq!(c.grants(), [(converted, CR)]);
    c.convert(released, NL);
    c.release(released);
    assert_eq!(c.grants(), []);
}

#[test]
fn a_grant_not_yet_polled_is_replaced_too() {
    let (mut c, name) = cluster();
    let now = c.now;
    let lock = (4, c.node(4).request(name.clone(), EX, now));
    c.convert(lock, NL);
    assert_eq!(c.grants(), [(lock, NL)]);
}

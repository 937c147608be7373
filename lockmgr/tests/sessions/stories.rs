//! Waiting, hierarchy, value blocks, expiry and reclaiming.

use betroth_lockmgr::Mode::*;
use betroth_lockmgr::Value;
use betroth_lockmgr::sessions::{Call, Refusal, Reply};
use betroth_types::SessionChange;

use crate::rig::{Rig, TTL_MS, acquire, convert, held, release, value};

/// Enough that each of three nodes masters some.
const NAMES: [&str; 12] = ["a", "b", "c", "d", "e", "f", "g", "h", "i", "j", "k", "l"];

#[test]
fn a_wait_ends_at_once_or_in_time_or_when_cancelled_and_leaves_nothing() {
    let mut rig = Rig::of(3);
    let (a, b) = (rig.open(1), rig.open(2));
    rig.take(a, acquire(1, "x", PR));
    let within =
        |lock, wait_ms| Call::Acquire { lock, parent: None, name: "x".into(), mode: EX, wait_ms };
    assert_eq!(rig.ask(b, within(1, Some(0))), Err(Refusal::Busy));
    let timed = rig.call(b, within(2, Some(200)));
    assert!(rig.blocking.contains(&(a.id, 1, EX)));
    rig.pass(175);
    assert_eq!(rig.answer(timed), None);
    rig.pass(50);
    assert_eq!(rig.answer(timed), Some(Err(Refusal::TimedOut)));

    rig.take(b, acquire(3, "x", PR));
    let converting = rig.call(b, convert(3, EX));
    rig.call(b, Call::Cancel { lock: 3 });
    assert_eq!(rig.answer(converting), Some(Err(Refusal::Cancelled)));
    let up = Call::Convert { lock: 1, mode: EX, wait_ms: Some(0), write: None };
    assert_eq!(rig.ask(a, up.clone()), Err(Refusal::Busy), "b still holds PR");
    rig.call(b, release(3));
    rig.take(a, up);
    assert!(matches!(rig.ask(b, acquire(3, "y", EX)), Err(Refusal::Invalid(_))), "a used number");
}

#[test]
fn a_new_holder_hears_once_of_each_mode_that_waits() {
    let mut rig = Rig::of(3);
    let clients = [EX, EX, EX, PR, EX, PR].map(|mode| {
        let client = rig.open(2);
        rig.call(client, acquire(1, "x", mode));
        client
    });
    rig.blocking.clear();
    rig.call(clients[0], release(1));
    assert_eq!(rig.blocking, [(clients[1].id, 1, EX), (clients[1].id, 1, PR)]);
}

#[test]
fn a_child_is_named_within_its_parent_and_goes_with_it() {
    let mut rig = Rig::of(3);
    let (a, b) = (rig.open(1), rig.open(2));
    let child = |lock, parent| Call::Acquire {
        lock,
        parent: Some(parent),
        name: "row".into(),
        mode: EX,
        wait_ms: None,
    };
    assert!(matches!(rig.ask(a, child(2, 1)), Err(Refusal::Invalid(_))));
    rig.take(a, acquire(1, "table", CW));
    rig.take(a, child(2, 1));
    rig.take(b, acquire(1, "row", EX));
    rig.take(b, acquire(2, "other", CW));
    rig.take(b, child(3, 2));
    assert!(matches!(rig.ask(b, acquire(4, "table\u{1f}row", EX)), Err(Refusal::Invalid(_))));
    rig.take(b, acquire(4, "table", CW));
    let same_row = rig.call(b, child(5, 4));
    assert_eq!(rig.answer(same_row), None);
    assert_eq!(rig.node(2).list(&["table".into()], 10).len(), 2);
    rig.call(a, release(1));
    rig.granted(same_row);
}

#[test]
fn a_value_is_written_on_leaving_a_writing_mode_and_spoilt_by_a_writers_death() {
    let mut rig = Rig::of(3);
    let (writer, reader) = (rig.open(1), rig.open(2));
    assert_eq!(rig.take(reader, acquire(1, "x", NL)).1, value(""));
    rig.take(writer, acquire(1, "x", EX));
    let write =
        |mode, text| Call::Convert { lock: 1, mode, wait_ms: None, write: Some(value(text)) };
    rig.take(writer, write(PR, "one"));
    assert!(matches!(rig.ask(writer, write(NL, "two")), Err(Refusal::Invalid(_))));
    assert_eq!(rig.take(reader, convert(1, CR)).1, value("one"));

    rig.take(writer, convert(1, PW));
    let waiting = rig.call(reader, convert(1, PR));
    rig.alive.retain(|client| *client != writer);
    rig.pass(TTL_MS - 100);
    assert_eq!(rig.answer(waiting), None);
    rig.pass(200);
    assert_eq!(rig.granted(waiting).1, Value::invalid());
    assert_eq!(rig.ask(writer, Call::KeepAlive), Err(Refusal::NotHere));
}

#[test]
fn a_dead_nodes_locks_wait_for_their_client_whoever_mastered_them() {
    let mut rig = Rig::of(3);
    let (mut holder, rival) = (rig.open(1), rig.open(2));
    let numbered = || (1..).zip(NAMES);
    let tokens =
        Vec::from_iter(numbered().map(|(n, name)| rig.take(holder, acquire(n, name, EX)).0));
    rig.kill(1);
    rig.settle();
    let waits = Vec::from_iter(numbered().map(|(n, name)| rig.call(rival, acquire(n, name, EX))));
    rig.pass(TTL_MS - 100);

    // Node 2 must have the locks before it learns that the grace period is over.
    rig.held_up.insert((3, 2));
    let locks = numbered().map(|(n, name)| held(n, name, EX, value(name)));
    let reclaimed = rig.reclaim(&mut holder, 3, 1, locks.collect());
    rig.pass(100);
    assert_eq!(rig.answer(reclaimed), None);
    rig.held_up.clear();
    rig.pass(3 * TTL_MS);
    assert_eq!(rig.answer(reclaimed), Some(Ok(Reply::Done)));
    for ((n, name), (wait, token)) in numbered().zip(waits.into_iter().zip(tokens)) {
        assert_eq!(rig.answer(wait), None);
        rig.call(holder, release(n));
        let (next, read) = rig.granted(wait);
        assert!(next > token && read == value(name), "{name}: {token}, {next}, {read:?}");
    }
}

#[test]
fn locks_that_nobody_reclaims_are_free_after_the_time_to_live_even_if_all_nodes_restarted() {
    let mut rig = Rig::of(3);
    let mut holder = rig.open(1);
    let (token, _) = rig.take(holder, acquire(1, "x", EX));
    (1..=3).for_each(|node| rig.kill(node));
    (1..=3).for_each(|node| rig.start(node));
    rig.settle();
    let rival = rig.open(1);
    let waiting = rig.call(rival, acquire(1, "x", EX));
    rig.pass(TTL_MS);
    assert_eq!(rig.answer(waiting), None);
    rig.pass(1100);
    let (next, read) = rig.granted(waiting);
    assert!(next > token && read == Value::invalid());
    let late = rig.reclaim(&mut holder, 2, 1, vec![held(1, "x", EX, value(""))]);
    assert_eq!(rig.answer(late), Some(Err(Refusal::Expired)));
}

#[test]
fn an_attempt_that_was_held_up_cannot_undo_a_later_one() {
    let mut rig = Rig::of(3);
    let (mut holder, rival) = (rig.open(1), rig.open(1));
    rig.reclaim(&mut holder, 3, 2, vec![]);
    rig.settle();
    rig.take(holder, acquire(1, "x", EX));
    let stale = rig.reclaim(&mut holder.clone(), 2, 1, vec![]);
    assert!(matches!(rig.answer(stale), Some(Err(Refusal::Invalid(_)))));
    rig.apply(SessionChange::Close { session: holder.id, attempt: 0 });
    let waiting = rig.call(rival, acquire(1, "x", EX));
    rig.pass(100);
    assert_eq!(rig.answer(waiting), None);
    // Were it answered sooner, its node's death could start a grace period for nobody.
    let closed = rig.send(holder, Call::Close);
    assert_eq!(rig.answer(closed), None);
    rig.settle();
    assert_eq!(rig.answer(closed), Some(Ok(Reply::Done)));
    rig.granted(waiting);
    assert_eq!(rig.catalog.len(), 1);
}

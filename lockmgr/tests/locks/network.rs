//! Loss, silence, volume and nonsense on the wire.

use betroth_lockmgr::Mode::*;
use betroth_lockmgr::{LockManager, LockName, Message};
use betroth_types::{Epoch, LogId, NodeId, codec};

use crate::cluster::{Cluster, member};

#[test]
fn acknowledgements_ride_along_and_then_all_is_quiet() {
    let mut c = Cluster::of(3);
    let name = c.name_mastered_by(1);
    c.sent.clear();
    c.take(2, &name, EX);
    assert_eq!(c.sent.len(), 2, "a request and a grant");
    (0..100).for_each(|_| c.tick());
    assert_eq!(c.sent.len(), 3, "and one acknowledgement");
}

#[test]
fn a_lost_grant_is_sent_again_and_repeats_change_nothing() {
    let mut c = Cluster::of(2);
    let name = c.name_mastered_by(1);
    c.delayed.insert(2);
    let lock = c.request(2, &name, EX);
    c.wire.clear();
    c.delayed.clear();
    assert_eq!(c.grants(), []);
    c.tick();
    c.tick();
    assert_eq!(c.grants(), [(lock, EX)]);
    c.release(lock);
    c.wire.extend(c.sent.clone().into_iter().rev());
    c.take(1, &name, EX);
}

#[test]
fn a_report_of_many_windows_is_batched_and_needs_no_timer() {
    const LOCKS: u16 = 60_000;
    let mut c = Cluster::of(2);
    c.start(2);
    let now = c.now;
    for log in 0..LOCKS {
        c.node(2).request(LockName::log(LogId(log)), EX, now);
    }
    c.view_at(2, 2, &[1, 2]);
    c.run();
    c.view_at(1, 2, &[1, 2]);
    assert_eq!(c.grants().len(), usize::from(LOCKS));
    assert!(c.sent.len() < 500, "{} messages", c.sent.len());
}

#[test]
fn what_waits_for_a_silent_peer_does_not_grow_with_time() {
    let mut c = Cluster::of(2);
    let (here, there) = (c.name_mastered_by(1), c.name_mastered_by(2));
    let (holder, kept) = (c.take(2, &here, EX), c.take(1, &there, EX));
    let given_up = c.take(1, &there, NL);
    c.delayed.insert(2);
    for round in 0..20_000 {
        for name in [&here, &there] {
            let lock = c.request(1, name, EX);
            c.release(lock);
        }
        c.convert(kept, PR);
        if round == 100 {
            c.convert(given_up, EX);
            c.release(given_up);
        }
    }
    c.sent.clear();
    c.delayed.clear();
    assert_eq!(c.grants(), [(kept, PR)]);
    assert!(c.sent.len() < 100, "{} messages", c.sent.len());

    c.release(kept);
    c.release(holder);
    c.take(2, &there, EX);
    c.take(1, &here, EX);
}

#[test]
fn another_epoch_is_ignored() {
    let mut c = Cluster::of(2);
    let name = c.name_mastered_by(1);
    let now = c.now;
    let mut stranger = LockManager::new(member(2, 1), Epoch(2));
    stranger.set_view(2, &[member(1, 1), member(2, 1)], now);
    *c.node(2) = stranger;
    c.view_at(1, 2, &[1, 2]);
    c.request(1, &name, EX);
    assert_eq!(c.grants(), []);
}

#[test]
fn damaged_messages_cause_no_panic_and_the_next_view_is_sound() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut decoded = 0;
    for _ in 0..3000 {
        let mut c = Cluster::of(2);
        let names = [c.name_mastered_by(1), c.name_mastered_by(2)];
        c.delayed.extend([1, 2]);
        let locks: Vec<_> = (0..6)
            .map(|_| {
                c.request(rng.u32(1..=2), &names[rng.usize(..2)], [NL, PR, EX][rng.usize(..3)])
            })
            .collect();
        for _ in 0..30 {
            let Some((from, to, message)) = c.wire.pop_front() else { break };
            let mut bytes = codec::encode(&message);
            let at = rng.usize(..bytes.len());
            let value = if rng.bool() { rng.u64(..6) } else { u64::MAX - rng.u64(..2) };
            bytes.splice(at..=at, codec::encode(&value));
            let now = c.now;
            if let Ok(damaged) = codec::decode::<Message>(&bytes) {
                decoded += 1;
                c.node(to).receive(
                    NodeId(if rng.bool() { from } else { rng.u32(..4) }),
                    damaged,
                    now,
                );
            }
            c.node(to).receive(NodeId(from), message, now);
            c.tick();
        }
        locks.into_iter().for_each(|lock| c.release(lock));
        c.view(10, &[1, 2]);
        c.delayed.clear();
        (0..3).for_each(|_| c.tick());
        c.grants();
        c.take(1, &names[1], EX);
    }
    assert!(decoded > 10_000, "only {decoded} damaged messages reached a manager");
}

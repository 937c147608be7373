//! One victim for each deadlock, within a second, and none where there is no deadlock.

use betroth_lockmgr::Mode::*;
use betroth_lockmgr::sessions::{Call, Refusal};

use crate::rig::{Rig, Ticket, acquire, convert, release};

/// Which of the waits were refused, after time for any second victim too.
fn victims(rig: &mut Rig, waits: &[Ticket]) -> Vec<usize> {
    let refused = |rig: &Rig| {
        let is_victim = |n: &usize| rig.answers.get(&waits[*n]) == Some(&Err(Refusal::Deadlock));
        Vec::from_iter((0..waits.len()).filter(is_victim))
    };
    rig.pass(500);
    let soon = refused(rig);
    rig.pass(2000);
    assert_eq!(refused(rig), soon);
    soon
}

#[test]
fn a_ring_across_nodes_has_one_victim_and_then_all_finish() {
    for size in 1..=7 {
        let mut rig = Rig::of(3);
        let clients = Vec::from_iter((0..size).map(|n| rig.open(n as u32 % 3 + 1)));
        let name = |n: usize| format!("name {}", n % size);
        (0..size).for_each(|n| drop(rig.take(clients[n], acquire(1, &name(n), EX))));
        let waits = (0..size).map(|n| rig.call(clients[n], acquire(2, &name(n + 1), EX)));
        let waits = Vec::from_iter(waits);
        let [victim] = victims(&mut rig, &waits)[..] else { panic!("a ring of {size}") };
        for back in 1..size {
            rig.call(clients[(victim + size - back + 1) % size], Call::Close);
            rig.granted(waits[(victim + size - back) % size]);
        }
    }
}

#[test]
fn of_two_readers_that_both_convert_one_gives_way_and_keeps_its_mode() {
    let mut rig = Rig::of(3);
    let (readers, bystander) = ([rig.open(2), rig.open(3)], rig.open(3));
    readers.iter().for_each(|&reader| drop(rig.take(reader, acquire(1, "x", PR))));
    let [a, b] = readers.map(|reader| rig.call(reader, convert(1, EX)));
    let waits = [a, b, rig.call(bystander, acquire(1, "x", EX))];
    let [victim @ (0 | 1)] = victims(&mut rig, &waits)[..] else { panic!() };
    assert_eq!(rig.answer(waits[1 - victim]), None);
    rig.call(readers[victim], release(1));
    rig.granted(waits[1 - victim]);
}

#[test]
fn a_deadlock_through_the_order_of_a_queue_is_found() {
    let mut rig = Rig::of(3);
    let [a, b, c] = [1, 2, 3].map(|node| rig.open(node));
    rig.take(a, acquire(1, "x", PR));
    rig.take(b, acquire(1, "y", EX));
    let waits = [(c, "x", EX), (b, "x", PR), (a, "y", EX)];
    let waits = waits.map(|(client, name, mode)| rig.call(client, acquire(2, name, mode)));
    assert!(matches!(victims(&mut rig, &waits)[..], [1 | 2]));
}

#[test]
fn a_cycle_that_only_a_slow_release_makes_has_no_victim() {
    for n in 0..30 {
        let mut rig = Rig::of(3);
        let (a, b, x, y) = (rig.open(2), rig.open(1), format!("x{n}"), format!("y{n}"));
        rig.take(a, acquire(1, &x, EX));
        rig.take(b, acquire(1, &y, EX));
        let first = rig.call(b, acquire(2, &x, EX));
        rig.held_up.insert((2, 3));
        rig.call(a, release(1));
        let second = rig.call(a, acquire(2, &y, EX));
        assert_eq!(victims(&mut rig, &[first, second]), []);
    }
}

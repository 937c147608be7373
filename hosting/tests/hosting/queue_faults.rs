//! Queues through damage, stale hosts, drains and random kills.

use std::collections::BTreeSet;

use betroth_cluster::catalog::Command;
use betroth_queue::{Refusal, Reply, Request, Selector};
use betroth_types::LogId;

use crate::queues::numbered;
use crate::rig::*;

fn copies_of_first_body(rig: &Rig) -> Vec<usize> {
    let windows = rig.disk.windows(8).enumerate();
    let copies: Vec<_> = windows.filter(|(_, it)| *it == b"<000000>").map(|(at, _)| at).collect();
    assert_eq!(copies.len(), 2);
    copies
}

fn wipe(rig: &mut Rig, log: LogId) {
    for extent in rig.catalog.logs[&log].base().unwrap().extents {
        let start = rig.layout.extent_offset(extent) as usize;
        rig.disk[start..][..8192].fill(0);
    }
}

/// A queue whose first message lies in an extent that no takeover reads, and where its copies are.
fn with_an_old_message() -> (Rig, Vec<usize>) {
    let mut rig = Rig::new(2, 100);
    rig.create("q");
    (0..12).for_each(|n| drop(rig.put("q", numbered(n, if n == 0 { 8 } else { 1000 })).unwrap()));
    let copies = copies_of_first_body(&rig);
    rig.move_queue("q");
    (rig, copies)
}

#[test]
fn a_body_survives_one_copy_that_is_wrong_or_unreadable() {
    for (copy, is_unreadable) in [(0, false), (1, false), (0, true), (1, true)] {
        let (mut rig, copies) = with_an_old_message();
        if is_unreadable {
            rig.unreadable = copies[copy] as u64..copies[copy] as u64 + 1;
        } else {
            rig.disk[copies[copy]] ^= 1;
        }
        assert_eq!(rig.take("q", 1), [numbered(0, 8)]);
    }
}

#[test]
fn a_body_that_has_lost_both_copies_is_reported_and_holds_up_no_other() {
    let (mut rig, copies) = with_an_old_message();
    copies.iter().for_each(|&at| rig.disk[at] ^= 1);
    assert_eq!(rig.take("q", 1), [numbered(1, 1000)]);
    let (node, id) = rig.route("q").unwrap();
    let report = rig.host(node).report();
    assert_eq!(report.queues["q"].unreadable, 1);
    assert!(report.log_problems[&id.log].contains("cannot be read"));
    assert_eq!(rig.ask_queue("q", Request::Purge), Ok(Reply::Purged(11)));
}

#[test]
fn a_queue_whose_log_is_lost_stays_stopped_and_is_known_to_be_damaged() {
    let (mut rig, _) = with_an_old_message();
    let (node, id) = rig.route("q").unwrap();
    wipe(&mut rig, id.log);
    rig.kill(node);
    assert_eq!(rig.route("q"), None);
    assert_eq!(rig.host(3 - node).report().damaged_logs, [id.log].into());
}

/// Rebuilds with no copy of the catalog and with queue "q" damaged. Gives its log and the bad bytes.
fn rebuilt_with_a_damaged_queue() -> (Rig, LogId, Vec<usize>) {
    let mut rig = Rig::new(2, 100);
    rig.create("q");
    (0..3).for_each(|n| drop(rig.put("q", numbered(n, 8)).unwrap()));
    let log = rig.route("q").unwrap().1.log;
    let copies = copies_of_first_body(&rig);
    copies.iter().for_each(|&at| rig.disk[at] ^= 1);
    wipe(&mut rig, LogId::CATALOG);
    rig.rebuild();
    (rig, log, copies)
}

#[test]
fn a_damaged_queue_stays_a_queue_through_a_rebuild_that_has_no_copy_of_the_catalog() {
    let (mut rig, log, copies) = rebuilt_with_a_damaged_queue();
    let name = format!("log-{log}");
    assert!(rig.catalog.queues.keys().eq([&name]));
    assert_eq!(rig.catalog.logs[&log].left_by, None, "a node would inherit it");
    assert_eq!(rig.host(1).report().damaged_logs, [log].into());

    copies.iter().for_each(|&at| rig.disk[at] ^= 1);
    rig.pass(15_000);
    assert_eq!(rig.take(&name, 9), [0, 1, 2].map(|n| numbered(n, 8)));
}

#[test]
fn a_repaired_queue_does_not_take_its_old_name_from_a_new_queue_in_the_next_rebuild() {
    for has_reopened in [false, true] {
        let (mut rig, log, copies) = rebuilt_with_a_damaged_queue();
        rig.create("q");
        rig.put("q", numbered(7, 8)).unwrap();
        copies.iter().for_each(|&at| rig.disk[at] ^= 1);
        rig.pass(if has_reopened { 15_000 } else { 0 });
        rig.rebuild();
        rig.pass(1000);
        assert_eq!(rig.take("q", 9), [numbered(7, 8)]);
        let name = if has_reopened { format!("log-{log}") } else { format!("q.log-{log}") };
        assert_eq!(rig.take(&name, 9).len(), 3);
    }
}

#[test]
fn a_host_that_has_not_heard_of_its_successor_hands_out_nothing() {
    let mut rig = Rig::new(2, 40);
    rig.create("q");
    rig.put("q", numbered(0, 8)).unwrap();
    let (node, id) = rig.route("q").unwrap();
    rig.suspect(node);
    let call = rig.send(node, id, Request::dequeue(1, Selector::Any));
    assert_eq!(rig.take("q", 9), [numbered(0, 8)]);
    assert_eq!(rig.answers[&call], Err(Refusal::Unknown));
}

#[test]
fn a_draining_host_leaves_no_outcome_unknown() {
    let mut rig = Rig::new(2, 60);
    rig.create("q");
    let (node, id) = rig.route("q").unwrap();
    rig.slow_writes_ms = 200;
    rig.host(node).drain(10_000);
    for n in 0..30 {
        rig.send(node, id, Request::enqueue(vec![numbered(n, 8)]));
        rig.pass(25);
    }
    rig.pass(2000);
    rig.slow_writes_ms = 0;
    assert!(rig.host(node).has_drained() && rig.answers.len() == 30);
    assert!(rig.answers.values().all(|answer| matches!(answer, Ok(_) | Err(Refusal::NotHere))));
    let accepted = rig.answers.values().filter(|answer| answer.is_ok()).count();
    rig.kill(node);
    assert!(accepted > 0);
    assert_eq!(rig.take("q", 99).len(), accepted);
}

/// Returns how many messages went through.
fn run(seed: u64) -> usize {
    let (mut rng, mut rig) = (fastrand::Rng::with_seed(seed), Rig::new(2, 400));
    rig.create("q");
    let len = |n: usize| [8, 8, 8, 300, 1500, 9000][n % 6];
    let (mut puts, mut takes, mut undrained) = (Vec::new(), Vec::new(), Vec::new());
    rig.slow_writes_ms = rng.u64(..60);
    for n in 0..400 {
        match (rig.route("q"), rng.u8(..60)) {
            (Some((node, _)), 0) => {
                undrained.push(rig.kill(node));
                rig.start(node);
            }
            (_, 1) => {
                rig.pass(100);
                undrained
                    .drain(..)
                    .for_each(|writer| drop(rig.apply(Command::WriterDrained { writer })));
                rig.scribble_on_free_extents();
            }
            (_, 2) => rig.pass(2500),
            (Some((node, id)), 3..=25) => {
                let message =
                    betroth_queue::Message { priority: rng.u8(..3), ..numbered(n, len(n)) };
                puts.push((n, rig.send(node, id, Request::enqueue(vec![message]))));
            }
            (Some((node, id)), 26..=42) => {
                takes.push(rig.send(node, id, Request::dequeue(1, Selector::Any)));
            }
            _ => rig.pass(25),
        }
    }
    rig.slow_writes_ms = 0;
    rig.pass(3000);

    let (mut taken, mut in_doubt) = (rig.take("q", 1000), 0);
    for call in takes {
        match rig.answers.remove(&call) {
            Some(Ok(Reply::Dequeued(some))) => taken.extend(some.into_iter().map(|it| it.message)),
            None | Some(Err(Refusal::Unknown)) => in_doubt += 1,
            other => assert_eq!(other, Some(Err(Refusal::NotHere))),
        }
    }
    let mut numbers = BTreeSet::new();
    for message in &taken {
        let n: usize = str::from_utf8(&message.body[1..7]).unwrap().parse().unwrap();
        assert!(numbers.insert(n) && message.body == numbered(n, len(n)).body, "seed {seed}");
    }
    let mut lost = 0;
    for (n, call) in puts {
        match rig.answers.get(&call) {
            Some(Ok(_)) => lost += usize::from(!numbers.contains(&n)),
            None | Some(Err(Refusal::Unknown)) => {}
            Some(Err(_)) => assert!(!numbers.contains(&n), "seed {seed}: {n} was refused"),
        }
    }
    assert!(lost <= in_doubt, "seed {seed}: {lost} messages are lost");
    rig.pass(200);
    let (node, id) = rig.route("q").unwrap();
    assert_eq!(rig.host(node).report().queues["q"].bytes, 0, "seed {seed}");
    assert!(rig.catalog.logs[&id.log].queue.as_ref().unwrap().kept.is_empty(), "seed {seed}");
    taken.len()
}

#[test]
fn every_body_comes_out_whole_and_once_whoever_is_killed() {
    assert!((0..25).map(run).sum::<usize>() > 2000);
}

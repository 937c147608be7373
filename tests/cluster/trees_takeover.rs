//! The root, an intermediate, or both are killed at each step of a tree within one cluster.

use std::thread;

use betroth_harness::relay::Hold;
use betroth_harness::wait_until;
use serde_json::json;

use crate::bank::{Bank, done, insert};

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
enum Step {
    WorkDone,
    /// The early prepare record is durable, and its branch has not prepared.
    IntermediatePreparing,
    IntermediatesVoteOnItsWay,
    /// Every subordinate has voted yes.
    RootPreparing,
    Decided,
    IntermediateCommitting,
}

fn strike(bank: &mut Bank, step: Step, victims: &[usize]) {
    let id = format!("{step:?} {victims:?}");
    let leaf_id = format!("{id} leaf");
    let [n1, n2, n3, asked] = [0, 1, 2, 3].map(|index| bank.cluster.nodes[index].http());
    let root = n1.begin();
    let middle = n2.attach(&root);
    let leaf = n3.attach(&middle);
    insert(&n1, &root, "a", &id);
    insert(&n2, &middle, "b", &id);
    insert(&n3, &leaf, "a", &leaf_id);
    done(&n3, &leaf);
    done(&n2, &middle);

    let [a, b] = &bank.relays;
    let prepare = |tid: &str| format!("PREPARE TRANSACTION '{tid}");
    let commit = |tid: &str| format!("COMMIT PREPARED '{tid}");
    let holds = match step {
        Step::WorkDone => Vec::new(),
        Step::IntermediatePreparing => vec![b.hold_requests(prepare(&middle))],
        Step::IntermediatesVoteOnItsWay => vec![b.hold_answers_to(prepare(&middle))],
        Step::RootPreparing => vec![a.hold_answers_to(prepare(&root))],
        Step::Decided => [(a, &root), (b, &middle), (a, &leaf)]
            .map(|(relay, tid)| relay.hold_requests(commit(tid)))
            .into(),
        Step::IntermediateCommitting => vec![b.hold_requests(commit(&middle))],
    };
    let ask = || {
        let (asked, root) = (asked.clone(), root.clone());
        thread::spawn(move || asked.call(&root, "commit", json!({})))
    };
    let told = (step > Step::WorkDone).then(ask);
    holds.iter().for_each(Hold::wait);
    holds.iter().for_each(Hold::stop_catching);
    wait_until("the rest of the tree has got there too", || match step {
        Step::IntermediatePreparing | Step::IntermediatesVoteOnItsWay => {
            let volume = bank.cluster.volume();
            let dump = bank.cluster.run(&["log", "dump", volume.to_str().unwrap()]).stdout;
            String::from_utf8_lossy(&dump).contains(&format!("prepare {middle}"))
        }
        Step::RootPreparing => {
            bank.cluster.json(&["txn", "show", &root])["branches"][0]["state"] == "prepared"
        }
        Step::IntermediateCommitting => bank.has(&id)[0] && bank.has(&leaf_id)[0],
        Step::WorkDone | Step::Decided => true,
    });

    victims.iter().for_each(|victim| bank.cluster.nodes[*victim].kill());
    victims.iter().for_each(|victim| _ = bank.cluster.host_of(*victim));
    drop(holds);
    // The intermediate's yes stands, whatever has become of it since.
    let committed = step >= Step::Decided || (step == Step::RootPreparing && victims == [1]);
    let outcome = if committed { "committed" } else { "aborted" };
    assert_eq!(told.unwrap_or_else(ask).join().unwrap().field("outcome"), outcome, "{id}");
    bank.wait_until_idle();
    wait_until("every session has left its transaction", || bank.is_quiet());
    assert_eq!((bank.settled(&id), bank.has(&leaf_id)[0]), (committed, committed), "{id}");
    assert_eq!((asked.state(&root), asked.state(&leaf)), (outcome.into(), outcome.into()), "{id}");
    // With no record, a part cannot tell that it did not vote read-only.
    let unrecorded = step == Step::WorkDone && victims.contains(&1);
    assert_eq!(asked.state(&middle), if unrecorded { "unknown" } else { outcome }, "{id}");
    assert_eq!(bank.cluster.json(&["status"])["damaged"], 0, "{id}");
    bank.cluster.start_all();
}

fn strike_at_each_step(victims: &[usize]) {
    let mut bank = Bank::open(5);
    for step in [
        Step::WorkDone,
        Step::IntermediatePreparing,
        Step::IntermediatesVoteOnItsWay,
        Step::RootPreparing,
        Step::Decided,
        Step::IntermediateCommitting,
    ] {
        strike(&mut bank, step, victims);
    }
}

#[test]
fn the_root_is_killed_at_each_step() {
    strike_at_each_step(&[0]);
}

#[test]
fn an_intermediate_is_killed_at_each_step() {
    strike_at_each_step(&[1]);
}

#[test]
fn both_are_killed_at_each_step() {
    strike_at_each_step(&[0, 1]);
}

//! Locks that belong to transactions, on real nodes.

use std::thread;
use std::time::Duration;

use betroth_client::locks::{LockError, Mode, Wait};
use betroth_client::{Client, Error};
use betroth_harness::nodes::Cluster;
use betroth_harness::wait_until;
use serde_json::json;

use crate::BETROTH;
use crate::bank::{Bank, done, insert};
use crate::locks::{LONG_TTL, queue, session, soon};

#[tokio::test(flavor = "multi_thread")]
async fn a_transaction_holds_its_locks_to_its_end_and_a_deadlock_aborts_one() {
    let cluster = Cluster::start(BETROTH, 2);
    let endpoints = cluster.endpoints();
    let begin = async |n: usize| Client::connect([&endpoints[n]]).await.unwrap().begin().await;
    let (one, two) = (begin(0).await.unwrap(), begin(1).await.unwrap());
    let first = one.lock(&["orders", "1"], Mode::EX).await.unwrap();
    two.lock(&["orders", "2"], Mode::EX).await.unwrap();
    assert_eq!(two.try_lock(&["orders", "1"], Mode::PR, Duration::ZERO).await, Ok(None));
    assert!(matches!(two.lock(&[""], Mode::EX).await, Err(Error::Refused(_))));
    let shown = cluster.json(&["lock", "show", "orders", "1"]);
    assert_eq!(shown["locks"][0]["tid"], one.tid().to_string());
    let rival = session(&cluster, 1, LONG_TTL).await;
    let table = rival.lock("orders", Mode::NL, Wait::Forever).await.unwrap();
    assert_eq!(table.child("1", Mode::CR, Wait::No).await.unwrap_err(), LockError::Busy);

    let crossed = async {
        tokio::join!(one.lock(&["orders", "2"], Mode::EX), two.lock(&["orders", "1"], Mode::EX))
    };
    let (winner, loser) = match soon(crossed).await {
        (Ok(_), Err(Error::Aborted { .. })) => (one, two),
        (Err(Error::Aborted { .. }), Ok(_)) => (two, one),
        other => panic!("not one victim: {other:?}"),
    };
    assert!(matches!(loser.commit().await, Err(Error::Aborted { .. })));
    winner.commit().await.unwrap();
    assert!(soon(table.child("1", Mode::EX, Wait::Forever)).await.unwrap().token() > first.token);
}

#[test]
fn a_prepared_subordinate_keeps_its_lock_through_a_takeover_and_an_active_one_loses_its() {
    let mut bank = Bank::open(3);
    let [n1, n2, n3] = [0, 1, 2].map(|index| bank.cluster.nodes[index].http());
    let lock = |node: &betroth_harness::http::Http, tid: &str, name: &str| {
        node.call(tid, "locks", json!({ "path": [name], "mode": "ex" })).field("token")
    };
    let root = n1.begin();
    let (part, active) = (n2.attach(&root), n2.begin());
    insert(&n1, &root, "a", "x");
    insert(&n2, &part, "b", "x");
    let token: u64 = lock(&n3, &part, "kept").parse().unwrap();
    lock(&n2, &active, "dropped");
    done(&n2, &part);
    let hold = bank.relays[0].hold_answers_to(format!("PREPARE TRANSACTION '{root}"));
    let commit = thread::spawn({
        let (n1, root) = (n1.clone(), root.clone());
        move || n1.call(&root, "commit", json!({})).field("outcome")
    });
    hold.wait();
    wait_until("the subordinate has voted", || {
        bank.cluster.json(&["txn", "show", &root])["branches"][0]["state"] == "prepared"
    });
    let waiter = thread::spawn({
        let (n3, tid) = (n3.clone(), n3.begin());
        move || lock(&n3, &tid, "kept").parse::<u64>().unwrap()
    });
    wait_until("the rival waits", || queue(&bank.cluster, "kept") == "ex/- -/ex");

    bank.cluster.nodes[1].kill();
    lock(&n3, &n3.begin(), "dropped");
    assert_eq!(queue(&bank.cluster, "kept"), "ex/- -/ex");
    drop(hold);
    assert!(waiter.join().unwrap() > token);
    assert!(bank.has("x")[1], "the next holder sees the commit");
    assert_eq!(commit.join().unwrap(), "committed");
}

//! Queues whose nodes die, and a cluster that is rebuilt.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use betroth_client::Client;
use betroth_client::postgres::Connection;
use betroth_client::queues::QueueError;
use betroth_harness::{PATIENCE, wait_until};
use serde_json::{Value, json};

use super::{
    call, create, each, host, numbered, ok, outcome, put, refused, show, take, take_all,
    wait_for_count, with_queues,
};
use crate::bank::{Bank, Fault, insert};

#[test]
fn a_prepared_dequeue_stays_held_through_a_takeover() {
    let mut bank = Bank::open(3);
    create(&bank.cluster, "q", json!({}));
    for (fault, commits) in [(Fault::Kill, true), (Fault::Pause, false)] {
        let victim = host(&bank.cluster, "q");
        let (node, id) = (bank.cluster.nodes[(victim + 1) % 3].http(), format!("{fault:?}"));
        put(&node, "q", &["held", "next", "last"]);
        let tid = node.begin();
        assert_eq!(take(&node, "q", json!({ "tid": tid })), ["held"]);
        insert(&node, &tid, "a", &id);
        let vote = bank.relays[0].hold_answers_to("PREPARE TRANSACTION");
        thread::scope(|scope| {
            let told = scope.spawn(|| outcome(&node, &tid, "commit"));
            vote.wait();
            wait_until("the queue has voted", || {
                bank.cluster.json(&["txn", "show", &tid])["branches"][0]["state"] == "prepared"
            });
            fault.strike(&mut bank.cluster.nodes[victim]);
            host(&bank.cluster, "q");
            assert_eq!(take(&node, "q", json!({})), ["next"]);
            let seen = ok(call(&node, "q", "peek", json!({})));
            assert_eq!(
                [each(&seen, "body"), each(&seen, "state")],
                [["last", "held"], ["ready", "held"]]
            );
            refused(
                call(&node, "q", "delete", json!({ "force": true })),
                409,
                "refused",
                "prepared",
            );
            if commits {
                vote.release()
            } else {
                vote.cut()
            }
            assert_eq!(told.join().unwrap() == "committed", commits);
        });
        wait_for_count(&node, "q", "held", 0);
        assert_eq!(take_all(&node, "q"), if commits { &["last"][..] } else { &["held", "last"] });
        assert_eq!(bank.has(&id)[0], commits);
        fault.undo(&mut bank.cluster, victim);
    }
}

#[test]
fn work_that_was_not_prepared_dies_with_the_host_or_the_coordinator() {
    let mut cluster = with_queues(3, &["q"]);
    let victim = host(&cluster, "q");
    let node = cluster.nodes[(victim + 1) % 3].http();
    put(&node, "q", &["one", "two", "three"]);
    let [goes_on, commits] = [(); 2].map(|()| node.begin());
    for tid in [&goes_on, &commits] {
        assert_eq!(take(&node, "q", json!({ "tid": tid })).len(), 1);
        ok(call(&node, "q", "enqueue", json!({ "tid": tid, "body": "lost" })));
    }
    cluster.nodes[victim].kill();
    host(&cluster, "q");
    let more = call(&node, "q", "enqueue", json!({ "tid": goes_on, "body": "lost" }));
    refused(more, 409, "aborted", "lost");
    assert_eq!([&goes_on, &commits].map(|tid| outcome(&node, tid, "commit")), ["aborted"; 2]);
    cluster.start_all();

    let serving = host(&cluster, "q");
    let coordinator = cluster.nodes[(serving + 1) % 3].http();
    let tid = coordinator.post("/v1/transactions", json!({ "timeout_ms": 3_600_000 })).field("tid");
    assert_eq!(take(&coordinator, "q", json!({ "tid": tid })), ["one"]);
    cluster.nodes[(serving + 1) % 3].kill();
    let node = cluster.nodes[serving].http();
    wait_for_count(&node, "q", "held", 0);
    assert_eq!(take_all(&node, "q"), ["one", "two", "three"]);
}

async fn move_one(client: &Client, database: &Connection) -> Result<(), QueueError> {
    let tx = client.begin().await?;
    if let Some(taken) = tx.queue("q").dequeue(Duration::from_millis(100)).await? {
        tx.enlist("a", database).await?;
        let body = String::from_utf8(taken.message.body).unwrap();
        database.execute("INSERT INTO arrivals VALUES ($1)", &[&body]).await.unwrap();
        tx.commit().await?;
    }
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn each_message_reaches_postgresql_once_whichever_node_is_killed() {
    let mut bank = Bank::open(3);
    let database = bank.databases[0].clone();
    // With no key, so that a message that came twice would show.
    database.sql("CREATE TABLE arrivals (body text)");
    create(&bank.cluster, "q", json!({}));
    let (stop, mut movers) = (Arc::new(AtomicBool::new(false)), Vec::new());
    for first in 0..3 {
        let mut endpoints = bank.cluster.endpoints();
        endpoints.rotate_left(first);
        let client = Client::builder(endpoints).search_timeout(PATIENCE).connect().await.unwrap();
        let (connection, stop) =
            (Connection::connect(&database.url()).await.unwrap(), stop.clone());
        movers.push(tokio::spawn(async move {
            while !stop.load(Ordering::Relaxed) {
                match move_one(&client, &connection).await {
                    Ok(()) | Err(QueueError::Other(_)) => {}
                    Err(error) => panic!("{error:?}"),
                }
            }
        }));
    }
    let arrived = || database.number("SELECT count(*) FROM arrivals") as usize;
    for round in 0..3 {
        let victim = (host(&bank.cluster, "q") + round % 2) % 3;
        let node = bank.cluster.nodes[(victim + 1) % 3].http();
        put(&node, "q", &numbered(round * 100..(round + 1) * 100));
        wait_until("the movers are at work", || arrived() > round * 100);
        bank.cluster.nodes[victim].kill();
        wait_for_count(&node, "q", "bytes", 0);
        bank.cluster.start_all();
    }
    stop.store(true, Ordering::Relaxed);
    futures::future::try_join_all(movers).await.unwrap();
    wait_until("nothing is prepared", || database.prepared().is_empty());
    assert_eq!(database.sql("SELECT body FROM arrivals ORDER BY 1"), numbered(0..300));
}

#[test]
fn a_restart_and_a_rebuild_bring_back_queues_topics_and_messages() {
    let mut cluster = with_queues(1, &["dead", "gone"]);
    create(
        &cluster,
        "q",
        json!({ "max_attempts": 9, "dead_letter": "dead", "quota_bytes": 99_000 }),
    );
    let node = cluster.nodes[0].http();
    cluster.json(&["topic", "set", "news", "q", "dead"]);
    put(&node, "gone", &["deleted"]);
    ok(call(&node, "gone", "delete", json!({ "force": true })));
    put(&node, "q", &["taken", "retried", "before the restart"]);
    ok(call(&node, "q", "enqueue", json!({ "body": "later", "delay_ms": 3_600_000 })));
    assert_eq!(take(&node, "q", json!({})), ["taken"]);
    let tid = node.begin();
    assert_eq!(take(&node, "q", json!({ "tid": tid })), ["retried"]);
    outcome(&node, &tid, "abort");
    cluster.nodes[0].kill();
    cluster.start_all();
    let node = cluster.nodes[0].http();
    put(&node, "q", &["after the restart"]);

    let cluster_address = cluster.nodes[0].address;
    let picture = || -> [Value; 3] {
        let node = betroth_harness::http::Http::at(cluster_address);
        let messages = ok(call(&node, "q", "peek", json!({})));
        [messages, show(&node, "q")["settings"].take(), node.get("/v1/topics").body]
    };
    let before = picture();
    let bodies = ["retried", "before the restart", "after the restart", "later"];
    assert_eq!(each(&before[0], "body"), bodies);
    cluster.nodes[0].kill();
    let [volume, dir] = [cluster.volume(), cluster.dir().join("new")];
    let [volume_text, dir_text] = [&volume, &dir].map(|path| path.to_str().unwrap());
    cluster.json(&[
        "cluster",
        "rebuild",
        "--volume",
        volume_text,
        "--name",
        "n1",
        "--data-dir",
        dir_text,
    ]);
    cluster.nodes[0].data_dir = dir;
    cluster.start_all();
    cluster.json(&["volume", "release", "0", "--stopped"]);
    assert_eq!(picture(), before);

    let node = cluster.nodes[0].http();
    refused(call(&node, "gone", "peek", json!({})), 404, "not_found", "gone");
    create(&cluster, "gone", json!({}));
    assert!(take_all(&node, "gone").is_empty());
    // Enough to go over any extent that the rebuild wrongly took for free.
    for _ in 0..8 {
        put(&node, "gone", &["x".repeat(1 << 20)]);
    }
    assert_eq!(take_all(&node, "q"), bodies[..3]);
    assert_eq!(
        cluster.json(&["volume", "check", cluster.volume().to_str().unwrap()])["problems"],
        json!([])
    );
}

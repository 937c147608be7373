//! Quotas, and the volume that queues share with the transaction logs.

use betroth_client::queues::{Message, QueueError};
use betroth_harness::nodes::Cluster;
use betroth_harness::{PATIENCE, wait_until};
use serde_json::json;

use super::{NOW, call, connect, create, ok, put, refused, take, take_all, with_queues};
use crate::BETROTH;
use crate::bank::{Bank, steps};

const BODY_BYTES: usize = 32 << 10;

fn small_cluster() -> Cluster {
    let mut cluster = Cluster::formatted(BETROTH, "16MiB");
    cluster.add();
    cluster.start_all();
    cluster
}

fn free_extents(cluster: &Cluster) -> u64 {
    cluster.json(&["status"])["volume"]["free_extents"].as_u64().unwrap()
}

#[test]
fn a_full_queue_refuses_until_there_is_room() {
    let cluster = with_queues(1, &["other"]);
    create(&cluster, "q", json!({ "quota_bytes": 2500 }));
    let (node, body) = (cluster.nodes[0].http(), "x".repeat(1000));
    let enqueue = || call(&node, "q", "enqueue", json!({ "body": body }));
    let three = json!({ "messages": vec![json!({ "body": body }); 3] });
    refused(call(&node, "q", "enqueue", three), 507, "queue_full", "quota");
    put(&node, "q", &[&body, &body]);
    refused(enqueue(), 507, "queue_full", "quota");
    put(&node, "other", &[&body, &body, &body]);

    assert_eq!(take(&node, "q", json!({})).len(), 1);
    ok(enqueue());
    refused(enqueue(), 507, "queue_full", "quota");
    ok(call(&node, "q", "update", json!({ "quota_bytes": 3500 })));
    ok(enqueue());
    assert_eq!(take_all(&node, "q").len(), 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_queue_that_fills_the_volume_leaves_room_for_transactions_and_a_restart() {
    let mut bank = Bank::on(small_cluster());
    create(&bank.cluster, "q", json!({}));
    let (client, mut count) = (connect(&bank.cluster).await, 0);
    let refusal = loop {
        match client.queue("q").enqueue(vec![count as u8; BODY_BYTES]).await {
            Ok(_) => count += 1,
            Err(refusal) => break refusal,
        }
    };
    assert!(matches!(&refusal, QueueError::Full(why) if why.contains("volume")), "{refusal:?}");
    assert!(count * BODY_BYTES > 4 << 20, "only {count} fitted");

    bank.cluster.nodes[0].kill();
    bank.cluster.start_all();
    for id in 0..50 {
        let answer = bank.cluster.nodes[0].http().post("/v1/execute", steps(&id.to_string()));
        assert_eq!(answer.field("outcome"), "committed");
    }
    let client = connect(&bank.cluster).await;
    for nth in 0..count / 2 {
        let tx = client.begin().await.unwrap();
        let taken = tx.queue("q").dequeue(NOW).await.unwrap().unwrap();
        assert!(taken.message.body == vec![nth as u8; BODY_BYTES], "message {nth} changed");
        tx.commit().await.unwrap();
    }
    let node = bank.cluster.nodes[0].http();
    wait_until("there is room again", || {
        call(&node, "q", "enqueue", json!({ "body": "x".repeat(BODY_BYTES) })).status == 200
    });
    assert_eq!(client.purge_queue("q").await, Ok((count - count / 2 + 1) as u64));
}

#[tokio::test(flavor = "multi_thread")]
async fn space_comes_back_although_old_messages_stay() {
    let mut cluster = small_cluster();
    let unused = free_extents(&cluster);
    create(&cluster, "q", json!({}));
    let client = connect(&cluster).await;
    let queue = client.queue("q");
    // Twice the volume passes through, and a small message stays behind in every extent.
    let rounds = (16 << 20) / BODY_BYTES;
    for round in 0..rounds {
        let old = Message::new(round.to_string()).correlation_id("old");
        let passing = Message::new(vec![1; BODY_BYTES]).priority(1);
        queue.enqueue_batch([old, passing]).await.unwrap();
        assert_eq!(queue.dequeue(NOW).await.unwrap().unwrap().message.body.len(), BODY_BYTES);
    }
    wait_until("most of the volume is free", || free_extents(&cluster) > unused * 3 / 4);

    cluster.nodes[0].kill();
    cluster.start_all();
    let client = connect(&cluster).await;
    for round in (0..rounds).step_by(128) {
        let taken = client.queue("q").correlated("old").dequeue_batch(128, PATIENCE).await.unwrap();
        assert_eq!(
            super::texts(&taken),
            Vec::from_iter((round..round + 128).map(|n| n.to_string()))
        );
    }
    client.queue("q").enqueue_batch(vec![vec![2; BODY_BYTES]; 64]).await.unwrap();
    client.delete_queue("q", true).await.unwrap();
    // The node's own log may have moved on by an extent or two.
    wait_until("the queue's space is free", || free_extents(&cluster) + 4 >= unused);
}

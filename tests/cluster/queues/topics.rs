//! Topics.

use std::thread;

use betroth_client::queues::QueueError;
use serde_json::json;

use super::{
    call, connect, create, drain, host, ok, outcome, put, refused, take_all, wait_for_count,
    with_queues,
};

#[tokio::test(flavor = "multi_thread")]
async fn a_message_reaches_all_of_a_topics_queues_or_none() {
    let cluster = with_queues(3, &["a", "b"]);
    create(&cluster, "small", json!({ "quota_bytes": 500 }));
    let (client, node) = (connect(&cluster).await, cluster.nodes[2].http());
    let publish = |body| node.post("/v1/topics/news/publish", body);
    let all = ["a", "b", "small"];
    assert!(matches!(client.publish("news", "x").await, Err(QueueError::NotFound(_))));
    assert!(
        client.set_topic("news", ["a", "nope"]).await.unwrap_err().to_string().contains("nope")
    );
    for queues in [&all[..0], &all[..1], &all] {
        client.set_topic("news", queues.iter().copied()).await.unwrap();
        assert_eq!(
            ok(publish(json!({ "body": queues.len().to_string() })))["queues"],
            json!(queues)
        );
    }
    assert_eq!(all.map(|queue| take_all(&node, queue)), [&["1", "3"][..], &["3"], &["3"]]);

    let large = "x".repeat(600);
    assert!(matches!(client.publish("news", &*large).await, Err(QueueError::Full(_))));
    let tid = node.begin();
    refused(publish(json!({ "tid": tid, "body": large })), 507, "queue_full", "small");
    assert_eq!(outcome(&node, &tid, "commit"), "aborted");
    for commits in [false, true] {
        let tx = client.begin().await.unwrap();
        assert_eq!(tx.publish("news", commits.to_string()).await.unwrap(), all);
        assert!(drain(client.queue("a")).await.is_empty());
        if commits { drop(tx.commit().await.unwrap()) } else { tx.abort().await.unwrap() }
    }
    assert_eq!(all.map(|queue| take_all(&node, queue)), [["true"]; 3]);

    put(&node, "b", &["stays"]);
    ok(call(&node, "small", "delete", json!({})));
    assert_eq!(client.list_topics().await.unwrap()["news"], ["a", "b"]);
    client.delete_topic("news").await.unwrap();
    refused(publish(json!({ "body": "x" })), 404, "not_found", "no topic");
    assert_eq!(take_all(&node, "b"), ["stays"]);
}

#[test]
fn neither_a_racing_commit_nor_a_death_splits_a_publish() {
    let all = ["a", "b", "c"];
    let mut cluster = with_queues(3, &all);
    cluster.json(&["topic", "set", "news", "a,b,c"]);
    let victim = host(&cluster, "a");
    let [node, other] = [1, 2].map(|step| cluster.nodes[(victim + step) % 3].http());
    let publish = |body| node.post("/v1/topics/news/publish", body).status;
    let (mut published, mut refused) = (Vec::new(), Vec::new());
    for round in 0..60 {
        let body = format!("m{round:02}");
        let status = thread::scope(|scope| {
            if round == 45 {
                scope.spawn(|| cluster.nodes[victim].kill());
            }
            if round >= 30 {
                return publish(json!({ "body": body }));
            }
            let (tid, other) = (other.begin(), &other);
            ok(call(&node, "a", "dequeue", json!({ "tid": tid, "correlation_id": "none" })));
            let request = json!({ "tid": tid, "body": body });
            let publishing = scope.spawn(move || publish(request));
            // Each of these calls moves the commit a little later.
            (0..round % 6).for_each(|_| drop(other.state(&tid)));
            let committed = outcome(other, &tid, "commit") == "committed";
            Some(publishing.join().unwrap()).filter(|_| committed).unwrap_or(409)
        });
        match status {
            200 => published.push(body),
            504 => {}
            _ => refused.push(body),
        }
    }
    all.iter().for_each(|queue| wait_for_count(&node, queue, "arriving", 0));
    let [a, b, c] = all.map(|queue| {
        let mut bodies = take_all(&node, queue);
        bodies.sort();
        bodies
    });
    assert!(a == b && b == c, "{a:?}\n{b:?}\n{c:?}");
    assert!(published.len() >= 15 && published.iter().all(|body| a.contains(body)), "{a:?}");
    assert!(!refused.iter().any(|body| a.contains(body)), "{refused:?} in {a:?}");
}

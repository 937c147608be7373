//! What a consumer gets, and in what order, through the Rust SDK.

use std::time::{Duration, Instant};

use betroth_client::queues::{Message, MessageState, QueueError, Settings};
use betroth_client::{Client, Error};
use betroth_harness::PATIENCE;
use betroth_harness::relay::Relay;
use serde_json::json;

use super::{NOW, connect, create, drain, host, numbered, texts, wait_for_count, with_queues};
use crate::bank::Bank;
use crate::sdk_app::{App, assert_aborted};

#[tokio::test(flavor = "multi_thread")]
async fn a_message_comes_back_whole_through_any_node() {
    let cluster = with_queues(3, &["q"]);
    let mut clients = Vec::new();
    for endpoint in cluster.endpoints() {
        clients.push(Client::connect([endpoint]).await.unwrap());
    }
    let largest: Vec<u8> = (0..1 << 20).map(|at: u32| (at % 251) as u8).collect();
    for (nth, body) in [largest, Vec::new(), vec![0, 255]].into_iter().enumerate() {
        let sent = Message::new(body).header("kind", "é").priority(7);
        let sent = sent.reply_to("answers").correlation_id("order-7");
        let id = clients[nth].queue("q").enqueue(sent.clone()).await.unwrap();
        let seen = clients[(nth + 1) % 3].queue("q").peek(10, None).await.unwrap();
        let taken = clients[(nth + 2) % 3].queue("q").dequeue(NOW).await.unwrap().unwrap();
        assert!(taken.message == sent && seen.messages == [taken.clone()], "message {nth} changed");
        assert_eq!((taken.id, taken.attempts), (id, 0));
        assert!(taken.enqueued_at.elapsed().unwrap() < PATIENCE);
    }

    let queue = clients[0].queue("q");
    for too_large in [(1 << 20) + 1, 5 << 20] {
        let refusal = queue.enqueue(vec![0; too_large]).await.unwrap_err();
        assert!(matches!(&refusal, QueueError::Other(Error::Refused(why)) if why.contains("MiB")));
    }
    assert!(matches!(clients[0].queue("nope").enqueue("x").await, Err(QueueError::NotFound(_))));
    assert_eq!(queue.dequeue(NOW).await, Ok(None));
}

#[tokio::test(flavor = "multi_thread")]
async fn priorities_delays_and_correlation_ids_decide_what_comes_next() {
    let cluster = with_queues(1, &["q"]);
    let client = connect(&cluster).await;
    let queue = client.queue("q");
    let ranked = [("low 1", 0), ("high 1", 9), ("low 2", 0), ("middle", 4), ("high 2", 9)];
    queue
        .enqueue_batch(ranked.map(|(body, rank)| Message::new(body).priority(rank)))
        .await
        .unwrap();
    queue.enqueue(Message::new("tomorrow").priority(255).delay(PATIENCE * 1440)).await.unwrap();
    queue.enqueue(Message::new("reply").correlation_id("7")).await.unwrap();

    let (mut seen, mut after) = (Vec::new(), None);
    loop {
        let page = queue.peek(2, after).await.unwrap();
        seen.extend(page.messages);
        after = page.next;
        if after.is_none() {
            break;
        }
    }
    assert_eq!(texts(&seen), ["high 1", "high 2", "middle", "low 1", "low 2", "reply", "tomorrow"]);
    assert_eq!(seen[6].state, MessageState::Delayed);

    assert!(drain(queue.correlated("8")).await.is_empty());
    assert_eq!(drain(queue.correlated("7")).await, ["reply"]);
    assert_eq!(texts(&queue.dequeue_batch(3, NOW).await.unwrap()), ["high 1", "high 2", "middle"]);
    assert_eq!(drain(queue).await, ["low 1", "low 2"]);

    let (delay, began) = (Duration::from_millis(300), Instant::now());
    queue.enqueue(Message::new("soon").delay(delay)).await.unwrap();
    assert_eq!(texts(&queue.dequeue_batch(9, PATIENCE).await.unwrap()), ["soon"]);
    // The node's clock counts whole milliseconds.
    assert!(began.elapsed() + Duration::from_millis(2) >= delay);
}

#[tokio::test(flavor = "multi_thread")]
async fn competing_consumers_get_each_message_once() {
    let cluster = with_queues(3, &["q"]);
    let (sender, mut received) = tokio::sync::mpsc::unbounded_channel();
    let mut consumers = tokio::task::JoinSet::new();
    for (nth, endpoint) in cluster.endpoints().iter().cycle().take(6).enumerate() {
        let (client, sender) = (Client::connect([endpoint]).await.unwrap(), sender.clone());
        consumers.spawn(async move {
            for round in 0.. {
                let tx = client.begin().await.unwrap();
                let queue = if nth < 3 { client.queue("q") } else { tx.queue("q") };
                let taken = queue.dequeue_batch(3, Duration::from_secs(1)).await.unwrap();
                if nth < 3 || round % 3 != 0 {
                    tx.commit().await.unwrap();
                    texts(&taken).into_iter().for_each(|text| sender.send(text).unwrap());
                }
            }
        });
    }
    let (producer, sent) = (connect(&cluster).await, numbered(0..300));
    for batch in sent.chunks(7) {
        producer.queue("q").enqueue_batch(batch.iter().cloned()).await.unwrap();
    }
    let mut got = Vec::new();
    while got.len() < sent.len() {
        got.push(tokio::time::timeout(PATIENCE, received.recv()).await.unwrap().unwrap());
    }
    got.sort();
    assert_eq!(got, sent);
    assert!(consumers.try_join_next().is_none(), "a consumer failed");
    assert_eq!(producer.queue_status("q").await.unwrap().counts.unwrap().bytes, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn queues_and_a_database_commit_or_abort_together() {
    let bank = Bank::open(1);
    ["in", "out"].iter().for_each(|name| create(&bank.cluster, name, json!({})));
    let app = App::start(&bank).await;
    let [incoming, outgoing] = ["in", "out"].map(|name| app.client.queue(name));
    incoming.enqueue_batch(["first", "second", "third"]).await.unwrap();
    for (attempt, commits) in [(0, false), (1, true)] {
        let tx = app.begin().await;
        let taken = tx.queue("in").dequeue(NOW).await.unwrap().unwrap();
        assert_eq!((&*taken.message.body, taken.attempts), (&b"first"[..], attempt));
        app.write(&tx, 0, "first").await;
        tx.queue("out").enqueue(taken.message).await.unwrap();
        let seen = incoming.peek(9, None).await.unwrap().messages;
        assert_eq!(texts(&seen), ["second", "third", "first"]);
        assert_eq!(seen[2].state, MessageState::Held);
        assert!(drain(outgoing).await.is_empty());
        if commits {
            assert!(tx.commit().await.unwrap().pending.is_empty());
        } else {
            tx.abort().await.unwrap();
        }
        assert_eq!(bank.has("first")[0], commits);
    }
    assert_eq!(drain(incoming).await, ["second", "third"]);
    assert_eq!(drain(outgoing).await, ["first"]);

    // More calls than a transaction may have branches.
    let tx = app.begin().await;
    for body in numbered(0..300) {
        tx.queue("out").enqueue(body).await.unwrap();
    }
    tx.commit().await.unwrap();
    assert_eq!(drain(outgoing).await, numbered(0..300));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_transaction_whose_queue_call_failed_cannot_commit() {
    let bank = Bank::open(1);
    create(&bank.cluster, "small", json!({ "quota_bytes": 1000 }));
    let app = App::start(&bank).await;
    for (queue, bytes, why) in
        [("nope", 1, "no queue"), ("small", 2000, "quota"), ("small", 5 << 20, "MiB")]
    {
        let tx = app.begin().await;
        app.write(&tx, 0, "order").await;
        tx.queue("small").enqueue("fits").await.unwrap();
        let error = tx.queue(queue).enqueue(vec![0; bytes]).await.unwrap_err();
        assert!(error.to_string().contains(why), "{error}");
        assert_aborted(tx.commit().await, why);
    }
    assert!(!bank.settled("order"));
    wait_for_count(&bank.cluster.nodes[0].http(), "small", "bytes", 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lost_reply_is_unknown_alone_and_aborts_a_transaction() {
    let cluster = with_queues(1, &["q"]);
    let (node, relay) = (cluster.nodes[0].http(), Relay::to(cluster.nodes[0].address));
    let client = Client::connect([relay.address.to_string()]).await.unwrap();

    let reply = relay.hold_answers_to("sent alone");
    let lose = |state, reply: betroth_harness::relay::Hold| {
        let node = node.clone();
        tokio::task::spawn_blocking(move || {
            wait_for_count(&node, "q", state, 1);
            reply.wait();
            reply.cut();
        })
    };
    let lost = lose("ready", reply);
    let error = client.queue("q").enqueue("sent alone").await.unwrap_err();
    assert!(matches!(error, QueueError::Unknown(_)), "{error:?}");
    lost.await.unwrap();

    let tx = client.begin().await.unwrap();
    let lost = lose("arriving", relay.hold_answers_to("sent within"));
    let error = tx.queue("q").enqueue("sent within").await.unwrap_err();
    assert!(matches!(error, QueueError::Other(Error::Aborted { .. })), "{error:?}");
    assert_aborted(tx.commit().await, "session");
    lost.await.unwrap();
    wait_for_count(&node, "q", "arriving", 0);
    assert_eq!(drain(client.queue("q")).await, ["sent alone"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_message_backs_off_becomes_a_dead_letter_and_is_redriven() {
    let mut cluster = with_queues(3, &["dead"]);
    let (client, backoff) = (connect(&cluster).await, Duration::from_millis(100));
    let mut settings = Settings::default();
    (settings.max_attempts, settings.dead_letter) = (Some(3), Some("dead".into()));
    settings.backoff = Some(backoff);
    client.create_queue("work", settings).await.unwrap();
    let sent = Message::new("poison").header("from", "shop").correlation_id("7");
    client.queue("work").enqueue(sent.clone()).await.unwrap();

    let mut aborted = Instant::now();
    for (attempt, backoffs) in [(0, 0), (1, 1), (2, 2)] {
        let tx = client.begin().await.unwrap();
        let taken = tx.queue("work").dequeue(PATIENCE).await.unwrap().unwrap();
        assert_eq!(taken.attempts, attempt);
        assert!(aborted.elapsed() + Duration::from_millis(2) >= backoff * backoffs);
        aborted = Instant::now();
        tx.abort().await.unwrap();
    }
    assert!(client.queue("dead").watch(PATIENCE).await.unwrap());
    let victim = host(&cluster, "dead");
    cluster.nodes[victim].kill();
    let survivor = cluster.nodes[host(&cluster, "dead")].http();
    wait_for_count(&survivor, "work", "bytes", 0);
    let dead = client.queue("dead").peek(9, None).await.unwrap().messages;
    assert_eq!(dead.len(), 1);
    assert_eq!((&dead[0].message, dead[0].dead_from.as_deref()), (&sent, Some("work")));

    let refusal = client.delete_queue("dead", true).await.unwrap_err();
    assert!(refusal.to_string().contains("dead letters of queue work"), "{refusal}");
    assert!(matches!(client.redrive("dead", Some("no"), None).await, Err(QueueError::NotFound(_))));
    assert_eq!(client.redrive("dead", None, None).await, Ok(1));
    let back = client.queue("work").dequeue(PATIENCE).await.unwrap().unwrap();
    assert_eq!((back.message, back.attempts, back.dead_from), (sent, 0, None));
    assert!(drain(client.queue("dead")).await.is_empty());
}

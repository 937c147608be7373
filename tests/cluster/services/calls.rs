//! Direct calls, with no process failing.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use betroth_client::postgres::Connection;
use betroth_client::{Client, Error, Transaction};
use betroth_harness::nodes::Cluster;
use betroth_harness::wait_until;
use futures::future::join_all;
use serde_json::json;
use tokio::sync::Semaphore;

use super::server::{SERVICE, connect, listed, serve, wait_until_listed};
use crate::BETROTH;
use crate::bank::{Bank, insert};
use crate::sdk_app::{INSERT, assert_aborted, assert_refused, execute};

const CALL: &str = "/v1/services/ledger/call";

/// A transaction that has done side `a` of a move.
pub async fn half(client: &Client, id: &str) -> Transaction {
    let mut tx = client.begin().await.unwrap();
    execute(&mut tx, 0, id).await;
    tx
}

#[tokio::test(flavor = "multi_thread")]
async fn a_servers_work_commits_or_aborts_with_its_caller() {
    let bank = Bank::open(3);
    serve(connect(&bank.cluster, 1).await, 1).await;
    let client = connect(&bank.cluster, 0).await;

    let tx = half(&client, "kept").await;
    assert_eq!(tx.call(SERVICE, "kept").await.unwrap(), b"anonymous did kept");
    assert_eq!(bank.has("kept"), [false; 2]);
    tx.commit().await.unwrap();
    let tx = half(&client, "undone").await;
    tx.call(SERVICE, "undone").await.unwrap();
    tx.abort().await.unwrap();

    // The transaction, the call and the server are each at another node.
    let [n1, n3] = [0, 2].map(|node| bank.cluster.nodes[node].http());
    let tid = n1.begin();
    insert(&n1, &tid, "a", "far");
    assert_eq!(
        n3.post(CALL, json!({"tid": tid, "body": "far"})).field("body"),
        "anonymous did far"
    );
    assert_eq!(n3.call(&tid, "commit", json!({})).field("outcome"), "committed");
    assert_eq!(n3.post(CALL, json!({"tid": tid, "body": "late"})).status, 409);
    assert_eq!(n3.post(CALL, json!({"body": "alone"})).field("outcome"), "committed");

    bank.wait_until_idle();
    assert_eq!(["kept", "undone", "far"].map(|id| bank.settled(id)), [true, false, true]);
    assert_eq!(bank.databases[1].sql("SELECT id FROM moves ORDER BY 1"), ["alone", "far", "kept"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_failed_call_aborts_a_caller_that_ignores_it() {
    let bank = Bank::open(1);
    let client = connect(&bank.cluster, 0).await;
    serve(client.clone(), 1).await;
    let too_large = "x".repeat((1 << 20) + 1);
    for (service, body, why) in [
        (SERVICE, "fail", "service ledger failed: the ledger says no"),
        (SERVICE, "panic", "panicked"),
        (SERVICE, &too_large, "1 MiB"),
        ("nobody", "", "no service is named"),
        ("no/name", "", "not a valid name"),
    ] {
        let tx = half(&client, "ignored").await;
        let error = tx.call(service, body).await.unwrap_err();
        assert!(error.to_string().contains(why), "{error}");
        assert_aborted(tx.commit().await, "");

        let tx = half(&client, "unheard").await;
        drop(tx.start_call(service, body).unwrap());
        assert_aborted(tx.commit().await, "");
    }

    let http = bank.cluster.nodes[0].http();
    let tid = http.begin();
    insert(&http, &tid, "a", "ignored");
    assert_eq!(
        http.post(CALL, json!({"tid": tid, "body": "fail"})).body["error"]["code"],
        "aborted"
    );
    assert_eq!(http.call(&tid, "commit", json!({})).field("outcome"), "aborted");
    assert!(http.post(CALL, json!({"body": "fail"})).field("reason").contains("says no"));

    // The one worker outlives a handler that never returns.
    let tx = client.begin_with_timeout(Duration::from_millis(500)).await.unwrap();
    assert_aborted(tx.call(SERVICE, "hang").await, "time");
    client.call(SERVICE, "after").await.unwrap();
    bank.wait_until_idle();
    assert_eq!(bank.databases[0].number("SELECT count(*) FROM moves"), 0);
    assert_eq!(bank.databases[1].sql("SELECT id FROM moves"), ["after"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_commit_waits_for_calls_whose_servers_have_not_even_attached() {
    let bank = Bank::open(1);
    let client = connect(&bank.cluster, 0).await;
    let gate = Arc::new(Semaphore::new(0));
    let (offer, opened) = (client.offer("front", None).await.unwrap(), gate.clone());
    let connection = Connection::connect(&bank.databases[0].url()).await.unwrap();
    tokio::spawn(async move {
        offer
            .serve(async move |tx, request| {
                opened.acquire().await?.forget();
                tx.enlist("a", &connection).await?;
                connection.execute(INSERT, &[&str::from_utf8(&request.body)?]).await?;
                // Nor does this server wait for its own call.
                tx.start_call(SERVICE, request.body)?;
                Ok(Vec::new())
            })
            .await
    });
    serve(client.clone(), 1).await;

    for (ids, commits) in [(["one", "two"], true), (["three", "fail"], false)] {
        let tx = client.begin().await.unwrap();
        let calls = ids.map(|id| tx.start_call("front", id).unwrap());
        let commit = tokio::spawn(tx.commit());
        wait_until("the only worker is busy", || listed(&bank.cluster, "front")["busy"] == 1);
        assert!(!commit.is_finished());
        gate.add_permits(2);
        assert_eq!(commit.await.unwrap().is_ok(), commits);
        assert!(join_all(calls).await.iter().all(Result::is_ok) || !commits);
        bank.wait_until_idle();
        assert_eq!(ids.map(|id| bank.settled(id)), [commits; 2]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn calls_are_spread_over_the_servers_and_never_exceed_their_workers() {
    let cluster = Cluster::start(BETROTH, 3);
    let (gate, started) = (Arc::new(Semaphore::new(0)), Arc::new(AtomicUsize::new(0)));
    for (server, node) in [0, 1, 1].into_iter().enumerate() {
        let offer = connect(&cluster, node).await.offer(SERVICE, None).await.unwrap();
        for (offer, gate, started) in vec![(offer, gate.clone(), started.clone()); 2] {
            tokio::spawn(async move {
                offer
                    .serve(async move |_, _| {
                        started.fetch_add(1, Ordering::SeqCst);
                        gate.acquire().await?.forget();
                        Ok(vec![server as u8])
                    })
                    .await
            });
        }
    }
    wait_until_listed(&cluster, "workers", 6);
    assert_eq!(listed(&cluster, SERVICE)["servers"], 3);

    let client = connect(&cluster, 2).await;
    let call = |client: Client| tokio::spawn(async move { client.call(SERVICE, "").await });
    let calls: Vec<_> = vec![client.clone(); 20].into_iter().map(call).collect();
    wait_until("every worker has a call", || started.load(Ordering::SeqCst) >= 6);
    wait_until_listed(&cluster, "busy", 6);
    assert_eq!(started.load(Ordering::SeqCst), 6);
    gate.add_permits(1000);
    for called in join_all(calls).await {
        called.unwrap().unwrap();
    }

    // One call at a time finds every worker free, and is spread all the same.
    let mut servers = BTreeSet::new();
    for _ in 0..60 {
        servers.extend(client.call(SERVICE, "").await.unwrap());
    }
    assert_eq!((servers.len(), started.load(Ordering::SeqCst)), (3, 80));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_schema_guards_a_service_until_it_is_removed() {
    let mut cluster = Cluster::start(BETROTH, 1);
    let (client, http) = (connect(&cluster, 0).await, cluster.nodes[0].http());
    assert_refused(client.offer(SERVICE, Some("{")).await, "not JSON");
    assert_refused(client.offer(SERVICE, Some(r#"{"type": 7}"#)).await, "at /type");
    assert_refused(client.offer(SERVICE, Some(r#"{"$ref": "other.json"}"#)).await, "point into");
    assert_eq!(client.list_services().await.unwrap(), []);

    let schema = json!({"properties": {"count": {"minimum": 1}}, "required": ["count"]});
    let offer = client.offer(SERVICE, Some(&schema.to_string())).await.unwrap();
    let echo = offer.clone();
    let worker = tokio::spawn(async move { echo.serve(async |_, request| Ok(request.body)).await });
    assert_eq!(http.post(CALL, json!({"body": {"count": 1}})).field("body"), r#"{"count":1}"#);
    assert_refused(client.call(SERVICE, r#"{"count": 0}"#).await, "at /count");
    for bad in [json!({}), json!({"body": {}}), json!({"body_base64": "?"}), json!({"bod": 1})] {
        assert_eq!(http.post(CALL, bad.clone()).status, 400, "{bad}");
    }
    assert_eq!(http.post("/v1/services/nobody/call", json!({})).status, 404);
    assert_eq!(http.get("/v1/services").body["services"][0]["schema"], schema);

    client.offer(SERVICE, None).await.unwrap();
    assert_eq!(http.post(CALL, json!({"body_base64": "/wA="})).field("body_base64"), "/wA=");
    let largest = vec![0xff; 1 << 20];
    assert!(client.call(SERVICE, largest.clone()).await.unwrap() == largest);

    assert_refused(client.remove_service(SERVICE).await, "has servers");
    assert_eq!(http.post("/v1/services/ledger/remove", json!({})).status, 409);
    offer.stop();
    worker.await.unwrap().unwrap();
    cluster.nodes[0].kill();
    cluster.start_all();
    assert_eq!(listed(&cluster, SERVICE)["servers"], 0);
    let unserved = client.call(SERVICE, "").await;
    assert!(matches!(&unserved, Err(Error::Unavailable(why)) if why.contains("no server")));
    cluster.json(&["service", "remove", SERVICE]);
    assert_eq!(client.list_services().await.unwrap(), []);
}

//! Queued requests.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use betroth_api::v1::transactions_client::TransactionsClient;
use betroth_api::v1::{self, service_call};
use betroth_client::Client;
use betroth_client::services::{Progress, Submission, Submitted};
use betroth_harness::nodes::Cluster;
use betroth_harness::{PATIENCE, wait_until};
use futures::future::join_all;
use futures::{StreamExt, stream};
use serde_json::json;

use super::calls::half;
use super::server::{Process, SERVICE, connect, listed, serve, server_words, wait_until_listed};
use crate::BETROTH;
use crate::bank::Bank;
use crate::sdk_app::{assert_aborted, assert_refused};

fn request(id: &str) -> Submission {
    Submission::new(SERVICE, id, id)
}

fn done(id: &str) -> Progress {
    Progress::Done(format!("anonymous did {id}").into())
}

async fn reply(client: &Client, id: &str) -> Progress {
    client.reply(SERVICE, id, PATIENCE).await.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_request_waits_for_a_server_and_its_reply_for_the_client() {
    let mut bank = Bank::open(1);
    let client = connect(&bank.cluster, 0).await;
    assert_refused(client.submit(request("one")).await, "no service is named");
    client.offer(SERVICE, None).await.unwrap();
    assert_eq!(reply(&client, "one").await, Progress::Unknown);
    assert_refused(client.submit(request("two words")).await, "request id");
    assert_refused(client.submit(request("one").max_attempts(101)).await, "from 1 to 100");
    assert_eq!(client.submit(request("one")).await.unwrap(), Submitted::Queued);

    for (id, commits) in [("kept", true), ("undone", false)] {
        let tx = half(&client, id).await;
        assert_eq!(tx.submit(request(id)).await.unwrap(), Submitted::Queued);
        if commits { tx.commit().await.map(drop) } else { tx.abort().await }.unwrap();
    }
    let tx = half(&client, "refused").await;
    assert_refused(tx.submit(request("")).await, "request id");
    assert_aborted(tx.commit().await, "request id");
    wait_until_listed(&bank.cluster, "queued", 2);
    assert_refused(client.remove_service(SERVICE).await, "has queued requests");
    assert_eq!(bank.cluster.run(&["service", "reply", SERVICE, "one"]).status.code(), Some(3));

    client.close().await;
    bank.cluster.nodes[0].kill();
    bank.cluster.start_all();
    let client = connect(&bank.cluster, 0).await;
    let offer = serve(client.clone(), 1).await;
    assert_eq!(reply(&client, "one").await, done("one"));
    assert_eq!(reply(&client, "kept").await, done("kept"));
    assert_eq!(reply(&client, "undone").await, Progress::Unknown);
    assert_eq!(
        bank.cluster.run(&["service", "reply", SERVICE, "one"]).stdout,
        b"anonymous did one"
    );
    let waited = bank.cluster.json(&["service", "submit", SERVICE, "cli", "--wait", "1m"]);
    assert_eq!(waited["body"], "anonymous did cli");

    let http = bank.cluster.nodes[0].http();
    let id = http.post("/v1/services/ledger/submit", json!({"body": "http"})).field("request_id");
    let fetch = |rest: &str| http.get(&format!("/v1/services/ledger/replies/{rest}"));
    assert_eq!(fetch(&format!("{id}?wait_ms=30000")).field("body"), "anonymous did http");
    assert_eq!([fetch("never").status, fetch("one?wait_ms=soon").status], [404, 400]);
    bank.wait_until_idle();
    let rows = bank.databases[1].sql("SELECT id FROM moves ORDER BY 1");
    assert_eq!(rows, ["cli", "http", "kept", "one"]);

    offer.stop();
    wait_until_listed(&bank.cluster, "servers", 0);
    client.remove_service(SERVICE).await.unwrap();
    assert_eq!(bank.cluster.json(&["queue", "list"])["queues"], json!([]));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_id_runs_once_until_its_reply_expires() {
    let cluster = Cluster::start(BETROTH, 3);
    let clients = join_all((0..3).map(|node| connect(&cluster, node))).await;
    let runs = Arc::new(AtomicUsize::new(0));
    let offer = clients[0].offer(SERVICE, None).await.unwrap();
    for (offer, runs) in vec![(offer, runs.clone()); 4] {
        tokio::spawn(async move {
            offer
                .serve(async move |_, request| {
                    runs.fetch_add(1, Ordering::SeqCst);
                    Ok(request.request_id.unwrap().into())
                })
                .await
        });
    }
    // Each id is submitted at every node, again and again, before, while and after it runs.
    let insist = async |client: &Client| {
        for id in (0..10).map(|number| number.to_string()) {
            let mut progress = Progress::Pending;
            while progress == Progress::Pending {
                client.submit(request(&id)).await.unwrap();
                progress = client.reply(SERVICE, &id, Duration::ZERO).await.unwrap();
            }
            assert_eq!(progress, Progress::Done(id.clone().into()));
            assert_eq!(client.submit(request(&id)).await.unwrap(), Submitted::Duplicate);
        }
    };
    join_all(clients.iter().map(insist)).await;
    wait_until_listed(&cluster, "queued", 0);
    assert_eq!(runs.load(Ordering::SeqCst), 10);

    clients[1].submit(request("brief").keep(Duration::from_secs(1))).await.unwrap();
    let http = cluster.nodes[2].http();
    wait_until("it has expired", || http.get("/v1/services/ledger/replies/brief").status == 404);
    assert_eq!(runs.load(Ordering::SeqCst), 11);
    assert_eq!(clients[1].submit(request("brief")).await.unwrap(), Submitted::Queued);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_request_that_always_fails_ends_with_an_answer() {
    let bank = Bank::open(1);
    let client = connect(&bank.cluster, 0).await;
    let _servers = Process::supervisor(bank.cluster.command(), SERVICE, 1, &server_words());
    wait_until_listed(&bank.cluster, "servers", 1);
    for (submission, id, why) in [
        (request("fail"), "fail", "the ledger says no"),
        (request("die"), "die", "service ledger failed"),
        (request("hang").timeout(Duration::from_millis(300)), "hang", "time"),
    ] {
        client.submit(submission.max_attempts(2)).await.unwrap();
        let progress = reply(&client, id).await;
        assert!(matches!(&progress, Progress::Failed(said) if said.contains(why)), "{progress:?}");
        assert_eq!(client.submit(request(id)).await.unwrap(), Submitted::Duplicate);
    }
    assert_eq!(bank.cluster.run(&["service", "reply", SERVICE, "fail"]).status.code(), Some(1));
    wait_until_listed(&bank.cluster, "queued", 0);
    assert_eq!(bank.databases[1].number("SELECT count(*) FROM moves"), 0);

    let (offer, tries) = (client.offer("shy", None).await.unwrap(), Arc::new(AtomicUsize::new(0)));
    let counted = tries.clone();
    tokio::spawn(async move {
        offer
            .serve(async move |_, _| Err(counted.fetch_add(1, Ordering::SeqCst).to_string().into()))
            .await
    });
    client.submit(Submission::new("shy", "1", "").max_attempts(3)).await.unwrap();
    let progress = client.reply("shy", "1", PATIENCE).await.unwrap();
    assert_eq!(progress, Progress::Failed("service shy failed: 2".to_owned()));
    assert_eq!(tries.load(Ordering::SeqCst), 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn every_request_commits_once_whoever_is_killed() {
    const PER_ROUND: usize = 40;
    let mut bank = Bank::open(3);
    // With no key, a request that committed twice would show twice.
    bank.databases[1].sql("ALTER TABLE moves DROP CONSTRAINT moves_pkey");
    let endpoints = bank.cluster.endpoints();
    let client = Client::builder(&endpoints).search_timeout(PATIENCE).connect().await.unwrap();
    let start =
        |first: usize| Process::server(&[&endpoints[first..], &endpoints[..first]].concat());
    let mut servers = [start(0), start(1)];
    wait_until_listed(&bank.cluster, "servers", 2);
    let count = |bank: &Bank| bank.databases[1].number("SELECT count(*) FROM moves") as usize;

    for node in 0..3 {
        let submitter = client.clone();
        let submits = tokio::spawn(async move {
            for number in node * PER_ROUND..(node + 1) * PER_ROUND {
                submitter.submit(request(&number.to_string()).max_attempts(100)).await.unwrap();
            }
        });
        wait_until("the round is under way", || count(&bank) > node * PER_ROUND);
        bank.cluster.nodes[node].kill();
        servers[node % 2] = start((node + 2) % 3);
        submits.await.unwrap();
        for id in (node * PER_ROUND..(node + 1) * PER_ROUND).map(|number| number.to_string()) {
            assert_eq!(reply(&client, &id).await, done(&id));
        }
        bank.cluster.start_all();
    }
    bank.wait_until_idle();
    assert_eq!(listed(&bank.cluster, SERVICE)["queued"], 0);
    let distinct = bank.databases[1].number("SELECT count(DISTINCT id) FROM moves") as usize;
    assert_eq!([count(&bank), distinct], [3 * PER_ROUND; 2]);
}

#[tokio::test(flavor = "multi_thread")]
async fn requests_wait_and_lose_no_attempt_while_replies_have_no_room() {
    let cluster = Cluster::start(BETROTH, 1);
    let client = connect(&cluster, 0).await;
    let offer = client.offer(SERVICE, None).await.unwrap();
    tokio::spawn(async move { offer.serve(async |_, _| Ok(vec![0; 1000])).await });
    client.submit(request("first")).await.unwrap();
    assert_eq!(reply(&client, "first").await, Progress::Done(vec![0; 1000]));

    cluster.json(&["queue", "update", "service.ledger.out", "--quota", "1500B"]);
    client.submit(request("second").max_attempts(1)).await.unwrap();
    wait_until("the node warns", || cluster.nodes[0].output().contains("full of replies"));
    assert_eq!(client.reply(SERVICE, "second", Duration::ZERO).await.unwrap(), Progress::Pending);
    cluster.json(&["queue", "update", "service.ledger.out", "--quota", "1MiB"]);
    assert_eq!(reply(&client, "second").await, Progress::Done(vec![0; 1000]));
}

#[tokio::test(flavor = "multi_thread")]
async fn replies_do_not_pile_up_for_a_client_that_has_stopped_reading() {
    let cluster = Cluster::start(BETROTH, 1);
    let client = connect(&cluster, 0).await;
    let offer = client.offer(SERVICE, None).await.unwrap();
    tokio::spawn(async move { offer.serve(async |_, _| Ok(vec![0; 1 << 20])).await });
    client.submit(request("large")).await.unwrap();
    assert!(matches!(reply(&client, "large").await, Progress::Done(_)));

    let fetch = |id| {
        let (service, request_id) = (SERVICE.to_owned(), "large".to_owned());
        let kind = service_call::Kind::Fetch(v1::ServiceFetch { service, request_id, wait_ms: 0 });
        let kind = v1::request::Kind::Service(v1::ServiceCall { kind: Some(kind) });
        v1::Request { id, kind: Some(kind) }
    };
    let frame = v1::ClientFrame { requests: (1..=100).map(fetch).collect(), answers: Vec::new() };
    let address = format!("http://{}", cluster.nodes[0].address);
    let mut deaf = TransactionsClient::connect(address).await.unwrap();
    let unread = deaf.session(stream::iter([frame]).chain(stream::pending())).await.unwrap();
    let node = cluster.nodes[0].http();
    betroth_harness::wait_until("fetches are refused", || {
        node.metric("betroth_overload_refusals_total") > 0
    });
    drop(unread);
}

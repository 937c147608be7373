//! A TID or a lock session's id is not enough to act on it.

use std::sync::Arc;
use std::time::Duration;

use betroth_client::locks::{LockClient, LockError, Mode, Wait};
use betroth_client::postgres::Connection;
use betroth_client::{Error, ResourceManager, State, StoreError, Vote, Xid};
use betroth_harness::http::Http;
use betroth_harness::nodes::Cluster;
use betroth_harness::wait_until;
use serde_json::{Value, json};

use super::{connect, denied, refused, trail, trusting};
use crate::bank::{Bank, done, insert, steps};

fn cannot_touch(stranger: &Http, tid: &str) {
    for verb in ["commit", "abort", "rollback-only"] {
        denied(stranger.call(tid, verb, json!({})));
    }
    denied(stranger.call(tid, "branches", json!({"resource": "a"})));
    denied(stranger.call(tid, "execute", steps("intruder")));
    denied(stranger.call(tid, "locks", json!({"path": ["x"], "mode": "ex"})));
    denied(stranger.post("/v1/transactions", json!({"superior": tid})));
}

#[test]
fn only_its_own_token_finishes_a_transaction_and_a_context_lets_another_take_part() {
    let bank = Bank::on(Cluster::start_secure(crate::BETROTH, 2));
    let cluster = &bank.cluster;
    let tokens = ["shop", "billing"].map(|name| cluster.token(name, "application", &[]));
    let [shop, billing] =
        tokens.map(|token| [0, 1].map(|node| cluster.nodes[node].http().with_token(&token)));
    let begun = shop[0].post("/v1/transactions", json!({}));
    let (tid, context) = (begun.field("tid"), begun.field("context"));
    insert(&shop[1], &tid, "a", "order");
    billing.iter().for_each(|node| cannot_touch(node, &tid));
    denied(cluster.nodes[1].http().call(&tid, "commit", json!({})));
    assert_eq!(billing[1].state(&tid), "active");

    let other = shop[0].begin();
    let forged = json!({"superior": context.replace(&tid, &other)});
    refused(billing[1].post("/v1/transactions", forged), 400, "context_malformed");
    let part = billing[1].attach(&context);
    insert(&billing[0], &part, "b", "order");
    cannot_touch(&shop[0], &part);
    done(&billing[1], &part);
    denied(shop[0].call(&part, "abort", json!({})));

    // So many others come and go that the node sweeps its table of owners.
    let client = cluster.nodes[0].http();
    (0..1100).for_each(|_| drop(client.post("/v1/transactions", json!({"timeout_ms": 1}))));
    assert_eq!(shop[1].call(&tid, "commit", json!({})).field("outcome"), "committed");
    assert!(bank.settled("order") && !bank.settled("intruder"));
    assert_eq!(billing[1].call(&tid, "abort", json!({})).field("outcome"), "committed");

    assert_eq!(
        cluster.nodes[1].http().call(&other, "abort", json!({})).field("outcome"),
        "aborted"
    );
    assert_eq!(trail(cluster).pop().unwrap(), format!("operator-n1: txn abort {other}"));
}

struct Store;

impl ResourceManager for Store {
    async fn prepare(&self, _: Xid) -> Vote {
        Vote::Yes
    }

    async fn commit(&self, _: Xid) -> Result<(), StoreError> {
        Ok(())
    }

    async fn abort(&self, _: Xid) -> Result<(), StoreError> {
        Ok(())
    }

    async fn recover(&self) -> Result<Vec<Xid>, StoreError> {
        Ok(Vec::new())
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_sdk_keeps_to_its_own_transactions_and_its_scopes() {
    let bank = Bank::on(Cluster::start_secure(crate::BETROTH, 2));
    let cluster = &bank.cluster;
    let shop_token = cluster.token("shop", "application", &["--resource", "a"]);
    let billing_token = cluster.token("billing", "application", &["--resource", "b,store*"]);
    let shop = connect(cluster, 0, &shop_token).await;
    let billing = connect(cluster, 1, &billing_token).await;
    let stranger = cluster.nodes[1].http().with_token(&cluster.token("any", "application", &[]));
    let is_denied =
        |error: Option<Error>| assert!(matches!(error, Some(Error::Denied(_))), "{error:?}");

    let tx = shop.begin().await.unwrap();
    let context = tx.context().await.unwrap();
    cannot_touch(&stranger, &tx.tid().to_string());
    // Nor can it spoil the TIDs that the session has yet to use.
    let unused = betroth_client::Tid { sequence: tx.tid().sequence + 2, ..tx.tid() };
    cannot_touch(&stranger, &unused.to_string());

    let a = Connection::connect(&bank.databases[0].url()).await.unwrap();
    let b = Connection::connect(&bank.databases[1].url()).await.unwrap();
    is_denied(tx.enlist("b", &b).await.err());
    tx.enlist("a", &a).await.unwrap();
    a.execute("INSERT INTO moves VALUES ('order')", &[]).await.unwrap();

    is_denied(shop.declare("store", Arc::new(Store)).await.err());
    let store = billing.declare("store-1", Arc::new(Store)).await.unwrap();
    is_denied(store.join(tx.tid()).await.err());
    store.join_context(&context).await.unwrap();
    is_denied(billing.attach(&tx.tid().to_string()).await.err());
    let mut part = billing.attach(&context).await.unwrap();
    part.execute("b", "INSERT INTO moves VALUES ('order')", &[]).await.unwrap();
    shop.attach(&part.context().await.unwrap()).await.unwrap().done().await.unwrap();
    part.done().await.unwrap();
    let tid = tx.commit().await.unwrap().tid;
    assert!(bank.settled("order"));
    assert_eq!(billing.state(tid).await, Ok(State::Committed));

    let mut tx = shop.begin().await.unwrap();
    assert_eq!(tx.tid(), unused);
    is_denied(tx.execute("b", "SELECT 1", &[]).await.err());
    let shop = cluster.nodes[0].http().with_token(&shop_token);
    denied(shop.post("/v1/execute", steps("outside")));
    denied(shop.call(&shop.begin(), "branches", json!({"resource": "b"})));
}

#[tokio::test(flavor = "multi_thread")]
async fn locks_keep_to_their_prefix_and_sessions_to_their_token() {
    let cluster = Cluster::start_secure(crate::BETROTH, 1);
    let tokens = ["shop", "billing"]
        .map(|name| cluster.token(name, "application", &["--lock-prefix", &format!("{name}/")]));
    let [shop, billing] = tokens.each_ref().map(|token| cluster.nodes[0].http().with_token(token));
    let client = LockClient::builder(cluster.endpoints());
    let client = client.credentials(trusting(&cluster).token(&tokens[0]).unwrap()).build().unwrap();
    let session = client.session(Duration::from_secs(60)).await.unwrap();
    let lock = session.lock("shop/stock", Mode::EX, Wait::Forever).await.unwrap();
    let _child = lock.child("any name", Mode::EX, Wait::Forever).await.unwrap();
    let outside = session.lock("billing/run", Mode::EX, Wait::No).await;
    assert!(
        matches!(&outside, Err(LockError::Refused(why)) if why.contains("scopes")),
        "{outside:?}"
    );

    let seen_by = |token: &str| -> Value {
        let mut list = cluster.command();
        list.env_remove("BETROTH_TOKEN_FILE").env("BETROTH_TOKEN", token);
        let output = list.args(["lock", "list", "--json"]).output().unwrap();
        serde_json::from_slice::<Value>(&output.stdout).unwrap()["locks"].take()
    };
    assert_eq!(seen_by(&tokens[1]), json!([]));
    let id = seen_by(&tokens[0])[0]["session"].as_str().unwrap().to_owned();
    let on = |id: &str, verb: &str| format!("/v1/lock-sessions/{id}/{verb}");
    denied(billing.post(&on(&id, "close"), json!({})));
    denied(billing.post(&on(&id, "reclaim"), json!({"attempt": 9, "locks": []})));
    let own = billing.post("/v1/lock-sessions", json!({"ttl_ms": 60_000})).field("session");
    let wanted = json!({"lock": 1, "name": "shop/stock", "mode": "ex"});
    denied(billing.post(&on(&own, "acquire"), wanted.clone()));
    denied(billing.post(&on(&own, "reclaim"), json!({"attempt": 1, "locks": [wanted]})));

    // A wait that began before a revocation does not outlast it.
    let waiting = shop.post("/v1/lock-sessions", json!({})).field("session");
    let waiter = std::thread::spawn(move || shop.post(&on(&waiting, "acquire"), wanted));
    wait_until("it waits", || seen_by(&tokens[0]).as_array().unwrap().len() == 3);
    cluster.json(&["token", "revoke", "shop"]);
    refused(waiter.join().unwrap(), 401, "unauthenticated");
    assert!(lock.lost().await.to_string().contains("revoked"));
}

#[tokio::test(flavor = "multi_thread")]
async fn queues_and_services_keep_to_scopes_and_owners() {
    let cluster = Cluster::start_secure(crate::BETROTH, 1);
    for name in ["mail", "other"] {
        cluster.json(&["queue", "create", name]);
    }
    let tokens = ["shop", "billing"]
        .map(|name| cluster.token(name, "application", &["--queue", "mail", "--service", "bill"]));
    let [shop, billing] = tokens.each_ref().map(|token| cluster.nodes[0].http().with_token(token));
    denied(shop.post("/v1/queues/other/enqueue", json!({"body": "x"})));
    denied(shop.post("/v1/queues/other/peek", json!({})));
    denied(shop.post("/v1/services/other/call", json!({})));
    let unscoped = cluster.nodes[0].http().with_token(&cluster.token("any", "application", &[]));
    denied(unscoped.post("/v1/queues/service.bill.out/dequeue", json!({})));

    let begun = shop.post("/v1/transactions", json!({}));
    let put = |tid: &str| billing.post("/v1/queues/mail/enqueue", json!({"body": "x", "tid": tid}));
    denied(put(&begun.field("tid")));
    assert_eq!(put(&begun.field("context")).status, 200);
    assert_eq!(shop.call(&begun.field("tid"), "commit", json!({})).field("outcome"), "committed");
    assert_eq!(shop.post("/v1/queues/mail/dequeue", json!({})).body["messages"][0]["body"], "x");

    let [shop, billing] =
        [connect(&cluster, 0, &tokens[0]).await, connect(&cluster, 0, &tokens[1]).await];
    assert!(matches!(billing.offer("other", None).await, Err(Error::Denied(_))));
    let offer = billing.offer("bill", None).await.unwrap();
    tokio::select! {
        ended = offer.serve(async |_, _| Ok("billed".into())) => panic!("{ended:?}"),
        reply = shop.call("bill", "order") => assert_eq!(reply.unwrap(), b"billed"),
    }
}

//! Services on a secure cluster.

use betroth_client::services::{Progress, Submission};
use betroth_client::{Client, Credentials, Error};
use betroth_harness::PATIENCE;
use betroth_harness::nodes::Cluster;
use serde_json::json;

use super::calls::half;
use super::server::{Process, SERVICE, server_words, wait_until_listed};
use crate::BETROTH;
use crate::bank::Bank;
use crate::sdk_app::assert_aborted;

#[track_caller]
fn assert_denied<T: std::fmt::Debug>(result: Result<T, Error>, why: &str) {
    let fits = matches!(&result, Err(Error::Denied(reason)) if reason.contains(why));
    assert!(fits, "expected a denial with {why:?}: {result:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_call_names_its_caller_and_needs_the_right_to_both_service_and_transaction() {
    let bank = Bank::on(Cluster::start_secure(BETROTH, 2));
    let (cluster, ca) = (&bank.cluster, bank.cluster.certs().join("ca.crt"));
    let file = cluster.dir().join("server.token");
    let path = file.to_str().unwrap();
    cluster.json(&["token", "create", "server", "--role", "application", "--out", path]);
    let mut betroth = cluster.command();
    betroth.env_remove("BETROTH_TLS_CA").env_remove("BETROTH_TOKEN_FILE");
    betroth.arg("--tls-ca").arg(&ca).args(["--token-file", path]);
    let _servers = Process::supervisor(betroth, SERVICE, 1, &server_words());
    wait_until_listed(cluster, "servers", 1);

    let shop = cluster.token("shop", "application", &["--service", SERVICE, "--resource", "a"]);
    let other = cluster.token("other", "application", &["--service", "mail", "--resource", "a"]);
    let connect = async |token: &str| {
        let credentials = Credentials::from_ca_file(&ca).unwrap().token(token).unwrap();
        Client::builder(&cluster.endpoints()[1..]).credentials(credentials).connect().await.unwrap()
    };
    let (client, stranger) = (connect(&shop).await, connect(&other).await);
    let tx = half(&client, "direct").await;
    assert_eq!(tx.call(SERVICE, "direct").await.unwrap(), b"shop did direct");
    tx.submit(Submission::new(SERVICE, "1", "queued")).await.unwrap();

    // Naming someone else's transaction neither adds to it nor aborts it.
    let http = cluster.nodes[0].http();
    let post = |token, body| http.with_token(token).post("/v1/services/ledger/call", body);
    let third = cluster.token("third", "application", &[]);
    assert_eq!(post(&third, json!({"tid": tx.tid().to_string(), "body": "fail"})).status, 403);
    let invited = json!({"tid": tx.context().await.unwrap(), "body": "invited"});
    assert_eq!(post(&third, invited).field("body"), "third did invited");
    tx.commit().await.unwrap();
    let reply = client.reply(SERVICE, "1", PATIENCE).await.unwrap();
    assert_eq!(reply, Progress::Done("shop did queued".into()));
    assert_eq!(post(&shop, json!({"body": "alone"})).field("body"), "shop did alone");

    assert_eq!(post(&other, json!({"body": "denied"})).status, 403);
    assert_denied(stranger.offer(SERVICE, None).await, SERVICE);
    assert_denied(stranger.submit(Submission::new(SERVICE, "2", "denied")).await, SERVICE);
    assert_denied(stranger.reply(SERVICE, "1", PATIENCE).await, SERVICE);
    assert_denied(client.remove_service(SERVICE).await, "operator");
    let forged = json!({"body": "denied"});
    assert_eq!(
        http.with_token(&third).post("/v1/queues/service.ledger.in/enqueue", forged).status,
        403
    );
    let tx = half(&stranger, "denied").await;
    drop(tx.start_call(SERVICE, "denied").unwrap());
    assert_aborted(tx.commit().await, SERVICE);

    bank.wait_until_idle();
    let rows = bank.databases.each_ref().map(|side| side.sql("SELECT id FROM moves ORDER BY 1"));
    assert_eq!(rows, [vec!["direct"], vec!["alone", "direct", "invited", "queued"]]);
}

//! Queues on secure clusters.

use betroth_client::queues::QueueError;
use betroth_client::{Client, Credentials};
use betroth_harness::nodes::Cluster;
use betroth_harness::{wait_for, wait_until};
use serde_json::json;

use super::{NOW, call, create, ok, outcome, put, refused, show, take, take_all, wait_for_count};
use crate::BETROTH;

#[tokio::test(flavor = "multi_thread")]
async fn a_token_reaches_only_its_own_queues_and_transactions() {
    let cluster = Cluster::start_secure(BETROTH, 1);
    let operator = cluster.nodes[0].http();
    ["mine", "other"].iter().for_each(|name| create(&cluster, name, json!({})));
    cluster.json(&["topic", "set", "news", "mine", "other"]);
    let secret = cluster.token("app", "application", &["--queue", "mine", "--queue", "news"]);
    let app = operator.with_token(&secret);
    let stranger = operator.with_token(&cluster.token("stranger", "application", &[]));

    let trust = Credentials::from_ca_file(cluster.certs().join("ca.crt")).unwrap();
    let client = Client::builder(cluster.endpoints()).credentials(trust.token(&secret).unwrap());
    let client = client.connect().await.unwrap();
    let tx = client.begin().await.unwrap();
    tx.publish("news", "for both").await.unwrap();
    tx.commit().await.unwrap();
    let (other, tx) = (client.queue("other"), client.begin().await.unwrap());
    let denials: [Option<QueueError>; 7] = [
        other.enqueue("x").await.err(),
        other.dequeue(NOW).await.err(),
        other.peek(1, None).await.err(),
        other.watch(NOW).await.err(),
        client.publish("other", "x").await.err(),
        client.purge_queue("mine").await.err(),
        tx.queue("other").dequeue(NOW).await.err(),
    ];
    for denial in denials {
        assert!(denial.as_ref().unwrap().to_string().contains("token app"), "{denial:?}");
    }
    refused(call(&app, "other", "dequeue", json!({})), 403, "denied", "scopes");

    // Neither a stranger's work nor a stranger's mistake touches a transaction.
    let begun = app.post("/v1/transactions", json!({}));
    let (tid, context) = (begun.field("tid"), begun.field("context"));
    assert_eq!(take(&app, "mine", json!({ "tid": tid })), ["for both"]);
    for body in [json!({ "tid": tid, "body": "x" }), json!({ "tid": tid })] {
        refused(call(&stranger, "mine", "enqueue", body), 403, "denied", "another token");
    }
    ok(call(&stranger, "other", "enqueue", json!({ "tid": context, "body": "invited" })));
    assert_eq!(outcome(&app, &tid, "commit"), "committed");
    assert_eq!(take_all(&operator, "other"), ["for both", "invited"]);

    let waiting =
        std::thread::spawn(move || call(&app, "mine", "dequeue", json!({ "wait_ms": 50_000 })));
    wait_for_count(&operator, "mine", "waiting", 1);
    cluster.json(&["token", "revoke", "app"]);
    assert_eq!(waiting.join().unwrap().status, 401);
}

#[test]
fn a_queue_forwards_between_secure_clusters_but_not_to_a_service() {
    let mut clusters = [(); 2].map(|()| Cluster::formatted(BETROTH, "64MiB"));
    clusters.iter_mut().for_each(Cluster::add_secure);
    let [east_ca, west_ca] = clusters.each_ref().map(|it| it.certs().join("ca.crt"));
    for (cluster, remote) in clusters.iter_mut().zip([west_ca, east_ca]) {
        let remote = remote.to_string_lossy().into_owned();
        cluster.nodes[0].options.extend(["--tls-remote-ca".to_owned(), remote]);
        cluster.start_all();
    }
    let [east, west] = &clusters;
    east.json(&["peer", "add", "west", &west.endpoints()[0]]);
    west.json(&["peer", "add", "east", &east.endpoints()[0]]);
    create(west, "in", json!({}));
    create(east, "out", json!({ "forward_to": "west/service.pay.in" }));
    let [here, there] = [east, west].map(|cluster| cluster.nodes[0].http());
    put(&here, "out", &["across"]);
    let problem =
        wait_for("it is refused", || show(&here, "out")["problem"].as_str().map(String::from));
    assert!(problem.contains("another cluster may do only"), "{problem}");
    ok(call(&here, "out", "update", json!({ "forward_to": "west/in" })));
    wait_until("it arrives", || take_all(&there, "in") == ["across"]);
}

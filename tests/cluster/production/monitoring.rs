//! What other tools read from a node.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::unix::net::UnixDatagram;
use std::process::Command;

use betroth_harness::nodes::Cluster;
use betroth_harness::{PATIENCE, wait_until};
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use tonic::transport::Channel;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;
use tonic_reflection::pb::v1::ServerReflectionRequest;
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;
use tonic_reflection::pb::v1::server_reflection_response::MessageResponse;

use super::{in_repository, succeed};
use crate::BETROTH;
use crate::bank::{Bank, insert, steps};

fn metric_names(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.starts_with("betroth_")).collect()
}

#[test]
fn the_metrics_count_what_happens_and_have_all_that_the_alerts_and_the_dashboard_use() {
    let bank = Bank::on(Cluster::start_secure(BETROTH, 1));
    let node = bank.cluster.nodes[0].http();
    for id in ["1", "2"] {
        assert_eq!(node.post("/v1/execute", steps(id)).field("outcome"), "committed");
    }
    let doomed = node.begin();
    insert(&node, &doomed, "a", "3");
    node.call(&doomed, "rollback-only", json!({}));
    assert_eq!(node.call(&doomed, "commit", json!({})).field("outcome"), "aborted");
    let session = node.post("/v1/lock-sessions", json!({ "ttl_ms": 300_000 })).field("session");
    let lock = json!({ "lock": 1, "name": "x", "mode": "ex" });
    node.post(&format!("/v1/lock-sessions/{session}/acquire"), lock).field("token");
    bank.cluster.json(&["queue", "create", "dead"]);
    bank.cluster.json(&["queue", "create", "mail", "--max-attempts", "1", "--dead-letter", "dead"]);
    node.post("/v1/queues/dead/enqueue", json!({ "body": "x" })).field("id");
    for (series, count) in [
        (r#"betroth_queue_messages{queue="dead",state="ready"}"#, 1),
        (r#"betroth_queue_dead_letters{queue="dead"}"#, 1),
        (r#"betroth_commits_total{outcome="committed"}"#, 2),
        (r#"betroth_commits_total{outcome="aborted"}"#, 1),
        (r#"betroth_commit_seconds_bucket{le="+Inf"}"#, 2),
        (r#"betroth_locks{state="granted"}"#, 1),
        (r#"betroth_member_up{member="n1"}"#, 1),
    ] {
        assert_eq!(node.metric(series), count, "{series}");
    }
    wait_until("every log has a host", || node.metric("betroth_unhosted_logs") == 0);
    assert!(node.metric("betroth_volume_write_seconds_count") >= 2);

    let awkward = r#"c"\"#;
    bank.cluster.add_resource(awkward, &bank.databases[1].via(bank.relays[1].address));
    bank.relays[1].cut();
    wait_until("the resource is unhealthy", || {
        node.metric(r#"betroth_resource_healthy{resource="c\"\\"}"#) == 0
    });

    let (page, saved) = (node.get("/metrics").text, bank.cluster.dir().join("metrics"));
    fs::write(&saved, &page).unwrap();
    succeed(Command::new("promtool").args(["check", "metrics"]).stdin(File::open(saved).unwrap()));
    let served = metric_names(&page);
    for file in
        ["deploy/alerts.yml", "deploy/grafana.json", "docs/monitoring.md", "docs/runbook.md"]
    {
        let text = fs::read_to_string(in_repository(file)).unwrap();
        let unserved = &metric_names(&text) - &served;
        assert!(unserved.is_empty(), "{file} uses {unserved:?}");
    }
}

#[test]
fn each_alert_fires_when_it_should_and_has_its_place_in_the_runbook() {
    let cases = in_repository("tests/cluster/production/alerts.yml");
    succeed(Command::new("promtool").args(["test", "rules"]).arg(&cases));
    let [rules, runbook, cases] =
        [in_repository("deploy/alerts.yml"), in_repository("docs/runbook.md"), cases]
            .map(|path| fs::read_to_string(path).unwrap());
    let values = |key| rules.lines().filter_map(move |line| line.trim().strip_prefix(key));
    assert_eq!(values("- alert: ").count(), values("runbook: ").count());
    for (alert, heading) in values("- alert: ").zip(values("runbook: ")) {
        assert!(cases.contains(alert), "{alert} has no case");
        assert!(runbook.contains(&format!("\n## {heading}\n")), "{alert} has no {heading:?}");
    }
}

#[test]
fn the_openapi_document_has_every_part_and_no_dangling_reference() {
    let cluster = Cluster::start(BETROTH, 1);
    let answer = cluster.nodes[0].http().get("/openapi.json");
    let paths = answer.body["paths"].as_object().unwrap();
    for path in ["/v1/execute", "/v1/queues/{name}/enqueue", "/v1/services", "/v1/lock-sessions"] {
        assert!(paths.contains_key(path), "{path}");
    }
    for rest in answer.text.split(r##""$ref":"#"##).skip(1) {
        let target = rest.split('"').next().unwrap();
        assert!(answer.body.pointer(target).is_some(), "{target}");
    }
    let mut ids = BTreeSet::new();
    for operation in paths.values().flat_map(|item| item.as_object().unwrap().values()) {
        assert!(ids.insert(operation["operationId"].as_str().unwrap()), "twice: {operation}");
    }
}

#[test]
fn json_logs_are_one_object_to_a_line_and_name_the_transaction() {
    let mut cluster = Cluster::formatted(BETROTH, "16MiB");
    cluster.add();
    cluster.nodes[0].options.extend(["--log-format=json", "--log=debug"].map(String::from));
    cluster.start_all();
    let node = cluster.nodes[0].http();
    let tid = node.begin();
    node.call(&tid, "commit", json!({})).field("outcome");
    cluster.nodes[0].signal(Signal::SIGINT);
    cluster.nodes[0].wait();
    let output = cluster.nodes[0].output();
    let lines: Vec<Value> =
        output.lines().map(|line| serde_json::from_str(line).expect(line)).collect();
    assert!(lines.iter().all(|line| line["timestamp"].is_string() && line["level"].is_string()));
    assert!(
        lines.iter().any(|line| line["tid"] == tid && line["state"] == "committed"),
        "{output}"
    );
}

#[test]
fn systemd_hears_that_a_node_is_ready_only_once_it_has_a_quorum() {
    let mut cluster = Cluster::start(BETROTH, 2);
    let path = cluster.dir().join("notify");
    let socket = UnixDatagram::bind(&path).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let hear = || {
        let mut buffer = [0; 256];
        let length = socket.recv(&mut buffer).unwrap();
        String::from_utf8_lossy(&buffer[..length]).into_owned()
    };
    cluster.nodes.iter_mut().for_each(|node| node.kill());
    cluster.nodes[0].wrapper = vec!["env".into(), format!("NOTIFY_SOCKET={}", path.display())];
    cluster.nodes[0].start();
    assert_eq!(hear(), "STATUS=Waiting for a majority of the voters\n");
    cluster.nodes[1].start();
    while !hear().contains("READY=1") {}

    // An open transaction keeps it draining.
    cluster.settle();
    cluster.nodes[0].http().begin();
    cluster.nodes[0].signal(Signal::SIGTERM);
    while !hear().contains("STOPPING=1") {}

    let wrapper = std::mem::take(&mut cluster.nodes[0].wrapper);
    cluster.nodes[0].start();
    cluster.settle();
    cluster.add();
    cluster.nodes[2].options.push("--witness".to_owned());
    cluster.nodes[2].wrapper = wrapper;
    cluster.nodes[2].start();
    while !hear().contains("READY=1") {}
}

#[tokio::test(flavor = "multi_thread")]
async fn grpc_health_follows_the_quorum_and_reflection_describes_the_services() {
    let mut cluster = Cluster::start(BETROTH, 2);
    let address = format!("http://{}", cluster.nodes[0].address);
    let channel = Channel::from_shared(address).unwrap().connect().await.unwrap();
    let asked = [
        MessageRequest::ListServices(String::new()),
        MessageRequest::FileContainingSymbol("betroth.v1.Admin.Status".to_owned()),
    ];
    let asked =
        asked.map(|it| ServerReflectionRequest { message_request: Some(it), host: String::new() });
    let mut reflection = ServerReflectionClient::new(channel.clone());
    let mut answers =
        reflection.server_reflection_info(tokio_stream::iter(asked)).await.unwrap().into_inner();
    let mut next = async || answers.message().await.unwrap().unwrap().message_response.unwrap();
    let MessageResponse::ListServicesResponse(listed) = next().await else { panic!("no list") };
    for name in ["betroth.v1.Transactions", "betroth.v1.Locks", "grpc.health.v1.Health"] {
        assert!(listed.service.iter().any(|service| service.name == name), "{listed:?}");
    }
    assert!(matches!(next().await, MessageResponse::FileDescriptorResponse(_)));

    let watch = HealthClient::new(channel).watch(HealthCheckRequest::default()).await;
    let mut health = watch.unwrap().into_inner();
    let mut until = async |status| {
        let heard = async { while health.message().await.unwrap().unwrap().status() != status {} };
        tokio::time::timeout(PATIENCE, heard).await.unwrap();
    };
    until(ServingStatus::Serving).await;
    cluster.nodes[1].kill();
    until(ServingStatus::NotServing).await;
}

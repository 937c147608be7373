//! Queues that forward to a peer cluster.

use betroth_harness::http::Http;
use betroth_harness::nodes::Cluster;
use betroth_harness::relay::Relay;
use betroth_harness::wait_until;
use serde_json::json;

use super::{
    call, create, host, numbered, ok, put, refused, show, take, take_all, wait_for_count,
    with_queues,
};

/// The east's queue `out` forwards to the west's queue `in`, which is yet to be made.
struct Pair {
    east: Cluster,
    west: Cluster,
    westward: Relay,
    eastward: Vec<Relay>,
}

impl Pair {
    fn open(east_nodes: usize) -> Pair {
        let (east, west) = (with_queues(east_nodes, &[]), with_queues(1, &[]));
        let westward = Relay::to(west.nodes[0].address);
        let eastward: Vec<_> = east.nodes.iter().map(|node| Relay::to(node.address)).collect();
        let addresses: Vec<_> = eastward.iter().map(|relay| relay.address.to_string()).collect();
        east.json(&["peer", "add", "west", &westward.address.to_string()]);
        west.json(&["peer", "add", "east", &addresses.join(",")]);
        create(&east, "out", json!({ "forward_to": "west/in" }));
        Pair { east, west, westward, eastward }
    }

    fn link(&self) -> impl Iterator<Item = &Relay> {
        self.eastward.iter().chain([&self.westward])
    }
}

#[track_caller]
fn wait_for_problem(node: &Http, words: &str) {
    wait_until(&format!("the queue tells of {words:?}"), || {
        show(node, "out")["problem"].as_str().is_some_and(|problem| problem.contains(words))
    });
}

#[test]
fn forwarding_waits_for_the_queue_the_link_and_room() {
    let pair = Pair::open(1);
    let (east, west) = (pair.east.nodes[0].http(), pair.west.nodes[0].http());
    let stranger = json!({ "name": "lost", "forward_to": "north/in" });
    refused(east.post("/v1/queues", stranger), 409, "refused", "no peer");
    let message = json!({
        "body_base64": "AP8=", "headers": {"a": "b"}, "priority": 3, "reply_to": "r",
        "correlation_id": "c"
    });
    ok(call(&east, "out", "enqueue", message.clone()));
    wait_for_problem(&east, "no queue is named \"in\"");
    let found = pair.east.command().arg("doctor").output().unwrap();
    assert!(String::from_utf8_lossy(&found.stdout).contains("cannot forward"), "{found:?}");
    let kept = pair.east.command().args(["peer", "remove", "west"]).output().unwrap();
    assert!(String::from_utf8_lossy(&kept.stderr).contains("out forwards to west"), "{kept:?}");
    pair.link().for_each(Relay::cut);
    wait_for_problem(&east, "out of reach");
    create(&pair.west, "in", json!({ "quota_bytes": 1000 }));
    assert_eq!(ok(call(&east, "out", "peek", json!({})))["messages"][0]["attempts"], 0);

    pair.link().for_each(Relay::mend);
    let arrived = ok(call(&west, "in", "dequeue", json!({ "wait_ms": 60_000 })));
    for (field, value) in message.as_object().unwrap() {
        assert_eq!(&arrived["messages"][0][field], value);
    }

    put(&east, "out", &numbered(0..40));
    wait_for_problem(&east, "quota");
    let mut got = Vec::new();
    while got.len() < 40 {
        let more = take(&west, "in", json!({ "max": 40, "wait_ms": 30_000 }));
        assert!(!more.is_empty(), "it stopped after {got:?}");
        got.extend(more);
    }
    assert_eq!(got, numbered(0..40));
    wait_until("the problem is gone", || show(&east, "out")["problem"].is_null());

    ok(call(&east, "out", "update", json!({ "forward_to": "" })));
    put(&east, "out", &["stays"]);
    wait_for_count(&east, "out", "waiting", 0);
    assert_eq!(take_all(&east, "out"), ["stays"]);
}

#[test]
fn each_message_arrives_once_and_in_order_wherever_the_link_is_cut() {
    let mut pair = Pair::open(3);
    create(&pair.west, "in", json!({}));
    let victim = host(&pair.east, "out");
    let (east, west) = (pair.east.nodes[(victim + 1) % 3].http(), pair.west.nodes[0].http());
    // A batch's messages are lost; then the answer to them; then the peer's vote; then the commit.
    for (round, sent) in numbered(0..80).chunks(20).enumerate() {
        let first = &sent[0];
        let hold = match round {
            0 => pair.westward.hold_requests(first),
            1 => pair.westward.hold_answers_to(first),
            2 => pair.westward.hold_answers_to(PREPARE),
            _ => pair.westward.hold_requests(COMMIT),
        };
        put(&east, "out", sent);
        hold.wait();
        if round > 0 {
            wait_until("the peer has the batch", || show(&west, "in")["counts"]["arriving"] != 0);
        }
        if round == 3 {
            pair.link().for_each(Relay::cut);
            pair.east.nodes[victim].kill();
        }
        hold.cut();
        if round == 3 {
            host(&pair.east, "out");
            assert_ne!(show(&west, "in")["counts"]["arriving"], 0, "the batch is in doubt");
            pair.link().for_each(Relay::mend);
        }
        wait_for_count(&east, "out", "bytes", 0);
        wait_for_count(&west, "in", "arriving", 0);
    }
    let mut arrived = take_all(&west, "in");
    // Order is not promised across the loss of the host.
    arrived[60..].sort();
    assert_eq!(arrived, numbered(0..80));
}

/// How a peer call ends: the last letter of the subordinate's TID, and then its empty field.
const PREPARE: &[u8] = b"o\x22\x00";
const COMMIT: &[u8] = b"o\x32\x00";

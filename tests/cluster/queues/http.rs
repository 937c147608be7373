//! Queues over HTTP.

use serde_json::{Value, json};

use super::{call, each, ok, outcome, put, refused, show, take, take_all, with_queues};

#[test]
fn a_transaction_takes_and_puts_through_any_node() {
    let cluster = with_queues(3, &["in", "späť%3F"]);
    let [n1, n2, n3] = [0, 1, 2].map(|nth| cluster.nodes[nth].http());
    let out = "sp%C3%A4%C5%A5%253F";
    let id = call(&n1, "in", "enqueue", json!({ "body": "first" })).field("id");
    put(&n2, "in", &["second"]);
    for (verb, told) in [("abort", "aborted"), ("commit", "committed")] {
        let tid = n1.begin();
        let taken = ok(call(&n2, "in", "dequeue", json!({ "tid": tid })));
        assert_eq!([each(&taken, "id"), each(&taken, "body")], [[&*id], ["first"]]);
        ok(call(&n3, out, "enqueue", json!({ "tid": tid, "body": verb })));
        assert_eq!(
            ok(call(&n1, out, "dequeue", json!({ "wait_ms": 20 }))),
            json!({ "messages": [] })
        );
        assert_eq!(outcome(&n3, &tid, verb), told);
        assert_eq!(call(&n2, "in", "dequeue", json!({ "tid": tid })).status, 409);
    }
    assert_eq!([take_all(&n3, "in"), take_all(&n1, out)], [["second"], ["commit"]]);

    let tid = n1.post("/v1/transactions", json!({ "timeout_ms": 2000 })).field("tid");
    put(&n1, "in", &["timed out"]);
    call(&n2, "in", "dequeue", json!({ "tid": tid }));
    assert_eq!(take(&n3, "in", json!({ "wait_ms": 30_000 })), ["timed out"]);
}

#[test]
fn bad_input_is_refused_changes_nothing_and_aborts_its_transaction() {
    let cluster = with_queues(1, &["q"]);
    let node = cluster.nodes[0].http();
    put(&node, "q", &["kept"]);
    let many: Value = (0..129).map(|nth| (nth.to_string(), "")).collect();
    let mebibyte = json!({ "body": "x".repeat(1 << 20) });
    for (verb, mut body, words) in [
        ("enqueue", json!({}), "`body`"),
        ("enqueue", json!({ "body": "a", "body_base64": "YQ==" }), "either"),
        ("enqueue", json!({ "body_base64": "%" }), "Base64"),
        ("enqueue", json!({ "body": "x".repeat((1 << 20) + 1) }), "1 MiB"),
        ("enqueue", json!({ "body": "a", "priority": 256 }), "255"),
        ("enqueue", json!({ "body": "a", "delay_ms": u64::MAX }), "366 days"),
        ("enqueue", json!({ "body": "a", "headers": many }), "128 headers"),
        ("enqueue", json!({ "body": "a", "reply_to": "x".repeat(513) }), "512"),
        ("enqueue", json!({ "body": "a", "messages": [{ "body": "b" }] }), "not both"),
        ("enqueue", json!({ "messages": [] }), "1 to 1000"),
        ("enqueue", json!({ "messages": [{ "body": "a" }, {}] }), "`body`"),
        ("enqueue", json!({ "messages": [mebibyte, mebibyte, mebibyte] }), "3 MiB"),
        ("dequeue", json!({ "max": 0 }), "1 or more"),
        ("dequeue", json!({ "max": 1001 }), "1000"),
        ("dequeue", json!({ "correlation_id": "x".repeat(513) }), "512"),
    ] {
        refused(call(&node, "q", verb, body.clone()), 400, "invalid", words);
        let tid = node.begin();
        assert_eq!(take(&node, "q", json!({ "tid": tid })), ["kept"]);
        body["tid"] = tid.clone().into();
        refused(call(&node, "q", verb, body), 400, "invalid", words);
        assert_eq!(outcome(&node, &tid, "commit"), "aborted");
        super::wait_for_count(&node, "q", "ready", 1);
    }
    for (verb, body, words) in [
        ("enqueue", json!({ "body": 7 }), "string"),
        ("enqueue", json!({ "body": "a", "tid": "" }), "not a Betroth"),
        ("dequeue", json!({ "tid": "bt1-nonsense" }), "not a Betroth"),
        ("dequeue", json!({ "wait": 1 }), "unknown field"),
        ("dequeue", json!({ "wait_ms": -1 }), "-1"),
        ("peek", json!({ "after": "x" }), "`next`"),
        ("purge", json!({ "force": true }), "unknown field"),
        ("update", json!({ "name": "other" }), "renamed"),
        ("update", json!({ "forward_to": "west" }), "PEER/QUEUE"),
        ("redrive", json!({ "to": "q" }), "itself"),
    ] {
        refused(call(&node, "q", verb, body), 400, "invalid", words);
    }
    for verb in ["dequeue", "peek", "purge", "update", "redrive", "delete"] {
        refused(call(&node, "nope", verb, json!({})), 404, "not_found", "\"nope\"");
    }
    let reserved = json!({ "name": "service.pay.in" });
    refused(node.post("/v1/queues", reserved), 400, "invalid", "kept for services");
    for name in ["", "..", "a b", "a/b", &"x".repeat(129)] {
        refused(node.post("/v1/queues", json!({ "name": name })), 400, "invalid", "valid name");
    }
    for (settings, words) in [
        (json!({ "name": "q", "quota_bytes": 1 }), "other settings"),
        (json!({ "name": "r", "quota_bytes": 0 }), "quota"),
        (json!({ "name": "r", "max_attempts": 3 }), "go together"),
        (json!({ "name": "r", "max_attempts": 3, "dead_letter": "nope" }), "create it first"),
    ] {
        refused(node.post("/v1/queues", settings), 409, "refused", words);
    }
    ok(call(&node, "q", "peek", json!({ "after": u64::MAX.to_string() })));
    refused(call(&node, "q", "delete", json!({})), 409, "refused", "");
    assert_eq!(ok(node.get("/v1/queues"))["queues"].as_array().unwrap().len(), 1);
    assert_eq!(take_all(&node, "q"), ["kept"]);
    assert_eq!(show(&node, "q")["counts"]["bytes"], 0);
}

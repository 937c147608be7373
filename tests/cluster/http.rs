//! The HTTP calls, with nothing failing.

use betroth_harness::http::{Answer, Http};
use betroth_harness::wait_until;
use serde_json::json;

use crate::bank::{Bank, RESOURCES, steps};

fn nodes(bank: &Bank) -> Vec<Http> {
    bank.cluster.nodes.iter().map(|node| node.http()).collect()
}

#[track_caller]
fn refused(answer: Answer, status: u16, code: &str, words: &str) {
    assert_eq!(
        (answer.status, &answer.body["error"]["code"]),
        (status, &json!(code)),
        "{answer:?}"
    );
    assert!(answer.body["error"]["message"].as_str().unwrap().contains(words), "{answer:?}");
}

#[test]
fn any_node_serves_any_step_of_a_transaction() {
    let bank = Bank::open(3);
    let [n1, n2, n3] = &nodes(&bank)[..] else { panic!() };

    // One branch is the caller's, and the other the node's.
    let tid = n1.begin();
    let xid = n2.call(&tid, "branches", json!({"resource": "a"})).field("xid");
    bank.prepare(0, "mixed", &xid);
    let sql = "INSERT INTO moves VALUES ($1) RETURNING id";
    let step = json!({"resource": "b", "sql": sql, "params": ["mixed"]});
    let ran = n3.call(&tid, "execute", json!({"steps": [step]}));
    assert_eq!(ran.body["results"][0]["rows"], json!([["mixed"]]), "{ran:?}");
    assert_eq!(n2.state(&tid), "active");
    let answer = n2.call(&tid, "commit", json!({"prepared": [xid]}));
    assert_eq!(
        (answer.field("outcome"), &answer.body["pending"]),
        ("committed".into(), &json!([]))
    );
    assert_eq!(bank.has("mixed"), [true, true]);
    for node in [n1, n2, n3] {
        assert_eq!(node.state(&tid), "committed");
        assert_eq!(node.call(&tid, "abort", json!({})).field("outcome"), "committed");
        assert_eq!(node.call(&tid, "commit", json!({})).field("outcome"), "committed");
    }
    assert_eq!((n1.records("commit"), n2.records("commit"), n1.records("prepare")), (1, 0, 0));
    wait_until("the end record is written", || n1.records("end") == 1);

    let whole = n3.post("/v1/execute", steps("whole"));
    assert_eq!(whole.field("outcome"), "committed");
    assert_eq!(n1.state(&whole.field("tid")), "committed");
    assert_eq!(bank.has("whole"), [true, true]);
}

#[test]
fn whatever_goes_wrong_before_the_decision_aborts_and_writes_nothing() {
    let bank = Bank::open(1);
    let node = bank.cluster.nodes[0].http();
    let enlist = |tid: &str| {
        RESOURCES.map(|name| node.call(tid, "branches", json!({"resource": name})).field("xid"))
    };

    let tid = node.begin();
    node.call(&tid, "execute", steps("asked"));
    assert_eq!(node.call(&tid, "abort", json!({})).field("outcome"), "aborted");
    assert_eq!(node.call(&tid, "commit", json!({})).field("outcome"), "aborted");
    assert!(!bank.settled("asked"));

    let tid = node.begin();
    let [a, b] = enlist(&tid);
    bank.prepare(0, "left out", &a);
    bank.prepare(1, "left out", &b);
    assert_eq!(node.call(&tid, "commit", json!({"prepared": [a]})).field("outcome"), "aborted");
    assert!(!bank.settled("left out"));

    let tid = node.begin();
    let xids = enlist(&tid);
    bank.prepare(0, "claimed", &xids[0]);
    assert_eq!(node.call(&tid, "commit", json!({"prepared": xids})).field("outcome"), "aborted");
    // The PREPARE that it claimed arrives after the abort, and a sweep finds it.
    bank.prepare(1, "claimed", &xids[1]);
    assert!(!bank.settled("claimed"));

    let tid = node.post("/v1/transactions", json!({"timeout_ms": 1500})).field("tid");
    let xids = enlist(&tid);
    bank.prepare(0, "late", &xids[0]);
    wait_until("it times out", || node.state(&tid) == "aborted");
    bank.prepare(1, "late", &xids[1]);
    let answer = node.call(&tid, "commit", json!({"prepared": xids}));
    assert_eq!(answer.field("outcome"), "aborted");
    assert!(!bank.settled("late"));

    bank.databases[1].sql("INSERT INTO moves VALUES ('taken')");
    let answer = node.post("/v1/execute", steps("taken"));
    assert_eq!(answer.field("outcome"), "aborted");
    assert!(answer.field("reason").contains("duplicate key"), "{answer:?}");
    assert_eq!(bank.has("taken"), [false, true]);

    bank.databases[1].sql("CREATE TABLE twice (n int UNIQUE DEFERRABLE INITIALLY DEFERRED)");
    let mut body = steps("vetoed");
    body["steps"][1] = json!({"resource": "b", "sql": "INSERT INTO twice VALUES (1), (1)"});
    assert_eq!(node.post("/v1/execute", body).field("outcome"), "aborted");
    assert!(!bank.settled("vetoed"));

    assert_eq!((node.records("commit"), node.records("end")), (0, 0));
}

#[test]
fn one_phase_is_used_only_when_asked_for() {
    let bank = Bank::open(1);
    let node = bank.cluster.nodes[0].http();
    let lone = |id: &str, one_phase: bool| {
        let read = json!({"resource": "b", "sql": "SELECT count(*) FROM moves"});
        let steps = [steps(id)["steps"][0].clone(), read];
        let steps = if one_phase { &steps[..1] } else { &steps[..] };
        let answer = node.post("/v1/execute", json!({"steps": steps, "one_phase": one_phase}));
        assert_eq!(answer.field("outcome"), "committed");
        assert_eq!(bank.has(id), [true, false]);
        answer.field("tid")
    };
    let quick = lone("quick", true);
    assert_eq!(node.records("commit"), 0);
    assert_ne!(node.state(&quick), "aborted");
    let logged = lone("logged", false);
    assert_eq!(node.records("commit"), 1);
    assert_eq!(node.state(&logged), "committed");
}

#[test]
fn a_branch_in_a_database_that_is_away_is_pending_until_it_returns() {
    let bank = Bank::open(1);
    let node = bank.cluster.nodes[0].http();
    let hold = bank.relays[1].hold_requests("COMMIT PREPARED");
    let answer = node.post("/v1/execute", steps("slow"));
    assert_eq!(answer.field("outcome"), "committed");
    assert_eq!(answer.body["pending"], json!(bank.databases[1].prepared()));
    assert_eq!(bank.has("slow"), [true, false]);

    bank.relays[1].cut();
    hold.cut();
    let listed = bank.cluster.json(&["txn", "list"]).to_string();
    assert!(listed.contains(&answer.field("tid")), "{listed}");
    wait_until("status names the trouble", || {
        bank.cluster.json(&["status"])["resources"][1]["problem"].is_string()
    });
    assert_eq!(bank.cluster.run(&["resource", "remove", "b"]).status.code(), Some(1));

    bank.relays[1].mend();
    assert!(bank.settled("slow"));
    wait_until("the end record is written", || node.records("end") == 1);
}

#[test]
fn bad_requests_get_clear_errors_and_lose_nothing() {
    let bank = Bank::open(1);
    let node = bank.cluster.nodes[0].http();
    bank.cluster.json(&["resource", "add", "closed", &bank.databases[0].url()]);
    let tid = node.begin();
    assert_eq!(node.call(&tid, "execute", steps("kept")).status, 200);
    let run = |resource: &str, sql: &str| {
        node.call(&tid, "execute", json!({"steps": [{"resource": resource, "sql": sql}]}))
    };

    refused(run("nowhere", "SELECT 1"), 404, "not_found", "nowhere");
    refused(run("closed", "SELECT 1"), 409, "refused", "--allow-sql");
    for sql in ["COMMIT", "/* */ end", "ROLLBACK", "PREPARE TRANSACTION 'x'", "SELECT 1; COMMIT"] {
        let answer = run("a", sql);
        assert!((400..500).contains(&answer.status), "{sql}: {answer:?}");
    }
    refused(node.call(&tid, "branches", json!({"resource": "x"})), 404, "not_found", "x");
    refused(node.call(&tid, "branches", json!({})), 400, "invalid", "resource");
    refused(node.call(&tid, "commit", json!({"prepard": []})), 400, "invalid", "prepard");
    refused(node.call(&tid, "commit", json!({"prepared": ["x"]})), 400, "invalid", "x");
    refused(node.post_bytes("/v1/execute", b"{\"steps\": ["), 400, "invalid", "EOF");
    refused(node.post_bytes("/v1/execute", b"\xff\xfe"), 400, "invalid", "UTF-8");
    refused(node.post_bytes("/v1/execute", &vec![b' '; (4 << 20) + 1]), 413, "too_large", "bytes");
    refused(node.post("/v1/transactions", json!({"timeout_ms": -1})), 400, "invalid", "-1");
    refused(node.get("/v1/transactions/nonsense"), 400, "invalid", "nonsense");
    refused(node.get("/v1/execute"), 405, "invalid", "method");
    refused(node.get("/v2"), 404, "not_found", "route");
    let (head, _) = tid.split_at(tid.len() - 5);
    let (unissued, foreign) = (format!("{head}ffffr"), format!("bt1-00000000{}", &tid[12..]));
    for stranger in [unissued, foreign] {
        refused(node.get(&format!("/v1/transactions/{stranger}")), 404, "not_found", &stranger);
    }

    assert_eq!(bank.has("kept"), [false, false]);
    assert_eq!(node.call(&tid, "commit", json!({})).field("outcome"), "committed");
    assert_eq!(bank.has("kept"), [true, true]);

    let spliced = "x'); DROP TABLE moves; --";
    assert_eq!(node.post("/v1/execute", steps(spliced)).field("outcome"), "committed");
    assert!(bank.databases[0].sql("SELECT id FROM moves").contains(&spliced.to_owned()));
}

//! Trees within one cluster, over HTTP and through the SDK, with no node failing.

use std::thread;
use std::time::Duration;

use betroth_client::postgres::Connection;
use betroth_client::{Client, ContextProblem, Error, State};
use betroth_harness::http::Http;
use betroth_harness::nodes::Cluster;
use betroth_harness::wait_until;
use serde_json::{Value, json};

use crate::BETROTH;
use crate::bank::{Bank, costs, done, insert};

fn nodes(bank: &Bank) -> [Http; 3] {
    [0, 1, 2].map(|index| bank.cluster.nodes[index].http())
}

/// Commits `root`, and gives what that cost each node.
fn cost_of_commit(bank: &Bank, root: &str) -> [[u64; 3]; 3] {
    let nodes = nodes(bank);
    let before = nodes.each_ref().map(costs);
    assert_eq!(nodes[0].call(root, "commit", json!({})).field("outcome"), "committed");
    bank.wait_until_idle();
    [0, 1, 2].map(|node| [0, 1, 2].map(|index| costs(&nodes[node])[index] - before[node][index]))
}

/// A root that writes, with a subordinate at each other node.
fn fan(bank: &Bank, id: &str, sql: &str) -> String {
    let [n1, n2, n3] = &nodes(bank);
    let root = n1.begin();
    insert(n1, &root, "a", id);
    for (node, number) in [(n2, 2), (n3, 3)] {
        let step = json!({"resource": "b", "sql": sql, "params": [format!("{id} {number}")]});
        assert_eq!(
            node.post("/v1/execute", json!({"superior": root, "steps": [step]})).status,
            202
        );
    }
    root
}

#[test]
fn records_and_messages_match_the_cost_table() {
    let bank = Bank::open(3);
    let [n1, n2, n3] = &nodes(&bank);
    let root = fan(&bank, "near", "INSERT INTO moves VALUES ($1)");
    assert_eq!(cost_of_commit(&bank, &root), [[2, 1, 4], [1, 1, 2], [1, 1, 2]]);
    let root = fan(&bank, "read", "SELECT * FROM moves WHERE id = $1");
    assert_eq!(cost_of_commit(&bank, &root), [[2, 1, 2], [0, 0, 1], [0, 0, 1]]);

    // An intermediate also sends its own subordinate a prepare and a commit.
    let root = n1.begin();
    let middle = n2.attach(&root);
    let leaf = n3.attach(&middle);
    insert(n3, &leaf, "b", "chain");
    done(n3, &leaf);
    done(n2, &middle);
    assert_eq!(cost_of_commit(&bank, &root), [[2, 1, 2], [1, 1, 2 + 2], [1, 1, 2]]);

    let root = n1.post("/v1/transactions", json!({"one_phase": true})).field("tid");
    let only = n2.attach(&root);
    insert(n2, &only, "b", "alone");
    done(n2, &only);
    assert_eq!(cost_of_commit(&bank, &root), [[0; 3]; 3]);
    assert_eq!(n1.metric("betroth_tree_messages_total{kind=\"hand_over\"}"), 1);

    let rows = bank.databases[1].sql("SELECT id FROM moves ORDER BY 1");
    assert_eq!(rows, ["alone", "chain", "near 2", "near 3"]);
    // The volume agrees with the counters.
    let volume = bank.cluster.volume();
    let dump = bank.cluster.json(&["log", "dump", volume.to_str().unwrap()]);
    let log = dump["logs"].as_array().unwrap().iter().find(|log| log["owner"] == "n2").unwrap();
    let kinds: Vec<_> = log["records"].as_array().unwrap().iter().map(|r| &r["kind"]).collect();
    assert_eq!(kinds, ["prepare", "prepare"]);
    assert_eq!(log["prepared"][0]["outcome_above"], "committed");
    assert!(
        log["prepared"][0]["early"] == true
            && log["records"][0]["branches"][0]["local_id"].is_u64()
    );
}

#[test]
fn a_node_setting_forces_the_wide_area_variant() {
    let mut cluster = Cluster::formatted(BETROTH, "64MiB");
    (0..3).for_each(|_| cluster.add());
    cluster.nodes[1].options.push("--wide-area".into());
    cluster.start_all();
    let bank = Bank::on(cluster);
    let root = fan(&bank, "mixed", "INSERT INTO moves VALUES ($1)");
    assert_eq!(cost_of_commit(&bank, &root), [[2, 1, 4], [2, 1, 2], [1, 1, 2]]);
}

#[test]
fn a_diamond_with_a_call_back_commits_only_when_all_its_work_is_done() {
    let bank = Bank::open(3);
    let [n1, n2, n3] = &nodes(&bank);
    let root = n1.begin();
    let [left, right] = [n2.attach(&root), n2.attach(&root)];
    let [low_left, low_right] = [n3.attach(&left), n3.attach(&right)];
    let back = n1.attach(&low_right);
    insert(n3, &low_left, "a", "diamond");
    let xid = n1.call(&back, "branches", json!({"resource": "b"})).field("xid");
    [&left, &right, &low_left, &low_right].into_iter().for_each(|tid| done(n2, tid));
    assert_eq!(n3.call(&low_left, "branches", json!({"resource": "a"})).status, 409);

    let told = thread::scope(|scope| {
        let told = scope.spawn(|| n2.call(&root, "commit", json!({})));
        wait_until("the left side has voted", || n1.state(&left) == "prepared");
        assert_eq!(n1.call(&left, "abort", json!({})).status, 409);
        assert_eq!(n1.call(&left, "rollback-only", json!({})).status, 409);
        let drawn = String::from_utf8(bank.cluster.run(&["txn", "show", &xid]).stdout).unwrap();
        for words in [
            format!("{root}  preparing, on n1"),
            format!("├─ {left}  prepared (in doubt), on n2"),
            format!("waits for subordinate {right}, to vote"),
            format!("      └─ {back}  active, on n1"),
            "waits for its application".to_owned(),
        ] {
            assert!(drawn.contains(&words), "no {words:?} in\n{drawn}");
        }
        let listed = |filter: &str| {
            let arguments: Vec<_> = ["txn", "list"].into_iter().chain(filter.split(' ')).collect();
            let listed = bank.cluster.json(&arguments)["transactions"].take();
            let mut tids: Vec<_> =
                listed.as_array().unwrap().iter().map(|t| t["tid"].clone()).collect();
            tids.sort_by_key(Value::to_string);
            json!(tids)
        };
        assert_eq!(listed("--state in-doubt --node n3"), json!([low_left]));
        assert_eq!(listed("--resource b"), json!([back]));
        assert_eq!(listed("--node n1 --older-than 1ms"), json!([root, back]));
        assert_eq!(listed("--older-than 1h"), json!([]));

        bank.prepare(1, "diamond", &xid);
        assert_eq!(n3.call(&back, "commit", json!({"prepared": [xid]})).status, 202);
        told.join().unwrap()
    });
    assert_eq!((told.field("outcome"), &told.body["pending"]), ("committed".into(), &json!([])));
    assert_eq!(bank.has("diamond"), [true, true]);
    assert_eq!(n2.state(&back), "committed");
}

#[test]
fn a_part_aborts_the_tree_and_a_context_that_starts_nothing_says_why() {
    let bank = Bank::open(3);
    let [n1, n2, n3] = &nodes(&bank);
    let refusal = |context: &str| {
        let answer = n3.post("/v1/transactions", json!({ "superior": context }));
        (answer.status, answer.body["error"]["code"].as_str().unwrap().to_owned())
    };
    for verb in ["abort", "rollback-only"] {
        let root = n1.begin();
        insert(n1, &root, "a", verb);
        let part = n2.attach(&root);
        insert(n2, &part, "b", verb);
        assert_eq!(n3.call(&part, verb, json!({})).status, 200);
        assert_eq!(n2.call(&part, "commit", json!({})).field("outcome"), "aborted");
        wait_until("the root hears of it", || n1.state(&root) == "aborted");
        assert!(!bank.settled(verb));
        assert_eq!(refusal(&root), (409, "context_finished".into()));
    }

    let root = n1.post("/v1/transactions", json!({"timeout_ms": 2000})).field("tid");
    let part = n2.post("/v1/transactions", json!({"superior": root, "timeout_ms": 600_000}));
    let part = part.field("tid");
    wait_until("both time out", || [&root, &part].map(|tid| n1.state(tid)) == ["aborted"; 2]);
    assert_eq!(refusal(&root), (409, "context_expired".into()));
    assert_eq!(refusal(&part), (409, "context_expired".into()));
    assert_eq!(refusal(&root[1..]), (400, "context_malformed".into()));
    assert_eq!(refusal(&root.replace("-00000000", "-10000000")), (400, "context_malformed".into()));
    let stranger = format!("bt1-0123456789abcdef{}", &root[20..]);
    assert_eq!(refusal(&stranger), (404, "context_unknown_cluster".into()));
}

#[tokio::test(flavor = "multi_thread")]
async fn services_on_the_sdk_share_a_transaction() {
    let bank = Bank::open(3);
    let endpoints = bank.cluster.endpoints();
    let caller = Client::connect(&endpoints[..1]).await.unwrap();
    let a = Connection::connect(&bank.databases[0].url()).await.unwrap();
    let begin = async |id: &str| {
        let tx = caller.begin().await.unwrap();
        tx.enlist("a", &a).await.unwrap();
        a.execute("INSERT INTO moves VALUES ($1)", &[&id]).await.unwrap();
        tx
    };
    // A service that is gone, with its connections, by the time of the commit.
    let serve = async |context: String, id: &str| {
        let client = Client::connect(&endpoints[1..2]).await?;
        let b = Connection::connect(&bank.databases[1].url()).await.unwrap();
        let part = client.attach(&context).await?;
        part.enlist("b", &b).await?;
        b.execute("INSERT INTO moves VALUES ($1)", &[&id]).await.unwrap();
        let mut reader = caller.attach_read_only(&part.context().await?).await?;
        reader.execute("a", "SELECT 1", &[]).await?;
        reader.done().await?;
        match id {
            "dropped" => drop(part),
            "aborted" => part.abort().await?,
            _ => {
                if id == "marked" {
                    part.set_rollback_only();
                }
                part.done().await?;
            }
        }
        client.close().await;
        Ok::<_, Error>(())
    };

    for id in ["done", "dropped", "aborted", "marked"] {
        let tx = begin(id).await;
        let (tid, context) = (tx.tid(), tx.context().await.unwrap());
        assert_eq!(serve(context.clone(), id).await.is_err(), id == "marked");
        match tx.commit().await {
            Ok(committed) => assert!(id == "done" && committed.pending.is_empty()),
            Err(error) => {
                assert!(id != "done" && matches!(error, Error::Aborted { .. }), "{error}")
            }
        }
        assert_eq!(bank.settled(id), id == "done");
        assert_eq!(caller.state(tid).await.unwrap() == State::Committed, id == "done");
        let late = caller.attach(&context).await;
        assert!(matches!(late, Err(Error::Context { problem: ContextProblem::Finished, .. })));
    }

    // A part that is never done holds the commit until the deadline that it inherited.
    let tx = caller.begin_with_timeout(Duration::from_secs(2)).await.unwrap();
    let part = caller.attach(&tx.context().await.unwrap()).await.unwrap();
    assert!(matches!(tx.commit().await, Err(Error::Aborted { .. })));
    assert!(matches!(part.done().await, Err(Error::Aborted { .. })));
}

//! Trees over two clusters: a link that is cut, and the operator's last resort.

use std::io::Write;
use std::process::Stdio;
use std::thread;
use std::time::Instant;

use betroth_harness::http::Http;
use betroth_harness::relay::{Hold, Relay};
use betroth_harness::wait_until;
use serde_json::{Value, json};

use crate::bank::{Bank, costs, done, insert};

/// Roots begin in the east. Each cluster has its own volume and its own databases.
struct Apart {
    east: Bank,
    west: Bank,
    /// To the west and to the east.
    link: [Relay; 2],
}

struct InDoubt {
    root: String,
    part: String,
    /// While these live, the link carries nothing, and no connection is reset.
    cut: [Hold; 2],
}

impl Apart {
    fn open(west_nodes: usize) -> Apart {
        let (east, west) = (Bank::open(1), Bank::open(west_nodes));
        let link = [&west, &east].map(|bank| Relay::to(bank.cluster.nodes[0].address));
        east.cluster.json(&["peer", "add", "west", &link[0].address.to_string()]);
        west.cluster.json(&["peer", "add", "east", &link[1].address.to_string()]);
        Apart { east, west, link }
    }

    fn nodes(&self) -> [Http; 2] {
        [&self.east, &self.west].map(|bank| bank.cluster.nodes[0].http())
    }

    /// Cuts the link between the west's vote and the east's decision.
    fn strand(&self, id: &str, commit: bool) -> InDoubt {
        let [east, west] = &self.nodes();
        let root = east.begin();
        insert(east, &root, "a", id);
        let part = west.attach(&root);
        insert(west, &part, "b", id);
        done(west, &part);
        let own_vote = self.east.relays[0].hold_answers_to("PREPARE TRANSACTION");
        thread::scope(|scope| {
            let told = scope.spawn(|| east.call(&root, "commit", json!({})));
            own_vote.wait();
            wait_until("the root has the vote", || {
                show(&self.east, &root)["branches"][1]["state"] == "prepared"
            });
            let cut = self.link.each_ref().map(|relay| relay.hold_requests(""));
            if commit {
                own_vote.release()
            } else {
                own_vote.cut()
            }
            let outcome = if commit { "committed" } else { "aborted" };
            assert_eq!(told.join().unwrap().field("outcome"), outcome);
            InDoubt { root: root.clone(), part, cut }
        })
    }
}

fn show(bank: &Bank, tid: &str) -> Value {
    serde_json::from_slice(&bank.cluster.run(&["txn", "show", tid, "--json"]).stdout).unwrap()
}

#[track_caller]
fn refused(bank: &Bank, arguments: &[&str], words: &str) {
    let output = bank.cluster.run(arguments);
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(1) && said.contains(words), "{arguments:?}: {output:?}");
}

#[test]
fn a_mixed_tree_commits_across_clusters_and_a_peer_outlives_a_node() {
    let (east, mut west) = (Bank::open(1), Bank::open(3));
    let [e1, w1] = [&east, &west].map(|bank| bank.cluster.endpoints().remove(0));
    let root_node = east.cluster.nodes[0].http();
    let [w2, w3] = [1, 2].map(|index| west.cluster.nodes[index].http());

    refused(&east, &["peer", "add", "self", &e1], "this cluster");
    refused(
        &east,
        &["peer", "add", "west", &betroth_harness::fresh_address().to_string()],
        "cannot reach",
    );
    west.cluster.json(&["peer", "add", "east", &e1]);
    let one_way = w2.post("/v1/transactions", json!({"superior": root_node.begin()}));
    assert_eq!(one_way.body["error"]["code"], "context_unknown_cluster", "{one_way:?}");
    let added = east.cluster.json(&["peer", "add", "west", &w1]);
    assert_eq!(added["endpoints"].as_array().unwrap().len(), 3);
    refused(&east, &["peer", "add", "again", &w1], "already the peer west");

    for id in ["whole", "one node down"] {
        let root = root_node.begin();
        insert(&root_node, &root, "a", id);
        let middle = w2.attach(&root);
        let leaf = w3.attach(&middle);
        insert(&w3, &leaf, "b", id);
        let shown = show(&east, &root)["branches"][1]["subordinate"].take();
        assert_eq!(shown["peer"], "west");
        assert_eq!(shown["branches"][0]["subordinate"]["host"], "n3");
        refused(&east, &["peer", "remove", "west"], &root);
        done(&w3, &leaf);
        done(&w2, &middle);
        let answer = root_node.call(&root, "commit", json!({}));
        assert_eq!(answer.field("outcome"), "committed");
        west.wait_until_idle();
        assert!(east.has(id)[0] && west.has(id)[1]);
        if id == "whole" {
            wait_until("the root ends", || root_node.records("end") == 1);
            assert_eq!([&root_node, &w2, &w3].map(costs), [[2, 1, 2], [2, 1, 2 + 2], [1, 1, 2]]);
            west.cluster.nodes[0].kill();
        }
    }
    assert_eq!(east.cluster.json(&["peer", "list"])["peers"][0]["problem"], Value::Null);
    wait_until("it can be removed", || {
        east.cluster.run(&["peer", "remove", "west"]).status.success()
    });
    assert_eq!(east.cluster.json(&["peer", "list"]), json!({"peers": []}));
}

#[test]
fn across_a_cut_link_a_subordinate_stays_in_doubt_and_settles_when_it_returns() {
    let mut apart = Apart::open(1);
    let west = apart.west.cluster.nodes[0].http();
    for (id, commit) in [("committed", true), ("aborted", false)] {
        let InDoubt { part, cut, .. } = apart.strand(id, commit);
        apart.west.cluster.nodes[0].kill();
        let volume = apart.west.cluster.volume();
        let dump = apart.west.cluster.run(&["log", "dump", volume.to_str().unwrap()]).stdout;
        assert!(String::from_utf8_lossy(&dump).contains(&format!("{part}: IN DOUBT")));
        apart.west.cluster.start_all();
        wait_until("it has asked in vain", || {
            show(&apart.west, &part)["waiting"].as_str().unwrap().contains("out of reach")
        });
        assert_eq!(
            (west.state(&part), apart.west.databases[1].prepared().len()),
            ("prepared".into(), 1)
        );
        assert_eq!(apart.west.cluster.json(&["status"])["in_doubt"], 1);
        assert!(apart.west.cluster.json(&["peer", "list"])["peers"][0]["problem"].is_string());

        // What was sent meanwhile never arrives, and new connections work.
        cut.iter().for_each(Hold::stop_catching);
        let returned = Instant::now();
        wait_until("it settles", || west.state(&part) == id);
        eprintln!("{id} {:?} after the link's return", returned.elapsed());
        apart.west.wait_until_idle();
        apart.east.wait_until_idle();
        assert_eq!([apart.east.has(id)[0], apart.west.has(id)[1]], [commit; 2]);
    }
}

#[test]
fn an_operator_forces_a_subordinate_and_damage_stays_visible_until_it_is_forgotten() {
    let mut apart = Apart::open(1);
    let InDoubt { root, part, cut } = apart.strand("split", true);
    refused(&apart.east, &["txn", "resolve", &root, "--abort", "--yes"], "only one in doubt");
    refused(&apart.west, &["txn", "resolve", &root, "--abort", "--yes"], "of peer east");
    refused(&apart.west, &["txn", "resolve", &part, "--abort"], "not confirmed");
    assert_eq!(apart.west.cluster.run(&["txn", "resolve", &part]).status.code(), Some(2));
    let mut command = apart.west.cluster.command();
    command.args(["txn", "resolve", &part, "--abort"]).stdin(Stdio::piped());
    let mut asking = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    asking.stdin.take().unwrap().write_all(b"y\n").unwrap();
    assert!(asking.wait().unwrap().success());
    wait_until("its rows are free", || apart.west.databases[1].prepared().is_empty());

    apart.west.cluster.nodes[0].kill();
    apart.west.cluster.start_all();
    let shown = show(&apart.west, &part);
    assert_eq!((&shown["state"], &shown["forced"]), (&json!("aborted"), &json!(true)));
    refused(&apart.west, &["txn", "forget", &part], "real outcome");
    drop(cut);
    wait_until("the root hears of it", || show(&apart.east, &root)["damage"][0]["tid"] == part);

    for (bank, tid) in [(&mut apart.west, &part), (&mut apart.east, &root)] {
        wait_until("only an operator is awaited", || {
            show(bank, tid)["waiting"].as_str().unwrap().starts_with("an operator")
        });
        bank.cluster.nodes[0].kill();
        let volume = bank.cluster.volume();
        let dump = bank.cluster.json(&["log", "dump", volume.to_str().unwrap()]);
        assert_eq!(dump["logs"][1]["damaged"][0]["tid"], *tid);
        bank.cluster.start_all();
        let listed = bank.cluster.json(&["txn", "list", "--damaged"]);
        assert_eq!(listed["transactions"][0]["damage"][0]["hazard"], false);
        wait_until("it is forgotten", || {
            bank.cluster.run(&["txn", "forget", tid]).status.success()
        });
        bank.wait_until_idle();
    }
}

#[test]
fn a_branch_that_a_dba_finishes_the_wrong_way_is_reported_to_the_root() {
    let apart = Apart::open(1);
    for (id, commit, by_hand) in
        [("lost", true, "ROLLBACK"), ("kept", false, "COMMIT"), ("fine", true, "COMMIT")]
    {
        let InDoubt { root, part, cut } = apart.strand(id, commit);
        let database = &apart.west.databases[1];
        database.sql(&format!("{by_hand} PREPARED '{}'", database.prepared()[0]));
        drop(cut);
        if id == "fine" {
            wait_until("both finish", || {
                [show(&apart.east, &root), show(&apart.west, &part)]
                    .iter()
                    .all(|txn| txn["age_ms"].is_null())
            });
            continue;
        }
        let asked = || apart.nodes()[0].get(&format!("/v1/transactions/{root}")).body;
        wait_until("the root hears of it", || asked()["damage"][0]["tid"] == part);
        assert!(asked()["damage"][0]["text"].as_str().unwrap().contains("in b: the transaction"));
    }
    assert_eq!(apart.east.cluster.json(&["status"])["damaged"], 2);
}

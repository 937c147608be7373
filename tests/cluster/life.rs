//! Nodes that are drained, removed, replaced and added, under load.

use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use betroth_client::Client;
use betroth_harness::nodes::Cluster;
use betroth_harness::relay::Relay;
use betroth_harness::{wait_for, wait_until};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::BETROTH;
use crate::bank::{Bank, steps};
use crate::life_load::{Load, refusal};
use crate::sdk_app::{App, Store};

/// The names of the nodes for which `flag` is set, as the first ready node sees them.
fn nodes_with(cluster: &Cluster, flag: &str) -> Vec<Value> {
    let status = cluster.nodes.iter().filter(|n| n.is_responsive()).find_map(|node| node.status());
    let nodes = status.as_ref().and_then(|status| status["nodes"].as_array()).into_iter().flatten();
    nodes.filter(|node| node[flag] == true).map(|node| node["name"].clone()).collect()
}

#[test]
fn a_rolling_restart_fails_no_commit() {
    let mut bank = Bank::open(3);
    let load = Load::start(&bank);
    for (turn, index) in [0, 1, 2, 0].into_iter().enumerate() {
        load.goes_on();
        if turn % 2 == 0 {
            bank.cluster.nodes[index].signal(Signal::SIGTERM);
        } else {
            bank.cluster.json(&["node", "drain", &bank.cluster.nodes[index].name]);
        }
        assert_eq!(bank.cluster.nodes[index].wait(), 0);
        bank.cluster.host_of(index);
        load.goes_on();
        bank.cluster.start_all();
    }
    assert_eq!(load.audit(&bank), Vec::<String>::new());
    for node in &bank.cluster.nodes {
        assert!(!node.output().contains("was marked down"), "{}", node.output());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_sdk_client_moves_on_and_finishes_what_it_began() {
    let mut bank = Bank::open(3);
    let app = App::start(&bank).await;
    let busy = App::with(&bank, app.client.clone()).await;
    let stop = Arc::new(AtomicBool::new(false));
    let stopped = stop.clone();
    let load = tokio::spawn(async move {
        let mut moves = 0;
        while !stopped.load(Ordering::SeqCst) {
            moves += 1;
            busy.transfer(&format!("busy {moves}")).await.commit().await.unwrap();
        }
        moves
    });
    for round in 0..3 {
        let at = wait_for("it is attached", || app.client.endpoint());
        let index = bank.cluster.endpoints().iter().position(|endpoint| *endpoint == at).unwrap();
        let open = app.transfer(&format!("open {round}")).await;
        bank.cluster.nodes[index].signal(Signal::SIGTERM);
        wait_until("it has moved", || app.client.endpoint().is_some_and(|now| now != at));
        open.commit().await.unwrap();
        assert_eq!(bank.cluster.nodes[index].wait(), 0);
        bank.cluster.start_all();
    }
    stop.store(true, Ordering::SeqCst);
    let moves = load.await.unwrap();
    assert!(bank.settled("open 2"));
    for database in &bank.databases {
        assert_eq!(database.number("SELECT count(*) FROM moves"), moves + 3);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_vote_outlasts_a_resource_managers_reconnection() {
    let bank = Bank::open(1);
    let (app, relay) = (App::start(&bank).await, Relay::to(bank.cluster.nodes[0].address));
    let client = Client::connect([relay.address.to_string()]).await.unwrap();
    let (store, manager) = Store::declare(&client, "store").await;
    let tx = app.transfer("moving").await;
    let xid = store.write(&manager, &tx, "moving").await;
    // The store prepares, and its answer is lost with its session.
    let vote = relay.hold_requests("");
    let commit = tokio::spawn(tx.commit());
    wait_until("the store has prepared", || store.contents().prepared.len() == 1);
    relay.cut();
    vote.cut();
    wait_until("the store has no session", || manager.endpoint().is_none());
    assert_eq!(bank.cluster.nodes[0].http().state(&xid.tid.to_string()), "preparing");
    relay.mend();
    commit.await.unwrap().unwrap();
    wait_until("the store has it", || store.has("moving"));
    assert!(bank.settled("moving"));
}

#[test]
fn a_drain_waits_for_a_transaction_but_only_for_its_period() {
    let mut bank = Bank::open(3);
    let node = bank.cluster.nodes[0].http();
    let tid = node.begin();
    bank.cluster.nodes[0].signal(Signal::SIGTERM);
    wait_until("it shows as draining", || nodes_with(&bank.cluster, "draining") == ["n1"]);
    assert!(!node.is_ready());
    assert_eq!(node.post("/v1/transactions", json!({})).status, 503);
    assert_eq!(node.call(&tid, "execute", steps("slow")).status, 200);
    assert_eq!(node.call(&tid, "commit", json!({})).field("outcome"), "committed");
    assert_eq!(bank.cluster.nodes[0].wait(), 0);
    assert!(bank.settled("slow"));

    bank.cluster.nodes[0].options.extend(["--drain-period".into(), "100ms".into()]);
    bank.cluster.start_all();
    let tid = node.begin();
    assert_eq!(node.call(&tid, "execute", steps("too slow")).status, 200);
    bank.cluster.json(&["node", "drain", "n1"]);
    assert_eq!(bank.cluster.nodes[0].wait(), 0);
    let answer = bank.cluster.nodes[1].http().call(&tid, "commit", json!({}));
    assert_eq!(answer.field("outcome"), "aborted");
    assert!(!bank.settled("too slow"));
}

#[test]
fn a_cluster_grows_from_one_node_to_nine_and_back() {
    let mut bank = Bank::open(1);
    (1..9).for_each(|_| bank.cluster.add());
    for node in &mut bank.cluster.nodes {
        // Nine unoptimized nodes on a busy machine can starve each other for a second.
        node.options.extend(["--silence-timeout".into(), "4s".into()]);
    }
    bank.cluster.nodes[0].kill();
    bank.cluster.nodes[0].start();
    let load = Load::start(&bank);
    load.goes_on();
    bank.cluster.start_all();

    let voters = nodes_with(&bank.cluster, "voter");
    let voter = bank.cluster.nodes.iter().rposition(|n| voters.contains(&json!(n.name))).unwrap();
    let name = json!(bank.cluster.nodes[voter].name);
    bank.cluster.nodes[voter].kill();
    wait_until("another node has the dead voter's seat", || {
        let voters = nodes_with(&bank.cluster, "voter");
        voters.len() == 5 && !voters.contains(&name)
    });
    bank.cluster.start_all();

    while bank.cluster.nodes.len() > 1 {
        bank.cluster.json(&["node", "remove", &bank.cluster.nodes[0].name]);
        assert_eq!(bank.cluster.nodes[0].wait(), 0);
        bank.cluster.nodes.remove(0);
        let seats = bank.cluster.nodes.len().min(5);
        wait_until("the seats are filled", || nodes_with(&bank.cluster, "voter").len() == seats);
        load.goes_on();
    }
    assert!(refusal(&bank.cluster, &["node", "remove", "n9"]).contains("last node"));
    load.audit(&bank);
}

#[test]
fn a_node_that_lost_its_directory_is_replaced_under_its_name() {
    let mut bank = Bank::open(3);
    let load = Load::start(&bank);
    load.goes_on();
    let tid = bank.cluster.nodes[2].http().post("/v1/execute", steps("old")).field("tid");
    let member = bank.cluster.nodes[0].address;
    bank.cluster.nodes[2].wipe(member);
    bank.cluster.host_of(2);
    bank.cluster.nodes[2].start();
    assert_eq!(bank.cluster.nodes[2].wait(), 1);
    assert!(bank.cluster.nodes[2].output().contains("betroth node remove n3"));
    assert!(refusal(&bank.cluster, &["node", "remove", "n2"]).contains("quorum"));
    assert!(refusal(&bank.cluster, &["node", "remove", "n4"]).contains("no node n4"));

    bank.cluster.json(&["node", "remove", "n3"]);
    assert_eq!(bank.cluster.nodes[0].http().state(&tid), "committed");
    assert_eq!(bank.cluster.json(&["status"])["logs"].to_string().matches("\"n3\"").count(), 1);
    bank.cluster.start_all();
    assert_eq!(bank.cluster.json(&["status"])["logs"].as_array().unwrap().len(), 4);
    assert_eq!(bank.cluster.nodes[2].http().state(&tid), "committed");
    load.goes_on();
    load.audit(&bank);
}

#[test]
fn a_copied_directory_and_a_removed_node_are_refused() {
    let mut cluster = Cluster::start(BETROTH, 3);
    let (original, copy) = (cluster.nodes[2].data_dir.clone(), cluster.dir().join("copy"));
    let refused = |cluster: &mut Cluster, why: &str| {
        cluster.nodes[2].start();
        assert_eq!(cluster.nodes[2].wait(), 1);
        assert!(cluster.nodes[2].output().contains(why), "{}", cluster.nodes[2].output());
    };
    // Hard links pass for the same files, as a cloned disk's do.
    cluster.add();
    let mut twin = cluster.nodes.pop().unwrap();
    assert!(
        Command::new("cp").arg("-al").args([&original, &twin.data_dir]).status().unwrap().success()
    );
    twin.name = "n3".into();
    twin.start();
    assert_eq!(twin.wait(), 1);
    assert!(twin.output().contains("the node is running at"), "{}", twin.output());

    cluster.nodes[2].kill();
    assert!(Command::new("cp").arg("-a").args([&original, &copy]).status().unwrap().success());
    cluster.nodes[2].data_dir.clone_from(&copy);
    refused(&mut cluster, "is a copy of the data directory of node n3");

    // A disk snapshot that is rolled back keeps its inodes.
    cluster.nodes[2].data_dir.clone_from(&original);
    cluster.start_all();
    cluster.nodes[2].kill();
    let current = std::fs::read(original.join("last-start")).unwrap();
    std::fs::copy(copy.join("last-start"), original.join("last-start")).unwrap();
    refused(&mut cluster, "has been started since");
    std::fs::write(original.join("last-start"), current).unwrap();

    cluster.host_of(2);
    cluster.json(&["node", "remove", "n3"]);
    refused(&mut cluster, "has been removed from the cluster");
}

#[test]
fn two_nodes_and_a_witness_survive_the_loss_of_any_one() {
    let mut bank = Bank::open(2);
    let load = Load::start(&bank);
    bank.cluster.add();
    bank.cluster.nodes[2].options.push("--witness".into());
    bank.cluster.nodes[2].start();
    let whole = |cluster: &Cluster| {
        wait_until("all three vote, and both nodes work", || {
            ["up", "voter"].iter().all(|flag| nodes_with(cluster, flag).len() == 3)
                && cluster.nodes[..2].iter().all(|node| node.http().is_ready())
        })
    };
    for lost in [0, 1, 2, 0] {
        whole(&bank.cluster);
        bank.cluster.nodes[lost].kill();
        if lost < 2 {
            assert_eq!(bank.cluster.host_of(lost), 1 - lost);
        }
        load.goes_on();
        bank.cluster.nodes[lost].start();
    }
    whole(&bank.cluster);
    assert_eq!(nodes_with(&bank.cluster, "witness"), ["n3"]);
    bank.cluster.json(&["node", "remove", "n3"]);
    assert_eq!(bank.cluster.nodes[2].wait(), 1);
    load.audit(&bank);
}

//! A volume that is grown, checked, freed of quarantine, and rebuilt from.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use betroth_harness::nodes::Cluster;
use betroth_harness::{wait_for, wait_until};
use serde_json::{Value, json};

use crate::BETROTH;
use crate::bank::{Bank, RESOURCES, steps};
use crate::life_load::{Load, refusal};

fn quarantine(cluster: &Cluster) -> Vec<Value> {
    cluster.json(&["volume", "quarantine"])["quarantine"].as_array().unwrap().clone()
}

#[test]
fn a_volume_grows_under_load() {
    let mut cluster = Cluster::formatted(BETROTH, "4MiB");
    (0..3).for_each(|_| cluster.add());
    cluster.start_all();
    let bank = Bank::on(cluster);
    let path = bank.cluster.volume().to_string_lossy().into_owned();
    let load = Load::start(&bank);
    load.goes_on();
    let before = bank.cluster.json(&["status"])["volume"]["extents"].as_u64().unwrap();
    let grown = bank.cluster.json(&["volume", "grow", &path, "--size", "16MiB"]);
    assert_eq!(grown["extents"], before + 192);
    assert_eq!(bank.cluster.json(&["status"])["volume"]["extents"], grown["extents"]);
    assert_eq!(bank.cluster.json(&["volume", "info", &path])["extents"], grown["extents"]);
    let shrink = ["volume", "grow", &path, "--size", "8MiB"];
    assert!(refusal(&bank.cluster, &shrink).contains("cannot shrink"));

    load.goes_on();
    load.audit(&bank);
    assert_eq!(bank.cluster.json(&["volume", "check", &path])["problems"], json!([]));
}

#[test]
fn a_check_finds_a_bad_header_and_a_lost_batch() {
    let mut bank = Bank::open(1);
    for id in ["one", "two", "three"] {
        bank.cluster.nodes[0].http().post("/v1/execute", steps(id)).field("tid");
    }
    bank.cluster.nodes[0].kill();
    let path = bank.cluster.volume().to_string_lossy().into_owned();
    assert_eq!(bank.cluster.json(&["volume", "check", &path]), json!({"logs": 2, "problems": []}));

    let (bytes, file) =
        (fs::read(&path).unwrap(), File::options().write(true).open(&path).unwrap());
    let of_log_1 = |at: &usize| bytes[*at..].starts_with(b"BETROTHB") && bytes[at + 20] == 1;
    let copies = (0..bytes.len()).step_by(4096).filter(of_log_1).skip(2).take(2);
    for at in copies.chain([4096]) {
        file.write_all_at(&[0xff; 64], at as u64).unwrap();
    }
    file.sync_all().unwrap();
    let said = refusal(&bank.cluster, &["volume", "check", &path]);
    assert!(said.contains("superblock at byte 4096") && said.contains("log 1: "), "{said}");

    let dir = bank.cluster.dir().join("new").to_string_lossy().into_owned();
    let rebuild = ["cluster", "rebuild", "--volume", &path, "--name", "n1", "--data-dir", &dir];
    assert!(refusal(&bank.cluster, &rebuild).contains("log 1 is damaged"));
    bank.cluster.nodes[0].data_dir = dir.into();
    bank.cluster.nodes[0].start();
    wait_until("the log stays stopped", || bank.cluster.nodes[0].output().contains("lost both"));
    assert!(!bank.cluster.nodes[0].http().is_ready());
}

#[test]
fn an_operator_releases_what_a_silent_writer_holds() {
    let mut cluster = Cluster::start(BETROTH, 3);
    cluster.nodes[2].pause();
    cluster.host_of(2);
    let paused = cluster.nodes.pop().unwrap();
    let held = wait_for("its extents are listed", || {
        quarantine(&cluster).into_iter().find(|held| held["node"] == "n3")
    });
    let writer = held["writer"].as_str().unwrap();
    assert!(refusal(&cluster, &["volume", "release", writer]).contains("--stopped"));
    assert!(refusal(&cluster, &["volume", "release", "7", "--stopped"]).contains("no extents"));
    cluster.json(&["volume", "release", writer, "--stopped"]);
    assert!(quarantine(&cluster).iter().all(|held| held["node"] != "n3"));
    cluster.nodes.push(paused);
}

#[test]
fn a_rebuild_fences_the_old_cluster_and_brings_every_decision_back() {
    let mut bank = Bank::open(3);
    let load = Load::start(&bank);
    load.goes_on();
    let old = bank.cluster.nodes[1].http();
    let undecided = old.begin();
    assert_eq!(old.call(&undecided, "execute", steps("undecided")).status, 200);
    let path = bank.cluster.volume().to_string_lossy().into_owned();
    let rebuild = |dir: &str| {
        ["cluster", "rebuild", "--volume", &path, "--name", "n1", "--data-dir", dir]
            .map(String::from)
    };
    let in_use = rebuild(&bank.cluster.dir().to_string_lossy());
    assert!(refusal(&bank.cluster, &in_use.each_ref().map(|a| &**a)).contains("not empty"));
    load.goes_on();

    let dir = bank.cluster.dir().join("new");
    let rebuilt = bank.cluster.json(&rebuild(&dir.to_string_lossy()).each_ref().map(|a| &**a));
    assert_eq!((&rebuilt["epoch"], &rebuilt["databases"]), (&json!(2), &json!(RESOURCES)));
    assert_ne!(old.call(&undecided, "commit", json!({})).body["outcome"], "committed");

    bank.cluster.nodes.iter_mut().for_each(|node| node.kill());
    bank.cluster.nodes[1].start();
    assert_eq!(bank.cluster.nodes[1].wait(), 1);
    assert!(bank.cluster.nodes[1].output().contains("rebuilt since"));
    let member = bank.cluster.nodes[0].address;
    bank.cluster.nodes.iter_mut().for_each(|node| node.wipe(member));
    bank.cluster.nodes[0].data_dir = dir;
    bank.cluster.start_all();
    for ((name, database), relay) in RESOURCES.iter().zip(&bank.databases).zip(&bank.relays) {
        let url = database.via(relay.address).url();
        bank.cluster.json(&["resource", "update", name, &url]);
    }
    assert_eq!(bank.cluster.json(&["status"])["logs"].as_array().unwrap().len(), 4);
    assert!(!quarantine(&bank.cluster).is_empty());
    bank.cluster.json(&["volume", "release", "0", "--stopped"]);
    wait_until("the quarantine ends", || quarantine(&bank.cluster).is_empty());
    load.goes_on();
    load.audit(&bank);
    // The old node's record may have landed before the rebuild read the log, or after.
    assert_eq!(old.state(&undecided) == "committed", bank.settled("undecided"));
}

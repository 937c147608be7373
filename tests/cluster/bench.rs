//! `betroth bench`: that what it reports is true, whatever the speed.

use std::process::Command;

use betroth_harness::nodes::Cluster;
use betroth_harness::postgres::Postgres;
use betroth_harness::wait_until;
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::BETROTH;
use crate::bank::Bank;
use crate::cli::{Running, fails, object, printed};
use crate::demo::{Scratch, assert_untouched, lose_updates, two_databases};

fn transfer(cluster: &Cluster, resources: &str) -> Command {
    let mut command = cluster.command();
    command.args(["bench", "transfer", "--resources", resources, "--clients", "3"]);
    command.args(["--seconds", "0.2"]).env_remove("PGPASSWORD");
    command
}

/// The numbers that one way of running transactions reported.
#[track_caller]
fn committed(report: &Value, prefix: &str) -> f64 {
    let number = |name: &str| report[format!("{prefix}{name}")].as_f64().expect(name);
    // The time counted is at least the time asked for.
    let most = number("committed") / report["seconds"].as_f64().unwrap();
    assert!(0.0 < number("per_second") && number("per_second") <= most + 0.1, "{report}");
    assert!(0.0 < number("median_ms") && number("median_ms") <= number("p99_ms"), "{report}");
    number("committed")
}

fn commits_logged(cluster: &Cluster) -> f64 {
    let dump = cluster.json(&["log", "dump", cluster.volume().to_str().unwrap(), "--log", "1"]);
    dump["logs"][0]["history_commits"].as_f64().unwrap()
}

#[test]
fn transfer_needs_only_names_and_leaves_nothing() {
    let Bank { cluster, databases, .. } = &Bank::open(1);
    let report = object(transfer(cluster, "a,b").arg("--json").output().unwrap(), 0);
    assert!(commits_logged(cluster) >= committed(&report, ""));
    assert!(committed(&report, "floor_") > 0.0);
    let [ours, floor, ratio] =
        ["per_second", "floor_per_second", "ratio"].map(|name| report[name].as_f64().unwrap());
    assert!((ours / floor - ratio).abs() < 0.001, "{report}");
    assert_untouched(databases);

    assert!(printed(transfer(cluster, "b,a").output().unwrap(), 0).contains("% of the floor"));
}

#[test]
fn transfer_notices_wrong_books() {
    let Bank { cluster, databases, .. } = &Bank::open(1);
    lose_updates(&databases[1]);
    let output = transfer(cluster, "a,b").arg("--json").output().unwrap();
    fails(output, 1, "failed", "BOOKS ARE WRONG");
    assert_untouched(databases);
}

#[test]
fn transfer_refuses_what_it_cannot_run() {
    let Bank { cluster, databases, .. } = &Bank::open(1);
    let run = |resources, more: &[&str]| {
        transfer(cluster, resources).args(more).arg("--json").output().unwrap()
    };
    fails(run("a,c", &[]), 1, "not_found", "\"c\"");
    fails(run("a,b", &["--url", &format!("a={}", databases[1].url())]), 1, "refused", "enlist");
    let crowd = ["bench", "transfer", "--resources", "a,b", "--clients", "4000", "--json"];
    fails(cluster.run(&crowd), 1, "failed", "raise max_connections");
    assert_untouched(databases);
}

#[test]
fn transfer_takes_a_password_from_the_environment_or_a_url() {
    let (bank, mut server) = (Bank::open(1), Postgres::start());
    let database = server.new_database();
    database.sql("CREATE ROLE teller SUPERUSER LOGIN PASSWORD 'hush'");
    let rules = "host all teller all scram-sha-256\nhost all all all trust\n";
    std::fs::write(server.data_dir().join("pg_hba.conf"), rules).unwrap();
    server.restart();
    let url = database.url_as("teller:hush");
    bank.cluster.json(&["resource", "add", "locked", &url]);

    let bench = || transfer(&bank.cluster, "a,locked");
    fails(bench().arg("--json").output().unwrap(), 1, "failed", "PGPASSWORD");
    printed(bench().env("PGPASSWORD", "hush").output().unwrap(), 0);
    printed(bench().args(["--url", &format!("locked={url}")]).output().unwrap(), 0);
}

#[test]
fn ctrl_c_rolls_back_what_the_floor_has_prepared() {
    let bank = Bank::open(1);
    let votes = bank.relays[1].hold_answers_to("PREPARE TRANSACTION 'betroth_bench");
    let bench = Running::start(transfer(&bank.cluster, "a,b").arg("--json"));
    wait_until("every client has prepared", || votes.caught() == 3);
    assert!(bank.databases[1].prepared().len() >= 3);

    bench.signal(Signal::SIGINT);
    fails(bench.finish(), 1, "interrupted", "interrupted");
    assert_untouched(&bank.databases);
}

#[test]
fn commit_logs_every_transaction_and_removes_its_participants() {
    let cluster = Cluster::start(BETROTH, 1);
    let report = cluster.json(&["bench", "commit", "--clients", "3", "--seconds", "0.2"]);
    assert!(commits_logged(&cluster) >= committed(&report, ""));
    assert_eq!(cluster.json(&["resource", "list"])["resources"], json!([]));

    let before = commits_logged(&cluster);
    let long = ["bench", "commit", "--clients", "1", "--seconds", "600", "--json"];
    let bench = Running::start(cluster.command().args(long));
    wait_until("it is under way", || commits_logged(&cluster) > before);
    bench.signal(Signal::SIGTERM);
    fails(bench.finish(), 1, "interrupted", "interrupted");
    assert_eq!(cluster.json(&["resource", "list"])["resources"], json!([]));
}

fn takeover(more: &[&str]) {
    let scratch = Scratch::new();
    let mut bench = scratch.command(&["bench", "takeover", "--rounds", "1", "--json"]);
    let report = object(bench.args(more).output().unwrap(), 0);
    let mut tried = Vec::new();
    for fault in report["faults"].as_array().unwrap() {
        tried.push(["signal", "victim"].map(|name| fault[name].as_str().unwrap()).join(" "));
        assert!(fault["worst_ms"].as_f64().unwrap() > 0.0);
        assert_eq!(fault["rounds_ms"], json!([fault["median_ms"]]));
    }
    assert_eq!(tried, ["SIGKILL follower", "SIGKILL leader", "SIGSTOP follower", "SIGSTOP leader"]);
    assert!(report["idle_resident_bytes"].as_u64().unwrap() > 1 << 20);
    scratch.assert_clean();
}

#[test]
fn takeover_tries_each_fault_on_ledgers() {
    takeover(&[]);
}

#[test]
fn takeover_tries_each_fault_on_postgres() {
    let databases = two_databases();
    takeover(&["--postgres", &databases[0].url(), &databases[1].url()]);
    assert_untouched(&databases);
}

#[test]
fn bench_tree_counts_each_variants_records_at_each_depth() {
    let cluster = Cluster::formatted(BETROTH, "4MiB");
    let measured = cluster.json(&["bench", "tree", "--commits", "3"]);
    let depths = measured["depths"].as_array().unwrap();
    assert_eq!(depths.len(), 4);
    for (measured, depth) in depths.iter().zip([1.0, 2.0, 3.0, 4.0]) {
        let writes = |variant: &str| {
            ["log_records", "forced_log_records"]
                .map(|name| measured[variant][name].as_f64().unwrap())
        };
        assert_eq!(writes("in_cluster"), [2.0 + depth, 1.0 + depth]);
        assert_eq!(writes("wide_area"), [2.0 + 2.0 * depth, 1.0 + depth]);
        // Each of the wide-area variant's forced writes is held back 1 ms, one after another.
        assert!(measured["wide_area"]["decided_ms"].as_f64().unwrap() >= 1.0 + depth);
    }
}

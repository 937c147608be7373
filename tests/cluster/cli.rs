//! The command line, as a person or a script uses it.

use std::process::{Child, Command, Output, Stdio};

use betroth_harness::nodes::Cluster;
use betroth_harness::{fresh_address, wait_until};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::{Value, json};

use crate::BETROTH;
use crate::bank::Bank;

/// The binary, aimed at an address of our own where nothing listens.
pub fn betroth() -> Command {
    let mut command = Command::new(BETROTH);
    command.env("BETROTH_ENDPOINTS", fresh_address().to_string());
    command.env_remove("PGPASSWORD").stdin(Stdio::null());
    command
}

/// A command under way, which a failing test does not leave behind.
pub struct Running(Option<Child>);

impl Running {
    pub fn start(command: &mut Command) -> Running {
        Running(Some(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()))
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.0.as_ref().unwrap().id().cast_signed()), signal).unwrap();
    }

    pub fn finish(mut self) -> Output {
        self.0.take().unwrap().wait_with_output().unwrap()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if let Some(mut child) = self.0.take() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}

#[track_caller]
pub fn printed(output: Output, exit: i32) -> String {
    assert_eq!(output.status.code(), Some(exit), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
pub fn object(output: Output, exit: i32) -> Value {
    serde_json::from_str(&printed(output, exit)).expect("one JSON object")
}

/// Checks the output of a command that was given `--json`.
#[track_caller]
pub fn fails(output: Output, exit: i32, code: &str, words: &str) {
    let error = &object(output, exit)["error"];
    assert_eq!(error["code"], code, "{error}");
    assert!(error["message"].as_str().unwrap().contains(words), "{error} lacks {words:?}");
}

fn insert(id: &str) -> String {
    format!("INSERT INTO moves VALUES ('{id}')")
}

fn exec(bank: &Bank, on_a: &str, on_b: &str) -> Command {
    let mut command = bank.cluster.command();
    command.args(["exec", "--on", "a", on_a, "--on", "b", on_b]);
    command
}

#[test]
fn wrong_usage_exits_with_2_and_says_what_is_wrong() {
    for (line, words) in [
        ("frobnicate", "frobnicate"),
        ("status --endpoints nowhere", "HOST:PORT"),
        ("exec", "--on"),
        ("exec --on a 1 --timeout soon", "500ms"),
        ("txn show 17", "not a Betroth transaction id"),
        ("volume format v --size huge", "1GiB"),
        ("log dump", "PATH"),
        ("node start --name n --data-dir d --volume v --silence-timeout 0s", "100ms"),
        ("demo --postgres one two", "malformed"),
        ("bench transfer --resources a", "two different"),
        ("bench transfer --resources a,a", "two different"),
        ("bench transfer --resources a,b --url c=hush", "RESOURCE=URL"),
        ("bench commit --clients 0", "--clients"),
        ("bench commit --seconds NaN", "0.1"),
        ("bench takeover --rounds 0", "--rounds"),
    ] {
        let output = betroth().args(line.split(' ')).output().unwrap();
        let complaint = String::from_utf8_lossy(&output.stderr).into_owned();
        assert!(complaint.contains(words) && !complaint.contains("hush"), "{line}: {complaint}");
        assert_eq!(printed(output, 2), "");
        fails(betroth().args(line.split(' ')).arg("--json").output().unwrap(), 2, "usage", words);
    }
    assert!(printed(betroth().arg("--help").output().unwrap(), 0).contains("betroth demo"));
}

#[test]
fn with_no_node_to_reach_a_command_says_how_to_name_one() {
    let lines = ["status", "txn list", "resource list", "exec --on a 1", "bench commit"];
    let running = lines.map(|line| Running::start(betroth().args(line.split(' ')).arg("--json")));
    for command in running {
        fails(command.finish(), 1, "unavailable", "BETROTH_ENDPOINTS");
    }
}

#[test]
fn a_volume_is_formatted_once_unless_forced() {
    let cluster = Cluster::formatted(BETROTH, "64MiB");
    let volume = cluster.volume().to_string_lossy().into_owned();
    let info = cluster.json(&["volume", "info", &volume]);
    assert_eq!((&info["logs"], &info["sector_bytes"]), (&json!(0), &json!(4096)));

    fails(cluster.run(&["volume", "format", &volume, "--json"]), 1, "failed", "--force");
    assert_eq!(cluster.json(&["volume", "info", "--volume", &volume]), info);
    let forced = cluster.json(&["volume", "format", &volume, "--force"]);
    assert_ne!(forced["cluster"], info["cluster"]);

    let notes = cluster.dir().join("notes").to_string_lossy().into_owned();
    let text = "not a volume\n".repeat(10_000);
    std::fs::write(&notes, &text).unwrap();
    for command in [["volume", "info"], ["log", "dump"], ["volume", "format"]] {
        fails(cluster.run(&[command[0], command[1], &notes, "--json"]), 1, "failed", &notes);
    }
    assert_eq!(std::fs::read_to_string(&notes).unwrap(), text);
}

#[test]
fn status_passes_over_a_dead_endpoint_and_names_the_host_of_its_log() {
    let mut cluster = Cluster::start(BETROTH, 3);
    assert!(printed(cluster.run(&["status"]), 0).contains("3 of 3 nodes up"));
    cluster.nodes[0].kill();
    let host = &cluster.nodes[cluster.host_of(0)];

    let status = cluster.json(&["status"]);
    let named = |list: &str, key: &str, name: &str| {
        status[list].as_array().unwrap().iter().find(|item| item[key] == name).unwrap()
    };
    let dead = named("nodes", "name", "n1");
    assert_eq!((&dead["up"], &dead["pid"]), (&json!(false), &Value::Null));
    assert_eq!(named("nodes", "name", &host.name)["pid"], host.pid());
    assert_eq!(named("logs", "owner", "n1")["host"], host.name);
}

#[test]
fn a_resource_is_added_shown_without_its_password_and_removed() {
    let Bank { cluster, databases, .. } = &Bank::open(1);
    let (url, volume) = (databases[0].url_as("postgres:hush"), cluster.volume());
    let added = cluster.json(&["resource", "add", "c", &url]);
    let shown = databases[0].url();
    assert_eq!(
        added,
        json!({"name": "c", "kind": "postgresql", "url": shown, "allow_sql": false, "problem": null})
    );
    assert_eq!(cluster.json(&["resource", "list"])["resources"][2], added);
    let dump = ["log", "dump", volume.to_str().unwrap()];
    wait_until("the volume knows of it", || printed(cluster.run(&dump), 0).contains("Resource c"));
    for command in [&["resource", "list"][..], &["status"], &dump] {
        assert!(!printed(cluster.run(command), 0).contains("hush"));
    }

    fails(cluster.run(&["resource", "add", "a", &url, "--json"]), 1, "refused", "in use");
    fails(cluster.run(&["exec", "--on", "c", "SELECT 1", "--json"]), 1, "refused", "--allow-sql");
    assert_eq!(cluster.json(&["resource", "remove", "c"]), json!({"removed": "c"}));
    fails(cluster.run(&["resource", "remove", "c", "--json"]), 1, "not_found", "\"c\"");
}

#[test]
fn exec_commits_everywhere_and_shows_its_rows() {
    let bank = Bank::open(1);
    let select = "-- of each type\nSELECT 1 i, 0.5::float8 f, true b, NULL n, 'é' t, 'A'::bytea x";
    let mut command = exec(&bank, &insert("1"), &insert("1"));
    let done = object(command.args(["--on", "a", select, "--json"]).output().unwrap(), 0);
    assert_eq!(done["outcome"], "committed");
    assert_eq!(done["results"][1], json!({"columns": [], "rows": [], "rows_affected": 1}));
    assert_eq!(done["results"][2]["rows"], json!([[1, 0.5, true, null, "é", "\\x41"]]));
    assert!(bank.settled("1"));
    let tid = done["tid"].as_str().unwrap();
    assert_eq!(bank.cluster.json(&["txn", "show", tid])["state"], "committed");

    let text = printed(exec(&bank, "TABLE moves", &insert("2")).output().unwrap(), 0);
    assert!(text.starts_with("a: 1 row\n  id\n  1\nb: 1 row\nCommitted bt1-"), "{text}");
}

#[test]
fn exec_leaves_nothing_when_a_step_fails_or_is_refused() {
    let bank = Bank::open(1);
    let run =
        |on_b: &str, more: &[&str]| exec(&bank, &insert("1"), on_b).args(more).output().unwrap();

    let aborted = object(run("SELECT nothing", &["--json"]), 1);
    assert_eq!(aborted["outcome"], "aborted");
    assert!(aborted["reason"].as_str().unwrap().contains("42703"), "{aborted}");
    let late = object(run("SELECT pg_sleep(600)", &["--timeout", "200ms", "--json"]), 1);
    assert_eq!(late["outcome"], "aborted");
    fails(run("COMMIT", &["--json"]), 1, "refused", "COMMIT");
    fails(run(&insert("1"), &["--on", "c", "SELECT 1", "--json"]), 1, "refused", "\"c\"");
    let output = run("SELECT nothing", &[]);
    assert!(output.stderr.starts_with(b"Aborted bt1-"), "{output:?}");
    assert_eq!(printed(output, 1), "");
    assert!(!bank.settled("1"));
}

#[test]
fn exec_exits_with_3_when_no_node_is_left_to_tell_the_outcome() {
    let mut bank = Bank::open(1);
    let vote = bank.relays[1].hold_answers_to("PREPARE TRANSACTION");
    let running = Running::start(exec(&bank, &insert("1"), &insert("1")).arg("--json"));
    vote.wait();
    bank.cluster.nodes[0].kill();
    vote.cut();

    let unknown = object(running.finish(), 3);
    assert_eq!(unknown["error"]["code"], "outcome_unknown");
    let tid = unknown["tid"].as_str().unwrap();
    assert!(bank.databases[1].prepared()[0].starts_with(tid));
    bank.cluster.start_all();
    assert!(!bank.settled("1"));
}

#[test]
fn an_unfinished_commit_shows_in_the_list_and_in_the_dump() {
    let bank = Bank::open(1);
    let (cluster, volume) = (&bank.cluster, bank.cluster.volume().to_string_lossy().into_owned());
    let phase_two = bank.relays[1].hold_requests("COMMIT PREPARED");
    let done = object(exec(&bank, &insert("1"), &insert("1")).arg("--json").output().unwrap(), 0);
    let (tid, xid) = (done["tid"].as_str().unwrap(), &bank.databases[1].prepared()[0]);
    assert!(done["pending"].as_array().unwrap().contains(&json!(xid)), "{done}");

    let listed = &cluster.json(&["txn", "list"])["transactions"][0];
    assert_eq!((&listed["tid"], &listed["state"]), (&json!(tid), &json!("committed")));
    assert!(printed(cluster.run(&["txn", "show", xid]), 0).contains(xid));
    let dump = cluster.json(&["log", "dump", "--volume", &volume, "--log", "1"]);
    assert_eq!(dump["logs"][0]["unfinished"][0]["tid"], tid);
    fails(cluster.run(&["log", "dump", &volume, "--log", "9", "--json"]), 1, "not_found", "log 9");
    fails(cluster.run(&["txn", "forget", tid, "--json"]), 1, "refused", "waits for b");
    fails(cluster.run(&["resource", "remove", "b", "--json"]), 1, "refused", tid);

    phase_two.release();
    assert!(bank.settled("1"));
    wait_until("it is finished", || cluster.json(&["txn", "list"])["transactions"] == json!([]));
}

//! Applications' locks through the SDK, HTTP and the command line, with nothing failing.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::{Child, Stdio};
use std::time::Duration;

use betroth_client::locks::{LockClient, LockError, LockSession, Mode, Wait};
use betroth_harness::http::Answer;
use betroth_harness::nodes::Cluster;
use betroth_harness::{PATIENCE, wait_until};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::{Value, json};
use tokio::time::timeout;

use crate::BETROTH;

pub const LONG_TTL: Duration = Duration::from_secs(60);

/// A session that starts at that node, and knows the others.
pub async fn session(cluster: &Cluster, node: usize, ttl: Duration) -> LockSession {
    let mut endpoints = cluster.endpoints();
    endpoints.rotate_left(node);
    LockClient::new(endpoints).unwrap().session(ttl).await.unwrap()
}

pub async fn soon<T>(future: impl Future<Output = T>) -> T {
    timeout(PATIENCE, future).await.expect("it took too long")
}

/// The held and wanted modes of the locks on a name, such as `ex/- -/pr`.
pub fn queue(cluster: &Cluster, name: &str) -> String {
    let shown = cluster.json(&["lock", "show", name]);
    let mode = |mode: &Value| mode.as_str().unwrap_or("-").to_owned();
    let locks = shown["locks"].as_array().unwrap().iter();
    Vec::from_iter(locks.map(|it| format!("{}/{}", mode(&it["held"]), mode(&it["wanted"]))))
        .join(" ")
}

/// Starts `lock run` on a script, and waits for the first line that it prints.
pub fn run_script(cluster: &Cluster, options: &[&str], script: &str) -> (Child, String) {
    let mut command = cluster.command();
    command.args(["lock", "run"]).args(options).args(["--", "sh", "-c", script]);
    let command = command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let (mut child, mut line) = (command.spawn().unwrap(), String::new());
    BufReader::new(child.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
    (child, line.trim().to_owned())
}

pub fn signal(child: &Child, signal: Signal) {
    kill(Pid::from_raw(child.id() as i32), signal).unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn the_sdk_waits_converts_nests_and_passes_values_across_nodes() {
    let cluster = Cluster::start(BETROTH, 3);
    let (a, b) = (session(&cluster, 0, LONG_TTL).await, session(&cluster, 1, LONG_TTL).await);

    let mut writer = a.lock("x", Mode::EX, Wait::Forever).await.unwrap();
    let brief = Wait::For(Duration::from_millis(50));
    assert_eq!(b.lock("x", Mode::CR, Wait::No).await.unwrap_err(), LockError::Busy);
    assert_eq!(b.lock("x", Mode::CR, brief).await.unwrap_err(), LockError::TimedOut);
    assert!(matches!(b.lock("", Mode::EX, Wait::No).await, Err(LockError::Refused(_))));
    assert_eq!(soon(writer.blocking()).await, Ok(Mode::CR));

    let first_token = writer.token();
    let step_down = async {
        while soon(writer.blocking()).await != Ok(Mode::PR) {}
        assert_eq!(queue(&cluster, "x"), "ex/- -/pr");
        assert!(writer.set_value(&[0; 65]).is_err());
        writer.set_value(b"version 2").unwrap();
        writer.convert(Mode::PR, Wait::No).await.unwrap();
    };
    let (reader, ()) = tokio::join!(b.lock("x", Mode::PR, Wait::Forever), step_down);
    let mut reader = reader.unwrap();
    assert_eq!(reader.value(), Some(&b"version 2"[..]));
    assert!(reader.token() > first_token);

    // Dropping a conversion cancels it.
    let converting = writer.convert(Mode::EX, Wait::Forever);
    assert!(timeout(Duration::from_millis(50), converting).await.is_err());
    wait_until("it is cancelled", || queue(&cluster, "x") == "pr/- pr/-");

    async fn climb(mut lock: betroth_client::locks::Lock) -> Result<(), LockError> {
        lock.convert(Mode::EX, Wait::Forever).await
    }
    let row = reader.child("row", Mode::EX, Wait::No).await.unwrap();
    assert_eq!(writer.child("row", Mode::EX, Wait::No).await.unwrap_err(), LockError::Busy);
    drop(a.lock("row", Mode::EX, Wait::No).await.unwrap());
    reader.convert(Mode::PR, Wait::No).await.unwrap();
    let outcomes = soon(async { tokio::join!(climb(writer), climb(reader)) }).await;
    let victim = Err(LockError::Deadlock);
    assert!(outcomes == (Ok(()), victim.clone()) || outcomes == (victim, Ok(())), "{outcomes:?}");
    assert!(matches!(soon(row.lost()).await, LockError::Lost(_)));
    wait_until("all is released", || cluster.json(&["lock", "list"])["locks"] == json!([]));
}

#[test]
fn http_takes_locks_and_reclaims_them_at_another_node() {
    let mut cluster = Cluster::start(BETROTH, 3);
    let [n1, n2, n3] = [0, 1, 2].map(|node| cluster.nodes[node].http());
    let code = |answer: Answer| (answer.status, answer.body["error"]["code"].clone());
    assert_eq!(code(n1.post("/v1/lock-sessions", json!({"ttl_ms": 1}))), (400, json!("invalid")));
    let [a, b] = [&n1, &n2].map(|node| {
        let id = node.post("/v1/lock-sessions", json!({"ttl_ms": 60_000})).field("session");
        move |verb: &str| format!("/v1/lock-sessions/{id}/{verb}")
    });
    let ask = |lock: u64, mode| json!({"lock": lock, "name": "x", "mode": mode, "wait_ms": 0});

    let token: u64 = n1.post(&a("acquire"), ask(1, "ex")).field("token").parse().unwrap();
    assert_eq!(code(n2.post(&b("acquire"), ask(1, "pr"))), (409, json!("busy")));
    assert_eq!(code(n2.post(&b("acquire"), ask(2, "xx"))), (400, json!("invalid")));
    assert_eq!(n2.post(&b("acquire"), ask(2, "nl")).field("mode"), "nl");
    let blocking = json!([{"lock": 1, "mode": "pr"}]);
    wait_until("a is told", || n1.post(&a("keep-alive"), json!({})).body["blocking"] == blocking);

    cluster.nodes[0].kill();
    wait_until("a must reclaim", || cluster.json(&["lock", "list"])["unclaimed_sessions"] == 1);
    assert_eq!(code(n3.post(&a("keep-alive"), json!({}))), (409, json!("reclaim")));
    assert_eq!(code(n2.post(&b("acquire"), ask(3, "pr"))), (409, json!("busy")));
    let locks = json!([{"lock": 1, "name": "x", "mode": "ex"}]);
    assert_eq!(n3.post(&a("reclaim"), json!({"attempt": 1, "locks": locks})).status, 200);
    assert_eq!(code(n2.post(&b("acquire"), ask(4, "pr"))), (409, json!("busy")));
    assert_eq!(n3.post(&a("release"), json!({"lock": 1, "value": "0g"})).status, 400);
    assert_eq!(n3.post(&a("release"), json!({"lock": 1, "value": "c0de"})).status, 200);
    let granted = n2.post(&b("convert"), json!({"lock": 2, "mode": "pr"}));
    assert_eq!(granted.field("value"), "c0de");
    assert!(granted.field("token").parse::<u64>().unwrap() > token);

    assert_eq!(n3.post(&a("close"), json!({})).status, 200);
    assert_eq!(code(n3.post(&a("keep-alive"), json!({}))), (410, json!("expired")));
}

#[test]
fn http_redirects_to_the_home_and_hanging_up_cancels_a_wait() {
    let cluster = Cluster::start(BETROTH, 2);
    let [home, other] = [0, 1].map(|node| cluster.endpoints()[node].clone());
    let n1 = cluster.nodes[0].http();
    // Two sessions, since the search for deadlocks would end a session's wait for itself.
    let [holder, path] = [(); 2].map(|()| {
        let id = n1.post("/v1/lock-sessions", json!({"ttl_ms": 60_000})).field("session");
        format!("/v1/lock-sessions/{id}/acquire")
    });
    let ask = json!({"lock": 1, "name": "x", "mode": "ex"});
    let send = |to: &str| {
        let (mut stream, body) = (TcpStream::connect(to).unwrap(), ask.to_string());
        let length = body.len();
        let head = format!("POST {path} HTTP/1.1\r\nhost: {to}\r\ncontent-length: {length}");
        write!(stream, "{head}\r\n\r\n{body}").unwrap();
        stream
    };
    n1.post(&holder, ask.clone()).field("token");

    let lines = BufReader::new(send(&other)).lines().map(Result::unwrap);
    let head = Vec::from_iter(lines.take_while(|line| !line.is_empty()));
    assert!(head[0].contains(" 307 "), "{head:?}");
    assert!(head.contains(&format!("location: http://{home}{path}")), "{head:?}");

    let waiting = send(&home);
    wait_until("it waits", || queue(&cluster, "x") == "ex/- -/ex");
    drop(waiting);
    wait_until("it is cancelled", || queue(&cluster, "x") == "ex/-");
}

#[test]
fn lock_run_passes_on_the_token_signals_and_the_exit_status() {
    let cluster = Cluster::start(BETROTH, 1);
    let script = "trap 'exit 7' TERM; echo $BETROTH_FENCING_TOKEN; sleep 60 & wait";
    let (mut holder, token) = run_script(&cluster, &["job", "--mode", "ex"], script);
    let refused = cluster.run(&["lock", "run", "job", "--wait", "0s", "--", "true"]);
    assert_eq!(refused.status.code(), Some(1), "{refused:?}");
    assert_eq!(queue(&cluster, "job"), "ex/-");
    signal(&holder, Signal::SIGTERM);
    assert_eq!(holder.wait().unwrap().code(), Some(7));

    let script = "echo $BETROTH_FENCING_TOKEN; kill -9 $$";
    let (mut next, later) = run_script(&cluster, &["job", "--wait", "0s"], script);
    assert!(later.parse::<i64>().unwrap() > token.parse().unwrap());
    assert_eq!(next.wait().unwrap().code(), Some(137));

    let absent = cluster.run(&["lock", "run", "job", "--", "/no/such/program"]);
    assert!(String::from_utf8_lossy(&absent.stderr).contains("cannot run"), "{absent:?}");
    assert_eq!(queue(&cluster, "job"), "");
}

#[test]
fn the_benchmark_measures_both_kinds_of_key_and_the_memory() {
    let arguments = ["bench", "lock", "--clients", "4", "--seconds", "0.2", "--hold", "1000"];
    let output =
        std::process::Command::new(BETROTH).args(arguments).arg("--json").output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let figures: Value = serde_json::from_slice(&output.stdout).unwrap();
    for name in ["separate_per_second", "one_key_per_second", "resident_bytes"] {
        assert!(figures[name].as_f64().unwrap() > 0.0, "{figures}");
    }
    assert_eq!(figures["held_locks"], 1000);
    let alone = String::from_utf8_lossy(&output.stderr).contains("no etcd");
    assert_eq!(figures["one_key_ratio"].is_null(), alone, "{figures}");
}

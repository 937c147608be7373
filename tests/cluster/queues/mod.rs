//! Queues and topics.

mod access;
mod bench;
mod cli;
mod delivery;
mod failures;
mod forwarding;
mod http;
mod space;
mod topics;
mod waiting;

use std::time::Duration;

use betroth_client::Client;
use betroth_client::queues::{Delivery, Queue};
use betroth_harness::http::{Answer, Http};
use betroth_harness::nodes::Cluster;
use betroth_harness::{wait_for, wait_until};
use serde_json::{Value, json};

const NOW: Duration = Duration::ZERO;

/// A cluster with queues that have the default settings.
fn with_queues(nodes: usize, names: &[&str]) -> Cluster {
    let cluster = Cluster::start(crate::BETROTH, nodes);
    names.iter().for_each(|name| create(&cluster, name, json!({})));
    cluster
}

#[track_caller]
fn create(cluster: &Cluster, name: &str, mut settings: Value) {
    settings["name"] = name.into();
    assert_eq!(ok(cluster.nodes[0].http().post("/v1/queues", settings))["name"], name);
}

async fn connect(cluster: &Cluster) -> Client {
    Client::connect(cluster.endpoints()).await.unwrap()
}

#[track_caller]
fn ok(answer: Answer) -> Value {
    assert_eq!(answer.status, 200, "{answer:?}");
    answer.body
}

#[track_caller]
fn refused(answer: Answer, status: u16, code: &str, words: &str) {
    let error = &answer.body["error"];
    assert_eq!((answer.status, error["code"].as_str()), (status, Some(code)), "{answer:?}");
    assert!(error["message"].as_str().unwrap().contains(words), "{error} lacks {words:?}");
}

fn call(node: &Http, queue: &str, verb: &str, body: Value) -> Answer {
    node.post(&format!("/v1/queues/{queue}/{verb}"), body)
}

#[track_caller]
fn put(node: &Http, queue: &str, bodies: &[impl AsRef<str>]) {
    let messages: Value = bodies.iter().map(|body| json!({ "body": body.as_ref() })).collect();
    ok(call(node, queue, "enqueue", json!({ "messages": messages })));
}

/// One field of each message in an answer.
#[track_caller]
fn each(answer: &Value, field: &str) -> Vec<String> {
    let text = |message: &Value| message[field].as_str().expect(field).to_owned();
    answer["messages"].as_array().expect("messages").iter().map(text).collect()
}

/// The bodies that a dequeue gives.
#[track_caller]
fn take(node: &Http, queue: &str, options: Value) -> Vec<String> {
    each(&ok(call(node, queue, "dequeue", options)), "body")
}

#[track_caller]
fn take_all(node: &Http, queue: &str) -> Vec<String> {
    take(node, queue, json!({ "max": 1000 }))
}

#[track_caller]
fn outcome(node: &Http, tid: &str, verb: &str) -> String {
    node.call(tid, verb, json!({})).field("outcome")
}

fn show(node: &Http, queue: &str) -> Value {
    node.get(&format!("/v1/queues/{queue}")).body
}

#[track_caller]
fn wait_for_count(node: &Http, queue: &str, state: &str, count: u64) {
    wait_until(&format!("{queue} has {count} {state}"), || {
        show(node, queue)["counts"][state] == count
    });
}

/// Waits until a node that is running serves the queue, and gives its index.
#[track_caller]
fn host(cluster: &Cluster, queue: &str) -> usize {
    wait_for(&format!("a node serves {queue}"), || {
        let asked = cluster.nodes.iter().find(|node| node.is_responsive())?;
        let shown = show(&asked.http(), queue);
        let host = cluster.nodes.iter().position(|node| shown["host"] == node.name)?;
        (shown["counts"].is_object() && cluster.nodes[host].is_responsive()).then_some(host)
    })
}

fn texts(messages: &[Delivery]) -> Vec<String> {
    messages.iter().map(|it| String::from_utf8(it.message.body.clone()).unwrap()).collect()
}

async fn drain(queue: Queue<'_>) -> Vec<String> {
    texts(&queue.dequeue_batch(1000, NOW).await.unwrap())
}

fn numbered(numbers: std::ops::Range<usize>) -> Vec<String> {
    numbers.map(|number| format!("m{number:04}")).collect()
}

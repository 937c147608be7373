//! TLS, tokens and limits.

mod browsers;
mod certificates;
mod limits;
mod manual;
mod owners;
mod rules;
mod tokens;

use betroth_client::{Client, Credentials};
use betroth_harness::PATIENCE;
use betroth_harness::http::Answer;
use betroth_harness::nodes::Cluster;

fn trusting(cluster: &Cluster) -> Credentials {
    Credentials::from_ca_file(cluster.certs().join("ca.crt")).unwrap()
}

/// A session with one node.
async fn connect(cluster: &Cluster, node: usize, token: &str) -> Client {
    let client = Client::builder(&cluster.endpoints()[node..=node]).search_timeout(PATIENCE);
    client.credentials(trusting(cluster).token(token).unwrap()).connect().await.unwrap()
}

#[track_caller]
fn refused(answer: Answer, status: u16, code: &str) {
    let found = (answer.status, answer.body["error"]["code"].as_str());
    assert_eq!(found, (status, Some(code)), "{}", answer.text);
}

#[track_caller]
fn denied(answer: Answer) {
    refused(answer, 403, "denied");
}

/// Runs a command that must fail, and gives its complaint.
#[track_caller]
fn complaint(command: &mut std::process::Command) -> String {
    let output = command.output().unwrap();
    assert!(!output.status.success(), "{output:?}");
    String::from_utf8_lossy(&output.stderr).into_owned()
}

/// The audit trail, each entry as "BY: ACTION SUBJECT".
fn trail(cluster: &Cluster) -> Vec<String> {
    let line = |entry: &serde_json::Value| {
        let [by, action, subject] =
            ["by", "action", "subject"].map(|it| entry[it].as_str().unwrap());
        format!("{by}: {action} {subject}")
    };
    cluster.json(&["audit"])["entries"].as_array().unwrap().iter().map(line).collect()
}

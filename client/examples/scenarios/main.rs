//! The Rust SDK's agent for the scenarios in `tests/sdk/`, whose README has its protocol.

mod agent;
mod connection;

use betroth_client::Error;
use tokio::io::{AsyncBufReadExt, BufReader, stdin};
use tokio::task::LocalSet;

use crate::agent::Agent;

fn failure(error: &anyhow::Error) -> Vec<String> {
    let (word, tid, reason) = match error.downcast_ref() {
        Some(Error::Aborted { tid, reason, .. }) => ("aborted", tid, reason),
        Some(Error::Unknown { tid, reason, .. }) => ("unknown", tid, reason),
        Some(Error::Damaged { tid, reason, .. }) => ("damaged", tid, reason),
        _ => return vec!["failed".into(), format!("{error:#}")],
    };
    vec![word.into(), tid.to_string(), reason.clone()]
}

async fn converse() -> anyhow::Result<()> {
    let (mut agent, mut lines) = (Agent::default(), BufReader::new(stdin()).lines());
    while let Some(line) = lines.next_line().await? {
        let fields = match agent.obey(&line.split('\t').collect::<Vec<_>>()).await {
            Ok(field) => ["ok".to_owned()].into_iter().chain(field).collect(),
            Err(error) => failure(&error),
        };
        let fields: Vec<_> = fields.iter().map(|field| field.replace(['\t', '\n'], " ")).collect();
        println!("{}", fields.join("\t"));
    }
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    LocalSet::new().run_until(converse()).await
}

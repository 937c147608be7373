//! `betroth topic`.

use betroth_client::Client;
use serde_json::{Value, json};

use super::admin;
use super::exit::{Exit, Failure};
use super::output::{Output, or_dash, table};
use super::queue::messages::Compose;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a topic, or replace its queues
    Set {
        /// The topic
        name: String,
        /// The queues that get each of its messages
        #[arg(value_name = "QUEUE", value_delimiter = ',')]
        queues: Vec<String>,
    },
    /// List the topics, with their queues
    List,
    /// Put a message into all of a topic's queues, or into none
    Publish {
        /// The topic
        name: String,
        #[command(flatten)]
        message: Compose,
    },
    /// Delete a topic, and leave its queues
    Delete {
        /// The topic
        name: String,
    },
}

pub async fn run(command: Command, endpoints: &[String], out: Output) -> anyhow::Result<Exit> {
    let client = admin::session(endpoints).await?;
    let done = perform(command, &client, out).await;
    client.close().await;
    Ok(done.map(|()| Exit::Done)?)
}

async fn perform(command: Command, client: &Client, out: Output) -> Result<(), Failure> {
    match command {
        Command::Set { name, queues } => {
            client.set_topic(&name, &queues).await?;
            out.text(format_args!("Topic {name} fans out to {}", named(&queues)));
            out.object(json!({ "name": name, "queues": queues }));
        }
        Command::List => {
            let topics = client.list_topics().await?;
            if topics.is_empty() {
                out.text("No topics. Make one with `betroth topic set NAME QUEUE...`.");
            } else {
                let rows = topics.iter().map(|(name, to)| [name.clone(), or_dash(&to.join(","))]);
                out.text(table(&["TOPIC", "QUEUES"], rows));
            }
            let objects = topics.iter().map(|(name, to)| json!({ "name": name, "queues": to }));
            out.object(json!({ "topics": objects.collect::<Value>() }));
        }
        Command::Publish { name, message } => {
            let queues = client.publish(&name, message.read().await?).await?;
            out.text(format_args!("Published to {}", named(&queues)));
            out.object(json!({ "queues": queues }));
        }
        Command::Delete { name } => {
            client.delete_topic(&name).await?;
            out.text(format_args!("Deleted {name}"));
            out.object(json!({ "deleted": name }));
        }
    }
    Ok(())
}

fn named(queues: &[String]) -> String {
    if queues.is_empty() { "no queue".to_owned() } else { queues.join(", ") }
}

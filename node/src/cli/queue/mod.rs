//! `betroth queue`.

pub mod messages;
mod status;

use std::time::Duration;

use betroth_client::Client;
use betroth_client::queues::{QueueError, Settings};
use serde_json::{Value, json};

use super::admin;
use super::exit::{Exit, Failure};
use super::output::{Output, counted};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a queue
    Create(Configure),
    /// Change the settings that are given, and leave the others
    Update(Configure),
    /// List the queues, with their hosts and counts
    List,
    /// Show one queue's settings and counts
    Show {
        /// The queue
        name: String,
    },
    /// Put a message into a queue
    Put {
        /// The queue
        name: String,
        #[command(flatten)]
        message: messages::Compose,
    },
    /// Take messages, and print their bodies
    ///
    /// They are taken in a transaction, which commits once they have been written. If there is
    /// none to take, it prints nothing, and the exit status is still 0.
    Take(messages::Take),
    /// Read messages without taking them
    Peek(messages::Peek),
    /// Drop every message that no transaction holds
    Purge {
        /// The queue
        name: String,
    },
    /// Move messages from a dead-letter queue back to the queues that they came from
    Redrive {
        /// The dead-letter queue
        name: String,
        /// Move them to this queue instead
        #[arg(long, value_name = "QUEUE")]
        to: Option<String>,
        /// Move no more than this many
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
        max: Option<u64>,
    },
    /// Delete a queue that is empty
    Delete {
        /// The queue
        name: String,
        /// Delete it with its messages
        #[arg(long)]
        force: bool,
    },
}

#[derive(clap::Args)]
pub struct Configure {
    /// The queue
    name: String,
    /// Refuse messages beyond this size in all. A new queue has 256MiB
    #[arg(long, value_name = "SIZE", value_parser = size)]
    quota: Option<u64>,
    /// Move a message to --dead-letter once this many of its dequeues have aborted. 0 is no limit
    #[arg(long, value_name = "N")]
    max_attempts: Option<u32>,
    /// The queue for messages that have used up their attempts
    #[arg(long, value_name = "QUEUE")]
    dead_letter: Option<String>,
    /// Hold a message back this long after its first abort, and twice as long after each further one
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    backoff: Option<Duration>,
    /// The longest backoff. A new queue has 1m
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    max_backoff: Option<Duration>,
    /// Move every message on to a queue of a peer cluster. '' stops that
    #[arg(long, value_name = "PEER/QUEUE")]
    forward_to: Option<String>,
}

fn size(text: &str) -> Result<u64, &'static str> {
    let size = text.parse::<bytesize::ByteSize>();
    size.map(|size| size.as_u64()).map_err(|_| "expected a size, such as 64KiB or 1GiB")
}

impl Configure {
    fn settings(&self) -> Settings {
        let mut settings = Settings::default();
        (settings.quota_bytes, settings.max_attempts) = (self.quota, self.max_attempts);
        (settings.backoff, settings.max_backoff) = (self.backoff, self.max_backoff);
        settings.dead_letter.clone_from(&self.dead_letter);
        settings.forward_to.clone_from(&self.forward_to);
        settings
    }
}

impl From<QueueError> for Failure {
    fn from(error: QueueError) -> Failure {
        match error {
            QueueError::NotFound(why) => Failure::new("not_found", why),
            QueueError::Full(why) => Failure::new("full", why),
            QueueError::Unknown(why) => {
                let mut failure = Failure::new("outcome_unknown", why);
                failure.exit = Exit::OutcomeUnknown;
                failure
            }
            QueueError::Other(error) => error.into(),
            error => Failure::new("failed", error.to_string()),
        }
    }
}

pub async fn run(command: Command, endpoints: &[String], out: Output) -> anyhow::Result<Exit> {
    let client = admin::session(endpoints).await?;
    let done = perform(command, &client, out).await;
    client.close().await;
    Ok(done?)
}

async fn perform(command: Command, client: &Client, out: Output) -> Result<Exit, Failure> {
    match command {
        Command::Create(queue) => {
            let made = client.create_queue(&queue.name, queue.settings()).await?;
            out.text(status::details(&made));
            out.object(status::object(&made));
        }
        Command::Update(queue) => {
            if queue.settings() == Settings::default() {
                return Err(Failure::usage("give a setting to change, such as --quota"));
            }
            let changed = client.update_queue(&queue.name, queue.settings()).await?;
            out.text(status::details(&changed));
            out.object(status::object(&changed));
        }
        Command::Show { name } => {
            let shown = client.queue_status(&name).await?;
            out.text(status::details(&shown));
            out.object(status::object(&shown));
        }
        Command::List => {
            let queues = client.list_queues().await?;
            out.text(status::overview(&queues));
            out.object(json!({ "queues": queues.iter().map(status::object).collect::<Value>() }));
        }
        Command::Put { name, message } => {
            let id = client.queue(&name).enqueue(message.read().await?).await?;
            out.text(format_args!("Put message {id} into {name}"));
            out.object(json!({ "id": id.to_string() }));
        }
        Command::Take(take) => return messages::take(client, take, out).await,
        Command::Peek(peek) => messages::peek(client, peek, out).await?,
        Command::Purge { name } => {
            let purged = client.purge_queue(&name).await?;
            out.text(format_args!("Purged {} from {name}", counted(purged, "message")));
            out.object(json!({ "purged": purged }));
        }
        Command::Redrive { name, to, max } => {
            let moved = client.redrive(&name, to.as_deref(), max).await?;
            out.text(format_args!("Moved {} out of {name}", counted(moved, "message")));
            out.object(json!({ "moved": moved }));
        }
        Command::Delete { name, force } => {
            client.delete_queue(&name, force).await?;
            out.text(format_args!("Deleted {name}"));
            out.object(json!({ "deleted": name }));
        }
    }
    Ok(Exit::Done)
}

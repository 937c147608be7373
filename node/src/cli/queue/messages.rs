//! Messages on the command line: composing, taking and reading them.

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use betroth_client::Client;
use betroth_client::queues::{Delivery, Message};
use betroth_queue::{MAX_BATCH, MAX_BODY_BYTES};
use serde_json::{Value, json};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::time::Instant;

use crate::cli::exit::{Exit, Failure};
use crate::cli::output::{Output, bytes, or_dash, printable, table};

/// How much of a body a peek's table shows.
const GLIMPSE_CHARS: usize = 60;
/// How long whatever reads the output of a take has to accept it.
const TAKE_TIMEOUT: Duration = Duration::from_secs(600);

#[derive(clap::Args)]
pub struct Compose {
    /// The message's text. Without it or --file, the body is all of standard input
    body: Option<String>,
    /// Read the body from a file, of up to 1 MiB
    #[arg(long, value_name = "PATH", conflicts_with = "body")]
    file: Option<PathBuf>,
    /// Add a header. Repeat it for more
    #[arg(long, value_name = "NAME=VALUE", value_parser = header)]
    header: Vec<(String, String)>,
    /// From 0 to 255; the highest goes first
    #[arg(long, value_name = "N", default_value_t = 0)]
    priority: u8,
    /// Deliver it no sooner than this
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    delay: Option<Duration>,
    /// Where you want an answer
    #[arg(long, value_name = "QUEUE")]
    reply_to: Option<String>,
    /// What a take or a peek can select it by
    #[arg(long, value_name = "ID")]
    correlation_id: Option<String>,
}

fn header(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("expected NAME=VALUE")?;
    Ok((name.to_owned(), value.to_owned()))
}

impl Compose {
    pub async fn read(self) -> Result<Message, Failure> {
        let unreadable = |what: &dyn std::fmt::Display, error| {
            Failure::new("failed", format!("cannot read {what}: {error}"))
        };
        let body = match (self.body, self.file) {
            (Some(text), _) => text.into_bytes(),
            (None, Some(path)) => {
                let read = async { read_body(tokio::fs::File::open(&path).await?).await };
                read.await.map_err(|error| unreadable(&path.display(), error))?
            }
            (None, None) if io::stdin().is_terminal() => {
                return Err(Failure::usage("give the message's text or --file, or pipe it in"));
            }
            (None, None) => (read_body(tokio::io::stdin()).await)
                .map_err(|error| unreadable(&"standard input", error))?,
        };
        if body.len() > MAX_BODY_BYTES {
            return Err(Failure::new("refused", "a body may have 1 MiB, and this one has more"));
        }
        let mut message =
            Message::new(body).priority(self.priority).delay(self.delay.unwrap_or_default());
        message.headers.extend(self.header);
        (message.reply_to, message.correlation_id) = (self.reply_to, self.correlation_id);
        Ok(message)
    }
}

/// Stops one byte past the limit, since the source may have no end.
async fn read_body(source: impl AsyncRead + Unpin) -> io::Result<Vec<u8>> {
    let mut body = Vec::new();
    source.take(MAX_BODY_BYTES as u64 + 1).read_to_end(&mut body).await?;
    Ok(body)
}

#[derive(clap::Args)]
pub struct Take {
    /// The queue
    name: String,
    /// Take up to this many. With more than 1, a newline follows each body
    #[arg(long, value_name = "N", default_value_t = 1)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=MAX_BATCH as i64))]
    max: u32,
    /// Wait this long for the first
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = humantime::parse_duration)]
    wait: Duration,
    /// Only messages that have this correlation id
    #[arg(long, value_name = "ID")]
    correlation_id: Option<String>,
}

pub async fn take(client: &Client, take: Take, out: Output) -> Result<Exit, Failure> {
    let (began, id) = (Instant::now(), take.correlation_id.as_deref().unwrap_or_default());
    let left = || take.wait.saturating_sub(began.elapsed());
    // It waits with no transaction, so that a takeover meanwhile aborts nothing.
    while client.queue(&take.name).correlated(id).watch(left()).await? {
        let tx = client.begin_with_timeout(TAKE_TIMEOUT).await?;
        let queue = tx.queue(&take.name).correlated(id);
        let taken = queue.dequeue_batch(take.max, Duration::ZERO).await?;
        if taken.is_empty() {
            tx.abort().await?;
            if left().is_zero() {
                break;
            }
            continue;
        }
        if let Err(error) = tokio::task::block_in_place(|| print(&taken, take.max > 1, out)) {
            tx.abort().await?;
            let why = format!("cannot write to standard output, so nothing was taken: {error}");
            return Err(Failure::new("failed", why));
        }
        // The one JSON object has been printed, so a failure can only go to standard error.
        let failure = tx.commit().await.err().map(Failure::from);
        return Ok(failure.map_or(Exit::Done, |it| Output { json: false }.error(&it.into())));
    }
    out.problem(format_args!("No message is ready in {}", take.name));
    out.object(json!({ "messages": [] }));
    Ok(Exit::Done)
}

/// Unlike other output, it must be known to have been written.
fn print(taken: &[Delivery], as_lines: bool, out: Output) -> io::Result<()> {
    let mut stdout = io::stdout().lock();
    if out.json {
        writeln!(stdout, "{}", json!({ "messages": taken.iter().map(object).collect::<Value>() }))?;
        return stdout.flush();
    }
    for Delivery { message, .. } in taken {
        if stdout.is_terminal() {
            let text = String::from_utf8_lossy(&message.body);
            text.lines().try_for_each(|line| writeln!(stdout, "{}", printable(line)))?;
        } else {
            stdout.write_all(&message.body)?;
            stdout.write_all(if as_lines { b"\n" } else { b"" })?;
        }
    }
    stdout.flush()
}

#[derive(clap::Args)]
pub struct Peek {
    /// The queue
    name: String,
    /// Read up to this many
    #[arg(long, value_name = "N", default_value_t = 10)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=MAX_BATCH as i64))]
    max: u32,
    /// Go on from where an earlier peek stopped
    #[arg(long, value_name = "NEXT")]
    after: Option<u64>,
    /// Only messages that have this correlation id
    #[arg(long, value_name = "ID")]
    correlation_id: Option<String>,
}

pub async fn peek(client: &Client, peek: Peek, out: Output) -> Result<(), Failure> {
    let id = peek.correlation_id.as_deref().unwrap_or_default();
    let page = client.queue(&peek.name).correlated(id).peek(peek.max, peek.after).await?;
    let row = |Delivery { id, state, attempts, message, .. }: &Delivery| {
        [
            id.to_string(),
            state.to_string(),
            message.priority.to_string(),
            attempts.to_string(),
            or_dash(message.correlation_id.as_deref().unwrap_or_default()),
            bytes(message.body.len() as u64),
            glimpse(&message.body),
        ]
    };
    if page.messages.is_empty() {
        out.text(format_args!("No messages in {}", peek.name));
    } else {
        let headings = ["ID", "STATE", "PRIORITY", "ATTEMPTS", "CORRELATION", "SIZE", "BODY"];
        out.text(table(&headings, page.messages.iter().map(row)));
    }
    let mut listed = json!({ "messages": page.messages.iter().map(object).collect::<Value>() });
    if let Some(next) = page.next {
        out.text(format_args!("For more, add --after {next}"));
        listed["next"] = next.to_string().into();
    }
    out.object(listed);
    Ok(())
}

fn glimpse(body: &[u8]) -> String {
    match str::from_utf8(body) {
        Ok(text) if text.chars().nth(GLIMPSE_CHARS).is_some() => format!("{text:.GLIMPSE_CHARS$}…"),
        Ok(text) => text.to_owned(),
        Err(_) => "(binary)".to_owned(),
    }
}

/// As over HTTP.
fn object(taken: &Delivery) -> Value {
    let Delivery { id, message, enqueued_at, attempts, dead_from, state, .. } = taken;
    let (key, body) = match str::from_utf8(&message.body) {
        Ok(text) => ("body", text.to_owned()),
        Err(_) => ("body_base64", BASE64_STANDARD.encode(&message.body)),
    };
    let since_1970 = enqueued_at.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    json!({
        "id": id.to_string(),
        key: body,
        "headers": message.headers,
        "priority": message.priority,
        "reply_to": message.reply_to,
        "correlation_id": message.correlation_id,
        "enqueued_ms": since_1970.as_millis() as u64,
        "attempts": attempts,
        "dead_from": dead_from,
        "state": state.to_string(),
    })
}

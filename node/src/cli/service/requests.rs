//! `betroth service call`, `submit` and `reply`.

use std::io::{self, ErrorKind, IsTerminal, Read, Write};
use std::time::Duration;

use anyhow::Context;
use base64::prelude::{BASE64_STANDARD, Engine};
use betroth_client::services::{Progress, Submission, Submitted};
use betroth_client::{Client, Error};
use serde_json::{Value, json};

use crate::cli::exit::{Exit, Failure};
use crate::cli::output::{Output, printable};

const MAX_BODY_BYTES: u64 = 1 << 20;

#[derive(clap::Args)]
struct Request {
    /// The service's name
    name: String,
    /// The request; - reads it from standard input
    #[arg(default_value = "", hide_default_value = true)]
    body: String,
    /// Abort its transaction unless that has committed within this time
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = time)]
    timeout: Duration,
}

fn time(text: &str) -> Result<Duration, &'static str> {
    let time = humantime::parse_duration(text).ok().filter(|time| time.as_millis() > 0);
    time.ok_or("expected a time of 1ms or more, such as 500ms or 2m")
}

impl Request {
    fn body(&self) -> anyhow::Result<Vec<u8>> {
        if self.body != "-" {
            return Ok(self.body.clone().into_bytes());
        }
        let mut body = Vec::new();
        let read = io::stdin().take(MAX_BODY_BYTES + 1).read_to_end(&mut body);
        if read.context("cannot read the request")? as u64 > MAX_BODY_BYTES {
            return Err(Failure::new("invalid", "a request may have 1 MiB").into());
        }
        Ok(body)
    }
}

#[derive(clap::Args)]
pub struct Call {
    #[command(flatten)]
    request: Request,
}

impl Call {
    pub async fn run(self, client: &Client, out: Output) -> anyhow::Result<Exit> {
        let body = self.request.body()?;
        let called = async {
            let tx = client.begin_with_timeout(self.request.timeout).await?;
            let reply = tx.call(&self.request.name, body).await?;
            Ok::<_, Error>((tx.commit().await?.tid, reply))
        };
        let called = called.await;
        client.close().await;
        match called {
            Ok((tid, reply)) => {
                print_reply(json!({ "tid": tid.to_string(), "outcome": "committed" }), &reply, out)
            }
            Err(Error::Aborted { tid, reason, .. }) => {
                out.problem(format_args!("Aborted {tid}: {}", printable(&reason)));
                out.object(
                    json!({ "tid": tid.to_string(), "outcome": "aborted", "reason": reason }),
                );
                Ok(Exit::Failed)
            }
            Err(error) => Err(Failure::from(error).into()),
        }
    }
}

#[derive(clap::Args)]
pub struct Submit {
    #[command(flatten)]
    request: Request,
    /// The request's id, which makes this command safe to repeat; by default, a random one
    #[arg(long, value_name = "ID")]
    request_id: Option<String>,
    /// Wait up to this long for the reply, and print it in place of the id
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    wait: Option<Duration>,
    /// How often to try before the reply is a failure
    #[arg(long, value_name = "N", default_value_t = 5)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=100))]
    max_attempts: u32,
    /// How long the reply is kept, and the id stays taken
    #[arg(long, value_name = "TIME", default_value = "24h", value_parser = time)]
    keep: Duration,
}

impl Submit {
    pub async fn run(self, client: &Client, out: Output) -> anyhow::Result<Exit> {
        let id = self.request_id.unwrap_or_else(|| format!("{:032x}", fastrand::u128(..)));
        let submission = Submission::new(&self.request.name, &id, self.request.body()?)
            .max_attempts(self.max_attempts)
            .timeout(self.request.timeout)
            .keep(self.keep);
        let duplicate = match client.submit(submission).await {
            Ok(submitted) => submitted == Submitted::Duplicate,
            Err(error) => return Err(in_doubt(error, &id).into()),
        };
        if duplicate {
            out.problem(format_args!("Request {id} was submitted before, and is not queued again"));
        }
        let Some(wait) = self.wait else {
            out.text(&id);
            out.object(json!({ "request_id": id, "duplicate": duplicate }));
            return Ok(Exit::Done);
        };
        let progress = client.reply(&self.request.name, &id, wait).await;
        report(&self.request.name, &id, progress.map_err(|error| in_doubt(error, &id))?, out)
    }
}

/// A submission that no node answered for may run all the same.
fn in_doubt(error: Error, id: &str) -> Failure {
    let Error::Unavailable(why) = error else { return error.into() };
    let advice =
        format!("{why}. The request may be queued; submit it again with --request-id {id}");
    let mut failure = Failure::new("outcome_unknown", advice);
    failure.exit = Exit::OutcomeUnknown;
    failure
}

#[derive(clap::Args)]
pub struct Reply {
    /// The service's name
    name: String,
    /// The request's id
    id: String,
    /// How long to wait while the request is pending
    #[arg(long, value_name = "TIME", default_value = "0s")]
    #[arg(value_parser = humantime::parse_duration)]
    wait: Duration,
}

impl Reply {
    pub async fn run(self, client: &Client, out: Output) -> anyhow::Result<Exit> {
        let progress = client.reply(&self.name, &self.id, self.wait).await;
        report(&self.name, &self.id, progress.map_err(Failure::from)?, out)
    }
}

fn report(service: &str, id: &str, progress: Progress, out: Output) -> anyhow::Result<Exit> {
    match progress {
        Progress::Done(reply) => {
            print_reply(json!({ "request_id": id, "state": "done" }), &reply, out)
        }
        Progress::Failed(reason) => {
            out.problem(format_args!("Request {id} failed: {}", printable(&reason)));
            out.object(json!({ "request_id": id, "state": "failed", "reason": reason }));
            Ok(Exit::Failed)
        }
        Progress::Pending => {
            out.problem(format_args!(
                "Request {id} has no reply yet; ask again with `betroth service reply {service} {id}`"
            ));
            out.object(json!({ "request_id": id, "state": "pending" }));
            Ok(Exit::OutcomeUnknown)
        }
        Progress::Unknown => {
            let why = format!("request {id} was never submitted, or its reply has expired");
            Err(Failure::new("not_found", why).into())
        }
        other => {
            let why =
                format!("request {id} is in a state that this command cannot show: {other:?}");
            let mut failure = Failure::new("outcome_unknown", why);
            failure.exit = Exit::OutcomeUnknown;
            Err(failure.into())
        }
    }
}

/// A pipe gets the reply's very bytes. A terminal gets lines that cannot steer it.
fn print_reply(mut object: Value, reply: &[u8], out: Output) -> anyhow::Result<Exit> {
    if out.json {
        match str::from_utf8(reply) {
            Ok(text) => object["body"] = text.into(),
            Err(_) => object["body_base64"] = BASE64_STANDARD.encode(reply).into(),
        }
        out.object(object);
    } else if io::stdout().is_terminal() {
        String::from_utf8_lossy(reply).lines().for_each(|line| out.text(printable(line)));
    } else if let Err(error) = io::stdout().write_all(reply).and_then(|()| io::stdout().flush())
        && error.kind() != ErrorKind::BrokenPipe
    {
        // The work has committed, so the status must not say that it failed.
        crate::cli::output::warn(format_args!("cannot write the reply: {error}"));
    }
    Ok(Exit::Done)
}

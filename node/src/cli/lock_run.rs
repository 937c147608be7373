//! `betroth lock run`.

use std::ffi::OsString;
use std::io::IsTerminal;
use std::os::unix::process::ExitStatusExt;
use std::time::Duration;

use anyhow::Context;
use betroth_client::locks::{Lock, LockClient, LockError, Mode, Wait};
use futures::stream::{self, Stream, StreamExt};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::timeout;

use super::exit::{Exit, Failure};
use super::output::warn;

const PASSED_ON: [Signal; 6] = {
    use Signal::*;
    [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2]
};
/// From SIGTERM to SIGKILL, for a command whose lock is lost.
const STOP_PATIENCE: Duration = Duration::from_secs(1);
const CLOSE_PATIENCE: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Args {
    /// The lock's name
    name: String,
    /// nl, cr, cw, pr, pw or ex
    #[arg(long, default_value = "ex")]
    mode: Mode,
    /// Give up if it is not granted in this time; 0s does not wait at all
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    wait: Option<Duration>,
    /// How long the lock outlasts this process's last word with the cluster, from 1s to 5m
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = ttl)]
    ttl: Duration,
    /// The command and its arguments
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

fn ttl(text: &str) -> Result<Duration, &'static str> {
    let allowed = Duration::from_secs(1)..=Duration::from_secs(300);
    let ttl = humantime::parse_duration(text).ok().filter(|ttl| allowed.contains(ttl));
    ttl.ok_or("expected a time from 1s to 5m")
}

fn failure(error: LockError) -> Failure {
    let code = match error {
        LockError::Busy => "busy",
        LockError::TimedOut => "timed_out",
        LockError::Deadlock => "deadlock",
        LockError::Lost(_) => "lock_lost",
        LockError::Full(_) => "full",
        LockError::Denied(_) => "denied",
        LockError::Unavailable(_) => "unavailable",
        _ => "refused",
    };
    Failure::new(code, error.to_string())
}

pub async fn run(args: Args, endpoints: &[String]) -> anyhow::Result<Exit> {
    let client = LockClient::builder(endpoints).credentials(super::credentials::get()?);
    let client = client.build().map_err(failure)?;
    let session = client.session(args.ttl).await.map_err(failure)?;
    let mut signals = signals()?;
    let wait = match args.wait {
        None => Wait::Forever,
        Some(Duration::ZERO) => Wait::No,
        Some(limit) => Wait::For(limit),
    };
    let status = tokio::select! {
        lock = session.lock(&args.name, args.mode, wait) => match lock {
            Ok(lock) => supervise(&args.command, &lock, &mut signals).await,
            Err(error) => Err(failure(error).into()),
        },
        Some(signal) = signals.next() => Ok(128 + signal as i32),
    };
    let closed = timeout(CLOSE_PATIENCE, session.close()).await;
    let status = status?;
    if !matches!(closed, Ok(Ok(()))) {
        warn("no node confirmed the release; the lock is free once its time to live runs out");
    }
    // `Exit` has only this program's own statuses.
    std::process::exit(status)
}

fn signals() -> anyhow::Result<impl Stream<Item = Signal> + Unpin> {
    let mut streams = Vec::new();
    for kind in PASSED_ON {
        let mut caught = signal(SignalKind::from_raw(kind as i32))?;
        streams.push(stream::poll_fn(move |cx| caught.poll_recv(cx)).map(move |()| kind));
    }
    Ok(stream::select_all(streams))
}

/// Returns the command's status, as a shell would give it.
async fn supervise(
    words: &[OsString],
    lock: &Lock,
    signals: &mut (impl Stream<Item = Signal> + Unpin),
) -> anyhow::Result<i32> {
    let (program, arguments) = words.split_first().context("no command was given")?;
    let mut command = tokio::process::Command::new(program);
    command.args(arguments).env("BETROTH_FENCING_TOKEN", lock.token().to_string());
    // In a group of its own, what it starts is stopped with it, but it could not read a terminal.
    let grouped = !std::io::stdin().is_terminal();
    if grouped {
        command.process_group(0);
    }
    let mut child = command.spawn().with_context(|| format!("cannot run {}", program.display()))?;
    let pid = i32::try_from(child.id().context("the command has no process id")?)?;
    let target = Pid::from_raw(if grouped { -pid } else { pid });
    let error = loop {
        tokio::select! {
            biased;
            error = lock.lost() => break error,
            status = child.wait() => {
                let status = status?;
                return Ok(status.code().unwrap_or(128 + status.signal().unwrap_or(0)));
            }
            Some(signal) = signals.next() => {
                let _ = kill(target, signal);
            }
        }
    };
    let _ = kill(target, Signal::SIGTERM);
    if timeout(STOP_PATIENCE, child.wait()).await.is_err() || grouped {
        let _ = kill(target, Signal::SIGKILL);
        child.wait().await?;
    }
    Err(Failure::new("lock_lost", format!("{error}. The command was stopped")).into())
}

//! `betroth service run`.

use std::ffi::OsString;
use std::io;
use std::process::Stdio;
use std::time::Duration;

use anyhow::Context;
use betroth_cluster::catalog::check_service_name;
use futures::future::join_all;
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use serde_json::json;
use tokio::process::{Child, Command};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::cli::credentials;
use crate::cli::exit::Exit;
use crate::cli::interrupt::Interrupt;
use crate::cli::output::{Output, warn};

/// The pause before a restart doubles from the one to the other, while a server keeps dying young.
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
const YOUNG: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Args {
    /// The service's name, which each process finds in BETROTH_SERVICE
    #[arg(value_parser = name)]
    name: String,
    /// How many processes to keep started
    #[arg(long, value_name = "N", default_value_t = 1)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=1024))]
    workers: u32,
    /// How long a process has from SIGTERM to SIGKILL, when this command is stopped
    #[arg(long, value_name = "TIME", default_value = "30s")]
    #[arg(value_parser = humantime::parse_duration)]
    grace: Duration,
    /// The server, which offers the service through an SDK, and its arguments
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

fn name(text: &str) -> Result<String, String> {
    check_service_name(text).map(|()| text.to_owned()).map_err(|why| why.to_string())
}

pub async fn run(args: Args, endpoints: &[String], out: Output) -> anyhow::Result<Exit> {
    let (program, arguments) = args.command.split_first().context("no command was given")?;
    let mut interrupt = Interrupt::catch()?;
    let mut slots = Vec::new();
    for number in 1..=args.workers {
        let mut command = Command::new(program);
        command.args(arguments).stdin(Stdio::null()).process_group(0);
        command.env("BETROTH_ENDPOINTS", endpoints.join(","));
        command.env("BETROTH_SERVICE", &args.name).env("BETROTH_WORKER", number.to_string());
        command.envs(credentials::ca_file().map(|path| ("BETROTH_TLS_CA", path)));
        command.envs(credentials::token_file().map(|path| ("BETROTH_TOKEN_FILE", path)));
        let first = Server::start(&mut command);
        let first = first.with_context(|| format!("cannot run {}", program.display()))?;
        slots.push((Slot { label: format!("{} {number}", args.name), command, out }, first));
    }

    let stop = CancellationToken::new();
    let kept = join_all(slots.into_iter().map(|(slot, first)| slot.keep(first, &stop, args.grace)));
    let signals = async {
        _ = interrupt.or(std::future::pending::<anyhow::Result<()>>()).await;
        out.problem("Stopping the servers; interrupt again to kill them");
        stop.cancel();
        interrupt.or(std::future::pending::<anyhow::Result<Exit>>()).await
    };
    tokio::select! {
        restarts = kept => {
            out.object(json!({ "service": args.name, "restarts": restarts.iter().sum::<u64>() }));
            Ok(Exit::Done)
        }
        interrupted = signals => interrupted,
    }
}

/// The place of one process.
struct Slot {
    label: String,
    command: Command,
    out: Output,
}

impl Slot {
    /// Gives how often it restarted its server.
    async fn keep(mut self, first: Server, stop: &CancellationToken, grace: Duration) -> u64 {
        let (mut next, mut pause, mut restarts) = (Ok(first), SHORTEST_PAUSE, 0);
        loop {
            let started = Instant::now();
            let ending = match next {
                Ok(mut server) => {
                    self.out
                        .problem(format_args!("Started {}, process {}", self.label, server.group));
                    match stop.run_until_cancelled(server.child.wait()).await {
                        Some(Ok(status)) => format!("ended with {status}"),
                        Some(Err(error)) => format!("is lost: {error}"),
                        None => {
                            server.stop(grace).await;
                            return restarts;
                        }
                    }
                }
                Err(error) => format!("did not start: {error}"),
            };
            if started.elapsed() >= YOUNG {
                pause = SHORTEST_PAUSE;
            }
            warn(format_args!("{} {ending}; starting it again in {pause:?}", self.label));
            if stop.run_until_cancelled(sleep(pause)).await.is_none() {
                return restarts;
            }
            (pause, restarts) = ((pause * 2).min(LONGEST_PAUSE), restarts + 1);
            next = Server::start(&mut self.command);
        }
    }
}

/// A process in a group of its own. Dropping it kills the group, so that what a dead server had
/// started does not pile up.
struct Server {
    child: Child,
    group: Pid,
}

impl Server {
    fn start(command: &mut Command) -> io::Result<Server> {
        let child = command.spawn()?;
        let pid = child.id().and_then(|pid| i32::try_from(pid).ok());
        let pid = pid.ok_or_else(|| io::Error::other("it has no process id"))?;
        Ok(Server { child, group: Pid::from_raw(pid) })
    }

    async fn stop(mut self, grace: Duration) {
        _ = killpg(self.group, Signal::SIGTERM);
        if timeout(grace, self.child.wait()).await.is_err() {
            _ = self.child.kill().await;
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        _ = killpg(self.group, Signal::SIGKILL);
    }
}

//! `betroth bench takeover`.

use std::time::Duration;

use anyhow::{Context, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::cli::drill::{Bank, Databases, Drill, Ledgers, OPENING_BALANCE, Transfer};
use crate::cli::exit::after_cleanup;
use crate::cli::interrupt::Interrupt;
use crate::cli::local_cluster::{Lifetime, LocalCluster};
use crate::cli::output::{Output, bytes, counted, millis, table};

/// How long the nodes are left alone before their memory is read.
const IDLE: Duration = Duration::from_secs(1);
/// A pause is noticed by missed heartbeats, so the rounds should fall all over their period.
const JITTER_MS: u64 = 250;
/// Each round moves a dollar for each fault, and a ledger refuses an overdraft.
const MOST_ROUNDS: i64 = OPENING_BALANCE / FAULTS.len() as i64;

struct Fault {
    signal: Signal,
    at_leader: bool,
}

const FAULTS: [Fault; 4] = [
    Fault { signal: Signal::SIGKILL, at_leader: false },
    Fault { signal: Signal::SIGKILL, at_leader: true },
    Fault { signal: Signal::SIGSTOP, at_leader: false },
    Fault { signal: Signal::SIGSTOP, at_leader: true },
];

impl Fault {
    fn victim(&self) -> &'static str {
        if self.at_leader { "leader" } else { "follower" }
    }
}

#[derive(clap::Args)]
pub struct Args {
    /// Use two PostgreSQL databases in place of two file-backed ledgers. It makes a table in each,
    /// and drops it
    #[arg(long, num_args = 2, value_names = ["URL", "URL"], action = clap::ArgAction::Set)]
    postgres: Option<Vec<String>>,
    /// How many times to try each kind of failure
    #[arg(long, value_name = "N", default_value_t = 5)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=MOST_ROUNDS))]
    rounds: u16,
}

struct Measured {
    /// For each of [`FAULTS`], in the order of the rounds.
    times: [Vec<Duration>; 4],
    /// Of the largest node.
    idle_resident_bytes: u64,
}

pub async fn run(Args { postgres, rounds }: Args, out: Output) -> anyhow::Result<()> {
    match postgres {
        Some(urls) => run_on(Databases::at(&urls, "bench", false).await?, rounds, out).await,
        None => run_on(Ledgers::default(), rounds, out).await,
    }
}

async fn run_on<B: Bank>(mut bank: B, rounds: u16, out: Output) -> anyhow::Result<()> {
    let measured = Interrupt::catch()?.or(measure(&mut bank, rounds)).await;
    let Measured { times, idle_resident_bytes } = after_cleanup(measured, bank.remove().await)?;

    let (mut rows, mut faults) = (Vec::new(), Vec::new());
    for (fault, times) in FAULTS.iter().zip(times) {
        let (median, worst) = median_and_worst(times.clone());
        let [median_cell, worst_cell] = [median, worst].map(|t| format!("{} ms", t.as_millis()));
        rows.push([fault.signal.to_string(), fault.victim().to_owned(), median_cell, worst_cell]);
        faults.push(json!({
            "signal": fault.signal.as_str(),
            "victim": fault.victim(),
            "median_ms": millis(median),
            "worst_ms": millis(worst),
            "rounds_ms": times.into_iter().map(millis).collect::<Value>(),
        }));
    }
    out.text(format_args!(
        "From the signal until no branch is prepared; {}, two {}\n",
        counted(rounds.into(), "round"),
        B::KIND
    ));
    out.text(table(&["SIGNAL", "RAFT ROLE", "MEDIAN", "WORST"], rows));
    let memory = bytes(idle_resident_bytes);
    out.text(format_args!("\nThe books balance. The largest idle node held {memory} of memory."));
    out.object(json!({ "faults": faults, "idle_resident_bytes": idle_resident_bytes }));
    Ok(())
}

async fn measure(bank: &mut impl Bank, rounds: u16) -> anyhow::Result<Measured> {
    // It draws on standard error, and only if that is a terminal.
    let bar = ProgressBar::new(u64::from(rounds) * FAULTS.len() as u64)
        .with_style(ProgressStyle::with_template("Takeovers {wide_bar} {pos} of {len}")?)
        .with_finish(ProgressFinish::AndClear);
    bar.tick();
    let mut cluster = LocalCluster::start(Lifetime::DieWithUs, &[]).await?;
    let mut drill = Drill::open(&mut cluster, bank).await?;
    tokio::time::sleep(IDLE).await;
    let nodes = drill.cluster.settle().await?.nodes;
    ensure!(nodes.iter().all(|node| node.resident_bytes > 0), "a node did not tell its memory");
    let idle_resident_bytes = nodes.iter().map(|node| node.resident_bytes).max().unwrap_or(0);

    let mut times = [const { Vec::new() }; 4];
    for _ in 0..rounds {
        for (fault, times) in FAULTS.iter().zip(&mut times) {
            let context = || format!("in a round of {} to the {}", fault.signal, fault.victim());
            times.push(round(&mut drill, fault).await.with_context(context)?);
            bar.inc(1);
        }
    }
    Ok(Measured { times, idle_resident_bytes })
}

async fn round(drill: &mut Drill<'_, impl Bank>, fault: &Fault) -> anyhow::Result<Duration> {
    tokio::time::sleep(Duration::from_millis(fastrand::u64(..JITTER_MS))).await;
    let status = drill.cluster.settle().await?;
    let fitting: Vec<_> = status.nodes.iter().filter(|n| n.leader == fault.at_leader).collect();
    let victim = fastrand::choice(fitting)
        .and_then(|victim| drill.cluster.nodes.iter().position(|node| node.name == victim.name))
        .context("no node has that role")?;

    let [decided, undecided] = [0, 1].map(|account| Transfer { account, amount: 1 });
    let stranded = drill.strand(victim, decided, undecided).await?;
    let takeover = drill.strike(&stranded, fault.signal).await?;
    drill.cluster.revive(victim, fault.signal).await?;
    drill.check_books().await?;
    Ok(takeover.released_after)
}

fn median_and_worst(mut times: Vec<Duration>) -> (Duration, Duration) {
    times.sort();
    let last = times.len() - 1;
    ((times[last / 2] + times[last.div_ceil(2)]) / 2, times[last])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_median_is_of_the_middle_one_or_two() {
        let of = |times: &[u64]| {
            let (median, worst) =
                median_and_worst(times.iter().copied().map(Duration::from_secs).collect());
            (median.as_secs(), worst.as_secs())
        };
        assert_eq!(of(&[7]), (7, 7));
        assert_eq!(of(&[9, 1, 2]), (2, 9));
        assert_eq!(of(&[9, 2, 1, 4]), (3, 9));
    }
}

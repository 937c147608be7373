//! Running many clients at once for a time, and adding up what they did.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use betroth_client::Error;
use hdrhistogram::Histogram;
use serde_json::Value;
use tokio::task::JoinSet;

use crate::cli::exit::Failure;

/// Run first and not counted, so that caches are full and every connection has been admitted.
pub const WARM_UP: Duration = Duration::from_millis(250);

#[derive(clap::Args, Clone, Copy)]
pub struct Size {
    /// How many transactions run at once
    #[arg(long, value_name = "N", default_value_t = 64)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=4096))]
    pub clients: u16,
    /// How long to measure for
    #[arg(long, value_name = "N", default_value = "5", value_parser = seconds)]
    pub seconds: Duration,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.1..=86_400.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("expected a number from 0.1 to 86400")
}

/// How one transaction ended. An unknown outcome is an error, which ends the benchmark.
pub enum Ended {
    Committed,
    Aborted(String),
}

impl Ended {
    pub fn of(result: Result<(), Error>) -> anyhow::Result<Ended> {
        match result {
            Ok(()) => Ok(Ended::Committed),
            Err(Error::Aborted { reason, .. }) => Ok(Ended::Aborted(reason)),
            Err(error) => Err(Failure::from(error).into()),
        }
    }
}

/// One client, which runs one transaction after another.
pub trait Worker: Send + 'static {
    /// Which way to run them.
    type Way: Copy + Send + 'static;

    fn transact(&mut self, way: Self::Way) -> impl Future<Output = anyhow::Result<Ended>> + Send;
}

/// What some rounds came to.
pub struct Tally {
    /// Of the committed transactions.
    latency_us: Histogram<u64>,
    aborted: u64,
    /// Why the last one aborted.
    reason: Option<String>,
    elapsed: Duration,
    /// Of the whole machine.
    busy: Duration,
}

impl Tally {
    pub fn new() -> Tally {
        // Each client has one, and with three figures they would crowd the processor's cache.
        let latency_us = Histogram::new(2).expect("two significant figures are allowed");
        Tally {
            latency_us,
            aborted: 0,
            reason: None,
            elapsed: Duration::ZERO,
            busy: Duration::ZERO,
        }
    }

    pub fn committed(&self) -> u64 {
        self.latency_us.len()
    }

    /// To a tenth.
    pub fn per_second(&self) -> f64 {
        (self.committed() as f64 / self.elapsed.as_secs_f64() * 10.0).round() / 10.0
    }

    fn latency_ms(&self, quantile: f64) -> f64 {
        self.latency_us.value_at_quantile(quantile) as f64 / 1000.0
    }

    pub fn row(&self, name: &str) -> [String; 5] {
        [
            name.to_owned(),
            format!("{:.0}", self.per_second()),
            format!("{:.2} ms", self.latency_ms(0.5)),
            format!("{:.2} ms", self.latency_ms(0.99)),
            self.aborted.to_string(),
        ]
    }

    pub fn add_to(&self, object: &mut Value, prefix: &str) {
        for (name, value) in [
            ("per_second", Value::from(self.per_second())),
            ("median_ms", self.latency_ms(0.5).into()),
            ("p99_ms", self.latency_ms(0.99).into()),
            ("cpu_us", (self.busy.as_micros() as f64 / self.committed() as f64).round().into()),
            ("committed", self.committed().into()),
            ("aborted", self.aborted.into()),
        ] {
            object[format!("{prefix}{name}")] = value;
        }
    }

    /// A rate of no commits would measure nothing.
    pub fn check_any_committed(&self) -> anyhow::Result<()> {
        let reason = self.reason.as_deref().unwrap_or("the time was too short");
        anyhow::ensure!(self.committed() > 0, "no transaction committed: {reason}");
        Ok(())
    }
}

pub const HEADINGS: [&str; 5] = ["", "PER SECOND", "MEDIAN", "99TH PERCENTILE", "ABORTED"];

/// How long a transaction that is under way at the end of a round has to finish.
const GRACE: Duration = Duration::from_secs(30);

type Finished<W> = anyhow::Result<(W, Tally)>;

pub struct Load<W> {
    pub workers: Vec<W>,
    running: JoinSet<Finished<W>>,
    stop: Arc<AtomicBool>,
}

impl<W: Worker> Load<W> {
    pub fn new() -> Load<W> {
        Load { workers: Vec::new(), running: JoinSet::new(), stop: Arc::default() }
    }

    /// Runs every worker for `length`. The time counted includes the last transactions' ends.
    pub async fn round(
        &mut self,
        way: W::Way,
        length: Duration,
        total: &mut Tally,
    ) -> anyhow::Result<()> {
        let (start, busy_before) = (Instant::now(), busy());
        for worker in self.workers.drain(..) {
            self.running.spawn(work(worker, way, start + length, self.stop.clone()));
        }
        let give_up = (start + length + GRACE).into();
        while let Some(finished) = tokio::time::timeout_at(give_up, self.running.join_next())
            .await
            .map_err(|_| anyhow::anyhow!("a transaction has been stuck for {GRACE:?}"))?
        {
            let (worker, tally) = finished??;
            self.workers.push(worker);
            total.latency_us.add(&tally.latency_us)?;
            total.aborted += tally.aborted;
            total.reason = tally.reason.or(total.reason.take());
        }
        total.elapsed += start.elapsed();
        total.busy += busy().saturating_sub(busy_before);
        Ok(())
    }

    /// Lets the transactions of a round that was cut short end, and drops the workers.
    pub async fn wind_down(mut self) {
        self.stop.store(true, Ordering::Relaxed);
        let ended = async { while self.running.join_next().await.is_some() {} };
        let _ = tokio::time::timeout(Duration::from_secs(3), ended).await;
        self.running.shutdown().await;
    }
}

/// How long all this machine's cores have been busy, or zero if it does not say.
fn busy() -> Duration {
    let stat = std::fs::read_to_string("/proc/stat").unwrap_or_default();
    // In hundredths of a second: user, nice, system, idle, waiting for I/O, and two of interrupts.
    let times = stat.split_whitespace().skip(1).take(7).enumerate();
    let busy = times.filter(|(nth, _)| !matches!(nth, 3 | 4));
    Duration::from_millis(10 * busy.filter_map(|(_, time)| time.parse::<u64>().ok()).sum::<u64>())
}

/// Gives the cluster time to finish the branches that commits left pending. Says whether it did.
pub async fn drained(is_idle: impl AsyncFn() -> anyhow::Result<bool>) -> anyhow::Result<bool> {
    let give_up = Instant::now() + GRACE;
    while !is_idle().await? {
        if Instant::now() >= give_up {
            return Ok(false);
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    Ok(true)
}

async fn work<W: Worker>(
    mut worker: W,
    way: W::Way,
    until: Instant,
    stop: Arc<AtomicBool>,
) -> Finished<W> {
    let mut tally = Tally::new();
    let mut began = Instant::now();
    while !stop.load(Ordering::Relaxed) {
        let ended = worker.transact(way).await?;
        let now = Instant::now();
        match ended {
            Ended::Committed => tally.latency_us.record((now - began).as_micros().try_into()?)?,
            Ended::Aborted(reason) => {
                tally.aborted += 1;
                tally.reason = Some(reason);
            }
        }
        if now >= until {
            break;
        }
        began = now;
    }
    Ok((worker, tally))
}

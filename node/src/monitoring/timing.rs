//! How long this process's commits and volume writes take.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use betroth_commit::{Outcome, Refusal, Reply, Request, State};
use betroth_sharedlog::IoOp;
use serde::{Deserialize, Serialize};
use tracing::debug;

/// The buckets' upper bounds. One more bucket has all that is slower.
pub(crate) const BOUNDS_US: [u64; 26] = [
    100, 200, 300, 500, 700, 1_000, 1_500, 2_000, 3_000, 5_000, 7_000, 10_000, 15_000, 20_000,
    30_000, 50_000, 70_000, 100_000, 200_000, 300_000, 500_000, 700_000, 1_000_000, 2_000_000,
    5_000_000, 10_000_000,
];

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Histogram {
    pub counts: [u64; BOUNDS_US.len() + 1],
    pub sum_us: u64,
}

/// Totals since the process started.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Timings {
    /// From the request to the answer, of the commits that succeeded.
    pub commits: Histogram,
    pub aborted: u64,
    /// Commits whose outcome can no longer be told.
    pub unknown: u64,
    pub writes: Histogram,
}

static TIMINGS: Mutex<Timings> = Mutex::new(Timings {
    commits: Histogram::EMPTY,
    aborted: 0,
    unknown: 0,
    writes: Histogram::EMPTY,
});

pub(crate) fn totals() -> MutexGuard<'static, Timings> {
    TIMINGS.lock().expect("a panic ends the process")
}

impl Histogram {
    pub const EMPTY: Histogram = Histogram { counts: [0; _], sum_us: 0 };

    fn record(&mut self, time: Duration) {
        let us = time.as_micros() as u64;
        self.counts[BOUNDS_US.partition_point(|bound| *bound < us)] += 1;
        self.sum_us += us;
    }

    pub fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    /// Adds what `now` has gained since it was `before`.
    pub fn add_gain(&mut self, now: &Histogram, before: &Histogram) {
        for ((count, now), before) in self.counts.iter_mut().zip(now.counts).zip(before.counts) {
            *count += now.saturating_sub(before);
        }
        self.sum_us += now.sum_us.saturating_sub(before.sum_us);
    }

    /// Takes the times in a bucket to be spread evenly, as Prometheus does.
    pub fn quantile_ms(&self, quantile: f64) -> Option<f64> {
        let (mut rank, mut lower_us) = (quantile * self.count() as f64, 0);
        for (index, &count) in self.counts.iter().enumerate() {
            let upper_us = BOUNDS_US.get(index).copied().unwrap_or(lower_us);
            if count > 0 && rank <= count as f64 {
                let within_us = (upper_us - lower_us) as f64 * rank / count as f64;
                return Some((lower_us as f64 + within_us).round() / 1000.0);
            }
            (rank, lower_us) = (rank - count as f64, upper_us);
        }
        None
    }
}

/// Wraps the replier of a request, so that a commit is counted, timed and logged as it is answered.
pub(crate) fn timed<F: FnOnce(Result<Reply, Refusal>)>(
    request: &Request,
    replier: F,
) -> impl FnOnce(Result<Reply, Refusal>) + use<F> {
    let commit = match request {
        Request::Commit { tid, .. } => Some((*tid, Instant::now())),
        _ => None,
    };
    move |reply| {
        if let (Some((tid, asked)), Ok(Reply::Standing(standing))) = (commit, &reply) {
            let (state, took) = (standing.state, asked.elapsed());
            match state {
                State::Decided(Outcome::Committed) => totals().commits.record(took),
                State::Decided(Outcome::Aborted) => totals().aborted += 1,
                State::Unknown => totals().unknown += 1,
                // A subordinate, whose commit says only that its work is done.
                _ => {}
            }
            let (reason, took_us) = (standing.reason.as_deref(), took.as_micros() as u64);
            debug!(%tid, %state, reason, took_us, "answered a commit");
        }
        replier(reply);
    }
}

thread_local! {
    /// One thread submits and reaps all of the logs' I/O.
    static WRITES_IN_FLIGHT: RefCell<HashMap<u64, Instant>> = RefCell::default();
}

pub(crate) fn io_submitted(tag: u64, op: &IoOp) {
    if matches!(op, IoOp::Write { .. }) {
        WRITES_IN_FLIGHT.with_borrow_mut(|writes| writes.insert(tag, Instant::now()));
    }
}

pub(crate) fn io_done(tag: u64) {
    if let Some(submitted) = WRITES_IN_FLIGHT.with_borrow_mut(|writes| writes.remove(&tag)) {
        totals().writes.record(submitted.elapsed());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quantile_lies_within_its_bucket() {
        let mut times = Histogram::EMPTY;
        assert_eq!(times.quantile_ms(0.5), None);
        (0..98).for_each(|_| times.record(Duration::from_millis(4)));
        (0..2).for_each(|_| times.record(Duration::from_secs(60)));
        assert_eq!(times.quantile_ms(0.49), Some(4.0));
        assert_eq!(times.quantile_ms(0.99), Some(10_000.0));
    }
}

//! What openraft uses of `base2histogram`, made of `hdrhistogram`.
//!
//! The crate of that name fills 26 MB of tables in each process, which is more than all the rest of
//! an idle node. openraft has no way to do without it, so the workspace patches this one in.

use std::fmt;
use std::marker::PhantomData;

#[derive(Clone, Debug, PartialEq)]
pub struct Histogram<T = ()>(hdrhistogram::Histogram<u64>, PhantomData<T>);

impl<T: Eq> Eq for Histogram<T> {}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PercentileStats {
    pub samples: u64,
    pub p0_1: u64,
    pub p1: u64,
    pub p5: u64,
    pub p10: u64,
    pub p50: u64,
    pub p90: u64,
    pub p99: u64,
    pub p99_9: u64,
}

impl fmt::Display for PercentileStats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

impl<T> Default for Histogram<T> {
    fn default() -> Self {
        Histogram(hdrhistogram::Histogram::new(1).expect("one figure is allowed"), PhantomData)
    }
}

impl<T> Histogram<T> {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn record(&mut self, value: u64) {
        self.record_n(value, 1);
    }

    pub fn record_n(&mut self, value: u64, count: u64) {
        // It grows to fit, and so refuses only a value near `u64::MAX`.
        _ = self.0.record_n(value, count);
    }

    pub fn percentile_stats(&self) -> PercentileStats {
        let [p0_1, p1, p5, p10, p50, p90, p99, p99_9] =
            [0.1, 1.0, 5.0, 10.0, 50.0, 90.0, 99.0, 99.9].map(|at| self.0.value_at_percentile(at));
        PercentileStats { samples: self.0.len(), p0_1, p1, p5, p10, p50, p90, p99, p99_9 }
    }
}

/// Named histograms, a line each.
#[derive(Default)]
pub struct AsciiChart(String);

impl AsciiChart {
    pub fn new() -> AsciiChart {
        AsciiChart::default()
    }

    pub fn add(self, name: &str, histogram: Histogram) -> AsciiChart {
        AsciiChart(format!("{}{name}: {}\n", self.0, histogram.percentile_stats()))
    }

    pub fn detailed(&self) -> &str {
        &self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_grows_to_fit_and_gives_percentiles() {
        let mut sizes = Histogram::<()>::new();
        sizes.record_n(3, 98);
        [1 << 40, 1 << 40].into_iter().for_each(|size| sizes.record(size));
        let stats = sizes.percentile_stats();
        assert_eq!((stats.samples, stats.p50, stats.p99 >> 40), (100, 3, 1));
    }
}

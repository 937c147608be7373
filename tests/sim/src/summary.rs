//! What a range of seeds came to.

use std::collections::BTreeMap;
use std::fmt;

use crate::journal::Invariant;
use crate::run::Finished;
use crate::tasks::MS;

#[derive(Default)]
pub struct Summary {
    pub digests: BTreeMap<u64, u64>,
    pub failures: BTreeMap<u64, Invariant>,
    simulated_us: u64,
    /// By seed.
    recoveries_us: BTreeMap<u64, u64>,
    /// Each with its total, and the number of runs in which it came.
    rows: Vec<(&'static str, u64, u64)>,
}

impl Summary {
    pub fn add(&mut self, seed: u64, run: &Finished) {
        self.digests.insert(seed, run.digest);
        self.failures.extend(run.violation.as_ref().map(|violation| (seed, violation.invariant)));
        self.simulated_us += run.simulated_us;
        self.recoveries_us.insert(seed, run.tally.recovery_us);
        if self.rows.is_empty() {
            self.rows.extend(run.tally.rows().map(|(text, _)| (text, 0, 0)));
        }
        for ((_, total, runs), (_, count)) in self.rows.iter_mut().zip(run.tally.rows()) {
            *total += count;
            *runs += u64::from(count > 0);
        }
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{:>10} {:>7}", "times", "seeds")?;
        for (text, total, runs) in &self.rows {
            writeln!(f, "{total:>10} {runs:>7}  {text}")?;
        }
        let mut waits: Vec<_> =
            self.recoveries_us.iter().map(|(seed, us)| (us / MS, seed)).collect();
        waits.sort();
        if let (Some((median, _)), Some((worst, seed))) = (waits.get(waits.len() / 2), waits.last())
        {
            writeln!(
                f,
                "all finished after {median} ms of calm; at worst {worst} ms, in seed {seed}"
            )?;
        }
        let mut by_invariant = BTreeMap::<_, Vec<_>>::new();
        for (seed, invariant) in &self.failures {
            by_invariant.entry(invariant).or_default().push(seed);
        }
        for (invariant, seeds) in by_invariant {
            let first = &seeds[..seeds.len().min(8)];
            writeln!(f, "\"{invariant}\" fails in {} seeds, first {first:?}", seeds.len())?;
        }
        let digest = self.digests.values().fold(0_u64, |all, one| all.rotate_left(7) ^ one);
        write!(
            f,
            "{} of {} seeds failed; {} s simulated; digest {digest:016x}",
            self.failures.len(),
            self.digests.len(),
            self.simulated_us / 1_000_000,
        )
    }
}

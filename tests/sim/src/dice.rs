//! Draws from the run's one random stream.

pub fn chance(probability: f64) -> bool {
    fastrand::f64() < probability
}

pub fn pick<T>(choices: &[T]) -> &T {
    &choices[fastrand::usize(..choices.len())]
}

/// From `low` to `high`, with each doubling about as likely as the next.
pub fn spread(low: u64, high: u64) -> u64 {
    let doublings = fastrand::u32(..(high / low).ilog2().max(1));
    let ceiling = high >> doublings;
    fastrand::u64((ceiling / 2).max(low)..=ceiling)
}

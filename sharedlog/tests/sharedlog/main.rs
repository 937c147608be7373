//! The log on a disk in memory, and the volume on real files and devices.

mod bytes;
mod damage;
mod devices;
mod drain;
mod dump;
mod formatting;
mod random;
mod rig;
mod space;
mod takeover;
mod writing;

use std::time::{Duration, Instant};

use proptest::test_runner::{Config, RngSeed};

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1991), failure_persistence: None, ..Config::default() }
}

fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !condition() {
        assert!(Instant::now() < deadline, "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

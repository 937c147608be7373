//! Real databases, devices and nodes for tests.
//!
//! Everything here blocks, so an async test needs `#[tokio::test(flavor = "multi_thread")]`.

pub mod disk;
pub mod http;
mod keeper;
pub mod mariadb;
pub mod nodes;
pub mod pgbouncer;
pub mod postgres;
pub mod relay;
mod secure;

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::{Duration, Instant};

/// Far more than anything needs, since a loaded machine must not fail a test.
pub const PATIENCE: Duration = Duration::from_secs(60);

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

#[track_caller]
pub fn wait_for<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    let mut pause = Duration::from_millis(2);
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(Instant::now() < deadline, "waited in vain until {what}");
        std::thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(50));
    }
}

/// An address that stays free while its server is down: each process has a loopback IP of its
/// own, and the ports lie below those that the kernel hands out.
pub fn fresh_address() -> SocketAddr {
    static NEXT_PORT: AtomicU16 = AtomicU16::new(20_000);
    let ip = Ipv4Addr::from_bits(0x7f40_0000 | std::process::id());
    SocketAddr::from((ip, NEXT_PORT.fetch_add(1, Ordering::Relaxed)))
}

/// Runs `work` on a thread of its own, because the caller may be inside a runtime.
fn block_on<T: Send>(work: impl Future<Output = T> + Send) -> T {
    let run = || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        runtime.expect("make a runtime").block_on(work)
    };
    std::thread::scope(|scope| scope.spawn(run).join().expect("no panic"))
}

//! Clients that add to one counter under a lock, while the faults go on.
//!
//! They run in the driver, so they outlive every fault and share the counter in memory.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use betroth_client::locks::{LockClient, LockError, LockSession, Mode, Wait};
use betroth_harness::PATIENCE;
use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use crate::network::{NODES, client_address};

/// Some faults outlast it, and some do not.
const TTL: Duration = Duration::from_secs(4);
/// From reading the counter to writing it, so that most faults find the lock held.
const HOLD: Duration = Duration::from_millis(50);

/// It refuses a token lower than one that it has seen.
#[derive(Default)]
struct Counter {
    token: u64,
    value: u64,
    additions: u64,
    lost_sessions: u64,
    is_calm: bool,
}

#[derive(Clone, Default)]
struct Shared(Arc<Mutex<Counter>>);

impl Shared {
    fn get(&self) -> MutexGuard<'_, Counter> {
        self.0.lock().expect("a panic ends the process")
    }

    fn fenced(&self, token: u64) -> Option<MutexGuard<'_, Counter>> {
        let mut counter = Some(self.get()).filter(|counter| counter.token <= token)?;
        counter.token = token;
        Some(counter)
    }
}

pub struct Lockers {
    runtime: Runtime,
    counter: Shared,
    clients: Vec<JoinHandle<Result<()>>>,
}

impl Lockers {
    pub fn start() -> Result<Lockers> {
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        let counter = Shared::default();
        let clients = (0..NODES).map(|home| runtime.spawn(work(home, counter.clone()))).collect();
        Ok(Lockers { runtime, counter, clients })
    }

    /// With the faults over, each client must get the lock once more. Returns what they did.
    pub fn finish(self) -> Result<String> {
        self.counter.get().is_calm = true;
        for client in self.clients {
            let ended = self.runtime.block_on(async { timeout(PATIENCE, client).await });
            ended.context("a client never got the counter's lock after the faults")???;
        }
        let Counter { value, additions, lost_sessions, .. } = *self.counter.get();
        ensure!(value == additions, "the counter is {value} after {additions} additions");
        Ok(format!("{additions} additions under a lock, and {lost_sessions} lock sessions lost"))
    }
}

async fn work(home: usize, counter: Shared) -> Result<()> {
    let endpoints = (0..NODES).map(|turn| client_address((home + turn) % NODES).to_string());
    let client = LockClient::new(endpoints)?;
    loop {
        let session = match client.session(TTL).await {
            Err(LockError::Unavailable(_)) => continue,
            session => session?,
        };
        loop {
            let is_last = counter.get().is_calm;
            match add(&session, &counter).await {
                Err(LockError::Lost(_)) => break,
                added => ensure!(added?, "a holder was outranked, and never told of a loss"),
            }
            if is_last {
                return session.close().await.or(Ok(()));
            }
        }
        counter.get().lost_sessions += 1;
    }
}

/// Says whether the counter took the addition.
async fn add(session: &LockSession, counter: &Shared) -> Result<bool, LockError> {
    let lock = session.lock("counter", Mode::EX, Wait::Forever).await?;
    let read = counter.fenced(lock.token()).map(|counter| counter.value);
    sleep(HOLD).await;
    let added = read.zip(counter.fenced(lock.token())).map(|(read, mut counter)| {
        counter.value = read + 1;
        counter.additions += 1;
    });
    lock.release().await.map(|()| added.is_some())
}

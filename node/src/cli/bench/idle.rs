//! A participant that does nothing.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard};
use std::time::Instant;

use betroth_client::{ResourceManager, StoreError, Vote, Xid};

/// Votes yes, so that every commit is logged, and keeps nothing but a count.
#[derive(Default)]
pub struct Idle {
    commits: AtomicU64,
    first_commit: Mutex<Option<Instant>>,
}

impl Idle {
    pub fn commits(&self) -> u64 {
        self.commits.load(Ordering::Relaxed)
    }

    /// When it was first told to commit, since it last forgot that.
    pub fn first_commit(&self) -> Option<Instant> {
        *self.commit_time()
    }

    pub fn forget_commit_time(&self) {
        *self.commit_time() = None;
    }

    fn commit_time(&self) -> MutexGuard<'_, Option<Instant>> {
        self.first_commit.lock().expect("nothing panics with it")
    }
}

impl ResourceManager for Idle {
    async fn prepare(&self, _: Xid) -> Vote {
        Vote::Yes
    }

    async fn commit(&self, _: Xid) -> Result<(), StoreError> {
        self.commit_time().get_or_insert_with(Instant::now);
        self.commits.fetch_add(1, Ordering::Relaxed);
        Ok(())
    }

    async fn abort(&self, _: Xid) -> Result<(), StoreError> {
        Ok(())
    }

    async fn recover(&self) -> Result<Vec<Xid>, StoreError> {
        Ok(Vec::new())
    }
}

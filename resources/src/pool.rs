//! A bounded set of connections to one database.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use futures::future::{BoxFuture, join_all};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::Error;

/// Bounds every call that runs only SQL of our own.
pub(crate) const CALL_TIMEOUT: Duration = Duration::from_secs(5);
/// For a free connection, and for a prepare or commit, which can wait for locks.
pub(crate) const LONG_WAIT: Duration = Duration::from_secs(30);
pub(crate) const RECOVERY_CONNECTIONS: usize = 8;
pub(crate) const SQL_CONNECTIONS: usize = 16;
const MAX_IDLE: Duration = Duration::from_secs(60);

pub(crate) async fn bounded<T>(
    limit: Duration,
    call: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    tokio::time::timeout(limit, call).await.unwrap_or_else(|_| {
        Err(Error::Unreachable(format!("the database did not answer within {limit:?}")))
    })
}

/// Where a pool's connections come from.
pub(crate) trait Source {
    type Wire;

    /// A new connection, and the identity of the database that it reached.
    async fn connect(&self) -> Result<(Self::Wire, String), Error>;

    /// Whether it is in the middle of nothing.
    fn is_clean(wire: &Self::Wire) -> bool;
}

pub(crate) struct Pool<S: Source> {
    source: S,
    identity: String,
    room: Arc<Semaphore>,
    /// Oldest first.
    idle: Mutex<VecDeque<(S::Wire, Instant)>>,
}

/// A connection out of its pool. Dropping it closes it.
pub(crate) struct Loan<S: Source> {
    pub wire: S::Wire,
    /// Whether it sat in the pool, where it may have died unnoticed.
    pub reused: bool,
    pub permit: OwnedSemaphorePermit,
}

impl<S: Source> Pool<S> {
    pub fn new(source: S, identity: String, size: usize) -> Pool<S> {
        Pool { source, identity, room: Arc::new(Semaphore::new(size)), idle: Mutex::default() }
    }

    pub fn identity(&self) -> &str {
        &self.identity
    }

    fn idle(&self) -> MutexGuard<'_, VecDeque<(S::Wire, Instant)>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn wait_for_room(&self) -> OwnedSemaphorePermit {
        self.room.clone().acquire_owned().await.expect("the semaphore is never closed")
    }

    async fn lend(&self, permit: OwnedSemaphorePermit) -> Result<Loan<S>, Error> {
        let newest = self.idle().pop_back();
        match newest {
            Some((wire, since)) if since.elapsed() < MAX_IDLE => {
                Ok(Loan { wire, reused: true, permit })
            }
            _ => Ok(Loan { wire: self.connect().await?, reused: false, permit }),
        }
    }

    /// Swaps a dead connection for a new one. Whatever killed it took the idle ones too.
    async fn replace(&self, loan: &mut Loan<S>) -> Result<(), Error> {
        self.close_idle();
        loan.wire = self.connect().await?;
        loan.reused = false;
        Ok(())
    }

    fn close_idle(&self) {
        self.idle().clear();
    }

    /// Takes a connection back, unless it is in the middle of something.
    pub fn give_back(&self, loan: Loan<S>) {
        if !S::is_clean(&loan.wire) {
            return;
        }
        let now = Instant::now();
        let mut idle = self.idle();
        idle.retain(|(_, since)| now - *since < MAX_IDLE);
        idle.push_back((loan.wire, now));
    }

    /// Makes `count` connections idle, as room allows. One that fails is left to the next call.
    pub async fn fill(&self, count: usize) {
        let missing = self.room.available_permits().min(count).saturating_sub(self.idle().len());
        let permits = (0..missing).filter_map(|_| self.room.clone().try_acquire_owned().ok());
        let open = |permit| async move {
            if let Ok(wire) = bounded(CALL_TIMEOUT, self.connect()).await {
                self.give_back(Loan { wire, reused: false, permit });
            }
        };
        join_all(permits.map(open).collect::<Vec<_>>()).await;
    }

    /// Runs `work`, which must be safe to repeat, within [`CALL_TIMEOUT`].
    pub async fn call<A: Sync, T>(
        &self,
        argument: &A,
        work: impl for<'a> Fn(&'a mut S::Wire, &'a &'a A) -> BoxFuture<'a, Result<T, Error>>,
    ) -> Result<T, Error> {
        let result = bounded(CALL_TIMEOUT, async {
            let mut loan = self.lend(self.wait_for_room().await).await?;
            let mut result = work(&mut loan.wire, &argument).await;
            if loan.reused && matches!(result, Err(Error::Unreachable(_))) {
                self.replace(&mut loan).await?;
                result = work(&mut loan.wire, &argument).await;
            }
            self.give_back(loan);
            result
        })
        .await;
        if matches!(result, Err(Error::Unreachable(_))) {
            self.close_idle();
        }
        result
    }

    /// Lends a connection on which `begin` has succeeded, waiting up to [`LONG_WAIT`] for room.
    pub async fn begin<A: Sync>(
        &self,
        argument: &A,
        begin: impl for<'a> Fn(&'a mut S::Wire, &'a &'a A) -> BoxFuture<'a, Result<(), Error>>,
    ) -> Result<Loan<S>, Error> {
        let permit = tokio::time::timeout(LONG_WAIT, self.wait_for_room()).await.map_err(|_| {
            Error::Unreachable(format!(
                "other transactions held all of the node's connections for {LONG_WAIT:?}; try again"
            ))
        })?;
        bounded(CALL_TIMEOUT, async {
            let mut loan = self.lend(permit).await?;
            match begin(&mut loan.wire, &argument).await {
                Err(Error::Unreachable(_)) if loan.reused => {
                    self.replace(&mut loan).await?;
                    begin(&mut loan.wire, &argument).await?
                }
                result => result?,
            };
            Ok(loan)
        })
        .await
        .inspect_err(|_| self.close_idle())
    }

    async fn connect(&self) -> Result<S::Wire, Error> {
        // Boxed, so that a call that waits for room stays small.
        let (wire, found) = Box::pin(self.source.connect()).await?;
        if found != self.identity {
            return Err(Error::Refused(format!(
                "the resource's URL leads to database {found}, but {} was registered; bring that \
                 one back, or remove the resource and add it again",
                self.identity
            )));
        }
        Ok(wire)
    }
}

//! A bounded set of connections to one database.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_postgres::Config;

use super::wire::Wire;
use super::{login, statements};
use crate::Error;

/// Bounds every call that runs only SQL of our own.
pub(super) const CALL_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_IDLE: Duration = Duration::from_secs(60);

pub(super) async fn bounded<T>(
    limit: Duration,
    call: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    tokio::time::timeout(limit, call).await.unwrap_or_else(|_| {
        Err(Error::Unreachable(format!("PostgreSQL did not answer within {limit:?}")))
    })
}

pub(super) struct Pool {
    config: Config,
    identity: String,
    room: Arc<Semaphore>,
    /// Oldest first.
    idle: Mutex<VecDeque<(Wire, Instant)>>,
}

/// A connection out of its pool. Dropping it closes it.
pub(super) struct Loan {
    pub wire: Wire,
    /// Whether it sat in the pool, where it may have died unnoticed.
    pub reused: bool,
    pub permit: OwnedSemaphorePermit,
}

impl Pool {
    pub fn new(config: Config, identity: String, size: usize) -> Pool {
        Pool { config, identity, room: Arc::new(Semaphore::new(size)), idle: Mutex::default() }
    }

    pub fn identity(&self) -> &str {
        &self.identity
    }

    fn idle(&self) -> MutexGuard<'_, VecDeque<(Wire, Instant)>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub async fn wait_for_room(&self) -> OwnedSemaphorePermit {
        self.room.clone().acquire_owned().await.expect("the semaphore is never closed")
    }

    pub async fn lend(&self, permit: OwnedSemaphorePermit) -> Result<Loan, Error> {
        let newest = self.idle().pop_back();
        match newest {
            Some((wire, since)) if since.elapsed() < MAX_IDLE => {
                Ok(Loan { wire, reused: true, permit })
            }
            _ => Ok(Loan { wire: self.connect().await?, reused: false, permit }),
        }
    }

    /// Swaps a dead connection for a new one. Whatever killed it took the idle ones too.
    pub async fn replace(&self, loan: &mut Loan) -> Result<(), Error> {
        self.close_idle();
        loan.wire = self.connect().await?;
        loan.reused = false;
        Ok(())
    }

    pub fn close_idle(&self) {
        self.idle().clear();
    }

    /// Takes a connection back, unless it is in the middle of something.
    pub fn give_back(&self, loan: Loan) {
        if loan.wire.is_busy() || loan.wire.in_transaction() {
            return;
        }
        let now = Instant::now();
        let mut idle = self.idle();
        idle.retain(|(_, since)| now - *since < MAX_IDLE);
        idle.push_back((loan.wire, now));
    }

    async fn connect(&self) -> Result<Wire, Error> {
        let mut wire = login::connect(&self.config).await?;
        let reply = wire.run(statements::IDENTITY).await?;
        let found = reply.text(0).unwrap_or_default();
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

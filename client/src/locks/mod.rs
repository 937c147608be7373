//! The cluster's lock manager.
//!
//! ```no_run
//! use std::time::Duration;
//! use betroth_client::locks::{LockClient, Mode, Wait};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let client = LockClient::new(["127.0.0.1:7401", "127.0.0.1:7402"])?;
//! let session = client.session(Duration::from_secs(10)).await?;
//! let lock = session.lock("nightly report", Mode::EX, Wait::Forever).await?;
//! println!("fence every write with {}", lock.token());
//! lock.release().await?;
//! # Ok(())
//! # }
//! ```

mod driver;
mod ledger;
#[doc(hidden)]
pub mod wire;

use std::sync::Arc;
use std::time::Duration;

use betroth_lockmgr::MAX_VALUE_BYTES;
pub use betroth_lockmgr::Mode;
use tokio::sync::oneshot;

use crate::{Credentials, Signed, lock};
use ledger::{Ledger, Shared};

/// Why a lock call failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LockError {
    /// With [`Wait::No`], it could not be granted at once.
    #[error("the lock is not free")]
    Busy,
    /// With [`Wait::For`], the time ran out.
    #[error("the lock was not granted in time")]
    TimedOut,
    /// This wait was chosen to break a deadlock. The session still holds what it held.
    #[error("the wait was part of a deadlock; release the session's locks, and try again")]
    Deadlock,
    /// The session has ended, or the lock's parent was released. Others may hold its locks.
    #[error("the lock is lost: {0}")]
    Lost(String),
    /// The request is wrong.
    #[error("{0}")]
    Refused(String),
    /// A limit on locks or sessions is reached. It may pass by itself.
    #[error("{0}")]
    Full(String),
    /// The token is missing, revoked or too weak, or the nodes' certificates are not trusted.
    #[error("{0}")]
    Denied(String),
    /// No node opened the session in time.
    #[error("{0}")]
    Unavailable(String),
}

/// How long a request or conversion may wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Wait {
    /// Fail with [`LockError::Busy`] sooner than queue.
    No,
    /// Fail with [`LockError::TimedOut`] after this long.
    For(Duration),
    /// Until it is granted, or found to be in a deadlock.
    Forever,
}

/// The way to a cluster's lock manager. Its sessions share one connection to each node.
#[derive(Clone, Debug)]
pub struct LockClient {
    nodes: Arc<[(String, Signed)]>,
}

/// A [`LockClient`]'s settings.
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    endpoints: Vec<String>,
    credentials: Credentials,
}

impl Builder {
    /// The CA and the token, for a secure cluster.
    pub fn credentials(self, credentials: Credentials) -> Builder {
        Builder { credentials, ..self }
    }

    /// Nothing is dialled yet, but this must be called within a Tokio runtime.
    pub fn build(self) -> Result<LockClient, LockError> {
        let nodes = self.endpoints.into_iter().map(|name| driver::channel(name, &self.credentials));
        let nodes: Arc<[_]> = nodes.collect::<Result<_, _>>()?;
        if nodes.is_empty() {
            let why = "no endpoint was given; name a node as HOST:PORT";
            return Err(LockError::Refused(why.into()));
        }
        Ok(LockClient { nodes })
    }
}

impl LockClient {
    /// Builds one with the default settings. Each endpoint is a node's `HOST:PORT`, and they are
    /// tried in order.
    pub fn new(endpoints: impl IntoIterator<Item: AsRef<str>>) -> Result<LockClient, LockError> {
        LockClient::builder(endpoints).build()
    }

    /// Starts from the default settings.
    pub fn builder(endpoints: impl IntoIterator<Item: AsRef<str>>) -> Builder {
        Builder {
            endpoints: endpoints.into_iter().map(|name| name.as_ref().trim().to_owned()).collect(),
            credentials: Credentials::default(),
        }
    }

    /// Opens a session. Its locks are lost once no node has heard from it for `ttl`, which is from
    /// 1 s to 5 min.
    pub async fn session(&self, ttl: Duration) -> Result<LockSession, LockError> {
        let shared = Arc::new(Shared::default());
        driver::open(self.nodes.clone(), shared.clone(), ttl).await?;
        Ok(LockSession(Arc::new(Open(shared))))
    }
}

/// An owner of locks, which keeps itself alive and moves to another node when its node fails.
///
/// The search for deadlocks takes it to release nothing while it waits, so give each independent
/// task its own. It closes when its last clone and its last lock are gone.
#[derive(Clone, Debug)]
pub struct LockSession(Arc<Open>);

#[derive(Debug)]
struct Open(Arc<Shared>);

impl Drop for Open {
    fn drop(&mut self) {
        drop(self.0.change(Ledger::close));
    }
}

type Outcome = oneshot::Receiver<Result<(), LockError>>;

async fn outcome(started: Result<Outcome, LockError>) -> Result<(), LockError> {
    started?.await.unwrap_or_else(|_| Err(LockError::Lost("it was released".into())))
}

impl LockSession {
    /// Takes a lock. Dropping the future withdraws the request.
    pub async fn lock(&self, name: &str, mode: Mode, wait: Wait) -> Result<Lock, LockError> {
        self.acquire(None, name, mode, wait).await
    }

    /// Releases every lock and ends the session, for every clone.
    pub async fn close(&self) -> Result<(), LockError> {
        outcome(self.0.0.change(Ledger::close)).await
    }

    async fn acquire(
        &self,
        parent: Option<u64>,
        name: &str,
        mode: Mode,
        wait: Wait,
    ) -> Result<Lock, LockError> {
        let (number, granted) = self.0.0.change(|it| it.acquire(parent, name, mode, wait))?;
        let mut lock =
            Lock { session: self.clone(), number, mode, token: 0, value: None, write: None };
        outcome(Ok(granted)).await?;
        lock.refresh();
        Ok(lock)
    }
}

/// A granted lock. Dropping it releases it and its children, and writes no value.
#[derive(Debug)]
#[must_use = "dropping a lock releases it"]
pub struct Lock {
    session: LockSession,
    number: u64,
    mode: Mode,
    token: u64,
    value: Option<Vec<u8>>,
    write: Option<Vec<u8>>,
}

impl Lock {
    fn shared(&self) -> &Shared {
        &self.session.0.0
    }

    fn refresh(&mut self) {
        let grant = lock(&self.shared().ledger).grant(self.number);
        if let Some(grant) = grant {
            (self.mode, self.token, self.value) = grant;
        }
    }

    /// The mode that it is held in.
    pub fn mode(&self) -> Mode {
        self.mode
    }

    /// The fencing token of its latest grant, greater than that of every earlier grant on this
    /// name. It fits an `i64`.
    pub fn token(&self) -> u64 {
        self.token
    }

    /// The value block, as read at its latest grant. `None` if it is invalid.
    pub fn value(&self) -> Option<&[u8]> {
        self.value.as_deref()
    }

    /// Sets what [`Lock::release`] or the next conversion down writes to the value block. It takes
    /// PW or EX, and at most 64 bytes.
    pub fn set_value(&mut self, value: &[u8]) -> Result<(), LockError> {
        if !self.mode.covers(Mode::PW) || value.len() > MAX_VALUE_BYTES {
            let why = "a value block has up to 64 bytes, and is written under PW or EX";
            return Err(LockError::Refused(why.into()));
        }
        self.write = Some(value.to_vec());
        Ok(())
    }

    /// Takes a lock on a name within this lock's.
    pub async fn child(&self, name: &str, mode: Mode, wait: Wait) -> Result<Lock, LockError> {
        self.session.acquire(Some(self.number), name, mode, wait).await
    }

    /// Changes the mode. A conversion that fails, or whose future is dropped, keeps the old one,
    /// except that a step down always counts, and one between CW and PR may leave CR.
    pub async fn convert(&mut self, mode: Mode, wait: Wait) -> Result<(), LockError> {
        struct Converting<'a>(&'a mut Lock);
        impl Drop for Converting<'_> {
            fn drop(&mut self) {
                self.0.shared().change(|ledger| ledger.abandon_conversion(self.0.number));
                self.0.refresh();
            }
        }
        let write = self.write.take_if(|_| self.mode.covers(mode));
        let started = self.shared().change(|it| it.convert(self.number, mode, wait, write));
        let _converting = Converting(self);
        outcome(started).await
    }

    /// Releases it and its children, and writes the value that was set. [`LockError::Lost`] says
    /// that it may have been lost before.
    pub async fn release(mut self) -> Result<(), LockError> {
        let write = self.write.take();
        outcome(self.shared().change(|ledger| ledger.release(self.number, write))).await
    }

    /// Waits until it keeps out another request or conversion, and returns that one's mode. The
    /// other may have given up since.
    pub async fn blocking(&self) -> Result<Mode, LockError> {
        self.shared().until(|ledger| ledger.take_blocking(self.number).transpose()).await
    }

    /// Waits until it is lost. Stop the work that it guards then.
    pub async fn lost(&self) -> LockError {
        self.shared().until(|ledger| ledger.check(self.number).err()).await
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        drop(self.shared().change(|ledger| ledger.release(self.number, None)));
    }
}

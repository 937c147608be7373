//! The handle on a cluster.

mod credentials;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

pub use credentials::Credentials;
pub(crate) use credentials::is_denial;
#[doc(hidden)]
pub use credentials::{Bearer, Signed, tls_failure};

use crate::link::{Anchor, Purpose, Settings};
use crate::standing::Standing;
use crate::{Error, Manager, ResourceManager, State, Subordinate, Tid, Transaction};

/// Keeps a deadline computed from [`Duration::MAX`] within what a clock can hold.
pub(crate) const LONGEST_WAIT: Duration = Duration::from_secs(365 * 24 * 3600);

/// A session with a cluster, which moves to another node when its node fails.
///
/// Clones share the session, so make one client and hand it to every task. The session closes when
/// the last clone and the last transaction are gone.
#[derive(Clone)]
pub struct Client {
    pub(crate) anchor: Arc<Anchor>,
}

/// A [`Client`]'s settings.
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    endpoints: Vec<String>,
    timeout: Duration,
    search: Duration,
    credentials: Credentials,
}

impl Builder {
    /// The CA and the token, for a secure cluster.
    pub fn credentials(self, credentials: Credentials) -> Builder {
        Builder { credentials, ..self }
    }

    /// How long a transaction has from its begin to its commit. The default is 30 s.
    pub fn timeout(self, timeout: Duration) -> Builder {
        Builder { timeout, ..self }
    }

    /// How long to search for a node that answers, or for the outcome of a commit whose reply was
    /// lost. The default is 10 s.
    pub fn search_timeout(self, search: Duration) -> Builder {
        Builder { search: search.min(LONGEST_WAIT), ..self }
    }

    /// Attaches to the first endpoint that takes the session.
    pub async fn connect(self) -> Result<Client, Error> {
        if self.endpoints.is_empty() {
            return Err(Error::Refused("no endpoint was given; name a node as HOST:PORT".into()));
        }
        let Builder { endpoints, timeout, search, credentials } = self;
        let endpoint = |name: String| credentials.endpoint(&name).map(|target| (name, target));
        let endpoints = endpoints.into_iter().map(endpoint).collect::<Result<_, _>>()?;
        let settings = Settings { endpoints, timeout, search, credentials };
        let anchor = Anchor::open(Arc::new(settings), Purpose::Transactions).await?;
        Ok(Client { anchor: Arc::new(anchor) })
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("endpoint", &self.endpoint()).finish()
    }
}

impl Client {
    /// Connects with the default settings. Each endpoint is a node's `HOST:PORT`, and they are
    /// tried in order.
    pub async fn connect(endpoints: impl IntoIterator<Item: AsRef<str>>) -> Result<Client, Error> {
        Client::builder(endpoints).connect().await
    }

    /// Starts from the default settings.
    pub fn builder(endpoints: impl IntoIterator<Item: AsRef<str>>) -> Builder {
        Builder {
            endpoints: endpoints.into_iter().map(|name| name.as_ref().trim().to_owned()).collect(),
            timeout: Duration::from_secs(30),
            search: Duration::from_secs(10),
            credentials: Credentials::default(),
        }
    }

    /// Where the session is attached. `None` while it looks for a node.
    pub fn endpoint(&self) -> Option<String> {
        self.anchor.link.current().map(|leases| leases.session.endpoint.clone())
    }

    /// Begins a transaction, as a rule with no round trip. It can commit only through the node
    /// that the client is attached to now.
    pub async fn begin(&self) -> Result<Transaction, Error> {
        self.begin_with_timeout(self.anchor.link.settings.timeout).await
    }

    /// Begins a transaction that aborts unless it is committed within `timeout`.
    pub async fn begin_with_timeout(&self, timeout: Duration) -> Result<Transaction, Error> {
        let link = &self.anchor.link;
        let (tid, lease) = match link.current().and_then(|leases| leases.try_take()) {
            Some(taken) => taken,
            None => link.retry(|leases| async move { leases.take().await }).await?,
        };
        Ok(Transaction::new(self.anchor.clone(), lease, tid, timeout.min(LONGEST_WAIT)))
    }

    /// Begins this process's part of the transaction that `context` came from, which may be at
    /// another node or in a peer cluster. It inherits that transaction's deadline.
    pub async fn attach(&self, context: &str) -> Result<Subordinate, Error> {
        self.begin().await?.attach(context, false).await.map(Subordinate)
    }

    /// As [`Client::attach`], for a part that expects only to read. That is a hint, which can save
    /// its superior a log write: a part that writes all the same commits as any other.
    pub async fn attach_read_only(&self, context: &str) -> Result<Subordinate, Error> {
        self.begin().await?.attach(context, true).await.map(Subordinate)
    }

    /// Asks how any transaction of this cluster stands, and leaves it be.
    ///
    /// After an [`Error::Unknown`], ask the client that made the commit: it knows whether a branch
    /// was prepared, and so can tell an abort from a commit that left no record.
    pub async fn state(&self, tid: Tid) -> Result<State, Error> {
        Ok(Standing::inquire(&self.anchor.link, tid, self.anchor.doubts.has(tid)).await?.state)
    }

    /// Makes `store` the resource manager called `name`, on a session of its own that lasts as
    /// long as the returned handle. The branches that it recovers are finished in the background.
    pub async fn declare(
        &self,
        name: &str,
        store: Arc<impl ResourceManager>,
    ) -> Result<Manager, Error> {
        Manager::declare(self.anchor.link.settings.clone(), name, store).await
    }

    /// Sends the reports that are waiting, and closes the session for every clone. Undecided
    /// transactions abort.
    pub async fn close(&self) {
        self.anchor.close().await;
    }
}

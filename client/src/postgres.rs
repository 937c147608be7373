//! PostgreSQL connections that can be enlisted in a transaction.

use std::fmt;
use std::ops::Deref;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use betroth_api::v1::{self, request};
use betroth_resources::postgres::application;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
pub use tokio_postgres;
use tokio_postgres::NoTls;

use crate::link::Link;
use crate::{Error, Tid, lock};

/// A [`tokio_postgres::Client`], which it derefs to, that can be
/// [enlisted](crate::Transaction::enlist) in one transaction at a time.
///
/// Outside a transaction its statements commit by themselves, as usual.
pub struct Connection {
    pub(crate) shared: Arc<Shared>,
}

pub(crate) struct Shared {
    pub client: tokio_postgres::Client,
    turn: Arc<Semaphore>,
    /// Whether the transaction whose turn it is will let go without the application's help.
    ending: AtomicBool,
    admissions: Mutex<Vec<Arc<Admission>>>,
}

/// A node's word that it can finish what this connection prepares as `role`.
pub(crate) struct Admission {
    /// A transaction of the cluster that gave it.
    witness: Tid,
    pub resource: String,
    pub role: String,
}

pub(crate) fn database_error(error: betroth_resources::Error) -> Error {
    match error {
        betroth_resources::Error::Unreachable(problem) => Error::Unavailable(problem),
        error => Error::Refused(error.to_string()),
    }
}

impl Connection {
    /// Connects without TLS. For TLS, connect by yourself and use [`Connection::new`].
    pub async fn connect(url: &str) -> Result<Connection, Error> {
        // The driver's complaint could quote a piece of the password.
        let config: tokio_postgres::Config = url.parse().map_err(|_| {
            let form = "postgres://user:password@host:5432/database";
            Error::Refused(format!("the URL is malformed; write it as {form}"))
        })?;
        let (client, driver) = config.connect(NoTls).await.map_err(|error| {
            let cause = application::explain(error);
            Error::Unavailable(format!("cannot connect to PostgreSQL: {cause}"))
        })?;
        tokio::spawn(async {
            if let Err(error) = driver.await {
                tracing::debug!(error = %application::explain(error), "a connection broke");
            }
        });
        Ok(Connection::new(client))
    }

    /// Wraps a client that is in no transaction, and whose connection you keep polling.
    pub fn new(client: tokio_postgres::Client) -> Connection {
        let (turn, ending) = (Arc::new(Semaphore::new(1)), AtomicBool::new(false));
        Connection {
            shared: Arc::new(Shared { client, turn, ending, admissions: Mutex::default() }),
        }
    }
}

impl Deref for Connection {
    type Target = tokio_postgres::Client;

    fn deref(&self) -> &tokio_postgres::Client {
        &self.shared.client
    }
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connection").finish_non_exhaustive()
    }
}

impl Shared {
    /// Waits out a commit that carries on in the background.
    pub async fn take_turn(&self) -> Result<OwnedSemaphorePermit, Error> {
        let turn = match self.turn.clone().try_acquire_owned() {
            Err(_) if self.ending.load(Ordering::SeqCst) => {
                self.turn.clone().acquire_owned().await.ok()
            }
            turn => turn.ok(),
        };
        let turn = turn.ok_or_else(|| {
            let advice = "end that one first, or use another connection";
            Error::Refused(format!("the connection is enlisted already; {advice}"))
        })?;
        self.ending.store(false, Ordering::SeqCst);
        Ok(turn)
    }

    pub fn mark_ending(&self) {
        self.ending.store(true, Ordering::SeqCst);
    }

    pub async fn admit(
        &self,
        link: &Link,
        tid: Tid,
        resource: &str,
    ) -> Result<Arc<Admission>, Error> {
        let fits = |a: &&Arc<Admission>| a.resource == resource && a.witness.cluster == tid.cluster;
        if let Some(admission) = lock(&self.admissions).iter().find(fits) {
            return Ok(admission.clone());
        }
        let application::Identity { database, server, role, .. } =
            application::identify(&self.client).await.map_err(database_error)?;
        let resource = resource.to_owned();
        let admit = v1::Admit { resource: resource.clone(), database, server, role: role.clone() };
        Box::pin(link.ask(request::Kind::Admit(admit), None)).await?;
        let admission = Arc::new(Admission { witness: tid, resource, role });
        lock(&self.admissions).push(admission.clone());
        Ok(admission)
    }

    /// Makes the next enlistment ask again, in case the role or the resource has changed.
    pub fn forget_admissions(&self) {
        lock(&self.admissions).clear();
    }
}

//! What the SDK does with one of the application's connections, whatever its server.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use betroth_api::v1::{self, reply, request};
use betroth_commit::{Finish, LocalId, Outcome};
use betroth_resources::application::{Failure, Identity};
use betroth_resources::postgres::application as postgres;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::link::Link;
use crate::{Error, Tid, Xid, lock, mariadb};

/// A [`postgres::Connection`](crate::postgres::Connection) or a [`mariadb::Connection`].
pub trait Enlistable: Sealed + Sync {}

impl<T: Sealed + Sync> Enlistable for T {}

pub trait Sealed {
    fn shared(&self) -> &Arc<Shared>;
}

impl<T: Sealed> Sealed for &T {
    fn shared(&self) -> &Arc<Shared> {
        T::shared(self)
    }
}

impl<T: Sealed> Sealed for Arc<T> {
    fn shared(&self) -> &Arc<Shared> {
        T::shared(self)
    }
}

pub(crate) enum Driver {
    Postgres(Arc<tokio_postgres::Client>),
    MariaDb(Arc<mariadb::Session>),
}

pub struct Shared {
    pub(crate) driver: Driver,
    turn: Arc<Semaphore>,
    /// Whether the transaction whose turn it is will let go without the application's help.
    ending: AtomicBool,
    admissions: Mutex<Vec<Arc<Admission>>>,
}

/// A node's word that it can finish what a connection with this identity prepares.
pub(crate) struct Admission {
    /// A transaction of the cluster that gave it.
    witness: Tid,
    pub resource: String,
    pub identity: Identity,
    /// Where the resource was at the time.
    pub address: String,
}

pub(crate) fn database_error(error: betroth_resources::Error) -> Error {
    match error {
        betroth_resources::Error::Unreachable(problem) => Error::Unavailable(problem),
        error => Error::Refused(error.to_string()),
    }
}

impl Shared {
    pub(crate) fn new(driver: Driver) -> Arc<Shared> {
        let (turn, ending) = (Arc::new(Semaphore::new(1)), AtomicBool::new(false));
        Arc::new(Shared { driver, turn, ending, admissions: Mutex::default() })
    }

    /// Waits out a commit that carries on in the background.
    pub(crate) async fn take_turn(&self) -> Result<OwnedSemaphorePermit, Error> {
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

    pub(crate) fn mark_ending(&self) {
        self.ending.store(true, Ordering::SeqCst);
    }

    pub(crate) async fn admit(
        &self,
        link: &Link,
        tid: Tid,
        resource: &str,
    ) -> Result<Arc<Admission>, Error> {
        let fits = |a: &&Arc<Admission>| a.resource == resource && a.witness.cluster == tid.cluster;
        if let Some(admission) = lock(&self.admissions).iter().find(fits) {
            return Ok(admission.clone());
        }
        let identity = match &self.driver {
            Driver::Postgres(client) => postgres::identify(client).await,
            Driver::MariaDb(session) => Box::pin(session.identify()).await,
        };
        let (identity, resource) = (identity.map_err(database_error)?, resource.to_owned());
        let Identity { database, server, role, .. } = identity.clone();
        let admit = v1::Admit { resource: resource.clone(), database, server, role };
        let address = match Box::pin(link.ask(request::Kind::Admit(admit), None)).await? {
            Some(reply::Kind::Admitted(admitted)) => admitted.address,
            _ => String::new(),
        };
        let admission = Arc::new(Admission { witness: tid, resource, identity, address });
        lock(&self.admissions).push(admission.clone());
        Ok(admission)
    }

    /// Makes the next enlistment ask again, in case the role or the resource has changed.
    pub(crate) fn forget_admissions(&self) {
        lock(&self.admissions).clear();
    }
}

// MariaDB's futures are boxed so that they do not add to the size of every transaction's.
impl Driver {
    /// `limit` bounds each wait for a lock, since no database sees a deadlock that spans two.
    pub async fn begin(
        &self,
        xid: Xid,
        read_only: bool,
        limit: Option<Duration>,
    ) -> Result<(), betroth_resources::Error> {
        match self {
            Driver::Postgres(client) => postgres::begin_within(client, xid, read_only, limit).await,
            Driver::MariaDb(session) => Box::pin(session.begin(xid, read_only, limit)).await,
        }
    }

    pub async fn prepare(&self, xid: Xid, identity: &Identity) -> Result<Option<LocalId>, Failure> {
        match self {
            Driver::Postgres(client) => postgres::prepare(client, xid, &identity.role).await,
            Driver::MariaDb(session) => {
                Box::pin(session.prepare(xid, &identity.database)).await.map(Some)
            }
        }
    }

    pub async fn confirm_read_only(&self, xid: Xid) -> Result<(), Failure> {
        match self {
            Driver::Postgres(client) => postgres::confirm_read_only(client, xid).await,
            Driver::MariaDb(session) => Box::pin(session.confirm_read_only(xid)).await,
        }
    }

    pub async fn commit(&self, xid: Xid) -> Result<(), Failure> {
        match self {
            Driver::Postgres(client) => postgres::commit(client, xid).await,
            Driver::MariaDb(session) => Box::pin(session.commit(xid)).await,
        }
    }

    /// The one error is [`Failure::Ended`].
    pub async fn roll_back(&self, xid: Xid) -> Result<(), Failure> {
        match self {
            Driver::Postgres(client) => postgres::roll_back(client, xid).await,
            Driver::MariaDb(session) => Box::pin(session.roll_back(xid)).await,
        }
    }

    pub async fn finish(&self, xid: Xid, outcome: Outcome, id: Option<LocalId>) -> Finish {
        match self {
            Driver::Postgres(client) => postgres::finish(client, xid, outcome, id).await,
            Driver::MariaDb(session) => Box::pin(session.finish(xid, outcome)).await,
        }
    }

    /// Has the branch rolled back before whatever the application sends next, and does not wait.
    pub fn abandon(&self, xid: Xid, maybe_prepared: bool) {
        match self {
            Driver::Postgres(client) => {
                postgres::abandon(client);
                if maybe_prepared {
                    postgres::abandon_prepared(client, xid);
                }
            }
            // A prepare that was given up has closed the connection, and is the node's to find.
            Driver::MariaDb(session) => session.abandon(xid),
        }
    }
}

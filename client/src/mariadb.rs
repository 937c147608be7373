//! MariaDB and MySQL connections that can be enlisted in a transaction.

use std::fmt;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Duration;

use betroth_commit::{Finish, LocalId, Outcome};
use betroth_resources::Error as DatabaseError;
use betroth_resources::application::{Failure, Identity};
use betroth_resources::mariadb::application;
use futures::FutureExt;
pub use mysql_async;
use mysql_async::Conn;
use tokio::runtime::Handle;
use tokio::sync::{Mutex, MutexGuard};

use crate::connection::{Driver, Sealed, Shared, database_error};
use crate::{Error, Xid, lock};

const CLOSED: &str = "the connection to MariaDB is closed; make a new one";

/// A [`mysql_async::Conn`] that can be [enlisted](crate::Transaction::enlist) in one transaction
/// at a time.
///
/// Outside a transaction its statements commit by themselves, as usual.
pub struct Connection {
    session: Arc<Session>,
    shared: Arc<Shared>,
}

impl Connection {
    /// Connects to a `mysql://` or `mariadb://` URL, with TLS as its `sslmode` says.
    pub async fn connect(url: &str) -> Result<Connection, Error> {
        application::connect(url).await.map(Connection::new).map_err(database_error)
    }

    /// Wraps a connection that is in no transaction. If it came from a pool, it goes back when
    /// this is dropped.
    pub fn new(connection: Conn) -> Connection {
        let slot = Mutex::new(Slot { connection: Some(connection), begun: None });
        let session = Arc::new(Session { slot, abandoned: Default::default() });
        Connection { shared: Shared::new(Driver::MariaDb(session.clone())), session }
    }

    /// Lends the driver's connection, to run statements on. Drop the loan before you enlist,
    /// commit or abort, which wait for it.
    ///
    /// It fails for good once the connection has broken, or a call on it was dropped midway.
    pub async fn lock(&self) -> Result<impl DerefMut<Target = Conn> + Send + '_, Error> {
        let slot = self.session.settled().await;
        if slot.connection.is_some() {
            Ok(Loan(slot))
        } else {
            Err(Error::Unavailable(CLOSED.into()))
        }
    }
}

impl Sealed for Connection {
    fn shared(&self) -> &Arc<Shared> {
        &self.shared
    }
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connection").finish_non_exhaustive()
    }
}

struct Loan<'a>(MutexGuard<'a, Slot>);

impl Deref for Loan<'_> {
    type Target = Conn;

    fn deref(&self) -> &Conn {
        self.0.connection.as_ref().expect("only an open connection is lent")
    }
}

impl DerefMut for Loan<'_> {
    fn deref_mut(&mut self) -> &mut Conn {
        self.0.connection.as_mut().expect("only an open connection is lent")
    }
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        self.0.connection.take_if(|connection| connection.is_disconnected());
    }
}

pub(crate) struct Session {
    slot: Mutex<Slot>,
    /// Branches to roll back before anything else runs.
    abandoned: std::sync::Mutex<Vec<Xid>>,
}

/// Each call of ours takes the connection out, so that one that is dropped midway closes it.
struct Slot {
    connection: Option<Conn>,
    /// The last branch that began on it.
    begun: Option<Xid>,
}

/// A connection that is closed unless it is put back. Merely dropped, it would return to its pool
/// with a branch open.
struct Taken(Option<Conn>);

impl Taken {
    fn wire(&mut self) -> &mut Conn {
        self.0.as_mut().expect("putting it back consumes it")
    }
}

impl Drop for Taken {
    fn drop(&mut self) {
        // The first poll marks it as disconnected, which is enough for a pool to discard it.
        _ = self.0.take().map(|open| open.disconnect().now_or_never());
    }
}

impl Slot {
    fn take(&mut self) -> Result<Taken, DatabaseError> {
        self.connection
            .take()
            .map(|open| Taken(Some(open)))
            .ok_or_else(|| DatabaseError::Unreachable(CLOSED.into()))
    }

    fn put_back<T>(
        &mut self,
        mut open: Taken,
        result: Result<T, DatabaseError>,
    ) -> Result<T, DatabaseError> {
        self.connection = open.0.take_if(|_| !matches!(result, Err(DatabaseError::Unreachable(_))));
        result
    }

    fn take_for(&mut self, xid: Xid) -> Result<Taken, Failure> {
        if self.begun != Some(xid) {
            return Err(Failure::RolledBack("its enlistment was given up midway".into()));
        }
        self.take().map_err(|closed| Failure::RolledBack(closed.to_string()))
    }

    fn put_back_after<T>(
        &mut self,
        mut open: Taken,
        result: Result<T, Failure>,
    ) -> Result<T, Failure> {
        self.connection = open.0.take_if(|_| !matches!(result, Err(Failure::Lost(_))));
        result
    }

    async fn roll_back(&mut self, xid: Xid) -> Result<(), Failure> {
        let Ok(mut open) = self.take_for(xid) else { return Ok(()) };
        let result = application::roll_back(open.wire(), xid).await;
        match self.put_back_after(open, result) {
            Err(Failure::Ended) => Err(Failure::Ended),
            _ => Ok(()),
        }
    }
}

impl Session {
    async fn settled(&self) -> MutexGuard<'_, Slot> {
        let mut slot = self.slot.lock().await;
        let abandoned = std::mem::take(&mut *lock(&self.abandoned));
        if let Some(xid) = slot.begun.filter(|xid| abandoned.contains(xid)) {
            _ = Box::pin(slot.roll_back(xid)).await;
        }
        slot
    }

    pub fn abandon(self: &Arc<Session>, xid: Xid) {
        lock(&self.abandoned).push(xid);
        if let Ok(runtime) = Handle::try_current() {
            let session = self.clone();
            runtime.spawn(async move { drop(session.settled().await) });
        }
    }

    pub async fn identify(&self) -> Result<Identity, DatabaseError> {
        let mut slot = self.settled().await;
        let mut open = slot.take()?;
        let result = application::identify(open.wire()).await;
        slot.put_back(open, result)
    }

    pub async fn begin(
        &self,
        xid: Xid,
        read_only: bool,
        limit: Option<Duration>,
    ) -> Result<(), DatabaseError> {
        let mut slot = self.settled().await;
        let mut open = slot.take()?;
        slot.begun = Some(xid);
        let result = application::begin(open.wire(), xid, read_only, limit).await;
        slot.put_back(open, result)
    }

    pub async fn prepare(&self, xid: Xid, database: &str) -> Result<LocalId, Failure> {
        let mut slot = self.settled().await;
        let mut open = slot.take_for(xid)?;
        let result = application::prepare(open.wire(), xid, database).await;
        slot.put_back_after(open, result)
    }

    pub async fn confirm_read_only(&self, xid: Xid) -> Result<(), Failure> {
        let mut slot = self.settled().await;
        let mut open = slot.take_for(xid)?;
        let result = application::confirm_read_only(open.wire(), xid).await;
        slot.put_back_after(open, result)
    }

    pub async fn commit(&self, xid: Xid) -> Result<(), Failure> {
        let mut slot = self.settled().await;
        let mut open = slot.take_for(xid)?;
        let result = application::commit(open.wire(), xid).await;
        slot.put_back_after(open, result)
    }

    pub async fn roll_back(&self, xid: Xid) -> Result<(), Failure> {
        self.settled().await.roll_back(xid).await
    }

    pub async fn finish(&self, xid: Xid, outcome: Outcome) -> Finish {
        let mut slot = self.settled().await;
        let finish = async {
            let mut open = slot.take()?;
            let finish = application::finish(open.wire(), xid, outcome).await?;
            slot.put_back(open, Ok(finish))
        };
        finish.await.unwrap_or_else(|error| Finish::Failed(error.to_string()))
    }
}

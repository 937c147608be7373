//! PostgreSQL connections that can be enlisted in a transaction.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use betroth_resources::postgres::application;
pub use tokio_postgres;

use crate::Error;
use crate::connection::{Driver, Sealed, Shared, database_error};

/// A [`tokio_postgres::Client`], which it derefs to, that can be
/// [enlisted](crate::Transaction::enlist) in one transaction at a time.
///
/// Outside a transaction its statements commit by themselves, as usual.
pub struct Connection {
    client: Arc<tokio_postgres::Client>,
    shared: Arc<Shared>,
}

impl Connection {
    /// Connects to a `postgres://` URL, with TLS as its `sslmode` says.
    pub async fn connect(url: &str) -> Result<Connection, Error> {
        application::connect(url).await.map(Connection::new).map_err(database_error)
    }

    /// Wraps a client that is in no transaction, and whose connection you keep polling.
    pub fn new(client: tokio_postgres::Client) -> Connection {
        let client = Arc::new(client);
        Connection { shared: Shared::new(Driver::Postgres(client.clone())), client }
    }
}

impl Sealed for Connection {
    fn shared(&self) -> &Arc<Shared> {
        &self.shared
    }
}

impl Deref for Connection {
    type Target = tokio_postgres::Client;

    fn deref(&self) -> &tokio_postgres::Client {
        &self.client
    }
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connection").finish_non_exhaustive()
    }
}

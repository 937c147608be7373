//! An application's connection to a database of either kind.

use anyhow::Result;
use betroth_client::mariadb::mysql_async::prelude::Queryable;
use betroth_client::{Error, Transaction, mariadb, postgres};

use crate::ledger::{self, MARIADB, RESOURCES};

pub enum Connection {
    Postgres(usize, postgres::Connection),
    MariaDb(mariadb::Connection),
}

impl Connection {
    pub async fn open(resource: usize) -> Result<Connection, Error> {
        let url = ledger::url(resource);
        Ok(match resource {
            MARIADB => Connection::MariaDb(mariadb::Connection::connect(&url).await?),
            _ => Connection::Postgres(resource, postgres::Connection::connect(&url).await?),
        })
    }

    pub async fn is_open(&self) -> bool {
        match self {
            Connection::Postgres(_, connection) => !connection.is_closed(),
            Connection::MariaDb(connection) => connection.lock().await.is_ok(),
        }
    }

    pub async fn enlist(&self, tx: &Transaction, read_only: bool) -> Result<(), Error> {
        match (self, read_only) {
            (Connection::Postgres(at, ours), false) => tx.enlist(RESOURCES[*at], ours).await,
            (Connection::Postgres(at, ours), true) => {
                tx.enlist_read_only(RESOURCES[*at], ours).await
            }
            (Connection::MariaDb(ours), false) => tx.enlist(RESOURCES[MARIADB], ours).await,
            (Connection::MariaDb(ours), true) => {
                tx.enlist_read_only(RESOURCES[MARIADB], ours).await
            }
        }
    }

    pub async fn run(&self, statements: &str) -> Result<()> {
        match self {
            Connection::Postgres(_, connection) => connection.batch_execute(statements).await?,
            Connection::MariaDb(connection) => {
                connection.lock().await?.query_drop(statements).await?
            }
        }
        Ok(())
    }

    pub async fn count_rows(&self, query: &str) -> Result<usize> {
        Ok(match self {
            Connection::Postgres(_, connection) => connection.query_typed(query, &[]).await?.len(),
            Connection::MariaDb(connection) => {
                connection.lock().await?.query::<u32, _>(query).await?.len()
            }
        })
    }
}

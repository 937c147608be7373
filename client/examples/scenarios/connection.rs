//! A connection to either kind of server.

use anyhow::Result;
use betroth_client::mariadb::mysql_async::prelude::Queryable;
use betroth_client::{Error, Transaction, mariadb, postgres};

pub enum Connection {
    Postgres(postgres::Connection),
    MariaDb(mariadb::Connection),
}

impl Connection {
    pub async fn open(url: &str) -> Result<Connection> {
        let url = format!("{url}?sslmode=disable");
        Ok(if url.starts_with("postgres") {
            Connection::Postgres(postgres::Connection::connect(&url).await?)
        } else {
            Connection::MariaDb(mariadb::Connection::connect(&url).await?)
        })
    }

    pub async fn enlist(&self, tx: &Transaction, name: &str, read_only: bool) -> Result<(), Error> {
        match (self, read_only) {
            (Connection::Postgres(it), false) => tx.enlist(name, it).await,
            (Connection::Postgres(it), true) => tx.enlist_read_only(name, it).await,
            (Connection::MariaDb(it), false) => tx.enlist(name, it).await,
            (Connection::MariaDb(it), true) => tx.enlist_read_only(name, it).await,
        }
    }

    pub async fn run(&self, sql: &str) -> Result<()> {
        match self {
            Connection::Postgres(it) => it.batch_execute(sql).await?,
            Connection::MariaDb(it) => it.lock().await?.query_drop(sql).await?,
        }
        Ok(())
    }
}

//! A scratch table of accounts in one PostgreSQL database, for the demo and the benchmarks.

use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use betroth_resources::postgres::application::{self, explain};
use betroth_resources::postgres::redact;
use betroth_resources::with_password;
use futures::future::join_all;
use tokio_postgres::Client;
use tokio_postgres::error::SqlState;

use super::exit::{Failure, after_cleanup};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Long enough for a takeover and two sweeps.
const REMOVE_TIMEOUT: Duration = Duration::from_secs(10);

/// A name that no other run uses, for a table or a resource.
pub fn scratch_name(purpose: &str) -> String {
    format!("betroth_{purpose}_{:08x}", fastrand::u32(..))
}

pub struct Accounts {
    pub table: String,
    /// With no password.
    pub place: String,
    /// With the password, wherever that came from.
    pub url: String,
    /// For all but the transfers.
    control: Client,
}

/// What a server has left to give.
pub struct Room {
    /// The same for two databases of one server.
    pub server: String,
    pub connections: Limit,
    pub prepared_transactions: Limit,
}

pub struct Limit {
    pub setting: i64,
    pub taken: i64,
}

impl Accounts {
    /// Connects, and makes nothing yet. With no password in the URL, PGPASSWORD is used.
    pub async fn at(url: &str, table: String) -> anyhow::Result<Accounts> {
        let form = "postgres://user:password@host:5432/database";
        let (place, mut url) = (redact(url), url.to_owned());
        if !place.contains("://") {
            let why = format!("a URL is malformed, or not PostgreSQL's; write it as {form}");
            return Err(Failure::usage(why).into());
        }
        if let (true, Ok(password)) = (place == url, std::env::var("PGPASSWORD")) {
            url = with_password(&url, &password)?;
        }
        let control = connect(&url, &place).await?;
        Ok(Accounts { table, place, url, control })
    }

    pub async fn connect(&self) -> anyhow::Result<Client> {
        connect(&self.url, &self.place).await
    }

    /// Makes the table, with accounts numbered from 0.
    pub async fn create(&self, count: usize, balance: i64) -> anyhow::Result<()> {
        let sql = format!(
            "CREATE TABLE {0} (id int PRIMARY KEY, balance bigint NOT NULL);
             INSERT INTO {0} SELECT n - 1, {balance} FROM generate_series(1, {count}) n",
            self.table
        );
        let created = self.control.batch_execute(&sql).await.map_err(explain);
        created.with_context(|| format!("cannot make a table in {}", self.place))
    }

    /// Takes the amount to add, and then the account.
    pub fn update_sql(&self) -> String {
        format!("UPDATE {} SET balance = balance + $1 WHERE id = $2", self.table)
    }

    pub async fn balances(&self) -> anyhow::Result<Vec<i64>> {
        let rows = self.query(&format!("SELECT balance FROM {} ORDER BY id", self.table)).await?;
        Ok(rows.iter().map(|row| row.try_get(0)).collect::<Result<_, _>>()?)
    }

    /// The ids of the prepared transactions that have changed the table.
    pub async fn prepared(&self) -> anyhow::Result<Vec<String>> {
        let sql = format!(
            "WITH held AS MATERIALIZED (SELECT * FROM pg_locks WHERE pid IS NULL)
             SELECT DISTINCT gid FROM pg_prepared_xacts
             JOIN held own ON own.transactionid = transaction
             JOIN held ours USING (virtualtransaction)
             WHERE ours.relation = to_regclass('{}')
               AND pg_prepared_xacts.database = current_database()",
            self.table
        );
        let rows = self.query(&sql).await?;
        Ok(rows.iter().map(|row| row.try_get(0)).collect::<Result<_, _>>()?)
    }

    pub async fn room(&self) -> anyhow::Result<Room> {
        let sql = "SELECT concat(pg_postmaster_start_time(), ' ', current_setting('port')),
            current_setting('max_connections')::bigint,
            (SELECT sum(numbackends) FROM pg_stat_database)::bigint
                + current_setting('superuser_reserved_connections')::bigint,
            current_setting('max_prepared_transactions')::bigint,
            (SELECT count(*) FROM pg_prepared_xacts)";
        let rows = self.query(sql).await?;
        let row = rows.first().context("PostgreSQL did not tell its settings")?;
        Ok(Room {
            server: row.try_get(0)?,
            connections: Limit { setting: row.try_get(1)?, taken: row.try_get(2)? },
            prepared_transactions: Limit { setting: row.try_get(3)?, taken: row.try_get(4)? },
        })
    }

    async fn query(&self, sql: &str) -> anyhow::Result<Vec<tokio_postgres::Row>> {
        let rows = self.control.query_typed(sql, &[]).await.map_err(explain);
        rows.with_context(|| format!("cannot read {}", self.place))
    }

    /// Drops the tables, which succeeds only once nothing is prepared on them. It rolls back the
    /// prepared transactions that `is_orphan` picks, and waits for the others to be finished.
    pub async fn remove_all(
        all: &[Accounts],
        is_orphan: impl Fn(&str) -> bool,
    ) -> anyhow::Result<()> {
        let removed = join_all(all.iter().map(|accounts| accounts.remove(&is_orphan))).await;
        removed.into_iter().fold(Ok(()), after_cleanup)
    }

    async fn remove(&self, is_orphan: impl Fn(&str) -> bool) -> anyhow::Result<()> {
        let removed = tokio::time::timeout(2 * REMOVE_TIMEOUT, self.try_remove(is_orphan)).await;
        removed.context("PostgreSQL does not answer").flatten().with_context(|| {
            format!("table {} is left in {}, for you to drop", self.table, self.place)
        })
    }

    async fn try_remove(&self, is_orphan: impl Fn(&str) -> bool) -> anyhow::Result<()> {
        let give_up = Instant::now() + REMOVE_TIMEOUT;
        let drop = format!("SET LOCAL lock_timeout = 250; DROP TABLE IF EXISTS {}", self.table);
        loop {
            let prepared = self.prepared().await?;
            for gid in prepared.iter().filter(|gid| is_orphan(gid)) {
                // If it fails, the next turn sees whether someone else has finished it.
                let sql = format!("ROLLBACK PREPARED '{}'", gid.replace('\'', "''"));
                let _ = self.control.batch_execute(&sql).await;
            }
            match self.control.batch_execute(&drop).await {
                Ok(()) => return Ok(()),
                Err(error) if error.code() == Some(&SqlState::LOCK_NOT_AVAILABLE) => ensure!(
                    Instant::now() < give_up,
                    "it is locked, with {} branches prepared on it; a running cluster finishes those",
                    prepared.len()
                ),
                Err(error) => return Err(explain(error).into()),
            }
        }
    }
}

async fn connect(url: &str, place: &str) -> anyhow::Result<Client> {
    let why = match tokio::time::timeout(CONNECT_TIMEOUT, application::connect(url)).await {
        Ok(Ok(client)) => return Ok(client),
        Ok(Err(error)) => error.to_string().replace("cannot connect to PostgreSQL: ", ""),
        Err(_) => bail!("cannot connect to {place}: no answer in {CONNECT_TIMEOUT:?}"),
    };
    let too_many = why.contains(SqlState::TOO_MANY_CONNECTIONS.code());
    let advice = if too_many {
        "; raise max_connections, or the role's or the database's connection limit"
    } else if why.contains("password") {
        "; give the password in PGPASSWORD, or in a URL on the command line"
    } else {
        ""
    };
    bail!("cannot connect to {place}: {why}{advice}")
}

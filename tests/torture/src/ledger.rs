//! The databases, and all the SQL that is run on them.
//!
//! An attempt writes [`PARTS`] rows to each of its resources, a statement each, so a branch that
//! lost some of its work shows too. Nothing is unique, so work done twice shows as well.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use betroth_harness::mariadb::MariaDb;
use betroth_harness::postgres::Postgres;

use crate::network::Host;

pub const RESOURCES: [&str; 3] = ["orders", "billing", "stock"];
/// The one of them that is not PostgreSQL.
pub const MARIADB: usize = 2;
pub const PARTS: usize = 2;

/// Nothing but the cluster's lock keeps two of these from adding the same number.
pub const COUNT: &str = "INSERT INTO counts SELECT coalesce(max(n), 0) + 1 FROM counts";

/// The trigger runs as a branch prepares. It makes votes slow, which gives faults more to hit, or
/// makes them no.
const SCHEMA: &str = "
    CREATE TABLE entries (attempt text, part int, delay_ms int, veto bool);
    CREATE INDEX ON entries (attempt);
    CREATE TABLE arrivals (message text);
    CREATE TABLE counts (n int);
    CREATE INDEX ON counts (n);
    CREATE FUNCTION vote() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        PERFORM pg_sleep(NEW.delay_ms / 1000.0);
        IF NEW.veto THEN RAISE 'vetoed'; END IF;
        RETURN NULL;
    END $$;
    CREATE CONSTRAINT TRIGGER vote AFTER INSERT ON entries INITIALLY DEFERRED
        FOR EACH ROW WHEN (NEW.part = 0) EXECUTE FUNCTION vote()";

/// Nothing runs as a branch prepares here, so a veto fails its statement.
const MARIADB_SCHEMA: &str = "
    CREATE TABLE entries
        (attempt varchar(64), part int, delay_ms int, veto bool CHECK (NOT veto), INDEX (attempt));
    CREATE TABLE strangers (n int)";

/// Prepared work that the cluster must leave alone: a stranger's, and another cluster's.
const FOREIGN: [&str; 2] =
    ["a-stranger", "bt1-00000000000000ab-0001-000100000001-000000000001r-8000"];

/// How a branch votes.
#[derive(Clone, Copy, Default)]
pub struct Vote {
    pub delay_ms: u32,
    pub veto: bool,
}

pub fn insert(attempt: &str, part: usize, Vote { delay_ms, veto }: Vote) -> String {
    format!("INSERT INTO entries VALUES ('{attempt}', {part}, {delay_ms}, {veto})")
}

pub fn arrive(message: &str) -> String {
    format!("INSERT INTO arrivals VALUES ('{}')", message.replace('\'', ""))
}

pub fn select(attempt: &str) -> String {
    format!("SELECT part FROM entries WHERE attempt = '{attempt}'")
}

/// On MariaDB, a branch that is not `marked` is plain XA, and its connection must then be closed.
pub fn prepare(resource: usize, statements: &[String], xid: &str, marked: bool) -> String {
    let work = statements.join("; ");
    match (resource, marked) {
        (MARIADB, false) => format!("XA START '{xid}'; {work}; XA END '{xid}'; XA PREPARE '{xid}'"),
        (MARIADB, true) => format!(
            "XA START '{xid}'; {work}; INSERT INTO betroth_branches (xid) VALUES ('{xid}');
             DO GET_LOCK('{xid}', 0); XA END '{xid}'; SET pseudo_slave_mode = 1; XA PREPARE '{xid}';
             SET pseudo_slave_mode = 0; DO RELEASE_LOCK('{xid}')"
        ),
        _ => format!("BEGIN; {work}; PREPARE TRANSACTION '{xid}'"),
    }
}

/// The parts that one resource holds, in order, for each attempt.
pub type Rows = BTreeMap<String, Vec<usize>>;

fn address(index: usize) -> SocketAddr {
    (Host::Database(index).ip(), if index == MARIADB { 3306 } else { 5432 }).into()
}

pub fn url(index: usize) -> String {
    match index {
        MARIADB => format!("mysql://root@{}/ledger", address(index)),
        _ => format!("postgres://postgres@{}/postgres", address(index)),
    }
}

pub enum Server {
    Postgres(Postgres),
    MariaDb(MariaDb),
}

impl Server {
    pub fn crash(&mut self) {
        match self {
            Server::Postgres(server) => server.crash(),
            Server::MariaDb(server) => server.crash(),
        }
    }

    pub fn restart(&mut self) {
        match self {
            Server::Postgres(server) => server.restart(),
            Server::MariaDb(server) => server.restart(),
        }
    }

    fn sql(&self, sql: &str) -> Result<Vec<String>> {
        Ok(match self {
            Server::Postgres(server) => server.database("postgres").try_sql(sql)?,
            Server::MariaDb(server) => server.database("ledger").try_sql(sql)?,
        })
    }
}

pub struct Ledger {
    pub name: &'static str,
    pub url: String,
    pub server: Server,
}

impl Ledger {
    pub fn start(index: usize) -> Result<Ledger> {
        // Only processes crash, so what has reached the page cache is safe.
        let (server, schema, work) = if index == MARIADB {
            let server = MariaDb::start_with(address(index), &["--innodb-flush-method=nosync"]);
            server.database("mysql").try_sql("CREATE DATABASE ledger")?;
            (Server::MariaDb(server), MARIADB_SCHEMA, "INSERT INTO strangers VALUES (1)")
        } else {
            let settings = ["fsync=off", "shared_buffers=16MB"];
            (Server::Postgres(Postgres::start_with(address(index), &settings)), SCHEMA, "SELECT 1")
        };
        server.sql(schema)?;
        for gid in FOREIGN {
            server.sql(&prepare(index, &[work.into()], gid, false))?;
        }
        Ok(Ledger { name: RESOURCES[index], url: url(index), server })
    }

    /// Whether rows are held, as they are by a branch that MariaDB has lost and no longer lists.
    pub fn is_locked(&self) -> bool {
        matches!(&self.server, Server::MariaDb(server) if server.database("ledger").is_locked("entries"))
    }

    /// The XIDs of the cluster's prepared branches.
    pub fn prepared(&self) -> Result<Vec<String>> {
        let gids = self.server.sql(match self.server {
            Server::Postgres(_) => "SELECT gid FROM pg_prepared_xacts",
            Server::MariaDb(_) => "XA RECOVER",
        })?;
        let (foreign, ours): (Vec<_>, _) =
            gids.into_iter().partition(|gid| FOREIGN.contains(&gid.as_str()));
        let name = self.name;
        ensure!(foreign.len() == FOREIGN.len(), "someone else's prepared work in {name} is gone");
        Ok(ours)
    }

    pub fn rows(&self) -> Result<Rows> {
        let mut rows = Rows::new();
        let sql = "SELECT concat(attempt, ' ', part) FROM entries ORDER BY part";
        for row in self.server.sql(sql)? {
            let (attempt, part) = row.split_once(' ').context("read a row")?;
            rows.entry(attempt.to_owned()).or_default().push(part.parse()?);
        }
        Ok(rows)
    }

    /// Each message that has arrived, as often as it has.
    pub fn arrivals(&self) -> Result<Vec<String>> {
        self.server.sql("SELECT message FROM arrivals")
    }

    pub fn counts(&self) -> Result<Vec<String>> {
        self.server.sql("SELECT n::text FROM counts")
    }

    pub fn deliver(&self, message: &str) -> Result<()> {
        self.server.sql(&arrive(message)).map(drop)
    }

    pub fn erase(&self, attempt: &str) -> Result<()> {
        self.server.sql(&format!("DELETE FROM entries WHERE attempt = '{attempt}'"))?;
        Ok(())
    }
}

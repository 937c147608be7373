//! The databases, and all the SQL that is run on them.
//!
//! An attempt writes [`PARTS`] rows to each of its resources, a statement each, so a branch that
//! lost some of its work shows too. Nothing is unique, so work done twice shows as well.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use betroth_harness::postgres::{Database, Postgres};

use crate::network::Host;

pub const RESOURCES: [&str; 2] = ["orders", "billing"];
pub const PARTS: usize = 2;

/// The trigger runs as a branch prepares. It makes votes slow, which gives faults more to hit, or
/// makes them no.
const SCHEMA: &str = "
    CREATE TABLE entries (attempt text, part int, delay_ms int, veto bool);
    CREATE INDEX ON entries (attempt);
    CREATE FUNCTION vote() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        PERFORM pg_sleep(NEW.delay_ms / 1000.0);
        IF NEW.veto THEN RAISE 'vetoed'; END IF;
        RETURN NULL;
    END $$;
    CREATE CONSTRAINT TRIGGER vote AFTER INSERT ON entries INITIALLY DEFERRED
        FOR EACH ROW WHEN (NEW.part = 0) EXECUTE FUNCTION vote()";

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

pub fn select(attempt: &str) -> String {
    format!("SELECT part FROM entries WHERE attempt = '{attempt}'")
}

pub fn prepare(statements: &[String], xid: &str) -> String {
    format!("BEGIN; {}; PREPARE TRANSACTION '{xid}'", statements.join("; "))
}

/// The parts that one resource holds, in order, for each attempt.
pub type Rows = BTreeMap<String, Vec<usize>>;

pub fn database(index: usize) -> Database {
    Database { address: (Host::Database(index).ip(), 5432).into(), name: "postgres".into() }
}

pub struct Ledger {
    pub name: &'static str,
    pub database: Database,
    pub server: Postgres,
}

impl Ledger {
    pub fn start(index: usize) -> Result<Ledger> {
        let database = database(index);
        // Only processes crash, so what has reached the page cache is safe.
        let settings = ["fsync=off", "shared_buffers=16MB"];
        let server = Postgres::start_with(database.address, &settings);
        database.try_sql(SCHEMA)?;
        for gid in FOREIGN {
            database.try_sql(&prepare(&["SELECT 1".into()], gid))?;
        }
        Ok(Ledger { name: RESOURCES[index], database, server })
    }

    /// The XIDs of the cluster's prepared branches.
    pub fn prepared(&self) -> Result<Vec<String>> {
        let gids = self.database.try_sql("SELECT gid FROM pg_prepared_xacts")?;
        let (foreign, ours): (Vec<_>, _) =
            gids.into_iter().partition(|gid| FOREIGN.contains(&gid.as_str()));
        let name = self.name;
        ensure!(foreign.len() == FOREIGN.len(), "someone else's prepared work in {name} is gone");
        Ok(ours)
    }

    pub fn rows(&self) -> Result<Rows> {
        let mut rows = Rows::new();
        let sql = "SELECT attempt || ' ' || part FROM entries ORDER BY part";
        for row in self.database.try_sql(sql)? {
            let (attempt, part) = row.split_once(' ').context("read a row")?;
            rows.entry(attempt.to_owned()).or_default().push(part.parse()?);
        }
        Ok(rows)
    }

    pub fn erase(&self, attempt: &str) -> Result<()> {
        self.database.try_sql(&format!("DELETE FROM entries WHERE attempt = '{attempt}'"))?;
        Ok(())
    }
}

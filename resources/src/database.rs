//! A registered database of either kind, as a node uses it. The URL's scheme says which.

use betroth_commit::{Finish, LocalId, OnePhase, Outcome, Vote, Xid};

use crate::url::MALFORMED;
use crate::{Error, Rows, Value, mariadb, postgres};

/// A kind of server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// PostgreSQL.
    Postgres,
    /// MariaDB or MySQL.
    MariaDb,
}

impl Kind {
    /// The kind that a URL's scheme names.
    pub fn of(url: &str) -> Result<Kind, Error> {
        match url.split_once("://") {
            Some(("postgres" | "postgresql", _)) => Ok(Kind::Postgres),
            Some(("mysql" | "mariadb", _)) => Ok(Kind::MariaDb),
            _ => Err(Error::Refused(
                "this is not a database's URL; write it as postgres://user:password@host:5432/db \
                 or mysql://user:password@host:3306/db"
                    .into(),
            )),
        }
    }

    /// As the command line shows it.
    pub fn name(self) -> &'static str {
        match self {
            Kind::Postgres => "postgresql",
            Kind::MariaDb => "mariadb",
        }
    }

    /// Refuses SQL that would end a branch's transaction.
    pub fn vet(self, sql: &str) -> Result<(), Error> {
        match self {
            Kind::Postgres => postgres::vet(sql),
            Kind::MariaDb => mariadb::vet(sql),
        }
    }
}

/// Checks that the database at `url` can serve as a resource, and returns its identity.
pub async fn check(url: &str) -> Result<String, Error> {
    match Kind::of(url)? {
        Kind::Postgres => postgres::check(url).await,
        Kind::MariaDb => mariadb::check(url).await,
    }
}

/// The URL without its password. Of a URL that cannot be read, nothing is shown.
pub fn redact(url: &str) -> String {
    match Kind::of(url) {
        Ok(Kind::Postgres) => postgres::redact(url),
        Ok(Kind::MariaDb) => mariadb::redact(url),
        Err(_) => MALFORMED.into(),
    }
}

macro_rules! either {
    ($value:expr, $inner:pat => $call:expr) => {
        match $value {
            Self::Postgres($inner) => $call,
            Self::MariaDb($inner) => $call,
        }
    };
}

/// See [`postgres::Database`] and [`mariadb::Database`].
#[derive(Clone, Debug)]
pub enum Database {
    Postgres(postgres::Database),
    MariaDb(mariadb::Database),
}

impl Database {
    pub fn new(url: &str, identity: &str) -> Result<Database, Error> {
        match Kind::of(url)? {
            Kind::Postgres => postgres::Database::new(url, identity).map(Database::Postgres),
            Kind::MariaDb => mariadb::Database::new(url, identity).map(Database::MariaDb),
        }
    }

    pub async fn warm_up(&self, connections: usize) {
        either!(self, database => database.warm_up(connections).await)
    }

    pub async fn prepared(&self, prefix: &str) -> Result<Vec<Xid>, Error> {
        either!(self, database => database.prepared(prefix).await)
    }

    pub async fn look(&self, xid: Xid) -> Vote {
        either!(self, database => database.look(xid).await)
    }

    pub async fn finish(&self, xid: Xid, outcome: Outcome, id: Option<LocalId>) -> Finish {
        either!(self, database => database.finish(xid, outcome, id).await)
    }

    pub async fn admit(&self, database: &str, server: &str, role: &str) -> Result<(), Error> {
        match self {
            Database::Postgres(ours) => ours.admit(database, server, role).await,
            Database::MariaDb(ours) => ours.admit(database, server).await,
        }
    }

    pub async fn begin(&self, xid: Xid) -> Result<NodeBranch, Error> {
        match self {
            Database::Postgres(database) => database.begin().await.map(NodeBranch::Postgres),
            Database::MariaDb(database) => database.begin(xid).await.map(NodeBranch::MariaDb),
        }
    }
}

/// See [`postgres::NodeBranch`] and [`mariadb::NodeBranch`].
#[derive(Debug)]
pub enum NodeBranch {
    Postgres(postgres::NodeBranch),
    MariaDb(mariadb::NodeBranch),
}

impl NodeBranch {
    pub async fn execute(&mut self, sql: &str, params: &[Value]) -> Result<Rows, Error> {
        either!(self, branch => branch.execute(sql, params).await)
    }

    pub async fn examine(&mut self) -> Vote {
        either!(self, branch => branch.examine().await)
    }

    /// `xid` is the one that it began with.
    pub async fn prepare(&mut self, xid: Xid) -> Vote {
        match self {
            NodeBranch::Postgres(branch) => branch.prepare(xid).await,
            NodeBranch::MariaDb(branch) => branch.prepare().await,
        }
    }

    pub async fn commit_one_phase(self) -> OnePhase {
        either!(self, branch => branch.commit_one_phase().await)
    }

    pub async fn end(self, outcome: Outcome) -> Result<(), Error> {
        either!(self, branch => branch.end(outcome).await)
    }
}

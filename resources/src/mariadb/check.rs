//! What `resource add` finds out, and sets up, before it registers a database.

use std::time::Duration;

use betroth_commit::{Outcome, Xid};
use mysql_async::Conn;

use super::statements::{self, COMMENT, MARKS};
use super::url::{SETUP, Target};
use super::wire::run;
use crate::Error;
use crate::pool::bounded;

const CHECK_TIMEOUT: Duration = Duration::from_secs(10);

/// Checks that the database at `url` can serve as a resource, makes its table of marks if it has
/// none, and returns its identity.
pub async fn check(url: &str) -> Result<String, Error> {
    let mut connection = Target::for_node(url)?.log_in().await.map_err(|error| {
        Error::Unreachable(format!("{error}; check the URL, and that the server runs"))
    })?;
    bounded(CHECK_TIMEOUT, async {
        settings(&mut connection).await?;
        let identity = identify(&mut connection).await.map_err(advise(
            "cannot make its table",
            "GRANT the user CREATE, SELECT, INSERT and DELETE on the database",
        ))?;
        rehearse(&mut connection, &identity).await.map_err(advise(
            "a trial XA transaction failed",
            "the user needs SELECT, INSERT and DELETE on that table, and in MySQL XA_RECOVER_ADMIN",
        ))?;
        Ok(identity)
    })
    .await
}

fn advise(what: &str, advice: &str) -> impl Fn(Error) -> Error {
    move |error| match error {
        Error::Sql { .. } => Error::Refused(format!("{what} ({MARKS}): {error}; {advice}")),
        error => error,
    }
}

async fn settings(connection: &mut Conn) -> Result<(), Error> {
    let sql = format!("{SETUP};SELECT VERSION(), @@innodb_flush_log_at_trx_commit, @@read_only");
    let answer = run(connection, &sql).await?;
    let [version, flush, read_only] = [0, 1, 2].map(|i| answer.text(i).unwrap_or_default());
    let oldest = if version.contains("MariaDB") { (10, 5, 2) } else { (8, 0, 29) };
    Err(Error::Refused(if connection.server_version() < oldest {
        format!("the server's version is {version}; upgrade to MariaDB 10.5 or MySQL 8.0.29")
    } else if !["1", "3"].contains(&flush) {
        format!(
            "innodb_flush_log_at_trx_commit is {flush}, so a crash can lose a prepared branch; \
             set it to 1"
        )
    } else if !["0", "OFF"].contains(&read_only) {
        "the server is read-only, and the URL must name the primary".into()
    } else {
        return Ok(());
    }))
}

fn random() -> Result<u64, Error> {
    getrandom::u64().map_err(|error| Error::Refused(format!("no random number: {error}")))
}

async fn identify(connection: &mut Conn) -> Result<String, Error> {
    if let Some(identity) = run(connection, &statements::identity()).await?.text(0) {
        return Ok(identity.to_owned());
    }
    let sql = format!(
        "CREATE TABLE IF NOT EXISTS {MARKS} (xid VARBINARY(64) PRIMARY KEY, \
         made TIMESTAMP NOT NULL DEFAULT CURRENT_TIMESTAMP) ENGINE=InnoDB \
         COMMENT '{COMMENT}{:016x}';{}",
        random()?,
        statements::identity()
    );
    run(connection, &sql).await?.text(0).map(str::to_owned).ok_or_else(|| {
        Error::Refused(format!("the database has a table {MARKS} that is not Betroth's; rename it"))
    })
}

/// It all leaves in one request, so a node that dies here leaves nothing prepared.
async fn rehearse(connection: &mut Conn, identity: &str) -> Result<(), Error> {
    let xid = format!("bt1-{:016x}-0000-000000000000-000000000000r-0000", random()?);
    let xid: Xid = xid.parse().expect("it has the form of an XID");
    let marks = statements::marks(identity);
    let steps = [
        format!("XA RECOVER;SELECT 1 FROM {marks} LIMIT 1;DELETE FROM {marks} WHERE xid='{xid}'"),
        statements::start(xid),
        statements::prepare(xid, identity),
        statements::finish(xid, Outcome::Aborted),
    ];
    run(connection, &steps.join(";")).await.map(drop)
}

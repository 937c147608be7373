//! A branch on a connection that the application owns, for the SDK.
//!
//! After [`Failure::Lost`] the connection must be closed, which rolls back what is not prepared.
//! After anything else it is in no transaction, with its settings as they were.

use std::time::Duration;

use betroth_commit::{Finish, LocalId, Outcome, Xid};
use mysql_async::Conn;

use super::statements::{self, MARKED, MARKS, UNKNOWN_XID, WRONG_STATE};
use super::url;
use super::wire::{broken, run};
use crate::Error;
use crate::application::{Failure, Identity};

const RESTORE: &str = "SET innodb_lock_wait_timeout=\
    CAST(COALESCE(@betroth_wait,@@innodb_lock_wait_timeout) AS UNSIGNED),@betroth_wait=NULL";

/// Connects as the URL says, TLS included.
pub async fn connect(url: &str) -> Result<Conn, Error> {
    url::parse(url)?.log_in().await
}

/// Asks the server where the connection is.
pub async fn identify(connection: &mut Conn) -> Result<Identity, Error> {
    let answer = run(connection, &statements::identity()).await?;
    let database = answer.text(0).ok_or_else(|| {
        Error::Refused(format!(
            "the connection's database has no table {MARKS} that its user can see; connect to the \
             database in the resource's URL, and GRANT the user INSERT on that table"
        ))
    })?;
    Ok(Identity {
        database: database.to_owned(),
        server: answer.text(1).unwrap_or_default().to_owned(),
        role: String::new(),
        lock_timeout: answer.text(2).and_then(|s| s.parse().ok()).map(Duration::from_secs),
    })
}

/// Begins a branch, none of whose statements waits for a row for much longer than `limit`.
pub async fn begin(
    connection: &mut Conn,
    xid: Xid,
    read_only: bool,
    limit: Option<Duration>,
) -> Result<(), Error> {
    let mode = if read_only { "SET TRANSACTION READ ONLY;" } else { "" };
    let mut sql = format!("{mode}{}", statements::start(xid));
    if let Some(limit) = limit {
        sql += ";SET @betroth_wait=@@innodb_lock_wait_timeout,innodb_lock_wait_timeout=";
        sql += &format!("LEAST(@@innodb_lock_wait_timeout,{})", limit.as_secs() + 1);
    }
    run(connection, &sql).await.map(drop)
}

/// Prepares the branch in the admitted `database`, and lets go of it, for anyone to finish.
pub async fn prepare(connection: &mut Conn, xid: Xid, database: &str) -> Result<LocalId, Failure> {
    let sql = format!("{RESTORE};{}", statements::prepare(xid, database));
    match run_in_step(connection, xid, &sql).await {
        Ok(()) => Ok(MARKED),
        Err(error) => Err(clear_up(connection, xid, error).await),
    }
}

/// Checks that a read-only branch is still open and sound, and leaves it open if so.
pub async fn confirm_read_only(connection: &mut Conn, xid: Xid) -> Result<(), Failure> {
    match run_in_step(connection, xid, &format!("XA END '{xid}';XA START '{xid}' RESUME")).await {
        Ok(()) => Ok(()),
        Err(error) => Err(clear_up(connection, xid, error).await),
    }
}

/// Commits an unprepared branch.
pub async fn commit(connection: &mut Conn, xid: Xid) -> Result<(), Failure> {
    let sql = format!("{RESTORE};{}", statements::commit_in_one_phase(xid));
    match run_in_step(connection, xid, &sql).await {
        Ok(()) => Ok(()),
        Err(error) if statements::proves_rollback(&error) => {
            Err(clear_up(connection, xid, error).await)
        }
        Err(error) => Err(Failure::Lost(error.to_string())),
    }
}

/// Rolls back an unprepared branch.
pub async fn roll_back(connection: &mut Conn, xid: Xid) -> Result<(), Failure> {
    let sql = format!("{RESTORE};XA END '{xid}';XA ROLLBACK '{xid}'");
    let Err(error) = run_in_step(connection, xid, &sql).await else { return Ok(()) };
    match clear_up(connection, xid, error).await {
        Failure::RolledBack(_) => Ok(()),
        failure => Err(failure),
    }
}

/// Commits or rolls back a branch that [`prepare`] prepared. If someone else has finished it, this
/// fails, and leaves it to a node to find out how. After an error, close the connection.
pub async fn finish(connection: &mut Conn, xid: Xid, outcome: Outcome) -> Result<Finish, Error> {
    // Without autocommit, the server takes the session to be in a transaction of its own.
    let (lend, restore) =
        ("SET @betroth_autocommit=@@autocommit,autocommit=1", "SET autocommit=@betroth_autocommit");
    let sql = format!("{lend};{};{restore}", statements::finish(xid, outcome));
    match run_in_step(connection, xid, &sql).await {
        Ok(()) => Ok(Finish::Done),
        Err(error @ Error::Sql { .. }) => {
            run(connection, restore).await.map(|_| Finish::Failed(error.to_string()))
        }
        Err(error) => Err(error),
    }
}

/// Once the application has given a call up, the driver pairs each request with the answer to the
/// one before. An echo shows that the answer is ours.
async fn run_in_step(connection: &mut Conn, xid: Xid, sql: &str) -> Result<(), Error> {
    let answer = run(connection, &format!("{sql};SELECT '{xid}'")).await?;
    if answer.text(0) == Some(&xid.to_string()) {
        return Ok(());
    }
    Err(broken("a call on it was given up midway"))
}

async fn clear_up(connection: &mut Conn, xid: Xid, error: Error) -> Failure {
    let reason = error.to_string();
    let Some(code) = error.code() else { return Failure::Lost(reason) };
    let ended = code == UNKNOWN_XID || (code == WRONG_STATE && reason.contains("NON-EXISTING"));
    let undo = [format!("XA END '{xid}'"), format!("XA ROLLBACK '{xid}'")];
    for sql in undo {
        // Which of them are refused depends on how far the branch got.
        if let Err(Error::Unreachable(_)) = run(connection, &sql).await {
            return Failure::Lost(reason);
        }
    }
    let reset = format!("{RESTORE};{}", statements::after_prepare(xid));
    match run_in_step(connection, xid, &reset).await {
        _ if ended => Failure::Ended,
        Err(_) => Failure::Lost(reason),
        Ok(()) if code == WRONG_STATE && reason.contains("ROLLBACK ONLY") => Failure::RolledBack(
            format!("an earlier statement on the connection met a deadlock or a timeout: {reason}"),
        ),
        Ok(()) => Failure::RolledBack(reason),
    }
}

//! A branch on a connection that the application owns, for the SDK.
//!
//! The application can fail or end the transaction behind the SDK's back, and `PREPARE TRANSACTION`
//! and `COMMIT` then report no error. So [`begin`] leaves a marker that lasts exactly as long as the
//! transaction, and whatever ends the transaction goes out behind a guard that fails without it.

use std::error::Error as _;
use std::time::Duration;

use betroth_commit::{Finish, LocalId, Outcome, Xid};
use futures::FutureExt;
use postgres_protocol::escape::escape_literal;
use tokio_postgres::config::SslMode;
use tokio_postgres::error::Severity;
use tokio_postgres::{Client, SimpleQueryMessage};

use super::statements::{self, DURABLY, IN_FAILED_TRANSACTION, LOCAL_ID};
use super::{tls, url};
use crate::Error;
pub use crate::application::{Failure, Identity};

const MARKER: &str = "pg_catalog.current_setting('betroth.branch', true)";
// A guard fails by casting one of these to an integer, which puts it in the error's message.
const ENDED: &str = "betroth: transaction ended";
const ROLE_CHANGED: &str = "betroth: role changed";

/// Gives a driver's error PostgreSQL's own message and SQLSTATE.
pub fn explain(error: tokio_postgres::Error) -> Error {
    match (error.as_db_error(), error.source()) {
        (Some(db), _) => statements::server_error(
            db.parsed_severity() != Some(Severity::Error),
            db.code().code(),
            db.message(),
            [db.detail(), db.hint()],
        ),
        (None, Some(cause)) => Error::Unreachable(format!("{error}: {cause}")),
        (None, None) => Error::Unreachable(error.to_string()),
    }
}

/// Connects as the URL says, TLS included. The connection is polled by a task of its own.
pub async fn connect(url: &str) -> Result<Client, Error> {
    let mut target = if url.contains("://") {
        url::read(url)?
    } else {
        // The driver's complaint could quote a piece of the password.
        let malformed = |_| Error::Refused("the connection string is malformed".into());
        url::Target { config: url.parse().map_err(malformed)?, tls: Default::default() }
    };
    let mut result = target.config.connect(tls::Connector::new(&target.tls)?).await;
    if let (Err(error), SslMode::Prefer) = (&result, target.config.get_ssl_mode())
        && (error.code().is_some() || error.to_string().contains("TLS"))
    {
        // As libpq does, since pg_hba.conf may admit only connections without TLS.
        let plain = target.config.ssl_mode(SslMode::Disable);
        result = plain.connect(tls::Connector::new(&target.tls)?).await.or(result);
    }
    let (client, driver) = result.map_err(|error| {
        Error::Unreachable(format!("cannot connect to PostgreSQL: {}", explain(error)))
    })?;
    // Its error reaches whoever next uses the client.
    tokio::spawn(driver);
    Ok(client)
}

/// The answer to a string of statements.
struct Answer(Vec<SimpleQueryMessage>);

impl Answer {
    async fn to(client: &Client, sql: &str) -> Result<Answer, Error> {
        client.simple_query(sql).await.map(Answer).map_err(explain)
    }

    fn text(&self, column: usize) -> Option<&str> {
        self.0.iter().find_map(|message| match message {
            SimpleQueryMessage::Row(row) => row.try_get(column).ok()?,
            _ => None,
        })
    }
}

/// Asks the server who and where the connection is.
pub async fn identify(client: &Client) -> Result<Identity, Error> {
    let patience = "SELECT setting FROM pg_catalog.pg_settings WHERE name = 'lock_timeout'";
    let answer = Answer::to(client, &format!("{},({patience})", statements::IDENTITY)).await?;
    let lock_timeout = answer.text(3).and_then(|ms| ms.parse().ok()).filter(|&ms| ms > 0);
    let [database, server, role] = [0, 1, 2].map(|i| answer.text(i).unwrap_or_default().to_owned());
    Ok(Identity { database, server, role, lock_timeout: lock_timeout.map(Duration::from_millis) })
}

/// Begins a branch. It takes no snapshot, so `SET TRANSACTION` may follow.
pub async fn begin(client: &Client, xid: Xid, read_only: bool) -> Result<(), Error> {
    begin_within(client, xid, read_only, None).await
}

/// As [`begin`], and no statement of the branch waits for a lock for longer than `limit`.
pub async fn begin_within(
    client: &Client,
    xid: Xid,
    read_only: bool,
    limit: Option<Duration>,
) -> Result<(), Error> {
    let limit_ms = limit.map(|limit| (limit.as_millis() + 1).min(i32::MAX as u128));
    let limit = limit_ms.map(|ms| format!(";SET LOCAL lock_timeout={ms}")).unwrap_or_default();
    let mode = if read_only { " READ ONLY" } else { "" };
    // The plain SET shows only if the transaction commits. That gives away a COMMIT which was
    // followed by a BEGIN and an error, where no guard can run.
    let sql =
        format!("BEGIN{mode};SET betroth.branch='-{xid}';SET LOCAL betroth.branch='{xid}'{limit}");
    client.batch_execute(&sql).await.map_err(explain)
}

/// Prepares the branch as `role`, the one that was admitted. Gives no id if it wrote nothing; it
/// is prepared all the same.
pub async fn prepare(client: &Client, xid: Xid, role: &str) -> Result<Option<LocalId>, Failure> {
    let role = escape_literal(role);
    let sql = format!(
        "SELECT {LOCAL_ID},CASE WHEN {MARKER} IS DISTINCT FROM '{xid}' THEN '{ENDED}' \
         WHEN current_user<>{role} THEN '{ROLE_CHANGED}' END::int;PREPARE TRANSACTION '{xid}'"
    );
    let answer = guarded(client, xid, &sql).await?;
    Ok(answer.text(0).and_then(|id| id.parse().ok()).map(LocalId))
}

fn guard(xid: Xid) -> String {
    format!("CASE WHEN {MARKER} IS DISTINCT FROM '{xid}' THEN '{ENDED}' END::int")
}

/// Checks that a read-only branch is still open and sound and has written nothing, and leaves it
/// open if so.
pub async fn confirm_read_only(client: &Client, xid: Xid) -> Result<(), Failure> {
    if guarded(client, xid, &format!("SELECT {LOCAL_ID},{}", guard(xid))).await?.text(0).is_none() {
        return Ok(());
    }
    roll_back(client, xid).await?;
    Err(Failure::RolledBack("it was enlisted as read-only, but wrote; use `enlist`".into()))
}

/// Commits an unprepared branch, durably.
pub async fn commit(client: &Client, xid: Xid) -> Result<(), Failure> {
    guarded(client, xid, &format!("SELECT {},{DURABLY};COMMIT", guard(xid))).await.map(drop)
}

/// Rolls back an unprepared branch. The one error is [`Failure::Ended`].
pub async fn roll_back(client: &Client, xid: Xid) -> Result<(), Failure> {
    match guarded(client, xid, &format!("SELECT {};ROLLBACK", guard(xid))).await {
        Err(Failure::Ended) => Err(Failure::Ended),
        _ => Ok(()),
    }
}

/// Queues a rollback ahead of whatever the application sends next, and does not wait for it.
pub fn abandon(client: &Client) {
    // The driver queues a request when it is first polled.
    _ = client.batch_execute("ROLLBACK").now_or_never();
}

/// As [`abandon`], for a branch whose [`prepare`] has not answered.
pub fn abandon_prepared(client: &Client, xid: Xid) {
    _ = client.batch_execute(&statements::finish(xid, Outcome::Aborted)).now_or_never();
}

/// After an error, the connection is in no transaction.
async fn guarded(client: &Client, xid: Xid, sql: &str) -> Result<Answer, Failure> {
    if client.is_closed() {
        return Err(Failure::RolledBack("the connection to PostgreSQL is closed".into()));
    }
    let error = match Answer::to(client, sql).await {
        Ok(answer) => return Ok(answer),
        Err(error @ Error::Sql { .. }) => error,
        Err(error) => return Err(Failure::Lost(error.to_string())),
    };
    let after = Answer::to(client, &format!("ROLLBACK;SELECT {MARKER}")).await;
    let committed = after.is_ok_and(|after| after.text(0) == Some(&format!("-{xid}")));
    let reason = error.to_string();
    Err(if committed || reason.contains(ENDED) {
        Failure::Ended
    } else if reason.contains(ROLE_CHANGED) {
        Failure::RolledBack(
            "the connection's role is not the one that the node admitted, so a node \
             might be unable to finish its branch; restore the role before the commit"
                .into(),
        )
    } else if error.code() == Some(IN_FAILED_TRANSACTION) {
        Failure::RolledBack(format!("an earlier statement on the connection failed: {reason}"))
    } else {
        Failure::RolledBack(reason)
    })
}

/// Commits or rolls back a prepared branch, on the connection that prepared it.
pub async fn finish(client: &Client, xid: Xid, outcome: Outcome, id: Option<LocalId>) -> Finish {
    let Err(error) = client.batch_execute(&statements::finish(xid, outcome)).await else {
        return Finish::Done;
    };
    let error = explain(error);
    let fate = match (error.code(), id) {
        (Some(statements::NO_SUCH_GID), None) => Ok(Finish::Done),
        (Some(statements::NO_SUCH_GID), Some(id)) => {
            let answer = Answer::to(client, &statements::status(id)).await;
            statements::fate(outcome, answer.as_ref().map(|a| a.text(0)).map_err(Error::clone))
        }
        _ => Err(error),
    };
    fate.unwrap_or_else(|error| Finish::Failed(error.to_string()))
}

//! Statements of our own on the driver's connection, and its errors in our terms.

use mysql_async::prelude::Queryable;
use mysql_async::{Conn, Row};

use crate::Error;
use crate::error::shorten;

/// Shutdown, a failure within the commit, a killed connection, and an idle one that was closed.
const LOST: [u16; 4] = [1053, 1180, 1927, 4031];

/// Sorts a driver's error. Only a plain rejection proves that the statement had no effect.
pub(super) fn explain(error: mysql_async::Error) -> Error {
    let error = match error {
        mysql_async::Error::Server(error) => error,
        mysql_async::Error::Io(error) => return broken(error),
        mysql_async::Error::Driver(error) => return broken(error),
        error => return broken(error),
    };
    let lost = error.state.starts_with("08") || LOST.contains(&error.code);
    let message = shorten(format!("error {}: {}", error.code, error.message));
    let error = Error::Sql { code: error.state, message };
    if lost { Error::Unreachable(error.to_string()) } else { error }
}

pub(super) fn broken(cause: impl std::fmt::Display) -> Error {
    Error::Unreachable(format!("the connection to MariaDB failed: {cause}"))
}

/// The rows of a string of statements.
pub(super) struct Answer(pub Vec<Row>);

impl Answer {
    /// A cell of the last row, unless it is NULL or not text.
    pub fn text(&self, column: usize) -> Option<&str> {
        text(self.0.last()?, column)
    }
}

pub(super) fn text(row: &Row, column: usize) -> Option<&str> {
    match row.as_ref(column)? {
        mysql_async::Value::Bytes(bytes) => str::from_utf8(bytes).ok(),
        _ => None,
    }
}

/// Runs statements in one round trip, up to the first that fails.
pub(super) async fn run(connection: &mut Conn, sql: &str) -> Result<Answer, Error> {
    // The driver would take the answer to the call that was given up for the answer to this one.
    if connection.is_disconnected() {
        return Err(broken("it is closed, or a call on it was given up midway"));
    }
    let mut results = connection.query_iter(sql).await.map_err(explain)?;
    let mut rows = Vec::new();
    while !results.is_empty() {
        rows.extend(results.next().await.map_err(explain)?);
    }
    // The error of a later statement shows only here.
    results.drop_result().await.map_err(explain)?;
    Ok(Answer(rows))
}

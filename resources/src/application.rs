//! What an SDK learns from a connection that the application owns, on any kind of server.

use std::time::Duration;

/// Where a connection leads, and as whom.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    /// Tells the database from every other but its copies.
    pub database: String,
    /// Tells the running server from its copies.
    pub server: String,
    /// The role that owns what the connection prepares. Empty where branches have no owner.
    pub role: String,
    /// How long the session lets a statement wait for a lock, if not for ever.
    pub lock_timeout: Option<Duration>,
}

/// Why a branch was not prepared, committed or rolled back as asked.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    /// The branch is rolled back.
    #[error("{0}")]
    RolledBack(String),
    /// The application ended the transaction itself. Any of its work may have committed.
    #[error(
        "the application ended the transaction itself, with a COMMIT, a ROLLBACK or a reset of the \
         enlisted connection, so some of its work there may have committed; check the data, and \
         leave ending the transaction to Betroth"
    )]
    Ended,
    /// The connection broke, before or after the server did as asked.
    #[error("{0}")]
    Lost(String),
}

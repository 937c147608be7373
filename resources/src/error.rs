//! How a call to a database can go wrong.

/// A failed call. Its text never holds a password.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// Betroth will not do this. Trying again helps only after the fix that the message names.
    #[error("{0}")]
    Refused(String),
    /// The database is down, hung, or not taking logins. What was sent may have run.
    #[error("{0}")]
    Unreachable(String),
    /// The database rejected a statement.
    #[error("{message} (SQLSTATE {code})")]
    Sql { code: String, message: String },
}

impl Error {
    /// The SQLSTATE of a rejected statement.
    pub fn code(&self) -> Option<&str> {
        match self {
            Error::Sql { code, .. } => Some(code),
            Error::Refused(_) | Error::Unreachable(_) => None,
        }
    }
}

/// How a commit in one phase ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum OnePhase {
    /// It committed, durably.
    Committed,
    /// It rolled back, for this reason.
    Aborted(String),
    /// It may have committed or not, for this reason. Only the data can tell.
    Unknown(String),
}

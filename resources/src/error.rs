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

/// Cuts a server's message short: it can quote a value of any size, and a node keeps the reasons
/// of recent aborts.
pub(crate) fn shorten(message: String) -> String {
    const MAX_BYTES: usize = 2048;
    if message.len() <= MAX_BYTES {
        return message;
    }
    format!("{}...", &message[..message.floor_char_boundary(MAX_BYTES)])
}

pub(crate) fn too_large() -> Error {
    Error::Refused(format!(
        "the result is larger than {} MiB; ask for fewer rows or columns",
        crate::MAX_RESULT_BYTES >> 20
    ))
}

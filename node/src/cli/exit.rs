//! How a command ends.

use std::process::ExitCode;

use betroth_client::{Error, Tid};

use super::output::{explain, warn};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Done = 0,
    /// Failed, or aborted.
    Failed = 1,
    Usage = 2,
    OutcomeUnknown = 3,
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> ExitCode {
        ExitCode::from(exit as u8)
    }
}

/// An error that a script can tell from others. Any other error has the code `failed`.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    pub code: &'static str,
    pub exit: Exit,
    /// The transaction that it is about.
    pub tid: Option<Tid>,
    message: String,
}

impl Failure {
    pub fn new(code: &'static str, message: impl Into<String>) -> Failure {
        Failure { code, exit: Exit::Failed, tid: None, message: message.into() }
    }

    pub fn usage(message: impl Into<String>) -> Failure {
        Failure { exit: Exit::Usage, ..Failure::new("usage", message) }
    }
}

/// Tells of both failures, if the cleaning up after some work has failed as well.
pub fn after_cleanup<T>(work: anyhow::Result<T>, cleanup: anyhow::Result<()>) -> anyhow::Result<T> {
    match (work, cleanup) {
        (Err(error), Err(leftover)) => {
            warn(explain(&leftover));
            Err(error)
        }
        (work, cleanup) => cleanup.and(work),
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Failure {
        let about = |code, tid| Failure { tid: Some(tid), ..Failure::new(code, error.to_string()) };
        match error {
            Error::Aborted { tid, .. } => about("aborted", tid),
            Error::Damaged { tid, .. } => about("damaged", tid),
            Error::Unknown { tid, .. } => Failure {
                code: "outcome_unknown",
                exit: Exit::OutcomeUnknown,
                tid: Some(tid),
                message: format!("{error}. Before you run it again, ask `betroth txn show {tid}`"),
            },
            Error::Full(message) => Failure::new("full", message),
            Error::Denied(message) => Failure::new("denied", message),
            Error::Unavailable(message) => Failure::new("unavailable", message),
            error => Failure::new("refused", error.to_string()),
        }
    }
}

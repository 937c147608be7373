//! What can go wrong, sorted by what the caller may do next.

use betroth_api::v1;
use betroth_api::v1::error::Code;

use crate::{ContextProblem, Tid, convert};

/// An error from the SDK.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The transaction did not commit and never will. It is safe to run its work again.
    #[error("transaction {tid} aborted: {reason}")]
    #[non_exhaustive]
    Aborted {
        /// The transaction.
        tid: Tid,
        /// Why it aborted.
        reason: String,
    },
    /// The transaction may have committed, in all its branches or in none. Do not run its work
    /// again until [`Client::state`](crate::Client::state) or the data says which.
    #[error("the outcome of transaction {tid} is unknown: {reason}")]
    #[non_exhaustive]
    Unknown {
        /// The transaction.
        tid: Tid,
        /// Why the outcome could not be found.
        reason: String,
    },
    /// Betroth did not commit the transaction, but a branch was ended behind its back, and that
    /// branch's work may stand. The data needs a look.
    #[error("transaction {tid} is damaged: {reason}")]
    #[non_exhaustive]
    Damaged {
        /// The transaction.
        tid: Tid,
        /// Which branch, and what happened to it.
        reason: String,
    },
    /// A context started no subordinate.
    #[error("{reason}")]
    #[non_exhaustive]
    Context {
        /// What is wrong with it.
        problem: ContextProblem,
        /// The same in words, with details.
        reason: String,
    },
    /// The request is wrong or not allowed. It will fail again until its cause is fixed.
    #[error("{0}")]
    Refused(String),
    /// The volume is full, a service's queue is at its quota, or a node is at a limit. Try again
    /// when some work has finished.
    #[error("{0}")]
    Full(String),
    /// The token is missing, revoked or too weak, the transaction is another token's, or the nodes'
    /// certificates are not trusted.
    #[error("{0}")]
    Denied(String),
    /// No node, or no database, could serve the request in time. Try again.
    #[error("{0}")]
    Unavailable(String),
}

impl Error {
    /// `tid` is the transaction that the refused request was about.
    pub(crate) fn from_node(error: v1::Error, tid: Option<Tid>) -> Error {
        match (error.code(), tid) {
            (Code::Aborted, Some(tid)) => Error::Aborted { tid, reason: error.message },
            (Code::Unavailable, _) => Error::Unavailable(error.message),
            (Code::Full | Code::Limit, _) => Error::Full(error.message),
            (Code::Denied, _) => Error::Denied(error.message),
            (code, _) => match convert::context_problem(code) {
                Some(problem) => Error::Context { problem, reason: error.message },
                None => Error::Refused(error.message),
            },
        }
    }

    pub(crate) fn bad_reply() -> Error {
        Error::Refused("the node's reply makes no sense; use an SDK of the node's version".into())
    }

    /// The message, without the transaction that it is about.
    pub(crate) fn into_reason(self) -> String {
        match self {
            Error::Aborted { reason, .. }
            | Error::Unknown { reason, .. }
            | Error::Damaged { reason, .. }
            | Error::Context { reason, .. }
            | Error::Refused(reason)
            | Error::Full(reason)
            | Error::Denied(reason)
            | Error::Unavailable(reason) => reason,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lack_of_room_is_not_a_refusal() {
        for code in [Code::Full, Code::Limit] {
            let error = v1::Error { code: code.into(), message: "no room".into() };
            assert_eq!(Error::from_node(error, None), Error::Full("no room".into()));
        }
    }
}

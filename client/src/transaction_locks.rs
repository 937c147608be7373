//! Locks that belong to a transaction.

use std::time::Duration;

use betroth_api::v1::{self, reply, request};

use crate::locks::Mode;
use crate::locks::wire::{mode_from_wire, mode_to_wire};
use crate::{Error, Transaction};

/// A lock that a transaction holds until it ends.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Grant {
    /// It covers every mode that the transaction has asked for on this name.
    pub mode: Mode,
    /// The fencing token.
    pub token: u64,
    /// The name's value block, unless it is invalid.
    pub value: Option<Vec<u8>>,
}

impl Transaction {
    /// Takes a lock, which is released when the transaction has aborted, or has committed in every
    /// branch. `path` is a name, after its parents' if it has any.
    ///
    /// It waits for as long as the transaction lasts. A deadlock aborts one of those in it.
    pub async fn lock(&self, path: &[&str], mode: Mode) -> Result<Grant, Error> {
        self.ask_for_lock(path, mode, None).await?.ok_or_else(Error::bad_reply)
    }

    /// As [`Transaction::lock`], but gives `None` if the lock is not free within `wait`, which may
    /// be zero. The transaction goes on.
    pub async fn try_lock(
        &self,
        path: &[&str],
        mode: Mode,
        wait: Duration,
    ) -> Result<Option<Grant>, Error> {
        let wait_ms = u64::try_from(wait.as_millis()).unwrap_or(u64::MAX);
        self.ask_for_lock(path, mode, Some(wait_ms)).await
    }

    async fn ask_for_lock(
        &self,
        path: &[&str],
        mode: Mode,
        wait_ms: Option<u64>,
    ) -> Result<Option<Grant>, Error> {
        let (path, mode) = (path.iter().map(|&name| name.to_owned()).collect(), mode_to_wire(mode));
        let request = |tid| request::Kind::Lock(v1::TransactionLock { tid, path, mode, wait_ms });
        let Some(reply::Kind::Lock(answer)) = self.work_at_node(request).await? else {
            return Err(Error::bad_reply());
        };
        let Some(granted) = answer.granted else { return Ok(None) };
        let mode = mode_from_wire(granted.mode).ok_or_else(Error::bad_reply)?;
        Ok(Some(Grant { mode, token: granted.token, value: granted.value }))
    }
}

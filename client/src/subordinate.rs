//! This process's part of a transaction that another began.

use std::ops::{Deref, DerefMut};

use crate::{Error, Transaction};

/// A part of someone else's transaction, begun by [`Client::attach`](crate::Client::attach).
///
/// It takes work as the [`Transaction`] that it dereferences to does, and its own
/// [`context`](Transaction::context) spreads the tree further. Only the root commits, and that
/// commit waits for [`Subordinate::done`]. Dropping it before then aborts the whole tree.
#[derive(Debug)]
#[must_use = "the whole transaction aborts unless this part says that it is done"]
pub struct Subordinate(pub(crate) Transaction);

impl Subordinate {
    /// Ends this part's work: prepares the enlisted connections' branches, frees the connections,
    /// and leaves the rest to the cluster. The process may then exit.
    ///
    /// `Ok` does not mean committed. After an error, tell the caller that its call failed.
    pub async fn done(self) -> Result<(), Error> {
        self.0.hand_in().await
    }

    /// Rolls this part back, and aborts the whole tree.
    pub async fn abort(self) -> Result<(), Error> {
        self.0.abort().await
    }
}

impl Deref for Subordinate {
    type Target = Transaction;

    fn deref(&self) -> &Transaction {
        &self.0
    }
}

impl DerefMut for Subordinate {
    fn deref_mut(&mut self) -> &mut Transaction {
        &mut self.0
    }
}

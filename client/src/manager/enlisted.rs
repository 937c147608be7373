//! A branch of a store in the transaction's own process, which the SDK prepares and finishes.
//!
//! It goes through the same table as the node's calls, so whatever the SDK leaves undone is
//! retried, or asked about, as any other branch is.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use betroth_api::v1::answer::Kind;
use betroth_api::v1::call::Verb;
use betroth_commit::Outcome;
use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::runtime::Handle;

use super::ResourceManager;
use super::branches::{Branch, Branches, Phase};
use crate::Xid;
use crate::ending::carry_on;

/// A declared store, whatever its type.
pub(super) trait Store: Send + Sync {
    fn name(&self) -> &str;
    fn obey<'a>(
        &'a self,
        xid: Xid,
        branch: &'a Branch,
        verb: Verb,
    ) -> BoxFuture<'a, (Kind, String)>;
}

pub(super) struct Declared<R> {
    pub name: String,
    pub store: Arc<R>,
    pub branches: Arc<Branches>,
}

impl<R: ResourceManager> Store for Declared<R> {
    fn name(&self) -> &str {
        &self.name
    }

    fn obey<'a>(
        &'a self,
        xid: Xid,
        branch: &'a Branch,
        verb: Verb,
    ) -> BoxFuture<'a, (Kind, String)> {
        Box::pin(async move {
            let mut phase = branch.phase.lock().await;
            let answer = AssertUnwindSafe(phase.obey(&*self.store, xid, verb)).catch_unwind().await;
            if matches!(*phase, Phase::Over(..)) {
                self.branches.forget(xid);
            }
            answer.unwrap_or_else(|_| (Kind::Failed, "the resource manager panicked".into()))
        })
    }
}

pub(crate) struct Enlisted {
    pub xid: Xid,
    store: Arc<dyn Store>,
    branch: Arc<Branch>,
    progress: Progress,
}

#[derive(Clone, Copy, PartialEq)]
enum Progress {
    Open,
    Prepared,
    Over,
}

impl Enlisted {
    pub(super) fn new(xid: Xid, store: Arc<dyn Store>, branch: Arc<Branch>) -> Enlisted {
        Enlisted { xid, store, branch, progress: Progress::Open }
    }

    pub fn resource(&self) -> &str {
        self.store.name()
    }

    pub fn is_prepared(&self) -> bool {
        self.progress == Progress::Prepared
    }

    /// It runs to its end past a timeout, or an abort could overtake the prepare.
    async fn call(&self, verb: Verb) -> (Kind, String) {
        let (xid, store, branch) = (self.xid, self.store.clone(), self.branch.clone());
        carry_on(async move { store.obey(xid, &branch, verb).await }).await
    }

    pub async fn vote(&mut self) -> Result<(), String> {
        self.progress = match self.call(Verb::Prepare).await {
            (Kind::Prepared, _) => Progress::Prepared,
            (Kind::ReadOnly, _) => Progress::Over,
            (_, reason) => return Err(format!("{}: {reason}", self.resource())),
        };
        Ok(())
    }

    pub async fn finish(&mut self, outcome: Outcome) {
        let verb = if outcome == Outcome::Committed { Verb::Commit } else { Verb::Abort };
        if self.progress != Progress::Over && self.call(verb).await.0 == Kind::Done {
            self.progress = Progress::Over;
        }
    }
}

impl Drop for Enlisted {
    fn drop(&mut self) {
        if self.progress == Progress::Open
            && let Ok(runtime) = Handle::try_current()
        {
            let (xid, store, branch) = (self.xid, self.store.clone(), self.branch.clone());
            runtime.spawn(async move { store.obey(xid, &branch, Verb::Abort).await });
        }
    }
}

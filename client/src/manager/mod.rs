//! A resource manager of the user's own.

mod branches;
mod enlisted;
mod server;

use std::fmt;
use std::sync::Arc;

use betroth_api::v1::{self, reply, request};
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use tokio::sync::mpsc;
use tokio::time::timeout;

use self::branches::{Branches, Phase};
pub(crate) use self::enlisted::Enlisted;
use self::enlisted::{Declared, Store};
use crate::link::{Anchor, Purpose, Settings};
use crate::{Error, OnePhase, Tid, Transaction, Xid};

/// Any error of a store's own.
pub type StoreError = Box<dyn std::error::Error + Send + Sync>;

/// A branch's answer to [`ResourceManager::prepare`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Vote {
    /// The branch is durably prepared, and can commit whatever happens.
    Yes,
    /// The branch changed nothing, and the store has let go of it. No other call follows.
    ReadOnly,
    /// The branch cannot commit, for this reason. [`ResourceManager::abort`] follows.
    No(String),
}

/// A store that takes part in transactions. Write its methods as `async fn`.
///
/// Calls for one branch never overlap each other or [`Manager::stage`]. Calls for different
/// branches do. A failed commit or abort is repeated until it succeeds, so both must succeed for a
/// branch that the store no longer holds.
pub trait ResourceManager: Send + Sync + 'static {
    /// Makes the branch's work durable without showing it, and keeps its locks. The branch was
    /// joined by this process, but may have no work staged.
    fn prepare(&self, xid: Xid) -> impl Future<Output = Vote> + Send;

    /// Durably commits a prepared branch.
    fn commit(&self, xid: Xid) -> impl Future<Output = Result<(), StoreError>> + Send;

    /// Discards a branch, prepared or not.
    fn abort(&self, xid: Xid) -> impl Future<Output = Result<(), StoreError>> + Send;

    /// Lists every branch that the store holds prepared. It is called at the declaration, and
    /// again whenever outcomes may have been missed.
    fn recover(&self) -> impl Future<Output = Result<Vec<Xid>, StoreError>> + Send;

    /// Commits a transaction's only branch, which is not prepared. Override it to save a write.
    /// After [`OnePhase::Aborted`], [`ResourceManager::abort`] follows.
    fn commit_one_phase(&self, xid: Xid) -> impl Future<Output = OnePhase> + Send {
        async move {
            match self.prepare(xid).await {
                Vote::Yes => match self.commit(xid).await {
                    Ok(()) => OnePhase::Committed,
                    Err(error) => OnePhase::Unknown(error.to_string()),
                },
                Vote::ReadOnly => OnePhase::Committed,
                Vote::No(reason) => OnePhase::Aborted(reason),
            }
        }
    }
}

/// A [declared](crate::Client::declare) resource manager. Clones share it.
///
/// When the last clone is dropped, its session closes and its unprepared branches are aborted.
#[derive(Clone)]
pub struct Manager {
    anchor: Arc<Anchor>,
    branches: Arc<Branches>,
    store: Arc<dyn Store>,
    stopped: Shared<BoxFuture<'static, ()>>,
}

impl fmt::Debug for Manager {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Manager").field("endpoint", &self.endpoint()).finish()
    }
}

impl Manager {
    pub(crate) async fn declare(
        settings: Arc<Settings>,
        name: &str,
        store: Arc<impl ResourceManager>,
    ) -> Result<Manager, Error> {
        let prepared = store.recover().await.map_err(|error| {
            Error::Unavailable(format!("{name} cannot list its prepared branches: {error}"))
        })?;
        let branches = Arc::new(Branches::default());
        branches.adopt(prepared);
        let (events, inbox) = mpsc::unbounded_channel();
        let declare = v1::Declare { name: name.to_owned(), instance: fastrand::u64(1..) };
        let anchor = Anchor::open(settings, Purpose::Manager(declare, events)).await?;
        let server = server::serve(anchor.link.clone(), store.clone(), branches.clone(), inbox);
        let store = Arc::new(Declared { name: name.to_owned(), store, branches: branches.clone() });
        let stopped = tokio::spawn(server).map(drop).boxed().shared();
        Ok(Manager { anchor: Arc::new(anchor), branches, store, stopped })
    }

    /// Gives the store a new branch in a transaction of the client that declared it, with no round
    /// trip. The SDK prepares and finishes it, so the commit takes one round trip.
    ///
    /// Do the branch's work in [`Manager::stage`].
    pub fn enlist(&self, tx: &Transaction) -> Result<Xid, Error> {
        if !Arc::ptr_eq(&self.anchor.link.settings, &tx.anchor.link.settings) {
            let why = "the transaction is of another client than the manager's; use `join`";
            return Err(Error::Refused(why.into()));
        }
        tx.add_store(|xid| {
            Enlisted::new(xid, self.store.clone(), self.branches.get_or(xid, Phase::Working))
        })
    }

    /// Gives the store a new branch in any transaction that is still active, in any process.
    ///
    /// The transaction can time out at any moment, so do the branch's work in [`Manager::stage`].
    pub async fn join(&self, tid: Tid) -> Result<Xid, Error> {
        self.join_context(&tid.to_string()).await
    }

    /// As [`Manager::join`], by the transaction's [context](crate::Transaction::context). On a
    /// secure cluster, a transaction that another token began can be joined only so.
    pub async fn join_context(&self, context: &str) -> Result<Xid, Error> {
        let tid =
            context.split_once('.').map_or(context, |(tid, _)| tid).parse().map_err(|_| {
                let reason = "the context is malformed; pass it on unchanged".to_owned();
                Error::Context { problem: crate::ContextProblem::Malformed, reason }
            })?;
        let _joining = self.branches.joining(tid);
        let join = request::Kind::Join(v1::Join { tid: context.to_owned() });
        let Some(reply::Kind::Joined(joined)) = self.anchor.link.ask(join, Some(tid)).await? else {
            return Err(Error::bad_reply());
        };
        let xid = joined.xid.parse().map_err(|_| Error::bad_reply())?;
        // A call about the branch can overtake this reply. It then leaves the branch aborted.
        let branch = self.branches.get_or(xid, Phase::Working);
        branch.phase.lock().await.admit_work(xid)?;
        Ok(xid)
    }

    /// Runs `work` for a branch, and keeps the branch from being prepared or aborted
    /// meanwhile. If it is too late for that, `work` is not run, so nothing is left behind.
    pub async fn stage<T>(&self, xid: Xid, work: impl Future<Output = T>) -> Result<T, Error> {
        let branch = self.branches.get(xid).ok_or_else(|| branches::closed(xid))?;
        let phase = branch.phase.lock().await;
        phase.admit_work(xid)?;
        Ok(work.await)
    }

    /// Where the session is attached. `None` while it looks for a node.
    pub fn endpoint(&self) -> Option<String> {
        self.anchor.link.current().map(|leases| leases.session.endpoint.clone())
    }

    /// Closes the session for every clone, and waits, up to the search timeout, until the unprepared
    /// branches are aborted. Prepared branches wait for the name's next declaration.
    pub async fn close(&self) {
        self.anchor.close().await;
        _ = timeout(self.anchor.link.settings.search, self.stopped.clone()).await;
    }
}

//! Answers a node's calls to a resource manager, and asks after outcomes that no call has brought.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use betroth_api::v1::answer::Kind;
use betroth_api::v1::{Answer, Call};
use betroth_commit::BranchNumber;
use futures::FutureExt;
use tokio::sync::mpsc;
use tokio::time::{MissedTickBehavior, interval};

use super::ResourceManager;
use super::branches::{Branch, Branches, Phase};
use crate::Xid;
use crate::link::{Event, Link};
use crate::session::Session;
use crate::standing::Standing;

const INQUIRE_EVERY: Duration = Duration::from_secs(2);
/// A younger branch is most likely about to get its call.
const YOUNG: Duration = Duration::from_millis(500);

struct Server<R> {
    link: Link,
    store: Arc<R>,
    branches: Arc<Branches>,
}

/// Runs until the link closes.
pub(super) async fn serve(
    link: Link,
    store: Arc<impl ResourceManager>,
    branches: Arc<Branches>,
    mut inbox: mpsc::UnboundedReceiver<Event>,
) {
    let server = Arc::new(Server { link, store, branches });
    let mut rounds = interval(INQUIRE_EVERY);
    rounds.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            event = inbox.recv() => match event {
                Some(Event::Call(session, call)) => drop(tokio::spawn(server.clone().answer(session, call))),
                Some(Event::Recover) => drop(tokio::spawn(server.clone().recover())),
                None => break,
            },
            _ = rounds.tick() => server.inquire(YOUNG),
        }
    }
    for (xid, branch) in server.branches.unfinished() {
        let mut phase = branch.phase.lock().await;
        if *phase == Phase::Working {
            _ = phase.abort(&*server.store, xid).await;
        }
    }
}

impl<R: ResourceManager> Server<R> {
    async fn answer(self: Arc<Self>, session: Arc<Session>, call: Call) {
        let (kind, reason) = match call.xid.parse() {
            Ok(xid) => {
                let branch = self.branches.called(xid, call.verb());
                let mut phase = branch.phase.lock().await;
                let answer = AssertUnwindSafe(phase.obey(&*self.store, xid, call.verb()));
                let panicked = |_| (Kind::Failed, "the resource manager panicked".into());
                answer.catch_unwind().await.unwrap_or_else(panicked)
            }
            Err(error) => (Kind::Failed, error.to_string()),
        };
        session.answer(Answer { id: call.id, kind: kind.into(), reason });
    }

    /// Lists the store again, since the name may have served another process while we were away.
    async fn recover(self: Arc<Self>) {
        match self.store.recover().await {
            Ok(prepared) => self.branches.adopt(prepared),
            Err(error) => tracing::warn!(%error, "cannot list the prepared branches"),
        }
        self.inquire(Duration::ZERO);
    }

    /// Settles each branch of at least that age, in one task for each.
    fn inquire(self: &Arc<Self>, age: Duration) {
        for (xid, branch) in self.branches.unfinished() {
            if branch.since.elapsed() >= age && branch.inquiries.fetch_add(1, SeqCst) == 0 {
                tokio::spawn(self.clone().keep_settling(xid, branch));
            }
        }
    }

    /// Goes again if asked to meanwhile, since the answer on its way may predate a takeover.
    async fn keep_settling(self: Arc<Self>, xid: Xid, branch: Arc<Branch>) {
        loop {
            let asked = branch.inquiries.load(SeqCst);
            // In a task of its own, so that a panic in the store does not end the attempts.
            if let Ok(Err(problem)) = tokio::spawn(self.clone().settle(xid, branch.clone())).await
                && !branch.warned.swap(true, SeqCst)
            {
                tracing::warn!(%xid, problem, "cannot finish a branch; will keep trying");
            }
            if branch.inquiries.compare_exchange(asked, 0, SeqCst, SeqCst).is_ok() {
                return;
            }
        }
    }

    async fn settle(self: Arc<Self>, xid: Xid, branch: Arc<Branch>) -> Result<(), String> {
        let asked_in = {
            let mut phase = branch.phase.lock().await;
            phase.resume(&*self.store, xid).await?;
            *phase
        };
        // An enlisted branch is its own transaction's to abort, which no node may have heard of.
        let joined = xid.branch >= BranchNumber::FIRST_GIVEN_BY_NODE;
        if asked_in != Phase::Prepared && !(asked_in == Phase::Working && joined) {
            return Ok(());
        }
        let standing = Standing::inquire(&self.link, xid.tid, asked_in == Phase::Prepared).await;
        let mut phase = branch.phase.lock().await;
        if *phase != asked_in {
            return Ok(());
        }
        match standing {
            Ok(standing) => phase.learn(&*self.store, xid, standing.state).await,
            // No node can be asked. A branch that has not voted may always abort, and free its locks.
            Err(_) if asked_in == Phase::Working => phase.abort(&*self.store, xid).await,
            Err(error) => Err(error.to_string()),
        }
    }
}

//! Commits or aborts a transaction.
//!
//! Until `Commit` is queued, nothing can commit the transaction, so the SDK may abort it alone.
//! From then on, a prepared branch is finished only with an outcome that a node has told.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use betroth_api::v1::{self, request};
use betroth_commit::{Finish, LocalId, Outcome};
use betroth_resources::application::Failure;
use futures::future::{join, join_all};
use tokio::runtime::Handle;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, timeout, timeout_at};

use crate::connection::{Admission, Shared};
use crate::lease::Lease;
use crate::link::Anchor;
use crate::manager::Enlisted;
use crate::session::{self, Awaited};
use crate::standing::Standing;
use crate::transaction::TIMED_OUT;
use crate::{Committed, Error, State, Tid, Xid};

/// A branch on one of the application's connections.
pub(crate) struct Branch {
    pub xid: Xid,
    pub connection: Arc<Shared>,
    pub admission: Arc<Admission>,
    pub read_only: bool,
    pub progress: Progress,
    /// The server has confirmed its start. Until then, statements may commit by themselves.
    pub begun: bool,
    pub _turn: OwnedSemaphorePermit,
}

#[derive(Clone, PartialEq)]
pub(crate) enum Progress {
    Open,
    /// Its vote was asked for and not heard. It may be open, or prepared.
    Voting,
    /// With no id if it wrote nothing.
    Prepared(Option<LocalId>),
    Over,
    /// Someone else ended it.
    Damaged(String),
}

impl Branch {
    fn blame(&self, problem: impl std::fmt::Display) -> String {
        format!("{}: {problem}", self.admission.resource)
    }

    fn is_prepared(&self) -> bool {
        matches!(self.progress, Progress::Prepared(_))
    }

    fn note(&mut self, failure: &Failure) {
        match failure {
            Failure::RolledBack(_) => self.progress = Progress::Over,
            Failure::Ended => self.progress = Progress::Damaged(self.blame(failure)),
            Failure::Lost(_) => {}
        }
    }

    async fn vote(&mut self) -> Result<(), String> {
        let driver = &self.connection.driver;
        self.progress = Progress::Voting;
        let vote = if self.read_only {
            driver.confirm_read_only(self.xid).await.map(|()| Progress::Open)
        } else {
            driver.prepare(self.xid, &self.admission.identity).await.map(Progress::Prepared)
        };
        match vote {
            Ok(progress) => self.progress = progress,
            Err(failure) => {
                self.connection.forget_admissions();
                self.note(&failure);
                return Err(self.blame(failure));
            }
        }
        Ok(())
    }

    /// Leaves a prepared branch as it is if it cannot be finished.
    async fn finish(&mut self, outcome: Outcome) {
        let driver = &self.connection.driver;
        match (&self.progress, outcome) {
            (&Progress::Prepared(id), _) => match driver.finish(self.xid, outcome, id).await {
                Finish::Done => self.progress = Progress::Over,
                Finish::Damaged(damage) | Finish::Hazard(damage) => {
                    self.progress = Progress::Damaged(self.blame(damage))
                }
                Finish::Failed(problem) => {
                    tracing::debug!(xid = %self.xid, problem, "left a branch to the cluster");
                }
            },
            // Only a read-only branch is still open at a commit, and it has nothing to lose.
            (Progress::Open, Outcome::Committed) => {
                _ = driver.commit(self.xid).await;
                self.progress = Progress::Over;
            }
            (Progress::Open, Outcome::Aborted) => match driver.roll_back(self.xid).await {
                Ok(()) => self.progress = Progress::Over,
                Err(failure) => self.note(&failure),
            },
            _ => {}
        }
    }

    /// Queues a rollback behind whatever the connection is still doing.
    fn abandon(&mut self) {
        if matches!(self.progress, Progress::Open | Progress::Voting) {
            let maybe_prepared = self.progress == Progress::Voting && !self.read_only;
            self.connection.driver.abandon(self.xid, maybe_prepared);
            self.progress = Progress::Over;
        }
    }
}

/// The fields drop in order: the lease's release must be queued before the session can close.
pub(crate) struct Ending {
    pub branches: Vec<Branch>,
    pub stores: Vec<Enlisted>,
    pub lease: Arc<Lease>,
    pub anchor: Arc<Anchor>,
    pub tid: Tid,
    pub deadline: Instant,
    /// Whether the TID has left the SDK, so that there may be branches besides ours.
    pub announced: bool,
}

impl Drop for Ending {
    /// No connection goes back to the application inside a transaction.
    fn drop(&mut self) {
        self.branches.iter_mut().for_each(Branch::abandon);
    }
}

impl Ending {
    fn has_prepared(&self) -> bool {
        self.branches.iter().any(Branch::is_prepared) || self.has_prepared_store()
    }

    fn has_prepared_store(&self) -> bool {
        self.stores.iter().any(Enlisted::is_prepared)
    }

    fn abort_request(&self) -> request::Kind {
        let prepared = self.has_prepared();
        request::Kind::Abort(v1::Abort { tid: self.tid.to_string(), prepared })
    }

    pub fn abandon(self) {
        if self.announced {
            self.lease.session.tell(self.abort_request());
        }
    }

    pub async fn abort(mut self) -> Result<(), Error> {
        let told = self.announced.then(|| self.lease.session.send(self.abort_request()));
        self.finish(Outcome::Aborted).await;
        if let Some(Ok(reply)) = told {
            _ = timeout(self.anchor.link.settings.search, reply).await;
        }
        self.damage().map_or(Ok(()), Err)
    }

    pub async fn commit(mut self, doom: Option<String>) -> Result<Committed, Error> {
        if let Some(reason) = doom {
            return Err(self.give_up(reason).await);
        }
        let writers = self.branches.iter().filter(|branch| !branch.read_only).count();
        let one_phase = self.tid.one_phase && !self.announced;
        // A store may prepare on its way to a commit in one phase, and only a node decides that.
        if one_phase && writers <= 1 && self.stores.is_empty() {
            return self.commit_in_one_phase().await;
        }
        if self.lease.session.is_closed() {
            return Err(self.give_up(self.lease.session.lost().into_reason()).await);
        }
        if let Err(reason) = self.vote(true).await {
            return Err(self.give_up(reason).await);
        }
        if one_phase
            && !self.has_prepared_store()
            && !self.branches.iter().any(|b| matches!(b.progress, Progress::Prepared(Some(_))))
        {
            // Nothing was written, so it makes no difference what a sweep does to a branch.
            self.finish(Outcome::Committed).await;
            return Ok(self.committed(Vec::new(), Vec::new()));
        }
        match self.lease.session.send(self.commit_request()) {
            Ok(reply) => self.obey(reply).await,
            Err(error) => Err(self.give_up(error.into_reason()).await),
        }
    }

    /// Ends a subordinate's work. Its prepared branches are the node's from then on.
    pub async fn hand_in(mut self, objection: Option<String>) -> Result<(), Error> {
        let prepared = match objection {
            Some(reason) => Err(reason),
            None => self.vote(true).await,
        };
        let sent = prepared.and_then(|()| {
            self.lease.session.send(self.commit_request()).map_err(Error::into_reason)
        });
        let standing = match sent {
            Ok(reply) => self.hear(reply, |state| state != State::Unknown).await,
            Err(reason) => return Err(self.give_up(reason).await),
        };
        if let Err(Error::Aborted { reason, .. }) = standing {
            self.branches.iter().for_each(|branch| branch.connection.forget_admissions());
            return Err(self.roll_back(reason).await);
        }
        self.branches.retain(|branch| !branch.is_prepared());
        self.stores.clear();
        self.finish(Outcome::Committed).await;
        standing.map(drop)
    }

    fn commit_request(&self) -> request::Kind {
        let listed = |branch: &Branch| match branch.progress {
            Progress::Prepared(id) => Some(v1::PreparedBranch {
                number: branch.xid.branch.0.into(),
                resource: branch.admission.resource.clone(),
                local_id: id.map(|id| id.0),
                database: branch.admission.identity.database.clone(),
                address: branch.admission.address.clone(),
            }),
            _ => None,
        };
        let stores = self.stores.iter().filter(|store| store.is_prepared()).map(|store| {
            let (number, resource) = (store.xid.branch.0.into(), store.resource().to_owned());
            v1::PreparedBranch { number, resource, ..Default::default() }
        });
        let prepared = self.branches.iter().filter_map(listed).chain(stores).collect();
        request::Kind::Commit(v1::Commit { tid: self.tid.to_string(), prepared })
    }

    /// Asks the read-only branches, and with `writers` all the rest.
    async fn vote(&mut self, writers: bool) -> Result<(), String> {
        let votes = self.branches.iter_mut().filter(|b| writers || b.read_only).map(Branch::vote);
        let stores = self.stores.iter_mut().filter(|_| writers).map(Enlisted::vote);
        match timeout_at(self.deadline, join(join_all(votes), join_all(stores))).await {
            Ok((votes, stores)) => votes.into_iter().chain(stores).collect::<Result<(), _>>()?,
            Err(_) => return Err(format!("{TIMED_OUT} while its branches were voting")),
        }
        if Instant::now() < self.deadline { Ok(()) } else { Err(TIMED_OUT.into()) }
    }

    async fn commit_in_one_phase(mut self) -> Result<Committed, Error> {
        if let Err(reason) = self.vote(false).await {
            return Err(self.give_up(reason).await);
        }
        let limit = self.deadline + self.anchor.link.settings.search;
        if let Some(writer) = self.branches.iter_mut().find(|branch| !branch.read_only) {
            let commit = writer.connection.driver.commit(writer.xid);
            let result = timeout_at(limit, commit).await;
            match result.unwrap_or_else(|_| Err(Failure::Lost("no answer".into()))) {
                Ok(()) => writer.progress = Progress::Over,
                Err(Failure::Lost(cause)) => {
                    let advice =
                        "a commit in one phase leaves no record, so only the data can tell";
                    let reason = format!("{}; {advice}", writer.blame(cause));
                    return Err(Error::Unknown { tid: self.tid, reason });
                }
                Err(failure) => {
                    writer.note(&failure);
                    let reason = writer.blame(failure);
                    return Err(self.give_up(reason).await);
                }
            }
        }
        self.finish(Outcome::Committed).await;
        Ok(self.committed(Vec::new(), Vec::new()))
    }

    /// Learns what came of `Commit`, from its reply or else from any node. The error says that it
    /// aborted, or that it is unknown because no node told a state that is `enough`.
    async fn hear(&self, reply: Awaited, enough: fn(State) -> bool) -> Result<Standing, Error> {
        let (link, tid) = (&self.anchor.link, self.tid);
        let read = |answer: Result<_, Error>| judge(tid, answer.and_then(Standing::read)?, enough);
        let trouble = match timeout_at(self.deadline + link.settings.search, reply).await {
            Ok(Ok(reply)) => match read(session::open(reply, Some(tid))) {
                heard @ (Ok(_) | Err(Error::Aborted { .. })) => return heard,
                Err(trouble) => trouble.into_reason(),
            },
            Ok(Err(_)) => self.lease.session.lost().into_reason(),
            Err(_) => "the node did not answer the commit".into(),
        };
        read(Box::pin(link.ask(self.abort_request(), Some(tid))).await).map_err(|error| match error
        {
            Error::Aborted { .. } => Error::Aborted { tid, reason: trouble },
            error => Error::Unknown { tid, reason: format!("{trouble}; {}", error.into_reason()) },
        })
    }

    /// Learns the decision, and carries it out.
    async fn obey(mut self, reply: Awaited) -> Result<Committed, Error> {
        let tid = self.tid;
        match self.hear(reply, |state| state == State::Committed).await {
            Ok(Standing { pending, damage, .. }) => {
                let listed = self.has_prepared();
                self.finish(Outcome::Committed).await;
                if listed
                    && !self.has_prepared_store()
                    && self.branches.iter().all(|b| b.read_only || b.progress == Progress::Over)
                {
                    let finished = request::Kind::Finished(v1::Finished { tid: tid.to_string() });
                    // The release of its locks, if it has any, waits for this.
                    if self.announced {
                        self.lease.session.tell(finished);
                    } else {
                        self.lease.session.tell_lazily(finished);
                    }
                }
                Ok(self.committed(pending, damage))
            }
            Err(Error::Aborted { reason, .. }) => {
                self.branches.iter().for_each(|branch| branch.connection.forget_admissions());
                Err(self.roll_back(reason).await)
            }
            Err(unknown) => {
                if self.has_prepared() {
                    self.anchor.doubts.add(tid);
                }
                Err(unknown)
            }
        }
    }

    /// Aborts a transaction whose `Commit` was never sent.
    async fn give_up(&mut self, reason: String) -> Error {
        // A sweep may have seen a branch, and would leave it for as long as the TID seems active.
        let prepared = |b: &Branch| matches!(b.progress, Progress::Voting | Progress::Prepared(_));
        if self.announced || self.branches.iter().any(prepared) || self.has_prepared_store() {
            self.lease.session.tell_lazily(self.abort_request());
        }
        self.roll_back(reason).await
    }

    async fn roll_back(&mut self, reason: String) -> Error {
        Box::pin(self.finish(Outcome::Aborted)).await;
        self.damage().unwrap_or(Error::Aborted { tid: self.tid, reason })
    }

    async fn finish(&mut self, outcome: Outcome) {
        let finishes = self.branches.iter_mut().map(|branch| branch.finish(outcome));
        let stores = self.stores.iter_mut().map(|store| store.finish(outcome));
        let all = join(join_all(finishes), join_all(stores));
        _ = timeout(self.anchor.link.settings.search, all).await;
    }

    fn damage(&self) -> Option<Error> {
        self.branches.iter().find_map(|branch| match &branch.progress {
            Progress::Damaged(reason) => {
                Some(Error::Damaged { tid: self.tid, reason: reason.clone() })
            }
            _ => None,
        })
    }

    /// Of its own branches, the SDK knows better than the node which are pending.
    fn committed(&self, mut pending: Vec<Xid>, mut damage: Vec<String>) -> Committed {
        pending.retain(|xid| self.branches.iter().all(|branch| branch.xid != *xid));
        pending.retain(|xid| self.stores.iter().all(|store| store.xid != *xid));
        pending.extend(self.stores.iter().filter(|it| it.is_prepared()).map(|store| store.xid));
        for branch in self.branches.iter().filter(|b| !b.read_only && b.progress != Progress::Over)
        {
            if let Progress::Damaged(problem) = &branch.progress {
                tracing::error!(xid = %branch.xid, problem, "a branch is damaged");
                damage.push(problem.clone());
            }
            pending.push(branch.xid);
        }
        Committed { tid: self.tid, pending, damage }
    }
}

fn judge(tid: Tid, standing: Standing, enough: fn(State) -> bool) -> Result<Standing, Error> {
    let reason = || match standing.reason.as_str() {
        "" => format!("the node says that it is {}", standing.state),
        reason => reason.to_owned(),
    };
    match standing.state {
        State::Aborted => Err(Error::Aborted { tid, reason: reason() }),
        state if enough(state) => Ok(standing),
        _ => Err(Error::Unknown { tid, reason: reason() }),
    }
}

/// Runs `future` in the caller's task, and in a task of its own only if the caller drops it.
pub(crate) fn carry_on<F>(future: F) -> impl Future<Output = F::Output>
where
    F: Future<Output: Send> + Send + 'static,
{
    CarryOn(Some(Box::pin(future)))
}

struct CarryOn<F: Future<Output: Send> + Send + 'static>(Option<Pin<Box<F>>>);

impl<F: Future<Output: Send> + Send + 'static> Future for CarryOn<F> {
    type Output = F::Output;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let Some(future) = &mut self.0 else { return Poll::Pending };
        let output = ready!(future.as_mut().poll(cx));
        self.0 = None;
        Poll::Ready(output)
    }
}

impl<F: Future<Output: Send> + Send + 'static> Drop for CarryOn<F> {
    fn drop(&mut self) {
        if let Some(future) = self.0.take()
            && let Ok(runtime) = Handle::try_current()
        {
            runtime.spawn(future);
        }
    }
}

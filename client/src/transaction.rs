//! A transaction while it takes work.

use std::fmt;
use std::sync::{Arc, Mutex, Once};
use std::time::Duration;

use betroth_api::v1::{self, reply, request};
use betroth_commit::BranchNumber;
use tokio::time::{Instant, timeout_at};

use crate::client::LONGEST_WAIT;
use crate::connection::{Enlistable, database_error};
use crate::ending::{Branch, Ending, Progress, carry_on};
use crate::lease::Lease;
use crate::link::Anchor;
use crate::manager::Enlisted;
use crate::{Error, Rows, Tid, Value, Xid, convert, lock};

/// A transaction. Dropping it aborts it, without waiting.
#[must_use = "a transaction aborts unless it is committed"]
pub struct Transaction {
    pub(crate) anchor: Arc<Anchor>,
    pub(crate) lease: Arc<Lease>,
    tid: Tid,
    pub(crate) deadline: Instant,
    announce: Once,
    /// `None` once an [`Ending`] has taken over.
    work: Mutex<Option<Work>>,
}

#[derive(Default)]
struct Work {
    branches: Vec<Branch>,
    stores: Vec<Enlisted>,
    /// Why it can only abort.
    doom: Option<String>,
    rollback_only: bool,
    /// Set once the node is known to have its deadline.
    context: Option<String>,
    /// Calls to the node that have had no answer. At the commit, they were given up midway.
    unanswered: u32,
}

/// A transaction that committed.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Committed {
    /// The transaction.
    pub tid: Tid,
    /// The branches that are not finished yet, and whose changes may not show yet. The cluster
    /// keeps at them.
    pub pending: Vec<Xid>,
    /// Branches that someone else has ended the other way, as far as is known yet. Their data needs
    /// repair, and `betroth txn show` keeps them on view.
    pub damage: Vec<String>,
}

/// One statement for [`Transaction::execute_steps`].
#[derive(Clone, Debug)]
pub struct Step(v1::Step);

impl Step {
    /// `sql` is one statement, with `$1`, `$2` and so on for its `params`, or on MariaDB `?`.
    pub fn new(resource: &str, sql: &str, params: &[Value]) -> Step {
        let params = params.iter().cloned().map(convert::value_to_proto).collect();
        Step(v1::Step { resource: resource.to_owned(), sql: sql.to_owned(), params })
    }
}

pub(crate) const TIMED_OUT: &str = "its timeout passed";
/// Connections' branches are numbered below this, and stores' from it.
const FIRST_STORE: u16 = 0x4000;
const TOO_MANY: &str = "the transaction has too many branches";
const HALF_ENLISTED: &str = "a call to `enlist` was given up midway";

impl fmt::Debug for Transaction {
    // Showing the TID would hand it out.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction").finish_non_exhaustive()
    }
}

impl Transaction {
    pub(crate) fn new(anchor: Arc<Anchor>, lease: Arc<Lease>, tid: Tid, timeout: Duration) -> Self {
        let (deadline, work) = (Instant::now() + timeout, Mutex::new(Some(Work::default())));
        Transaction { anchor, lease, tid, deadline, announce: Once::new(), work }
    }

    /// The transaction's id, for a [resource manager](crate::Manager::join) or another process to
    /// join it by. From this call on, the commit always goes through the node.
    pub fn tid(&self) -> Tid {
        self.announce.call_once(|| self.lease.session.tell(self.announcement()));
        self.tid
    }

    fn announcement(&self) -> request::Kind {
        let left = self.deadline.saturating_duration_since(Instant::now());
        let timeout_ms = (left.as_millis() as u64).max(1);
        request::Kind::Announce(v1::Announce { tid: self.tid.to_string(), timeout_ms })
    }

    /// A short ASCII string for another service to [`attach`](crate::Client::attach) with. It fits
    /// an HTTP header or gRPC metadata, and may be used many times. The first call takes a round trip.
    pub async fn context(&self) -> Result<String, Error> {
        self.check_alive()?;
        if let Some(context) = self.work(|work| work.context.clone()) {
            return Ok(context);
        }
        self.announce.call_once(|| {});
        let answer = self.ask_in_time(self.announcement()).await?;
        let Some(reply::Kind::Announced(told)) = answer else { return Err(Error::bad_reply()) };
        Ok(self.work(|work| work.context.insert(told.context).clone()))
    }

    /// Rules out a commit of the whole tree, and lets the work go on until the commit is asked for.
    pub fn set_rollback_only(&self) {
        self.work(|work| work.rollback_only = true);
    }

    pub(crate) async fn attach(mut self, context: &str, read_only: bool) -> Result<Self, Error> {
        self.announce.call_once(|| {});
        let attach =
            v1::Attach { tid: self.tid.to_string(), context: context.to_owned(), read_only };
        self.deadline = Instant::now() + self.anchor.link.settings.search;
        let answer = self.ask_in_time(request::Kind::Attach(attach)).await?;
        let Some(reply::Kind::Attached(attached)) = answer else { return Err(Error::bad_reply()) };
        self.deadline =
            Instant::now() + Duration::from_millis(attached.time_left_ms).min(LONGEST_WAIT);
        self.work(|work| work.context = Some(attached.context));
        Ok(self)
    }

    /// The TID dies with the session, so there is no other node to ask.
    async fn ask_in_time(&self, request: request::Kind) -> Result<Option<reply::Kind>, Error> {
        let answer = timeout_at(self.deadline, self.lease.session.call(request, Some(self.tid)));
        answer.await.unwrap_or_else(|_| Err(self.aborted(TIMED_OUT)))
    }

    /// Why it cannot commit.
    fn objection(&self) -> Option<String> {
        let marked =
            self.work(|work| work.rollback_only).then(|| "it was marked rollback-only".into());
        let half = self.work(|work| work.branches.iter().any(|branch| !branch.begun));
        let half = half.then(|| HALF_ENLISTED.into());
        let given_up = self.work(|work| work.unanswered > 0);
        let given_up = given_up.then(|| "a call in it was given up midway".into());
        self.check_alive().err().map(Error::into_reason).or(half).or(given_up).or(marked)
    }

    /// From now on it can only abort.
    pub(crate) fn doom(&self, reason: impl Into<String>) -> Error {
        self.aborted(self.work(|work| work.doom.get_or_insert(reason.into()).clone()))
    }

    /// Has the node do some of its work, given its TID. If the answer is lost, says to try again,
    /// or is not waited for, it can only abort. Any other refusal leaves it as it was.
    pub(crate) async fn work_at_node(
        &self,
        request: impl FnOnce(String) -> request::Kind,
    ) -> Result<Option<reply::Kind>, Error> {
        self.check_alive()?;
        let request = request(self.tid().to_string());
        self.work(|work| work.unanswered += 1);
        let answer = self.ask_in_time(request).await;
        self.work(|work| work.unanswered -= 1);
        match answer {
            Err(Error::Aborted { reason, .. } | Error::Unavailable(reason)) => {
                Err(self.doom(reason))
            }
            answer => answer,
        }
    }

    pub(crate) async fn hand_in(self) -> Result<(), Error> {
        let objection = self.objection();
        carry_on(self.into_ending().hand_in(objection)).await
    }

    fn work<T>(&self, change: impl FnOnce(&mut Work) -> T) -> T {
        change(lock(&self.work).as_mut().expect("an ending consumes the transaction"))
    }

    pub(crate) fn aborted(&self, reason: impl Into<String>) -> Error {
        Error::Aborted { tid: self.tid, reason: reason.into() }
    }

    pub(crate) fn check_alive(&self) -> Result<(), Error> {
        match self.work(|work| work.doom.clone()) {
            Some(reason) => Err(self.aborted(reason)),
            None if Instant::now() >= self.deadline => Err(self.aborted(format!(
                "{TIMED_OUT}; if it was waiting for a lock, suspect a deadlock across databases"
            ))),
            None => Ok(()),
        }
    }

    /// Begins a branch on `connection`, which must lead to the database registered as `resource`.
    /// Until the transaction ends, what you run on the connection is part of it.
    ///
    /// Savepoints are allowed. `COMMIT` and `ROLLBACK` are not: MariaDB refuses them, and on
    /// PostgreSQL they end in [`Error::Damaged`]. No statement waits for a row for longer than the
    /// transaction has left now. Several connections can be enlisted at once, with `try_join!`.
    ///
    /// If the future is dropped while the branch is beginning, the transaction can only abort.
    pub async fn enlist(&self, resource: &str, connection: &impl Enlistable) -> Result<(), Error> {
        self.enlist_as(resource, connection, false).await
    }

    /// As [`Transaction::enlist`], for a branch that only reads. It is never prepared, and keeps
    /// its locks until the outcome is known.
    pub async fn enlist_read_only(
        &self,
        resource: &str,
        connection: &impl Enlistable,
    ) -> Result<(), Error> {
        self.enlist_as(resource, connection, true).await
    }

    async fn enlist_as(
        &self,
        resource: &str,
        connection: &impl Enlistable,
        read_only: bool,
    ) -> Result<(), Error> {
        self.check_alive()?;
        let connection = connection.shared();
        let same = |branch: &Branch| {
            Arc::ptr_eq(&branch.connection, connection)
                && branch.admission.resource == resource
                && branch.read_only == read_only
        };
        match self.work(|work| work.branches.iter().find(|b| same(b)).map(|b| b.begun)) {
            Some(true) => return Ok(()),
            Some(false) => {
                self.work(|work| work.doom = Some(HALF_ENLISTED.into()));
                return Err(self.aborted(HALF_ENLISTED));
            }
            None => {}
        }
        let enlist = async {
            let turn = connection.take_turn().await?;
            let admission = connection.admit(&self.anchor.link, self.tid, resource).await?;
            let left = self.deadline.saturating_duration_since(Instant::now());
            let limit =
                admission.identity.lock_timeout.is_none_or(|own| left < own).then_some(left);
            // Listed before it begins, so that it is rolled back even if this future is dropped.
            let xid = self.work(|work| {
                let number = BranchNumber(work.branches.len() as u16);
                if number.0 >= FIRST_STORE {
                    return Err(Error::Refused(TOO_MANY.into()));
                }
                let xid = Xid { tid: self.tid, branch: number };
                let (connection, progress) = (connection.clone(), Progress::Open);
                work.branches.push(Branch {
                    xid,
                    connection,
                    admission,
                    read_only,
                    progress,
                    begun: false,
                    _turn: turn,
                });
                Ok(xid)
            })?;
            connection.driver.begin(xid, read_only, limit).await.map_err(|error| {
                connection.driver.abandon(xid, false);
                self.work(|work| {
                    work.branches[usize::from(xid.branch.0)].progress = Progress::Over;
                    work.doom.get_or_insert(format!("{resource} could not begin: {error}"));
                });
                database_error(error)
            })?;
            self.work(|work| work.branches[usize::from(xid.branch.0)].begun = true);
            Ok(())
        };
        timeout_at(self.deadline, enlist).await.unwrap_or_else(|_| Err(self.aborted(TIMED_OUT)))
    }

    pub(crate) fn add_store(&self, enlist: impl FnOnce(Xid) -> Enlisted) -> Result<Xid, Error> {
        self.check_alive()?;
        self.work(|work| {
            let branch = BranchNumber(FIRST_STORE + work.stores.len() as u16);
            if branch >= BranchNumber::FIRST_GIVEN_BY_NODE {
                return Err(Error::Refused(TOO_MANY.into()));
            }
            let xid = Xid { tid: self.tid, branch };
            work.stores.push(enlist(xid));
            Ok(xid)
        })
    }

    /// Has the node run one statement on `resource`, which must have been added with `--allow-sql`.
    /// `$1`, `$2` and so on stand for `params`, or on MariaDB `?`.
    ///
    /// If this fails, or its future is dropped midway, the transaction can only abort.
    pub async fn execute(
        &mut self,
        resource: &str,
        sql: &str,
        params: &[Value],
    ) -> Result<Rows, Error> {
        let mut results = self.execute_steps([Step::new(resource, sql, params)]).await?;
        results.pop().ok_or_else(Error::bad_reply)
    }

    /// As [`Transaction::execute`], for several statements in one round trip. They run in order.
    pub async fn execute_steps(
        &mut self,
        steps: impl IntoIterator<Item = Step>,
    ) -> Result<Vec<Rows>, Error> {
        self.check_alive()?;
        let steps: Vec<_> = steps.into_iter().map(|step| step.0).collect();
        let count = steps.len();
        let execute = request::Kind::Execute(v1::Execute { tid: self.tid().to_string(), steps });
        self.work(|work| work.doom = Some("a call to `execute` was given up midway".into()));

        // At the deadline the node aborts, and can say better why.
        let limit = self.deadline + self.anchor.link.settings.search;
        let session = &self.lease.session;
        let result = match timeout_at(limit, session.call(execute, Some(self.tid))).await {
            Ok(Ok(Some(reply::Kind::Results(v1::Results { results }))))
                if results.len() == count =>
            {
                Ok(results.into_iter().map(convert::rows_from_proto).collect())
            }
            Ok(Ok(_)) => Err(Error::bad_reply()),
            Ok(Err(Error::Unavailable(reason))) => Err(self.aborted(reason)),
            Ok(Err(error)) => Err(error),
            Err(_) => Err(self.aborted(TIMED_OUT)),
        };
        self.work(|work| work.doom = result.as_ref().err().cloned().map(Error::into_reason));
        result
    }

    /// Commits every branch or none, and frees the enlisted connections.
    ///
    /// The error is [`Error::Aborted`], [`Error::Unknown`] or [`Error::Damaged`]. If the future is
    /// dropped after its first poll, the commit carries on in the background.
    pub async fn commit(self) -> Result<Committed, Error> {
        let objection = self.objection();
        carry_on(self.into_ending().commit(objection)).await
    }

    /// Rolls back every branch, and frees the enlisted connections.
    ///
    /// The only error is [`Error::Damaged`]: an abort needs no node.
    pub async fn abort(self) -> Result<(), Error> {
        carry_on(self.into_ending().abort()).await
    }

    fn into_ending(self) -> Ending {
        self.take_ending().expect("an ending consumes the transaction")
    }

    fn take_ending(&self) -> Option<Ending> {
        let Work { branches, stores, .. } = lock(&self.work).take()?;
        for branch in &branches {
            branch.connection.mark_ending();
        }
        Some(Ending {
            branches,
            stores,
            lease: self.lease.clone(),
            anchor: self.anchor.clone(),
            tid: self.tid,
            deadline: self.deadline,
            announced: self.announce.is_completed(),
        })
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        if let Some(ending) = self.take_ending() {
            ending.abandon();
        }
    }
}

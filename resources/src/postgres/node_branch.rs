//! A branch whose SQL the node runs.

use std::sync::Arc;
use std::time::Duration;
use std::{fmt, mem};

use betroth_commit::{LocalId, Outcome, Vote, Xid};
use futures::TryFutureExt;
use tokio::runtime::Handle;
use tokio::time::timeout;

use super::statements::{DURABLY, LOCAL_ID};
use super::url::Target;
use super::vet;
use super::wire::Reply;
use crate::pool::{CALL_TIMEOUT, LONG_WAIT, Loan, Pool, bounded};
use crate::{Error, OnePhase, Rows, Value};

/// With fewer digits, which a server may be set to, floats come back rounded.
const BEGIN: &str = "BEGIN; SET LOCAL extra_float_digits = 3";

/// An open transaction on one of the node's connections.
///
/// Dropping it, or a future of it midway, cancels the running statement and rolls back. A dropped
/// prepare or commit may have taken effect.
pub struct NodeBranch {
    pool: Arc<Pool<Target>>,
    state: State,
}

enum State {
    Working {
        session: Session,
        wrote: bool,
    },
    /// It has voted. Its locks and notifications wait for the outcome.
    ReadOnly(Session),
    /// It has no connection, for this reason.
    Over(String),
}

/// A connection that is hung up on, unless it is released.
struct Session(Option<Loan<Target>>);

impl Drop for Session {
    fn drop(&mut self) {
        if let (Some(Loan { wire, permit, .. }), Ok(runtime)) =
            (self.0.take(), Handle::try_current())
        {
            runtime.spawn(async move {
                _ = timeout(CALL_TIMEOUT, wire.hang_up()).await;
                drop(permit);
            });
        }
    }
}

impl Session {
    fn loan(&mut self) -> &mut Loan<Target> {
        self.0.as_mut().expect("only `release` and `drop` take the loan")
    }

    /// Ends the transaction with `sql` and resets the session, in one round trip.
    async fn release(
        mut self,
        pool: &Pool<Target>,
        sql: &str,
        limit: Duration,
    ) -> Result<Reply, Error> {
        let wire = &mut self.loan().wire;
        if wire.is_busy() {
            return Err(Error::Unreachable("the connection to PostgreSQL was given up".into()));
        }
        wire.queue(sql)?;
        wire.queue("DISCARD ALL")?;
        let result = bounded(limit, wire.reply()).await;
        if matches!(result, Ok(_) | Err(Error::Sql { .. }))
            && bounded(CALL_TIMEOUT, wire.reply()).await.is_ok()
            && let Some(loan) = self.0.take()
        {
            pool.give_back(loan);
        }
        result
    }

    /// Cannot fail, since a connection that is hung up on rolls back too.
    async fn roll_back(self, pool: &Pool<Target>) {
        _ = self.release(pool, "ROLLBACK", CALL_TIMEOUT).await;
    }
}

impl fmt::Debug for NodeBranch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("NodeBranch").finish_non_exhaustive()
    }
}

impl NodeBranch {
    pub(super) async fn begin(pool: Arc<Pool<Target>>) -> Result<NodeBranch, Error> {
        let loan = pool.begin(&(), |wire, _| Box::pin(wire.run(BEGIN).map_ok(drop))).await?;
        Ok(NodeBranch {
            pool,
            state: State::Working { session: Session(Some(loan)), wrote: false },
        })
    }

    /// Moves the state into the calling future, so that dropping the future hangs up.
    fn take(&mut self) -> State {
        mem::replace(&mut self.state, State::Over("a call to the branch was given up".into()))
    }

    fn take_working(&mut self) -> Result<(Session, bool), String> {
        let reason = match &self.state {
            State::Over(reason) => return Err(reason.clone()),
            _ => "the branch has voted already",
        };
        match self.take() {
            State::Working { session, wrote } => Ok((session, wrote)),
            state => {
                self.state = state;
                Err(reason.into())
            }
        }
    }

    /// Runs one statement, for as long as it takes. Any error rolls the branch back.
    pub async fn execute(&mut self, sql: &str, params: &[Value]) -> Result<Rows, Error> {
        let (mut session, wrote) = self.take_working().map_err(Error::Refused)?;
        let wire = &mut session.loan().wire;
        let result = match vet(sql) {
            Ok(()) => wire.query(sql, params).await,
            Err(error) => Err(error),
        };
        let error = match result {
            Ok(Reply { rows, tag }) if wire.in_transaction() => {
                let writes = ["INSERT", "UPDATE", "DELETE", "MERGE"];
                let wrote =
                    wrote || (rows.affected > 0 && writes.iter().any(|w| tag.starts_with(w)));
                self.state = State::Working { session, wrote };
                return Ok(rows);
            }
            Ok(_) => Error::Refused(
                "the statement ended the branch's transaction, whose work may have committed"
                    .into(),
            ),
            Err(error) => error,
        };
        self.state = State::Over(format!("a statement failed: {error}"));
        session.roll_back(&self.pool).await;
        Err(error)
    }

    /// Says how the branch would vote, and under which id. It stays open for more work.
    pub async fn examine(&mut self) -> Vote {
        let (mut session, wrote) = match self.take_working() {
            Ok(working) => working,
            Err(reason) => return Vote::No(reason),
        };
        let sql = format!("SELECT {LOCAL_ID}");
        let id = match bounded(CALL_TIMEOUT, session.loan().wire.run(&sql)).await {
            Ok(reply) => reply.text(0).map(|id| id.parse().ok().map(LocalId)),
            Err(error) => return Vote::No(error.to_string()),
        };
        self.state = State::Working { session, wrote: wrote || id.is_some() };
        id.map_or(Vote::ReadOnly, Vote::Yes)
    }

    /// Votes. After yes or no the branch holds no connection, and
    /// [`Database::finish`](super::Database::finish) does the rest. After read-only, call
    /// [`NodeBranch::end`] with the outcome.
    pub async fn prepare(&mut self, xid: Xid) -> Vote {
        if let State::ReadOnly(_) = self.state {
            return Vote::ReadOnly;
        }
        let (mut session, wrote) = match self.take_working() {
            Ok(working) => working,
            Err(reason) => return Vote::No(reason),
        };
        if !wrote {
            let sql = format!("SELECT {LOCAL_ID}");
            match bounded(CALL_TIMEOUT, session.loan().wire.run(&sql)).await {
                Ok(reply) if reply.text(0).is_some() => {}
                Ok(_) => {
                    self.state = State::ReadOnly(session);
                    return Vote::ReadOnly;
                }
                Err(error) => return Vote::No(error.to_string()),
            }
        }
        let sql = format!("SELECT {LOCAL_ID}; PREPARE TRANSACTION '{xid}'");
        let result = session.release(&self.pool, &sql, LONG_WAIT).await;
        self.state = State::Over("the branch has voted already".into());
        match result {
            Ok(reply) if reply.tag == "PREPARE TRANSACTION" => {
                Vote::Yes(reply.text(0).and_then(|id| id.parse().ok()).map(LocalId))
            }
            Ok(_) => Vote::No("PostgreSQL rolled the transaction back".into()),
            Err(error) => Vote::No(error.to_string()),
        }
    }

    /// Commits durably without preparing, as a transaction's only branch may.
    pub async fn commit_one_phase(mut self) -> OnePhase {
        let session = match self.take() {
            State::Working { session, .. } | State::ReadOnly(session) => session,
            State::Over(reason) => return OnePhase::Aborted(reason),
        };
        match session.release(&self.pool, &format!("SELECT {DURABLY}; COMMIT"), LONG_WAIT).await {
            Ok(reply) if reply.tag == "COMMIT" => OnePhase::Committed,
            Ok(_) => OnePhase::Aborted("PostgreSQL rolled the transaction back".into()),
            Err(error @ Error::Sql { .. }) => OnePhase::Aborted(error.to_string()),
            Err(error) => OnePhase::Unknown(error.to_string()),
        }
    }

    /// Ends a branch that is not prepared. An abort never fails. A commit is for a branch that
    /// voted read-only, and if it fails, only its notifications are lost.
    pub async fn end(mut self, outcome: Outcome) -> Result<(), Error> {
        match (self.take(), outcome) {
            (State::ReadOnly(session), Outcome::Committed) => {
                session.release(&self.pool, "COMMIT", CALL_TIMEOUT).await?;
            }
            (_, Outcome::Committed) => {
                return Err(Error::Refused("the branch did not vote read-only".into()));
            }
            (State::Working { session, .. } | State::ReadOnly(session), Outcome::Aborted) => {
                session.roll_back(&self.pool).await;
            }
            (State::Over(_), Outcome::Aborted) => {}
        }
        Ok(())
    }
}

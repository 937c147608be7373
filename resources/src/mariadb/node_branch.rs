//! A branch whose SQL the node runs.

use std::time::Duration;
use std::{fmt, mem};

use betroth_commit::{OnePhase, Outcome, Vote, Xid};
use mysql_async::Conn;
use mysql_async::consts::StatusFlags;
use tokio::runtime::Handle;

use super::statements::{self, MARKED};
use super::url::{SETUP, Target};
use super::wire::{explain, run, text};
use super::{Database, values, vet};
use crate::pool::{CALL_TIMEOUT, LONG_WAIT, Loan, bounded};
use crate::{Error, Rows, Value};

/// A connection starts with these at zero. They count a write by a function or a trigger too.
const WRITES: &str = "SHOW SESSION STATUS WHERE Variable_name IN \
                      ('Handler_write','Handler_update','Handler_delete')";

/// An open XA transaction on one of the node's connections.
///
/// Dropping it, or a future of it midway, kills the running statement and rolls back. A dropped
/// prepare or commit may have taken effect.
pub struct NodeBranch {
    state: State,
}

enum State {
    Working(Session),
    /// It has voted. Its locks wait for the outcome.
    ReadOnly(Session),
    /// It has no connection, for this reason.
    Over(String),
}

/// A connection that is killed, unless it is released.
struct Session {
    database: Database,
    xid: Xid,
    loan: Option<Loan<Target>>,
    wrote: bool,
}

/// A lock by which another connection can find the branch's. An id would not do: a server that has
/// restarted gives the same ids again.
fn tag(xid: Xid) -> String {
    format!("'{xid}+'")
}

impl Drop for Session {
    fn drop(&mut self) {
        let (Some(Loan { wire, permit, .. }), Ok(runtime)) =
            (self.loan.take(), Handle::try_current())
        else {
            return;
        };
        let (recovery, xid) = (self.database.recovery.clone(), self.xid);
        runtime.spawn(async move {
            // A server that waits for a lock does not notice a closed socket.
            _ = recovery.call(&xid, |wire, xid| Box::pin(kill(wire, **xid))).await;
            _ = bounded(CALL_TIMEOUT, async { wire.disconnect().await.map_err(explain) }).await;
            drop(permit);
        });
    }
}

/// Spares a session that is in its `XA PREPARE`, and so holds the lock of that name.
async fn kill(wire: &mut Conn, xid: Xid) -> Result<(), Error> {
    let sql = format!("SELECT IS_USED_LOCK({}), IS_FREE_LOCK('{xid}')", tag(xid));
    let answer = run(wire, &sql).await?;
    match (answer.text(0).and_then(|id| id.parse::<u64>().ok()), answer.text(1)) {
        (Some(id), Some("1")) => run(wire, &format!("KILL CONNECTION {id}")).await.map(drop),
        _ => Ok(()),
    }
}

impl Session {
    fn wire(&mut self) -> &mut Conn {
        &mut self.loan.as_mut().expect("only `release` and `drop` take the loan").wire
    }

    /// Ends the transaction with `sql`. The connection is reset afterwards, with no one waiting.
    async fn release(mut self, sql: &str, limit: Duration) -> Result<(), Error> {
        bounded(limit, run(self.wire(), sql)).await?;
        let (Some(mut loan), pool) = (self.loan.take(), self.database.sql.clone()) else {
            return Ok(());
        };
        tokio::spawn(async move {
            // A plain reset would keep the database in use, and the role.
            let reset = async {
                loan.wire.change_user(Default::default()).await.map_err(explain)?;
                run(&mut loan.wire, SETUP).await
            };
            if bounded(CALL_TIMEOUT, reset).await.is_ok() {
                pool.give_back(loan);
            }
        });
        Ok(())
    }

    /// Cannot fail, since a connection that is killed rolls back too.
    async fn roll_back(mut self) {
        let xid = self.xid;
        // After a deadlock it is refused, and the rollback works all the same.
        let ended = bounded(CALL_TIMEOUT, run(self.wire(), &format!("XA END '{xid}'"))).await;
        if let Ok(_) | Err(Error::Sql { .. }) = ended {
            _ = self.release(&statements::finish(xid, Outcome::Aborted), CALL_TIMEOUT).await;
        }
    }

    async fn has_written(&mut self) -> Result<bool, Error> {
        if !self.wrote {
            let counts = bounded(CALL_TIMEOUT, run(self.wire(), WRITES)).await?.0;
            self.wrote = counts.len() != 3 || counts.iter().any(|row| text(row, 1) != Some("0"));
        }
        Ok(self.wrote)
    }
}

impl fmt::Debug for NodeBranch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("NodeBranch").finish_non_exhaustive()
    }
}

impl NodeBranch {
    pub(super) async fn begin(database: Database, xid: Xid) -> Result<NodeBranch, Error> {
        let sql = format!("{};DO GET_LOCK({},0)", statements::start(xid), tag(xid));
        let begun = database
            .sql
            .begin(&sql, |wire, sql| Box::pin(async { run(wire, sql).await.map(drop) }));
        let loan = Some(begun.await?);
        Ok(NodeBranch { state: State::Working(Session { database, xid, loan, wrote: false }) })
    }

    /// Moves the state into the calling future, so that dropping the future kills the session.
    fn take(&mut self) -> State {
        mem::replace(&mut self.state, State::Over("a call to the branch was given up".into()))
    }

    fn take_working(&mut self) -> Result<Session, String> {
        let reason = match self.take() {
            State::Working(session) => return Ok(session),
            State::Over(reason) => reason,
            voted => {
                self.state = voted;
                return Err("the branch has voted already".into());
            }
        };
        self.state = State::Over(reason.clone());
        Err(reason)
    }

    /// Runs one statement, for as long as it takes. Any error rolls the branch back.
    pub async fn execute(&mut self, sql: &str, params: &[Value]) -> Result<Rows, Error> {
        let mut session = self.take_working().map_err(Error::Refused)?;
        let result = match vet(sql) {
            Ok(()) => values::query(session.wire(), sql, params).await,
            Err(error) => Err(error),
        };
        let status = session.wire().last_ok_packet().map(|ok| ok.status_flags());
        let error = match result {
            Ok(rows) if status.is_some_and(|s| s.contains(StatusFlags::SERVER_STATUS_IN_TRANS)) => {
                session.wrote |= rows.columns.is_empty() && rows.affected > 0;
                self.state = State::Working(session);
                return Ok(rows);
            }
            Ok(_) => Error::Refused(
                "the statement ended the branch's transaction, whose work may have committed"
                    .into(),
            ),
            Err(error) => error,
        };
        self.state = State::Over(format!("a statement failed: {error}"));
        // Otherwise a result of any size may still be on its way.
        if error.code().is_some() {
            session.roll_back().await;
        }
        Err(error)
    }

    /// Says how the branch would vote, and under which id. It stays open for more work.
    pub async fn examine(&mut self) -> Vote {
        let mut session = match self.take_working() {
            Ok(session) => session,
            Err(reason) => return Vote::No(reason),
        };
        let vote = match session.has_written().await {
            Ok(true) => Vote::Yes(Some(MARKED)),
            Ok(false) => Vote::ReadOnly,
            Err(error) => return Vote::No(error.to_string()),
        };
        self.state = State::Working(session);
        vote
    }

    /// Votes. After yes or no the branch holds no connection, and [`Database::finish`] does the
    /// rest. After read-only, call [`NodeBranch::end`] with the outcome.
    pub async fn prepare(&mut self) -> Vote {
        if let State::ReadOnly(_) = self.state {
            return Vote::ReadOnly;
        }
        let vote = self.examine().await;
        let session = match (self.take_working(), &vote) {
            (Ok(session), Vote::Yes(_)) => session,
            (Ok(session), _) => {
                self.state = State::ReadOnly(session);
                return vote;
            }
            (Err(_), _) => return vote,
        };
        let sql = statements::prepare(session.xid, session.database.sql.identity());
        let result = session.release(&sql, LONG_WAIT).await;
        self.state = State::Over("the branch has voted already".into());
        result.map_or_else(|error| Vote::No(error.to_string()), |()| vote)
    }

    /// Commits without preparing, as a transaction's only branch may.
    pub async fn commit_one_phase(mut self) -> OnePhase {
        let session = match self.take() {
            State::Working(session) | State::ReadOnly(session) => session,
            State::Over(reason) => return OnePhase::Aborted(reason),
        };
        let sql = statements::commit_in_one_phase(session.xid);
        match session.release(&sql, LONG_WAIT).await {
            Ok(()) => OnePhase::Committed,
            Err(error) if statements::proves_rollback(&error) => {
                OnePhase::Aborted(error.to_string())
            }
            Err(error) => OnePhase::Unknown(error.to_string()),
        }
    }

    /// Ends a branch that is not prepared. A commit is for a branch that voted read-only.
    pub async fn end(mut self, outcome: Outcome) -> Result<(), Error> {
        match (self.take(), outcome) {
            (State::ReadOnly(session), _) | (State::Working(session), Outcome::Aborted) => {
                session.roll_back().await;
            }
            (_, Outcome::Committed) => {
                return Err(Error::Refused("the branch did not vote read-only".into()));
            }
            (State::Over(_), Outcome::Aborted) => {}
        }
        Ok(())
    }
}

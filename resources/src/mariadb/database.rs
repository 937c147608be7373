//! A registered database, as a node uses it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use betroth_commit::{Finish, LocalId, Outcome, Tid, Vote, Xid};
use mysql_async::Conn;

use super::NodeBranch;
use super::finishing::{self, Branch, Mark};
use super::statements::{self, MARKED, UNMARKED};
use super::url::Target;
use super::wire::{run, text};
use crate::Error;
use crate::pool::{Pool, RECOVERY_CONNECTIONS, SQL_CONNECTIONS};

/// How long a branch with no mark is left alone, in case its connection is closing just now.
const SETTLE: Duration = Duration::from_millis(100);
const PRUNE_BATCH: usize = 1000;

/// A node's connections to one registered database. Clones share them.
///
/// No call but [`Database::begin`] waits for a connection that a branch holds, nor for more than
/// 5 s for an answer.
#[derive(Clone)]
pub struct Database {
    pub(super) recovery: Arc<Pool<Target>>,
    pub(super) sql: Arc<Pool<Target>>,
    /// By prefix, what the last two prunes were told is needed.
    lately_needed: Arc<Mutex<BTreeMap<String, [BTreeSet<Tid>; 2]>>>,
}

impl fmt::Debug for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Database").field(&self.recovery.identity()).finish()
    }
}

impl Database {
    /// Connects only when used, and only ever to the database whose `identity`
    /// [`check`](super::check()) gave.
    pub fn new(url: &str, identity: &str) -> Result<Database, Error> {
        let target = Target::for_node(url)?;
        let pool = |size| Arc::new(Pool::new(target.clone(), identity.to_owned(), size));
        Ok(Database {
            recovery: pool(RECOVERY_CONNECTIONS),
            sql: pool(SQL_CONNECTIONS),
            lately_needed: Arc::default(),
        })
    }

    fn marks(&self) -> String {
        statements::marks(self.recovery.identity())
    }

    /// Opens connections ahead of finishing many branches at once.
    pub async fn warm_up(&self, connections: usize) {
        self.recovery.fill(connections).await;
    }

    /// The prepared branches whose XIDs start with `prefix`. The server does not say which of its
    /// databases they are in.
    pub async fn prepared(&self, prefix: &str) -> Result<Vec<Xid>, Error> {
        let mut all = self.recovery.call(&(), |wire, _| Box::pin(finishing::listed(wire))).await?;
        all.retain(|xid| xid.to_string().starts_with(prefix));
        Ok(all)
    }

    /// Votes for a branch that a caller says it has prepared.
    pub async fn look(&self, xid: Xid) -> Vote {
        let branch = Branch { xid, marks: self.marks() };
        match self.recovery.call(&branch, |wire, branch| Box::pin(branch.survey(wire))).await {
            Ok(survey) if !survey.listed => {
                Vote::No(format!("{xid} is not prepared in this server"))
            }
            Ok(survey) if survey.mark == Mark::Held => Vote::Yes(Some(MARKED)),
            Ok(_) => Vote::Yes(Some(UNMARKED)),
            Err(error) => Vote::No(error.to_string()),
        }
    }

    /// Commits or rolls back a prepared branch. `id` must come from its yes vote.
    pub async fn finish(&self, xid: Xid, outcome: Outcome, id: Option<LocalId>) -> Finish {
        let finished = self.try_finish(xid, outcome, id).await;
        finished.unwrap_or_else(|error| Finish::Failed(error.to_string()))
    }

    async fn try_finish(
        &self,
        xid: Xid,
        outcome: Outcome,
        id: Option<LocalId>,
    ) -> Result<Finish, Error> {
        let branch = Branch { xid, marks: self.marks() };
        let survey = self.recovery.call(&branch, |wire, b| Box::pin(b.survey(wire))).await?;
        if !survey.listed {
            return Ok(survey.mark.judge(outcome, id));
        }
        if survey.coming_loose {
            return Ok(Finish::Failed("the session that prepared it has not let go yet".into()));
        }
        let marked = survey.mark == Mark::Held || id == Some(MARKED);
        if !marked {
            tokio::time::sleep(SETTLE).await;
        }
        self.recovery.call(&branch, |wire, b| Box::pin(b.finish(wire, outcome, marked, id))).await
    }

    /// Checks that a connection with that [`Identity`](crate::application::Identity) leads here.
    /// Only [`Error::Refused`] says that it does not.
    pub async fn admit(&self, database: &str, server: &str) -> Result<(), Error> {
        let registered = self.recovery.identity();
        if database != registered {
            return Err(Error::Refused(format!(
                "the connection is to database {database}, but the resource is database \
                 {registered}; connect to the server and database in the resource's URL"
            )));
        }
        let sql = statements::identity();
        let ours = self.recovery.call(&sql, |wire, sql| Box::pin(run(wire, sql))).await?;
        if ours.text(1) != Some(server) {
            return Err(Error::Refused(
                "the connection is to a replica or a copy of the registered server; connect to \
                 the server in the resource's URL"
                    .into(),
            ));
        }
        Ok(())
    }

    /// Begins a branch on a connection of its own, waiting up to 30 s for one to be free.
    pub async fn begin(&self, xid: Xid) -> Result<NodeBranch, Error> {
        NodeBranch::begin(self.clone(), xid).await
    }

    /// Deletes the marks whose XIDs start with `prefix` and that are older than `age`, but for
    /// those of the transactions in `needed` now or at the last two calls. A mark's age runs from
    /// its prepare, so it can be old while the end of its transaction is not yet in the log.
    pub async fn prune(
        &self,
        prefix: &str,
        age: Duration,
        needed: &BTreeSet<Tid>,
    ) -> Result<(), Error> {
        let needed = &{
            let mut lately = self.lately_needed.lock().unwrap_or_else(PoisonError::into_inner);
            let [older, last] = lately.entry(prefix.to_owned()).or_default();
            let spared: BTreeSet<Tid> =
                needed.iter().chain(&*older).chain(&*last).copied().collect();
            *older = std::mem::replace(last, needed.clone());
            spared
        };
        let (marks, mut after) = (self.marks(), prefix.to_owned());
        loop {
            let old = format!(
                "SELECT xid FROM {marks} WHERE xid > '{after}' AND xid < '{prefix}~' \
                 AND UNIX_TIMESTAMP(made) <= UNIX_TIMESTAMP() - {} ORDER BY xid LIMIT {PRUNE_BATCH}",
                age.as_secs()
            );
            let job = (&old, &marks, needed);
            let last = self.recovery.call(&job, |wire, j| Box::pin(prune(wire, j.0, j.1, j.2)));
            match last.await? {
                Some(last) => after = last.to_string(),
                None => return Ok(()),
            }
        }
    }
}

/// Deletes one batch, and gives its last mark if there may be more.
async fn prune(
    wire: &mut Conn,
    old: &str,
    marks: &str,
    needed: &BTreeSet<Tid>,
) -> Result<Option<Xid>, Error> {
    let rows = run(wire, old).await?.0;
    let old: Vec<Xid> = rows.iter().filter_map(|row| text(row, 0)?.parse().ok()).collect();
    let spare = old.iter().filter(|xid| !needed.contains(&xid.tid));
    // One at a time, because the server may turn a list into a scan, which would wait for the
    // marks of prepared branches.
    let deletes: String =
        spare.map(|xid| format!("DELETE FROM {marks} WHERE xid='{xid}';")).collect();
    let sql = format!("SET TRANSACTION ISOLATION LEVEL READ COMMITTED;BEGIN;{deletes}COMMIT");
    if let Err(error) = run(wire, &sql).await {
        return run(wire, "ROLLBACK").await.and(Err(error));
    }
    Ok(old.last().copied().filter(|_| rows.len() == PRUNE_BATCH))
}

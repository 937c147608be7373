//! A registered database, as a node uses it.

use std::fmt;
use std::sync::Arc;

use betroth_commit::{Finish, LocalId, Outcome, Vote, Xid};
use postgres_protocol::escape::escape_identifier;

use super::url::Target;
use super::wire::{Wire, broken};
use super::{NodeBranch, statements, url};
use crate::pool::{Pool, RECOVERY_CONNECTIONS, SQL_CONNECTIONS};
use crate::{Error, Value};

const NOT_PERMITTED: &str = "42501";
const IN_ANOTHER_DATABASE: &str = "0A000";
const NO_SUCH_ROLE: &str = "22023";

/// A node's connections to one registered database. Clones share them.
///
/// Every call but [`Database::begin`] returns within 5 s, on connections that branches never hold.
#[derive(Clone)]
pub struct Database {
    recovery: Arc<Pool<Target>>,
    sql: Arc<Pool<Target>>,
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
        let config = url::parse(url)?;
        let pool = |size| Arc::new(Pool::new(config.clone(), identity.to_owned(), size));
        Ok(Database { recovery: pool(RECOVERY_CONNECTIONS), sql: pool(SQL_CONNECTIONS) })
    }

    /// The branches prepared in this database whose XIDs start with `prefix`, oldest first.
    pub async fn prepared(&self, prefix: &str) -> Result<Vec<Xid>, Error> {
        let sql = "SELECT gid FROM pg_catalog.pg_prepared_xacts \
                   WHERE database = pg_catalog.current_database() \
                   AND pg_catalog.starts_with(gid, $1) ORDER BY prepared";
        let params = [Value::from(prefix)];
        let reply =
            self.recovery.call(&params, |wire, params| Box::pin(wire.query(sql, *params))).await?;
        let xid = |gid: &Value| match gid {
            Value::Text(gid) => gid.parse().ok(),
            _ => None,
        };
        Ok(reply.rows.rows.iter().flatten().filter_map(xid).collect())
    }

    /// Opens connections ahead of finishing many branches at once.
    pub async fn warm_up(&self, connections: usize) {
        self.recovery.fill(connections).await;
    }

    /// Votes for a branch that a caller says it has prepared.
    pub async fn look(&self, xid: Xid) -> Vote {
        match self.recovery.call(&xid, |wire, xid| Box::pin(look(wire, **xid))).await {
            Ok(id) => Vote::Yes(Some(id)),
            Err(error) => Vote::No(error.to_string()),
        }
    }

    /// Commits or rolls back a prepared branch. `id` must come from its yes vote: after a crash,
    /// the server reuses the ids of transactions that were never prepared.
    pub async fn finish(&self, xid: Xid, outcome: Outcome, id: Option<LocalId>) -> Finish {
        self.recovery
            .call(&xid, |wire, xid| Box::pin(finish(wire, **xid, outcome, id)))
            .await
            .unwrap_or_else(|error| Finish::Failed(error.to_string()))
    }

    /// Checks that this node could finish the branches of a connection with that
    /// [`Identity`](super::application::Identity). Only [`Error::Refused`] says that it could not.
    pub async fn admit(&self, database: &str, server: &str, role: &str) -> Result<(), Error> {
        let registered = self.recovery.identity();
        if database != registered {
            return Err(Error::Refused(format!(
                "the connection is to database {database}, but the resource is database \
                 {registered}; connect to the server and database in the resource's URL"
            )));
        }
        self.recovery
            .call(&(server, role), |wire, (server, role)| Box::pin(admit(wire, server, role)))
            .await
    }

    /// Begins a transaction on a connection of its own, waiting up to 30 s for one to be free.
    pub async fn begin(&self) -> Result<NodeBranch, Error> {
        NodeBranch::begin(self.sql.clone()).await
    }
}

/// A row of `pg_prepared_xacts`.
struct Listed {
    /// The database's name, if it is not ours.
    elsewhere: Option<String>,
    /// The owner, unless it is the current role or has been dropped.
    other_owner: Option<String>,
    id: LocalId,
}

async fn listed(wire: &mut Wire, xid: Xid) -> Result<Option<Listed>, Error> {
    let sql = format!(
        "SELECT nullif(database, pg_catalog.current_database()), nullif(owner, current_user), \
         transaction, pg_catalog.pg_snapshot_xmax(pg_catalog.pg_current_snapshot()) \
         FROM pg_catalog.pg_prepared_xacts WHERE gid = '{xid}'"
    );
    let reply = wire.run(&sql).await?;
    let (Some(narrow), Some(near)) = (reply.text(2), reply.text(3)) else { return Ok(None) };
    Ok(Some(Listed {
        elsewhere: reply.text(0).map(str::to_owned),
        other_owner: reply.text(1).map(str::to_owned),
        id: widen(narrow.parse().map_err(broken)?, near.parse().map_err(broken)?),
    }))
}

/// A running transaction is within 2^31 of the snapshot's edge, on either side.
fn widen(narrow: u32, near: u64) -> LocalId {
    LocalId(near.wrapping_add_signed(narrow.wrapping_sub(near as u32).cast_signed().into()))
}

fn misplaced(xid: Xid, database: &str) -> Error {
    Error::Refused(format!(
        "{xid} is prepared in database \"{database}\", which is not the resource's; roll it back \
         there, and use the database in the resource's URL"
    ))
}

async fn look(wire: &mut Wire, xid: Xid) -> Result<LocalId, Error> {
    let Some(listed) = listed(wire, xid).await? else {
        return Err(Error::Refused(format!(
            "{xid} is not prepared in this database; after a failed statement, PREPARE \
             TRANSACTION rolls back and reports no error"
        )));
    };
    if let Some(database) = listed.elsewhere {
        return Err(misplaced(xid, &database));
    }
    if let Some(owner) = listed.other_owner {
        try_role(wire, &owner).await?;
    }
    Ok(listed.id)
}

async fn admit(wire: &mut Wire, server: &str, role: &str) -> Result<(), Error> {
    let ours = wire.run(statements::IDENTITY).await?;
    if ours.text(1) != Some(server) {
        return Err(Error::Refused(
            "the connection is to a standby or a copy of the registered server, or is older than \
             its last restart; connect to the server in the resource's URL"
                .into(),
        ));
    }
    if ours.text(2) == Some(role) { Ok(()) } else { try_role(wire, role).await }
}

/// Takes the role for the length of one statement. What allows that differs between versions.
async fn try_role(wire: &mut Wire, role: &str) -> Result<(), Error> {
    // To the server, "none" means the session's own role.
    if role == "none" || role.contains('\0') {
        return Err(Error::Refused(format!("{role:?} is not a role's name")));
    }
    match wire.query("SELECT pg_catalog.set_config('role', $1, true)", &[role.into()]).await {
        Err(error) if matches!(error.code(), Some(NOT_PERMITTED | NO_SUCH_ROLE)) => {
            let ours = wire.run("SELECT session_user").await?;
            let (ours, role) =
                (escape_identifier(ours.text(0).unwrap_or_default()), escape_identifier(role));
            Err(Error::Refused(format!(
                "the node's role {ours} cannot finish branches of role {role}: {error}; run \
                 `GRANT {role} TO {ours}`"
            )))
        }
        result => result.map(drop),
    }
}

async fn finish(
    wire: &mut Wire,
    xid: Xid,
    outcome: Outcome,
    id: Option<LocalId>,
) -> Result<Finish, Error> {
    let sql = statements::finish(xid, outcome);
    let Err(mut error) = wire.run(&sql).await else { return Ok(Finish::Done) };
    if matches!(error.code(), Some(NOT_PERMITTED | IN_ANOTHER_DATABASE)) {
        match listed(wire, xid).await? {
            None => return gone(wire, outcome, id).await,
            Some(Listed { elsewhere: Some(database), .. }) => {
                // This resource holds nothing to roll back. If that database is one too, its own
                // sweep finds the branch.
                let nothing_here = outcome == Outcome::Aborted;
                return if nothing_here {
                    Ok(Finish::Done)
                } else {
                    Err(misplaced(xid, &database))
                };
            }
            Some(Listed { other_owner: Some(owner), .. }) => {
                match as_role(wire, &owner, &sql).await {
                    Ok(()) => return Ok(Finish::Done),
                    Err(again) => error = again,
                }
            }
            Some(_) => {}
        }
    }
    match error.code() {
        Some(statements::NO_SUCH_GID) => gone(wire, outcome, id).await,
        _ => Err(error),
    }
}

/// Membership of the owning role is not enough to finish a branch: one must be that role.
async fn as_role(wire: &mut Wire, role: &str, sql: &str) -> Result<(), Error> {
    try_role(wire, role).await?;
    wire.queue(&format!("SET ROLE {}", escape_identifier(role)))?;
    wire.queue(sql)?;
    wire.queue("RESET ROLE")?;
    wire.reply().await?;
    let result = wire.reply().await;
    if let Ok(_) | Err(Error::Sql { .. }) = result {
        wire.reply().await.inspect_err(|_| wire.spoil())?;
    }
    result.map(drop)
}

async fn gone(wire: &mut Wire, outcome: Outcome, id: Option<LocalId>) -> Result<Finish, Error> {
    let Some(id) = id else { return Ok(Finish::Done) };
    let reply = wire.run(&statements::status(id)).await;
    statements::fate(outcome, reply.as_ref().map(|reply| reply.text(0)).map_err(Error::clone))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_is_widened_on_either_side_of_a_wraparound() {
        const EPOCH: u64 = 1 << 32;
        assert_eq!(widen(700, 705), LocalId(700));
        assert_eq!(widen(710, 3 * EPOCH + 705), LocalId(3 * EPOCH + 710));
        assert_eq!(widen(u32::MAX, EPOCH + 5), LocalId(EPOCH - 1));
        assert_eq!(widen(5, EPOCH - 1), LocalId(EPOCH + 5));
    }
}

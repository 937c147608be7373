//! The SQL that the node and the SDK both send, and what its answers mean.

use betroth_commit::{LocalId, Outcome, Xid};

use crate::Error;

pub(super) const MARKS: &str = "betroth_branches";
/// What the comment of that table starts with. The rest is random, and tells it from all others.
pub(super) const COMMENT: &str = "Betroth ";

/// The id of a branch that inserted its mark.
pub(super) const MARKED: LocalId = LocalId(1);
/// The id of a branch that was seen prepared with no mark.
pub(super) const UNMARKED: LocalId = LocalId(0);

pub(super) const UNKNOWN_XID: &str = "XAE04";
pub(super) const WRONG_STATE: &str = "XAE07";
/// From finishing a branch that changed nothing.
pub(super) const ROLLED_BACK: &str = "XA100";

/// The database, which is NULL without its table; the running server; and the wait for a lock.
pub(super) fn identity() -> String {
    format!(
        "SELECT (SELECT CONCAT(SUBSTRING(table_comment, {}), '/', table_schema) \
         FROM information_schema.tables WHERE table_schema = DATABASE() \
         AND table_name = '{MARKS}' AND table_comment LIKE '{COMMENT}%'), \
         CONCAT_WS(' ', @@hostname, @@port, @@server_id, HEX(@@datadir)), \
         @@innodb_lock_wait_timeout",
        COMMENT.len() + 1
    )
}

/// The table of marks in the database with that identity, whichever database is in use.
pub(super) fn marks(identity: &str) -> String {
    let schema = identity.split_once('/').map_or("", |(_, schema)| schema);
    format!("`{}`.{MARKS}", schema.replace('`', "``"))
}

/// Only MySQL reads the comment.
pub(super) fn start(xid: Xid) -> String {
    format!("SET @betroth_wait=NULL/*!80029 ,xa_detach_on_prepare=ON*/;XA START '{xid}'")
}

/// Leaves the connection in no transaction. Only MariaDB reads the comments.
pub(super) fn prepare(xid: Xid, identity: &str) -> String {
    format!(
        "INSERT INTO {}(xid)VALUES('{xid}');DO GET_LOCK('{xid}',0);XA END '{xid}';\
         SET @betroth_wait=NULL/*M! ,pseudo_slave_mode=1*/;XA PREPARE '{xid}';{}",
        marks(identity),
        after_prepare(xid)
    )
}

pub(super) fn after_prepare(xid: Xid) -> String {
    format!("SET @betroth_wait=NULL/*M! ,pseudo_slave_mode=0*/;DO RELEASE_LOCK('{xid}')")
}

pub(super) fn commit_in_one_phase(xid: Xid) -> String {
    format!("XA END '{xid}';XA COMMIT '{xid}' ONE PHASE")
}

/// Whether this error from [`commit_in_one_phase`] proves that nothing was committed.
pub(super) fn proves_rollback(error: &Error) -> bool {
    error.code().is_some_and(|code| {
        code.starts_with("XA1") || [UNKNOWN_XID, WRONG_STATE, "40001"].contains(&code)
    })
}

pub(super) fn finish(xid: Xid, outcome: Outcome) -> String {
    match outcome {
        Outcome::Committed => format!("XA COMMIT '{xid}'"),
        Outcome::Aborted => format!("XA ROLLBACK '{xid}'"),
    }
}

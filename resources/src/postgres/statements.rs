//! The SQL that the node and the SDK both send, and what its answers mean.

use betroth_commit::{Finish, LocalId, Outcome, Xid};

use crate::Error;
use crate::error::shorten;

pub(super) const NO_SUCH_GID: &str = "42704";
pub(super) const IN_FAILED_TRANSACTION: &str = "25P02";
const XID_IN_THE_FUTURE: &str = "22023";

/// The database, the running server, and the current role. The start time is in microseconds,
/// since a timestamp's text depends on the session.
pub(super) const IDENTITY: &str = "SELECT \
    (SELECT system_identifier FROM pg_catalog.pg_control_system())::text || '/' || \
    (SELECT oid FROM pg_catalog.pg_database WHERE datname = pg_catalog.current_database())::text, \
    (extract(epoch FROM pg_catalog.pg_postmaster_start_time()) * 1000000)::int8::text, \
    current_user::text";

pub(super) const LOCAL_ID: &str = "pg_catalog.pg_current_xact_id_if_assigned()";

/// Makes a plain `COMMIT` wait for the disk, as `COMMIT PREPARED` always does.
pub(super) const DURABLY: &str = "CASE pg_catalog.current_setting('synchronous_commit') \
    WHEN 'off' THEN pg_catalog.set_config('synchronous_commit', 'on', true) END";

pub(super) fn finish(xid: Xid, outcome: Outcome) -> String {
    match outcome {
        Outcome::Committed => format!("COMMIT PREPARED '{xid}'"),
        Outcome::Aborted => format!("ROLLBACK PREPARED '{xid}'"),
    }
}

pub(super) fn status(id: LocalId) -> String {
    format!("SELECT pg_catalog.pg_xact_status('{}')", id.0)
}

/// Judges a branch that is no longer prepared by the answer to [`status`].
pub(super) fn fate(wanted: Outcome, status: Result<Option<&str>, Error>) -> Result<Finish, Error> {
    let found = match status {
        Ok(Some("committed")) => Outcome::Committed,
        Ok(Some("aborted")) => Outcome::Aborted,
        Ok(Some(_)) => return Ok(Finish::Failed("another session is finishing it".into())),
        // So old that the server has dropped its status.
        Ok(None) if wanted == Outcome::Aborted => return Ok(Finish::Done),
        Ok(None) => {
            let why = "the branch is gone, and the server has forgotten how; check its data";
            return Ok(Finish::Hazard(why.into()));
        }
        Err(error) if error.code() == Some(XID_IN_THE_FUTURE) => {
            return Ok(match wanted {
                Outcome::Aborted => Finish::Done,
                Outcome::Committed => Finish::Hazard(format!(
                    "the server has no trace of the branch, so it was probably restored from a \
                     backup; check its data: {error}"
                )),
            });
        }
        Err(error) => return Err(error),
    };
    Ok(if found == wanted {
        Finish::Done
    } else {
        Finish::Damaged(format!(
            "the transaction {wanted}, but someone else {found} this branch; repair its data by hand"
        ))
    })
}

/// Sorts a server's error. Only a plain rejection proves that the statement had no effect: a
/// session can be ended just after its commit, and a pooler reports a lost server in class 08.
pub(super) fn server_error(
    ends_session: bool,
    code: &str,
    message: &str,
    notes: [Option<&str>; 2],
) -> Error {
    let mut message = message.to_owned();
    for note in notes.into_iter().flatten() {
        message.push_str("; ");
        message.push_str(note.trim_end_matches('.'));
    }
    let lost = ends_session || (code.starts_with("08") && code != "08P01") || code == "40003";
    let error = Error::Sql { code: code.to_owned(), message: shorten(message) };
    if lost { Error::Unreachable(error.to_string()) } else { error }
}

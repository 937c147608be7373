//! Finishes a branch that another connection prepared, and believes its mark over the server.

use betroth_commit::{Finish, LocalId, Outcome, Xid};
use mysql_async::Conn;

use super::statements::{self, MARKED, ROLLED_BACK, UNKNOWN_XID};
use super::wire::{run, text};
use crate::Error;

/// What `XA RECOVER` lists, of the form that Betroth gives.
pub(super) async fn listed(wire: &mut Conn) -> Result<Vec<Xid>, Error> {
    let rows = run(wire, "XA RECOVER").await?.0;
    let unqualified = rows.iter().filter(|row| text(row, 2) == Some("0"));
    Ok(unqualified.filter_map(|row| text(row, 3)?.parse().ok()).collect())
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mark {
    Absent,
    /// Inserted by a transaction that has not ended.
    Held,
    Committed,
}

impl Mark {
    /// The fate of a branch that `XA RECOVER` does not list.
    pub fn judge(self, wanted: Outcome, id: Option<LocalId>) -> Finish {
        match (self, wanted, id) {
            (Mark::Held, ..) => Finish::Failed(
                "the server holds the branch but does not list it; if that lasts, it has lost \
                 track of it, and only a restart of the server brings it back"
                    .into(),
            ),
            (Mark::Committed, Outcome::Committed, _) | (Mark::Absent, Outcome::Aborted, _) => {
                Finish::Done
            }
            (Mark::Committed, Outcome::Aborted, _) => Finish::Damaged(
                "the transaction aborted, but someone else committed this branch; repair its data \
                 by hand"
                    .into(),
            ),
            // A sweep, which has no vote to hold the server to.
            (Mark::Absent, Outcome::Committed, None) => Finish::Done,
            (Mark::Absent, Outcome::Committed, Some(MARKED)) => Finish::Hazard(
                "the branch is gone and its mark is missing, so it was probably rolled back by \
                 hand, or lost in a restore from a backup; check its data"
                    .into(),
            ),
            (Mark::Absent, Outcome::Committed, Some(_)) => Finish::Hazard(
                "someone else finished the branch, and the server cannot tell how; check its data"
                    .into(),
            ),
        }
    }
}

pub(super) struct Survey {
    pub listed: bool,
    /// Its `XA PREPARE` may still be running, though it is listed.
    pub coming_loose: bool,
    pub mark: Mark,
}

pub(super) struct Branch {
    pub xid: Xid,
    pub marks: String,
}

impl Branch {
    /// The order matters. A branch that is listed has taken its lock, so a free lock then means
    /// that it has come loose. And a mark that commits between the two reads is seen as committed.
    pub async fn survey(&self, wire: &mut Conn) -> Result<Survey, Error> {
        let listed = listed(wire).await?.contains(&self.xid);
        let Branch { xid, marks } = self;
        let read = |level| {
            format!(
                "SET TRANSACTION ISOLATION LEVEL READ {level};\
                 SELECT COUNT(*), IS_FREE_LOCK('{xid}') FROM {marks} WHERE xid='{xid}'"
            )
        };
        let answer = run(wire, &format!("{};{}", read("UNCOMMITTED"), read("COMMITTED"))).await?;
        let is_one = |row, column| answer.0.get(row).and_then(|r| text(r, column)) == Some("1");
        let mark = match (is_one(0, 0), is_one(1, 0)) {
            (_, true) => Mark::Committed,
            (true, false) => Mark::Held,
            (false, false) => Mark::Absent,
        };
        Ok(Survey { listed, coming_loose: !is_one(0, 1), mark })
    }

    pub async fn finish(
        &self,
        wire: &mut Conn,
        outcome: Outcome,
        marked: bool,
        id: Option<LocalId>,
    ) -> Result<Finish, Error> {
        let Branch { xid, marks } = self;
        let refusal = run(wire, &statements::finish(*xid, outcome)).await.err();
        if !marked && refusal.as_ref().is_none_or(|error| error.code() == Some(ROLLED_BACK)) {
            if outcome == Outcome::Committed {
                // It spares whoever repeats this call a hazard. Any sooner, it would vouch for a
                // branch that could still be rolled back. The commit stands even if this fails.
                _ = run(wire, &format!("INSERT IGNORE INTO {marks}(xid)VALUES('{xid}')")).await;
            }
            return Ok(Finish::Done);
        }
        let refusal = match refusal {
            Some(error) if !matches!(error, Error::Sql { .. }) => return Err(error),
            refusal => refusal,
        };
        let survey = self.survey(wire).await?;
        match refusal {
            _ if !survey.listed => Ok(survey.mark.judge(outcome, id)),
            Some(error) if error.code() != Some(UNKNOWN_XID) => Err(error),
            _ => Ok(Finish::Failed(
                "another session has the branch; if it is the one that prepared it, close that"
                    .into(),
            )),
        }
    }
}

//! How a transaction stands, as a node tells it.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Mutex;

use betroth_api::v1::{self, reply, request};

use crate::link::Link;
use crate::{Error, Tid, Xid, lock};

const DOUBTS_KEPT: usize = 1 << 16;

/// How a transaction stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum State {
    /// It is taking work.
    Active,
    /// Its branches are voting.
    Preparing,
    /// It has voted yes, and waits for its superior's decision.
    Prepared,
    /// It committed. Some branches may still be finishing.
    Committed,
    /// It aborted.
    Aborted,
    /// It is older than the cluster's history, or may have committed without leaving a record.
    Unknown,
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            State::Active => "active",
            State::Preparing => "preparing",
            State::Prepared => "prepared",
            State::Committed => "committed",
            State::Aborted => "aborted",
            State::Unknown => "unknown",
        })
    }
}

/// The transactions that had a branch prepared, and whose outcome a commit could not find. Only a
/// caller that knows of such a branch is told "aborted" where the log has no record.
#[derive(Default)]
pub(crate) struct Doubts(Mutex<BTreeSet<Tid>>);

impl Doubts {
    pub fn add(&self, tid: Tid) {
        let mut doubts = lock(&self.0);
        if doubts.len() >= DOUBTS_KEPT {
            doubts.pop_first();
        }
        doubts.insert(tid);
    }

    pub fn has(&self, tid: Tid) -> bool {
        lock(&self.0).contains(&tid)
    }
}

pub(crate) struct Standing {
    pub state: State,
    pub reason: String,
    pub pending: Vec<Xid>,
    pub damage: Vec<String>,
}

impl Standing {
    pub fn read(reply: Option<reply::Kind>) -> Result<Standing, Error> {
        let Some(reply::Kind::Standing(standing)) = reply else { return Err(Error::bad_reply()) };
        let state = match standing.state() {
            v1::State::Active => State::Active,
            v1::State::Preparing => State::Preparing,
            v1::State::Prepared => State::Prepared,
            v1::State::Committed => State::Committed,
            v1::State::Aborted => State::Aborted,
            v1::State::Unknown => State::Unknown,
            v1::State::Unspecified => return Err(Error::bad_reply()),
        };
        let pending = standing.pending.iter().filter_map(|xid| xid.parse().ok()).collect();
        let damage = standing.damage.into_iter().map(|finding| finding.text).collect();
        Ok(Standing { state, reason: standing.reason, pending, damage })
    }

    /// `prepared` says that the caller knows of a prepared branch.
    pub async fn inquire(link: &Link, tid: Tid, prepared: bool) -> Result<Standing, Error> {
        let inquire = request::Kind::Inquire(v1::Inquire { tid: tid.to_string(), prepared });
        Standing::read(link.ask(inquire, Some(tid)).await?)
    }
}

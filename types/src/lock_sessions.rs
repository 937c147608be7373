//! What the catalog knows of applications' lock sessions. It knows nothing of their locks.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{LogId, Member, Tenure};

/// Drawn at random when a lock session opens.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LockSessionId(pub u64);

impl fmt::Display for LockSessionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LockSession {
    /// The member that asks for its locks.
    pub home: Member,
    /// 0 when it opens. The client raises it with each attempt to reclaim, so that an attempt
    /// which was held up cannot undo a later one.
    pub attempt: u32,
    pub ttl_ms: u64,
    /// If it is no client's, the tenure whose transactions' locks it stands for. It then never
    /// expires or moves: a later tenure closes it, once it has restored those locks.
    pub guards: Option<(LogId, Tenure)>,
}

/// Each may be delayed, or applied twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SessionChange {
    Open {
        session: LockSessionId,
        home: Member,
        ttl_ms: u64,
    },
    Move {
        session: LockSessionId,
        home: Member,
        attempt: u32,
    },
    Close {
        session: LockSessionId,
        attempt: u32,
    },
    /// Ends a view whose fencing tokens are running out.
    EndView {
        view: u64,
    },
    /// Opens the session that stands for the locks of a tenure's transactions.
    Guard {
        session: LockSessionId,
        home: Member,
        log: LogId,
        tenure: Tenure,
    },
}

pub type LockSessions = BTreeMap<LockSessionId, LockSession>;

impl SessionChange {
    /// Says whether anything changed.
    pub fn apply(self, sessions: &mut LockSessions, view: &mut u64, up: &[Member]) -> bool {
        match self {
            SessionChange::Open { session, home, ttl_ms }
                if up.contains(&home) && !sessions.contains_key(&session) =>
            {
                sessions.insert(session, LockSession { home, attempt: 0, ttl_ms, guards: None });
            }
            SessionChange::Guard { session, home, log, tenure }
                if up.contains(&home) && !sessions.contains_key(&session) =>
            {
                let guards = Some((log, tenure));
                sessions.insert(session, LockSession { home, attempt: 0, ttl_ms: 0, guards });
            }
            SessionChange::Move { session, home, attempt }
                if let Some(entry) = sessions.get_mut(&session)
                    && entry.attempt < attempt
                    && up.contains(&home) =>
            {
                (entry.home, entry.attempt) = (home, attempt);
            }
            SessionChange::Close { session, attempt }
                if sessions.get(&session).is_some_and(|entry| entry.attempt == attempt) =>
            {
                sessions.remove(&session);
            }
            SessionChange::EndView { view: ended } if ended == *view => *view += 1,
            _ => return false,
        }
        true
    }
}

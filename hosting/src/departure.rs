//! When a draining node gives up its logs.

use std::collections::BTreeSet;

use betroth_commit::{Request, SessionId};

#[derive(Debug, Default)]
pub(crate) struct Departure {
    stage: Stage,
    /// The open sessions that have asked for leases. Each may have transactions under way that
    /// the log has not heard of.
    sessions: BTreeSet<SessionId>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Staying,
    Finishing {
        until_ms: u64,
    },
    HandingOver,
}

impl Departure {
    pub fn begin(&mut self, until_ms: u64) {
        if self.stage == Stage::Staying {
            self.stage = Stage::Finishing { until_ms };
        }
    }

    pub fn is_handing_over(&self) -> bool {
        self.stage == Stage::HandingOver
    }

    pub fn note(&mut self, request: &Request) {
        match request {
            Request::Lease { session, .. } => drop(self.sessions.insert(*session)),
            Request::CloseSession { session } => drop(self.sessions.remove(session)),
            _ => {}
        }
    }

    /// A subordinate with a leased TID has begun already.
    pub fn admits(&self, request: &Request) -> bool {
        let begins = matches!(
            request,
            Request::Begin { .. } | Request::Lease { .. } | Request::Attach { leased: None, .. }
        );
        self.stage == Stage::Staying || !begins
    }

    /// `busy` says whether the node's own log has work left, or `None` if it is not serving it.
    pub fn tick(&mut self, now_ms: u64, busy: impl FnOnce() -> Option<bool>) {
        if let Stage::Finishing { until_ms } = self.stage
            && (until_ms <= now_ms || busy().is_none_or(|busy| !busy && self.sessions.is_empty()))
        {
            self.stage = Stage::HandingOver;
        }
    }
}

//! A command that is proposed until it is no longer wanted.

use betroth_cluster::catalog::Command;

use crate::action::Outbox;

const RETRY_MS: u64 = 40;

/// One at a time is in flight, and a newer wish replaces an older.
#[derive(Debug, Default)]
pub(crate) struct Proposal {
    pub wanted: Option<Command>,
    in_flight: bool,
    not_before_ms: u64,
}

impl Proposal {
    pub fn send(&mut self, out: &mut Outbox, now_ms: u64) {
        if let Some(command) = &self.wanted
            && !self.in_flight
            && self.not_before_ms <= now_ms
        {
            self.in_flight = true;
            out.propose(command.clone());
        }
    }

    /// `command` was answered. Unless that `settled` it, it is tried again after a pause.
    pub fn answered(&mut self, command: &Command, settled: bool, now_ms: u64) {
        self.in_flight = false;
        if self.wanted.as_ref() != Some(command) {
            return;
        }
        if settled {
            self.wanted = None;
        } else {
            self.not_before_ms = now_ms + RETRY_MS;
        }
    }
}

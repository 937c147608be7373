//! Checks the grants of the logs' locks.

use std::cell::RefCell;
use std::collections::BTreeMap;

use betroth_lockmgr::Token;
use betroth_types::{LogId, Member};

use crate::cluster::Cluster;
use crate::journal::{self, Invariant, detail};
use crate::tally::Sight;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Held {
    pub log: LogId,
    pub token: Token,
    pub by: Member,
}

#[derive(Default)]
pub struct LockWatch {
    highest: RefCell<BTreeMap<LogId, Token>>,
}

impl Cluster {
    /// A grant may overlap or trail a greater one only if it is of an earlier epoch, or of an
    /// earlier view and its holder has been put out of the cluster.
    pub fn check_grant(&self, new: Held) {
        let Held { log, token, by } = new;
        detail!("c{} member {by} has the lock of log {log}, token {token}", self.id().0);
        let catalog = self.raft.catalog();
        let is_fenced = |old: Held, by: Token| {
            let is_out = old.token.epoch < self.raft.epoch() || !catalog.is_up(old.by);
            (old.token.epoch, old.token.view) < (by.epoch, by.view) && is_out
        };
        let violate = |what| journal::violate(Invariant::Locks, None, what);
        for process in self.processes() {
            let locks = process.locks.borrow();
            let Some(&other) = locks.iter().find(|held| held.log == log && held.by != by) else {
                continue;
            };
            journal::saw(Sight::LockOverlap);
            if !is_fenced(other, token) && !is_fenced(new, other.token) {
                violate(format!(
                    "the lock of log {log} is held by {by} with token {token}, and by {} with {}",
                    other.by, other.token
                ));
            }
        }
        let mut highest = self.locks.highest.borrow_mut();
        match highest.get(&log) {
            Some(&highest) if highest >= token && is_fenced(new, highest) => {}
            Some(highest) if *highest >= token => {
                violate(format!("the lock of log {log} got token {token} after {highest}"));
            }
            _ => drop(highest.insert(log, token)),
        }
    }
}

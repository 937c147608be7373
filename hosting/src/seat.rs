//! A node's place in the queue for one log: its lock, and the grant that follows.
//!
//! The lock only keeps nodes from fighting over a log. It is the tenure that makes writing safe.

use betroth_cluster::catalog::{Catalog, Command};
use betroth_lockmgr::{LockId, LockManager, LockName, Mode, Token};
use betroth_types::{LogId, Member, NodeId, Tenure, Time};

use crate::action::Outbox;
use crate::{ProposalId, TenureId};

/// How long a survivor that is granted a live node's log leaves that node to ask for it.
const PATIENCE_MS: u64 = 500;
const FIRST_REST_MS: u64 = 100;
const LONGEST_REST_MS: u64 = 10_000;

#[derive(Debug)]
pub(crate) struct Seat {
    pub log: LogId,
    pub owner: Option<NodeId>,
    pub lock: Option<LockId>,
    /// While the lock is granted.
    pub token: Option<Token>,
    /// The owner is waiting for the lock.
    pub wanted_back: bool,
    pub stage: Stage,
    /// Tenures in a row that failed.
    pub failures: u32,
    /// Why the last one did.
    pub problem: Option<String>,
    /// Whether that was damage.
    pub is_damaged: bool,
    pub is_queue: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stage {
    /// Out of the queue.
    Resting {
        until_ms: u64,
    },
    Queued,
    /// It has the lock. `newest` is the latest tenure that it has heard of outside the catalog.
    Holding {
        since_ms: u64,
        retry_ms: u64,
        newest: Option<Tenure>,
    },
    Asking {
        since_ms: u64,
        proposal: ProposalId,
    },
    Serving {
        since_ms: u64,
        tenure: Tenure,
    },
}

impl Seat {
    pub fn new(log: LogId, owner: Option<NodeId>, is_queue: bool) -> Seat {
        let stage = Stage::Resting { until_ms: 0 };
        Seat {
            log,
            owner,
            lock: None,
            token: None,
            wanted_back: false,
            stage,
            failures: 0,
            problem: None,
            is_damaged: false,
            is_queue,
        }
    }

    pub fn serving(&self) -> Option<TenureId> {
        match self.stage {
            Stage::Serving { tenure, .. } => Some(TenureId { log: self.log, tenure }),
            _ => None,
        }
    }

    pub fn advance(
        &mut self,
        me: Member,
        catalog: &Catalog,
        locks: &mut LockManager,
        out: &mut Outbox,
        now: Time,
    ) {
        let mine = self.owner == Some(me.node);
        match self.stage {
            Stage::Resting { until_ms } if until_ms <= now.steady_ms => {
                // Conversions are served first, so the owner goes before the waiting survivors.
                let mode = if mine { Mode::NL } else { Mode::EX };
                let lock = locks.request(LockName::log(self.log), mode, now);
                if mine {
                    locks.convert(lock, Mode::EX, now);
                }
                (self.lock, self.stage) = (Some(lock), Stage::Queued);
            }
            Stage::Holding { since_ms, retry_ms, newest } if retry_ms <= now.steady_ms => {
                let Some(log) = catalog.logs.get(&self.log) else { return };
                if let Some(owner) = self.owner.filter(|_| !mine) {
                    let expected = catalog.member(owner).is_some();
                    let waiting = expected && now.steady_ms < since_ms + PATIENCE_MS;
                    if waiting || log.active.is_none() {
                        return;
                    }
                }
                let after = log.newest_tenure().max(newest);
                let proposal = out.propose(Command::Grant { log: self.log, holder: me, after });
                self.stage = Stage::Asking { since_ms, proposal };
            }
            _ => {}
        }
    }

    /// Gives up the lock, and queues again at `until_ms`.
    pub fn leave(&mut self, locks: &mut LockManager, until_ms: u64, now: Time) {
        if let Some(lock) = self.lock.take() {
            locks.release(lock, now);
        }
        (self.token, self.wanted_back) = (None, false);
        self.stage = Stage::Resting { until_ms };
    }

    /// Lets another node try, since the fault may lie in this one's path to the disk.
    pub fn fail(
        &mut self,
        problem: String,
        had_been_well: bool,
        locks: &mut LockManager,
        now: Time,
    ) {
        let earlier = if had_been_well { 0 } else { self.failures.min(16) };
        let rest_ms = (FIRST_REST_MS << earlier).min(LONGEST_REST_MS);
        self.failures = earlier + 1;
        self.problem = Some(problem);
        self.leave(locks, now.steady_ms + rest_ms, now);
    }
}

//! Locks that belong to a transaction.
//!
//! A transaction with a lock always leaves a record, with its locks in it. Otherwise it could commit
//! in one phase, or vote read-only, after a takeover had given its locks to another.

use super::Manager;
use super::requests::{Answer, too_late};
use crate::transaction::{Awaited, Phase, Transaction};
use crate::{Action, CallId, Lock, LockOrder, LockResult, LogState, Outcome, Refusal, Reply, Tid};

/// They all go into one record.
const MAX_LOCK_BYTES: usize = 64 << 10;

#[derive(Debug, Default)]
pub(crate) struct Locks {
    pub held: Vec<Lock>,
    asked: Vec<(CallId, Lock)>,
}

impl Locks {
    pub(super) fn inherited(held: Vec<Lock>) -> Option<Box<Locks>> {
        (!held.is_empty()).then(|| Box::new(Locks { held, asked: Vec::new() }))
    }
}

pub(super) fn restoration(log: &LogState) -> Action {
    let parts = log.unfinished().chain(log.promises().map(|promise| &promise.part));
    let holders = parts.filter(|part| !part.locks.is_empty());
    Action::Locks(LockOrder::Restore(holders.map(|part| (part.tid, part.locks.clone())).collect()))
}

impl Manager {
    /// A commit waits for the answer, as it does for SQL.
    pub(super) fn lock(
        &mut self,
        call: CallId,
        tid: Tid,
        lock: Lock,
        wait_ms: Option<u64>,
    ) -> Answer {
        self.admit(tid)?;
        let asked = self.change(tid, |manager, txn| {
            manager.abort_if_late(txn);
            let Phase::Active { working, closed: false, .. } = &mut txn.phase else {
                return Err(too_late(txn.standing()));
            };
            let locks = txn.locks.get_or_insert_default();
            let others = locks.held.iter().filter(|held| held.path != lock.path);
            let all = others.chain(locks.asked.iter().map(|(_, lock)| lock)).chain([&lock]);
            if all.map(Lock::bytes).sum::<usize>() > MAX_LOCK_BYTES {
                let why = "the names of a transaction's locks may add up to 64 KiB";
                return Err(Refusal::Refused(why.to_owned()));
            }
            *working += 1;
            locks.asked.push((call, lock.clone()));
            txn.waiters.push((call, Awaited::Lock));
            manager.actions.push_back(Action::Locks(LockOrder::Acquire {
                call,
                tid,
                lock,
                wait_ms,
            }));
            Ok(None)
        });
        asked.unwrap_or(Err(Refusal::NoSuchTransaction(tid)))
    }

    pub(super) fn locked(&mut self, call: CallId, tid: Tid, result: LockResult) {
        self.change(tid, |manager, txn| {
            let (Phase::Active { working, .. }, Some(locks)) = (&mut txn.phase, &mut txn.locks)
            else {
                return;
            };
            let Some(index) = locks.asked.iter().position(|(asker, _)| *asker == call) else {
                return;
            };
            let (_, Lock { path, .. }) = locks.asked.swap_remove(index);
            *working = working.saturating_sub(1);
            let reply = match result {
                LockResult::Granted(grant) => {
                    locks.held.retain(|held| held.path != path);
                    locks.held.push(Lock { path, mode: grant.mode });
                    Ok(Reply::Lock(Some(grant)))
                }
                LockResult::NotFree => Ok(Reply::Lock(None)),
                LockResult::Invalid(why) => Err(Refusal::Invalid(why)),
                LockResult::Failed(why) => return manager.abort_if_able(txn, &why),
            };
            txn.waiters.retain(|(waiter, _)| *waiter != call);
            manager.reply(call, reply);
        });
    }

    /// A commit keeps its locks until every branch has it, or the next holder might not see it.
    pub(super) fn release_locks_if_due(&mut self, txn: &mut Transaction) {
        let Phase::Finishing { ending, .. } = &txn.phase else { return };
        let due = |locks: &mut Box<Locks>| {
            locks.held.is_empty()
                || ending.outcome() == Outcome::Aborted
                || txn.branches.iter().all(|b| b.is_over())
        };
        if txn.locks.take_if(due).is_some() {
            self.actions.push_back(Action::Locks(LockOrder::Release(txn.tid)));
            self.tell(txn, Awaited::Lock, |_, txn| Err(too_late(txn.standing())));
        }
    }
}

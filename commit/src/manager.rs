//! The transaction manager of one tenure of one log.
//!
//! Invariants:
//!
//! - No one hears "committed", and no prepared branch is committed, before `durable` covers the
//!   commit record. A transaction whose record has been handed to the log never aborts.
//! - "Aborted" is final: a TID that has been called so is never taken for a new transaction.
//! - It answers for no later tenure. For an earlier one it only reports what the log says.
//! - `log` is exactly the replay of the records handed out so far, durable or not. An unfinished
//!   transaction is therefore always looked up in `live` first.

mod fate;
mod finishing;
mod requests;
mod sweeping;
mod voting;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use betroth_types::{ClusterId, LogId, Tenure, Time};

use crate::leases::Leases;
use crate::sweeps::Sweeper;
use crate::transaction::{Ending, Phase, Transaction};
use crate::{Action, CallId, Event, LogState, Record, ResourceKind, Tid};

#[derive(Clone, Debug)]
pub struct Config {
    pub default_timeout_ms: u64,
    /// How long an SDK has to report phase two before the node runs it.
    pub sdk_grace_ms: u64,
    /// How long a reply waits for the first attempt at each branch.
    pub answer_wait_ms: u64,
    /// The longest wait between attempts to commit a branch.
    pub longest_retry_ms: u64,
    pub sweep_interval_ms: u64,
    /// The least time for which outcomes are remembered.
    pub history_ms: u64,
    /// New work is refused while this many transactions are unfinished.
    pub max_transactions: usize,
}

impl Default for Config {
    fn default() -> Config {
        Config {
            default_timeout_ms: 30_000,
            sdk_grace_ms: 2_000,
            answer_wait_ms: 2_000,
            longest_retry_ms: 2_000,
            sweep_interval_ms: 2_000,
            history_ms: 24 * 60 * 60 * 1000,
            max_transactions: 500_000,
        }
    }
}

#[derive(Debug)]
pub struct Manager {
    cluster: ClusterId,
    log_id: LogId,
    tenure: Tenure,
    config: Config,
    now: Time,
    has_room: bool,
    log: LogState,
    /// About how big a snapshot of `log` would be.
    snapshot_bytes: usize,
    live: BTreeMap<Tid, Transaction>,
    timers: BTreeSet<(u64, Tid)>,
    next_sequence: u64,
    leases: Leases,
    recent: fate::Recent,
    appended: u64,
    /// Commit records that are not yet durable, by their numbers.
    logging: VecDeque<(u64, Tid)>,
    resources: BTreeMap<String, (ResourceKind, Sweeper)>,
    actions: VecDeque<Action>,
}

impl Manager {
    /// Starts on a tenure that has been activated, by finishing what `log` left unfinished.
    pub fn new(
        cluster: ClusterId,
        log_id: LogId,
        tenure: Tenure,
        mut log: LogState,
        config: Config,
        now: Time,
    ) -> Manager {
        let decisions: Vec<_> = log.unfinished().cloned().collect();
        let mut manager = Manager {
            cluster,
            log_id,
            tenure,
            config,
            now,
            has_room: true,
            snapshot_bytes: log.snapshot().len(),
            log,
            live: BTreeMap::new(),
            timers: BTreeSet::new(),
            next_sequence: 1,
            leases: Leases::default(),
            recent: fate::Recent::default(),
            appended: 0,
            logging: VecDeque::new(),
            resources: BTreeMap::new(),
            actions: VecDeque::new(),
        };
        for decision in decisions {
            let mut txn =
                Transaction::new(decision.tid, None, decision.begun_wall_ms, Phase::Logging);
            txn.branches = decision.branches.into_iter().map(Into::into).collect();
            manager.end(&mut txn, Ending::Logged);
            manager.put(txn);
        }
        manager
    }

    /// Names the registered resources. A new one is swept at once.
    pub fn set_resources(&mut self, resources: impl IntoIterator<Item = (String, ResourceKind)>) {
        let mut before = std::mem::take(&mut self.resources);
        for (name, kind) in resources {
            let sweeper = before.remove(&name).map(|(_, sweeper)| sweeper).unwrap_or_default();
            self.resources.insert(name, (kind, sweeper));
        }
        self.start_sweeps();
    }

    /// Without room in the log, nothing begins and nothing more is decided to commit.
    pub fn set_room(&mut self, has_room: bool) {
        self.has_room = has_room;
    }

    pub fn handle(&mut self, event: Event, now: Time) {
        self.now = now;
        match event {
            Event::Voted { xid, vote } => self.voted(xid, vote),
            Event::CommittedInOnePhase { xid, result } => self.committed_in_one_phase(xid, result),
            Event::Finished { xid, resource, result } => self.finished(xid, &resource, result),
            Event::Swept { resource, result } => self.swept(&resource, result),
        }
    }

    /// The first `records` records are durable, and the tenure was still unsealed after that.
    pub fn durable(&mut self, records: u64, now: Time) {
        self.now = now;
        while let Some((_, tid)) = self.logging.pop_front_if(|(number, _)| *number <= records) {
            self.change(tid, |manager, txn| manager.end(txn, Ending::Logged));
        }
    }

    pub fn tick(&mut self, now: Time) {
        self.now = now;
        let due = self.timers.iter().take_while(|(wake_ms, _)| *wake_ms <= now.steady_ms);
        for tid in due.map(|(_, tid)| *tid).collect::<Vec<_>>() {
            self.change(tid, Manager::abort_if_late);
        }
        self.start_sweeps();
        self.age_history();
    }

    pub fn poll(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// What replaying every record handed out so far would yield.
    pub fn snapshot(&mut self) -> Vec<u8> {
        let snapshot = self.log.snapshot();
        self.snapshot_bytes = snapshot.len();
        snapshot
    }

    /// About how much a successor would have to write, to open its tenure.
    pub fn snapshot_bytes(&self) -> usize {
        self.snapshot_bytes
    }

    /// How many transactions are unfinished.
    pub fn unfinished(&self) -> usize {
        self.live.len()
    }

    /// What is wrong with each resource that has something wrong.
    pub fn resource_problems(&self) -> impl Iterator<Item = (&str, &str)> {
        let resources = self.resources.iter();
        resources.filter_map(|(name, (_, sweeper))| Some((&**name, sweeper.problem.as_deref()?)))
    }

    /// Ends the tenure. Returns the calls left unanswered, whose outcomes only a successor knows.
    pub fn into_unanswered(self) -> Vec<CallId> {
        let unsent = self.actions.into_iter().filter_map(|action| match action {
            Action::Reply(call, _) => Some(call),
            _ => None,
        });
        unsent.chain(self.live.into_values().flat_map(|txn| txn.waiters)).collect()
    }

    fn tid(&self, sequence: u64, one_phase: bool) -> Tid {
        Tid { cluster: self.cluster, log: self.log_id, tenure: self.tenure, sequence, one_phase }
    }

    fn append(&mut self, record: Record, force: bool) {
        self.appended += 1;
        let (before, tid) = (self.log.bytes_kept_for(record.tid()), record.tid());
        self.log.apply(record.clone());
        let grown = self.snapshot_bytes + self.log.bytes_kept_for(tid);
        self.snapshot_bytes = grown.saturating_sub(before);
        self.actions.push_back(Action::Append { record, force });
    }

    /// Changes an unfinished transaction, if there is one, and does whatever follows.
    fn change<T>(
        &mut self,
        tid: Tid,
        change: impl FnOnce(&mut Manager, &mut Transaction) -> T,
    ) -> Option<T> {
        let mut txn = self.live.remove(&tid)?;
        let result = change(self, &mut txn);
        self.put(txn);
        Some(result)
    }

    /// Moves a transaction on as far as it can go, and keeps it unless that finishes it.
    fn put(&mut self, mut txn: Transaction) {
        self.advance_vote(&mut txn);
        let finished = self.advance_finish(&mut txn);
        let wake_ms = if finished { None } else { txn.next_wake_ms() };
        if wake_ms != txn.wake_ms {
            if let Some(old_ms) = std::mem::replace(&mut txn.wake_ms, wake_ms) {
                self.timers.remove(&(old_ms, txn.tid));
            }
            self.timers.extend(wake_ms.map(|wake_ms| (wake_ms, txn.tid)));
        }
        if !finished {
            self.live.insert(txn.tid, txn);
        }
    }
}

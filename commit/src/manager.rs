//! The transaction manager of one tenure of one log.
//!
//! Invariants:
//!
//! - No one hears "committed", and no prepared branch is committed, before `durable` covers the
//!   record of whoever decided. A transaction whose decision has gone to the log never aborts.
//! - A subordinate votes yes only in the tenure that began it, with every branch prepared and its
//!   prepare record durable. From then on only its superior or an operator ends it.
//! - A subordinate acknowledges a commit only when every branch and subordinate below it has
//!   committed, and its own records are durable.
//! - "Aborted" is final: a TID that has been called so is never taken for a new transaction.
//! - It answers for no later tenure. For an earlier one it only reports what the log says, or
//!   what a superior orders.
//! - `log` is the replay of the records handed out so far, durable or not, and of `settled`. An
//!   unfinished transaction is therefore always looked up in `live` first.

mod damage;
mod fate;
mod finishing;
mod forgetting;
mod listing;
mod locking;
mod requests;
mod subordinate;
mod superior;
mod sweeping;
mod voting;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use betroth_types::{ClusterId, LogId, Tenure, Time};

pub use self::listing::Census;
pub(crate) use self::locking::Locks;
use crate::leases::Leases;
use crate::sweeps::Sweeper;
use crate::transaction::{Awaited, Ending, Phase, Retry, Transaction};
use crate::{
    Action, CallId, Envelope, Event, LogState, Message, Part, Record, Refusal, Reply, ResourceKind,
    Response, Tid, Urgency,
};

#[derive(Clone, Debug)]
pub struct Config {
    pub default_timeout_ms: u64,
    /// How long an SDK has to report phase two before the node runs it.
    pub sdk_grace_ms: u64,
    /// How long a reply waits for the first attempt at each branch.
    pub answer_wait_ms: u64,
    /// The longest wait between attempts to commit a branch in a resource.
    pub longest_retry_ms: u64,
    /// The longest wait between calls to a superior or a subordinate that owes an answer.
    pub longest_call_retry_ms: u64,
    pub sweep_interval_ms: u64,
    /// How long a resource manager must have been connected before the history stops waiting for it.
    pub inquiry_grace_ms: u64,
    /// The least time for which outcomes are remembered.
    pub history_ms: u64,
    /// How long settled subordinates wait for a prepare record to ride in.
    pub settle_ms: u64,
    /// New work is refused while this many transactions are unfinished.
    pub max_transactions: usize,
    /// Subordinates here use the wide-area protocol even with a superior in this cluster.
    pub wide_area: bool,
}

impl Default for Config {
    fn default() -> Config {
        Config {
            default_timeout_ms: 30_000,
            sdk_grace_ms: 2_000,
            answer_wait_ms: 2_000,
            longest_retry_ms: 2_000,
            longest_call_retry_ms: 400,
            sweep_interval_ms: 2_000,
            inquiry_grace_ms: 10_000,
            history_ms: 24 * 60 * 60 * 1000,
            settle_ms: 60_000,
            max_transactions: 500_000,
            wide_area: false,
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
    /// Boxed, since each change takes one out and puts it back.
    live: BTreeMap<Tid, Box<Transaction>>,
    timers: BTreeSet<(u64, Tid)>,
    next_sequence: u64,
    leases: Leases,
    recent: fate::Recent,
    appended: u64,
    durable: u64,
    /// Who waits for which record.
    logging: VecDeque<(u64, Sleeper)>,
    /// Subordinates that have committed, with no record to say so yet, and since when.
    settled: (Vec<Tid>, u64),
    /// The damage that an ancestor has yet to hear of.
    reports: BTreeMap<Tid, Retry>,
    /// The number of the record with the latest finding.
    damage_logged: u64,
    resources: BTreeMap<String, (ResourceKind, Sweeper)>,
    /// The transaction logs of this cluster, this one included.
    logs: BTreeMap<LogId, forgetting::Neighbour>,
    peers: BTreeSet<ClusterId>,
    actions: VecDeque<Action>,
}

#[derive(Debug)]
enum Sleeper {
    Transaction(Tid),
    Reply(CallId, Reply),
}

impl Manager {
    /// Starts on a tenure that has been activated, by taking up what `log` left unfinished.
    pub fn new(
        cluster: ClusterId,
        log_id: LogId,
        tenure: Tenure,
        log: LogState,
        config: Config,
        now: Time,
    ) -> Manager {
        let commits: Vec<_> = log.unfinished().cloned().collect();
        let promises: Vec<_> = log.promises().cloned().collect();
        let untold = log.damage().filter(|damage| !damage.untold.is_empty());
        let mut manager = Manager {
            cluster,
            log_id,
            tenure,
            config,
            now,
            has_room: true,
            actions: [locking::restoration(&log)].into(),
            reports: untold.map(|damage| (damage.tid, Retry::at(0))).collect(),
            log,
            live: BTreeMap::new(),
            timers: BTreeSet::new(),
            next_sequence: 1,
            leases: Leases::default(),
            recent: fate::Recent::default(),
            appended: 0,
            durable: 0,
            logging: VecDeque::new(),
            settled: (Vec::new(), 0),
            damage_logged: 0,
            resources: BTreeMap::new(),
            logs: BTreeMap::new(),
            peers: BTreeSet::new(),
        };
        for part in commits {
            let txn = manager.inherit(part, Phase::Logging(Ending::Logged));
            manager.put(txn);
        }
        promises.into_iter().for_each(|promise| manager.inherit_promise(promise));
        manager
    }

    fn inherit(&self, part: Part, phase: Phase) -> Box<Transaction> {
        let mut txn = Transaction::new(part.tid, None, part.begun_wall_ms, phase);
        txn.branches = part.branches.into_iter().map(Into::into).collect();
        txn.locks = Locks::inherited(part.locks);
        txn.superior = part.ancestors.split_last().map(|(tid, above)| self.link(*tid, above));
        txn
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

    /// Names the active tenure of each transaction log of this cluster.
    pub fn set_logs(&mut self, logs: impl IntoIterator<Item = (LogId, Tenure)>, now: Time) {
        self.now = now;
        for (log, tenure) in logs {
            let neighbour = self.logs.entry(log).or_default();
            if neighbour.tenure.replace(tenure) < Some(tenure) {
                self.ask_successor(log, tenure);
            }
        }
    }

    pub fn set_peers(&mut self, peers: impl IntoIterator<Item = ClusterId>) {
        self.peers = peers.into_iter().collect();
    }

    /// Without room in the log, nothing begins and nothing more is decided to commit.
    pub fn set_room(&mut self, has_room: bool) {
        self.has_room = has_room;
    }

    pub fn handle(&mut self, event: Event, now: Time) {
        self.now = now;
        match event {
            Event::Examined { xid, vote } => self.examined(xid, vote),
            Event::Voted { xid, vote } => self.voted(xid, vote),
            Event::CommittedInOnePhase { xid, result } => self.committed_in_one_phase(xid, result),
            Event::Finished { xid, resource, result } => self.finished(xid, &resource, result),
            Event::Swept { resource, result } => self.swept(&resource, result),
            Event::Answered { call, answer } => self.answered(call, answer),
            Event::Locked { call, tid, result } => self.locked(call, tid, result),
        }
    }

    fn answered(&mut self, call: Envelope, answer: Result<Response, Refusal>) {
        let Envelope { from, to, message } = call;
        match message {
            Message::Attach { .. } => self.attached(from, answer),
            Message::Inquire => self.inquired(from, answer),
            Message::Prepare | Message::HandOver => self.subordinate_voted(from, to, answer),
            Message::Commit | Message::Abort(_) => self.subordinate_finished(from, to, answer),
            Message::Report { findings, .. } => self.reported(from, &findings, answer),
            Message::Canvass => self.canvassed(from, to.log, answer.is_ok()),
            Message::Withdraw(_) => {}
        }
    }

    /// The first `records` records are durable, and the tenure was still unsealed after that.
    pub fn durable(&mut self, records: u64, now: Time) {
        (self.now, self.durable) = (now, self.durable.max(records));
        while let Some((_, sleeper)) = self.logging.pop_front_if(|(number, _)| *number <= records) {
            match sleeper {
                Sleeper::Transaction(tid) => drop(self.change(tid, |_, _| ())),
                Sleeper::Reply(call, reply) => self.reply(call, Ok(reply)),
            }
        }
    }

    pub fn tick(&mut self, now: Time) {
        self.now = now;
        let due = self.timers.iter().take_while(|(wake_ms, _)| *wake_ms <= now.steady_ms);
        for tid in due.map(|(_, tid)| *tid).collect::<Vec<_>>() {
            self.change(tid, Manager::abort_if_late);
        }
        self.start_sweeps();
        self.start_reports();
        self.write_settled_if_idle();
        self.age_history();
    }

    pub fn poll(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// What replaying every record handed out so far would yield, and what has settled since.
    pub fn snapshot(&mut self) -> Vec<u8> {
        self.log.snapshot()
    }

    /// About how much a successor would have to write, to open its tenure.
    pub fn snapshot_bytes(&self) -> usize {
        self.log.bytes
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
        let logging = self.logging.into_iter().filter_map(|(_, sleeper)| match sleeper {
            Sleeper::Reply(call, _) => Some(call),
            Sleeper::Transaction(_) => None,
        });
        let waiters = self.live.into_values().flat_map(|txn| txn.waiters).map(|(call, _)| call);
        unsent.chain(logging).chain(waiters).collect()
    }

    fn tid(&self, sequence: u64, one_phase: bool) -> Tid {
        Tid { cluster: self.cluster, log: self.log_id, tenure: self.tenure, sequence, one_phase }
    }

    fn knows(&self, cluster: ClusterId) -> bool {
        cluster == self.cluster || self.peers.contains(&cluster)
    }

    fn reply(&mut self, call: CallId, reply: Result<Reply, Refusal>) {
        self.actions.push_back(Action::Reply(call, reply));
    }

    /// Answers each call that waits for `awaited`.
    fn tell(
        &mut self,
        txn: &mut Transaction,
        awaited: Awaited,
        reply: impl Fn(&Manager, &Transaction) -> Result<Reply, Refusal>,
    ) {
        while let Some(index) = txn.waiters.iter().position(|(_, what)| *what == awaited) {
            let (call, _) = txn.waiters.remove(index);
            self.reply(call, reply(self, txn));
        }
    }

    fn call(&mut self, from: Tid, to: Tid, message: Message) {
        self.actions.push_back(Action::Call(Envelope { from, to, message }));
    }

    fn append(&mut self, record: Record, urgency: Urgency) {
        self.appended += 1;
        self.log.apply(record.clone());
        self.actions.push_back(Action::Append { record, urgency });
    }

    /// Appends a record that the transaction has to wait for.
    fn append_for(&mut self, txn: &mut Transaction, record: Record, urgency: Urgency) {
        self.append(record, urgency);
        txn.logged = self.appended;
        self.logging.push_back((self.appended, Sleeper::Transaction(txn.tid)));
    }

    /// Forces a record, and replies when it is durable.
    fn append_and_reply(&mut self, record: Record, call: CallId, reply: Reply) {
        self.append(record, Urgency::Forced);
        self.logging.push_back((self.appended, Sleeper::Reply(call, reply)));
    }

    fn is_durable(&self, txn: &Transaction) -> bool {
        txn.logged <= self.durable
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
    fn put(&mut self, mut txn: Box<Transaction>) {
        self.advance_vote(&mut txn);
        if let Phase::Logging(ending) = &txn.phase
            && self.is_durable(&txn)
        {
            let ending = ending.clone();
            self.end(&mut txn, ending);
        }
        self.advance_subordinate(&mut txn);
        let finished = self.advance_finish(&mut txn);
        self.release_locks_if_due(&mut txn);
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

//! A manager with the world around it played by the test.

use betroth_commit::*;
use betroth_types::{ClusterId, Epoch, LogId, Tenure, Time};

pub const SESSION: SessionId = SessionId(7);
pub const COMMITTED: State = State::Decided(Outcome::Committed);
pub const ABORTED: State = State::Decided(Outcome::Aborted);

pub struct Bench {
    pub manager: Manager,
    pub now: Time,
    pub cluster: ClusterId,
    pub log: LogId,
    pub tenure: Tenure,
    opening: Vec<u8>,
    pub records: Vec<Vec<u8>>,
    pub forced: usize,
    pub durable: usize,
    calls: u64,
    replies: Vec<(CallId, Result<Reply, Refusal>)>,
    orders: Vec<Action>,
    sweeps: Vec<String>,
    lock_orders: Vec<LockOrder>,
}

impl Bench {
    pub fn new() -> Bench {
        Bench::at(ClusterId(9), LogId(1))
    }

    pub fn at(cluster: ClusterId, log: LogId) -> Bench {
        Bench::open(cluster, log, 1, LogState::default(), Time { steady_ms: 0, wall_ms: 1_000_000 })
    }

    fn open(cluster: ClusterId, log: LogId, number: u32, mut state: LogState, now: Time) -> Bench {
        let (tenure, opening) = (Tenure { epoch: Epoch(1), number }, state.snapshot());
        let mut manager = Manager::new(cluster, log, tenure, state, Config::default(), now);
        let database = |allow_sql| ResourceKind::Database { allow_sql };
        let resources = [
            ("a", database(true)),
            ("b", database(true)),
            ("closed", database(false)),
            ("ledger", ResourceKind::Manager),
        ];
        manager.set_resources(resources.map(|(name, kind)| (name.to_owned(), kind)));
        let (records, replies, orders, sweeps) = Default::default();
        Bench {
            manager,
            now,
            cluster,
            log,
            tenure,
            opening,
            records,
            forced: 0,
            durable: 0,
            calls: 0,
            replies,
            orders,
            sweeps,
            lock_orders: Vec::new(),
        }
    }

    /// The next tenure, which finds the first `records` records of this one.
    pub fn successor(&mut self, records: usize) -> Bench {
        self.drain();
        let log = LogState::replay(Some(&self.opening), &self.records[..records]).unwrap();
        Bench::open(self.cluster, self.log, self.tenure.number + 1, log, self.now)
    }

    pub fn checkpoint(&mut self) {
        self.drain();
        self.opening = self.manager.snapshot();
        self.records.clear();
    }

    fn drain(&mut self) {
        while let Some(action) = self.manager.poll() {
            match action {
                Action::Reply(call, reply) => self.replies.push((call, reply)),
                Action::Append { record, urgency } => {
                    self.records.push(record.encode());
                    self.forced += usize::from(urgency == Urgency::Forced);
                }
                Action::Sweep { resource } => self.sweeps.push(resource),
                Action::Locks(order) => self.lock_orders.push(order),
                order => self.orders.push(order),
            }
        }
    }

    pub fn send(&mut self, request: Request) -> CallId {
        self.calls += 1;
        self.manager.request(CallId(self.calls), request, self.now);
        self.drain();
        CallId(self.calls)
    }

    pub fn reply(&mut self, call: CallId) -> Option<Result<Reply, Refusal>> {
        let index = self.replies.iter().position(|(to, _)| *to == call)?;
        Some(self.replies.remove(index).1)
    }

    pub fn ask(&mut self, request: Request) -> Result<Reply, Refusal> {
        let call = self.send(request);
        self.reply(call).expect("an answer at once")
    }

    pub fn standing(&mut self, call: CallId) -> Option<Standing> {
        self.reply(call).map(|reply| match reply {
            Ok(Reply::Standing(standing)) => standing,
            other => panic!("expected a standing, got {other:?}"),
        })
    }

    pub fn told(&mut self, call: CallId) -> Option<State> {
        self.standing(call).map(|standing| standing.state)
    }

    pub fn state(&mut self, tid: Tid, prepared: bool) -> State {
        let call = self.send(Request::Inquire { tid, prepared });
        self.told(call).unwrap()
    }

    fn begun(&mut self, request: Request) -> Tid {
        match self.ask(request) {
            Ok(Reply::Begun(tid)) => tid,
            other => panic!("expected a TID, got {other:?}"),
        }
    }

    pub fn begin(&mut self, one_phase: bool) -> Tid {
        self.begun(Request::Begin { timeout_ms: None, one_phase })
    }

    pub fn lease(&mut self) -> Tid {
        self.begun(Request::Lease { session: SESSION, count: 8 })
    }

    pub fn branches(&mut self, request: Request) -> Vec<Xid> {
        match self.ask(request) {
            Ok(Reply::Branches(xids)) => xids,
            other => panic!("expected branches, got {other:?}"),
        }
    }

    pub fn work(&mut self, tid: Tid, resources: &[&str]) -> Vec<Xid> {
        let resources = resources.iter().map(|name| name.to_string()).collect();
        let xids = self.branches(Request::StartWork { tid, resources });
        assert_eq!(self.ask(Request::EndWork { tid, failure: None }), Ok(Reply::Done));
        self.orders();
        xids
    }

    pub fn commit(&mut self, tid: Tid, prepared: &[Xid]) -> CallId {
        self.send(Request::Commit { tid, by: Committer::Caller { prepared: prepared.to_vec() } })
    }

    /// Commits as an SDK that has prepared branch 1 in "a" and branch 2 in "b".
    pub fn commit_as_sdk(&mut self, tid: Tid) -> CallId {
        let prepared = [(1, "a"), (2, "b")].map(|(number, resource)| PreparedBranch {
            number: BranchNumber(number),
            resource: resource.to_owned(),
            runner: Runner::Sdk,
            local_id: Some(LocalId(700 + u64::from(number))),
        });
        let by = Committer::Session { session: SESSION, prepared: prepared.to_vec() };
        self.send(Request::Commit { tid, by })
    }

    pub fn event(&mut self, event: Event) {
        self.manager.handle(event, self.now);
        self.drain();
    }

    pub fn vote(&mut self, xid: Xid, vote: Vote) {
        self.event(Event::Voted { xid, vote });
    }

    pub fn finish(&mut self, xid: Xid, resource: &str, result: Finish) {
        self.event(Event::Finished { xid, resource: resource.to_owned(), result });
    }

    pub fn flush(&mut self) {
        self.durable = self.records.len();
        self.manager.durable(self.records.len() as u64, self.now);
        self.drain();
    }

    pub fn pass(&mut self, ms: u64) {
        self.now.steady_ms += ms;
        self.now.wall_ms += ms;
        self.manager.tick(self.now);
        self.drain();
    }

    /// Answers the sweeps that are under way.
    pub fn sweep_with(&mut self, list: impl Fn(&str) -> Result<Vec<Xid>, String>) {
        self.drain();
        assert!(!self.sweeps.is_empty(), "no sweep is under way");
        for resource in std::mem::take(&mut self.sweeps) {
            let result = list(&resource);
            self.event(Event::Swept { resource, result });
        }
    }

    /// Lets the next sweep find `xids` in resource "a".
    pub fn sweep(&mut self, xids: &[Xid]) {
        self.pass(2_000);
        self.sweep_with(|resource| Ok(if resource == "a" { xids.to_vec() } else { Vec::new() }));
    }

    pub fn lock_orders(&mut self) -> Vec<LockOrder> {
        self.drain();
        std::mem::take(&mut self.lock_orders)
    }

    pub fn take_orders(&mut self) -> Vec<Action> {
        self.drain();
        std::mem::take(&mut self.orders)
    }

    /// What was asked of branches since the last look, such as "prepare a".
    pub fn orders(&mut self) -> Vec<String> {
        self.drain();
        let describe = |order| match order {
            Action::Open(target) => format!("open {}", target.resource),
            Action::Prepare(target) => format!("prepare {}", target.resource),
            Action::CommitInOnePhase(target) => format!("one-phase {}", target.resource),
            Action::Finish { target, outcome: Outcome::Committed, .. } => {
                format!("commit {}", target.resource)
            }
            Action::Finish { target, .. } => format!("abort {}", target.resource),
            other => panic!("not an order: {other:?}"),
        };
        self.orders.drain(..).map(describe).collect()
    }
}

pub fn xid(tid: Tid, branch: u16) -> Xid {
    Xid { tid, branch: BranchNumber(branch) }
}

pub fn next(tid: Tid) -> Tid {
    Tid { sequence: tid.sequence + 1, ..tid }
}

pub const NOTHING: [&str; 0] = [];

//! One node's decisions: the lock manager, a seat for each log, and the tenures that it holds.
//!
//! Invariants:
//! - A log has at most one tenure here that has not ended: the one that its seat is serving.
//! - A new incarnation starts with no locks and no tenures.
//! - Whatever touches a tenure or a seat marks it to be advanced, so idle ones cost a commit nothing.

mod advancing;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use betroth_cluster::catalog::{self, Catalog, Command, QueueChange};
use betroth_commit::{self as commit, CallId, Census, Event, Manager, Refusal, Request};
use betroth_lockmgr::{self as lockmgr, LockManager, Token};
use betroth_queue as queue;
use betroth_sharedlog::{Buffer, IoError, Layout};
use betroth_types::{LogId, Member, NodeId, Time};
use serde::{Deserialize, Serialize};

use crate::action::Outbox;
use crate::departure::Departure;
use crate::seat::{Seat, Stage};
use crate::space::Space;
use crate::turn::{News, Turn};
use crate::{Action, Answer, Counters, IoTag, ProposalId, TenureId};

#[derive(Clone, Debug)]
pub struct Config {
    pub transactions: commit::Config,
    pub queues: queue::Config,
    /// A tenure whose I/O hangs for this long is given up, so that another node can host its log.
    pub io_timeout_ms: u64,
    /// Takes the password out of a resource's URL, for the volume's copy of the catalog.
    pub redact: fn(&str) -> String,
}

impl Config {
    pub fn new(redact: fn(&str) -> String) -> Config {
        Config {
            transactions: commit::Config::default(),
            queues: queue::Config::default(),
            io_timeout_ms: 5_000,
            redact,
        }
    }
}

/// How things stand on one node.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    pub counters: Counters,
    pub census: Census,
    pub log_problems: BTreeMap<LogId, String>,
    pub resource_problems: BTreeMap<String, String>,
    /// The queues that it hosts.
    pub queues: BTreeMap<String, queue::Stats>,
    /// The logs that it could not take over because they are damaged.
    pub damaged_logs: BTreeSet<LogId>,
}

struct Incarnation {
    me: Member,
    locks: LockManager,
    seats: BTreeMap<LogId, Seat>,
}

pub struct Host {
    layout: Layout,
    config: Config,
    now: Time,
    catalog: Arc<Catalog>,
    quorate: bool,
    incarnation: Option<Incarnation>,
    turns: BTreeMap<TenureId, Turn>,
    /// The tenures that may have something to do.
    awake: BTreeSet<TenureId>,
    /// Whether a seat may.
    seats_are_due: bool,
    space: Space,
    departure: Departure,
    out: Outbox,
}

impl Host {
    pub fn new(layout: Layout, config: Config) -> Host {
        Host {
            layout,
            config,
            now: Time::default(),
            catalog: Arc::default(),
            quorate: false,
            incarnation: None,
            turns: BTreeMap::new(),
            awake: BTreeSet::new(),
            seats_are_due: false,
            space: Space::default(),
            departure: Departure::default(),
            out: Outbox::default(),
        }
    }

    /// Sets the time of the inputs that follow.
    pub fn set_time(&mut self, now: Time) {
        self.now = now;
    }

    /// `me` is the incarnation that this process entered, while `catalog` has it up. `quorate`
    /// says whether it has lately heard from a majority.
    pub fn set_cluster(&mut self, catalog: Arc<Catalog>, me: Option<Member>, quorate: bool) {
        if self.incarnation.as_ref().map(|incarnation| incarnation.me) != me {
            self.turns.values_mut().for_each(|turn| turn.end(&mut self.out));
            self.incarnation = me.zip(catalog.volume).map(|(me, volume)| Incarnation {
                me,
                locks: LockManager::new(me, volume.epoch),
                seats: BTreeMap::new(),
            });
        }
        (self.catalog, self.quorate) = (catalog.clone(), quorate);
        self.space = Space::of(&catalog);
        self.wake_all();
        let extents = catalog.volume.map_or(0, |volume| volume.extents);
        if extents > self.layout.extents {
            self.layout.extents = extents;
            self.turns.values_mut().for_each(|turn| turn.log.grow(extents));
        }
        let Some(Incarnation { locks, seats, .. }) = &mut self.incarnation else { return };
        locks.set_view(catalog.view, &catalog.members(), self.now);
        let mut superseded = Vec::new();
        for (&id, log) in &catalog.logs {
            if log.is_vacant() {
                let Some(mut seat) = seats.remove(&id) else { continue };
                superseded.extend(seat.serving());
                seat.leave(locks, u64::MAX, self.now);
                continue;
            }
            let seat =
                seats.entry(id).or_insert_with(|| Seat::new(id, log.owner, log.queue.is_some()));
            seat.owner = log.owner;
            if let Stage::Serving { tenure, .. } = seat.stage
                && (log.newest_tenure() > Some(tenure) || log.is_deleted(tenure))
            {
                superseded.push(TenureId { log: id, tenure });
            }
        }
        superseded.into_iter().for_each(|id| self.hear(id, News::Superseded));
        self.turns
            .values_mut()
            .for_each(|turn| turn.follow(&catalog, self.space, &self.config, self.now));
    }

    pub fn lock_message(&mut self, from: NodeId, message: lockmgr::Message) {
        if let Some(incarnation) = &mut self.incarnation {
            incarnation.locks.receive(from, message, self.now);
        }
    }

    pub fn io_done(&mut self, tag: IoTag, result: Result<Buffer, IoError>) {
        if let Some((by, id, _)) = self.out.io.remove(&tag)
            && let Some(turn) = self.turns.get_mut(&by)
        {
            turn.io_done(id, result, &mut self.out, self.now);
            self.seats_are_due |= turn.is_reading();
            self.awake.insert(by);
        }
    }

    pub fn proposed(&mut self, id: ProposalId, answer: Answer) {
        self.seats_are_due = true;
        match self.out.proposals.remove(&id) {
            Some(Command::Grant { log, .. }) => self.grant_answered(log, id, answer),
            Some(
                command @ (Command::Claim { log, tenure, .. }
                | Command::Release { log, tenure, .. }
                | Command::Activate { log, tenure }
                | Command::Keep { log, tenure, .. }
                | Command::Queue(QueueChange::Delete { log, tenure })
                | Command::Drained { log, tenure }),
            ) => {
                let id = TenureId { log, tenure };
                let Some(turn) = self.turns.get_mut(&id) else { return };
                self.awake.insert(id);
                if let Some(news) = turn.answered(&command, answer, &self.config, self.now) {
                    self.hear(id, news);
                }
            }
            _ => {}
        }
    }

    /// Puts a request to the manager of `log`. It gets one [`Action::Reply`].
    pub fn request(&mut self, call: CallId, log: LogId, request: Request) {
        self.departure.note(&request);
        let new_work = matches!(
            request,
            Request::Begin { .. } | Request::Attach { .. } | Request::Lease { .. }
        );
        let allowed = !new_work || self.ready().is_some_and(|own| own.log == log);
        let allowed = allowed && self.departure.admits(&request);
        let now = self.now;
        match self.serving(log).filter(|_| allowed).and_then(|id| self.manager(id)) {
            Some(manager) => manager.request(call, request, now),
            None => self.out.actions.push_back(Action::Reply(call, Err(Refusal::NotHere))),
        }
    }

    /// Puts a request to one tenure of a queue. It gets one [`Host::poll_queue_answer`].
    pub fn ask_queue(&mut self, call: CallId, id: TenureId, request: queue::Request) {
        match self.turns.get_mut(&id).and_then(Turn::queue_mut) {
            Some(queue) => {
                queue.request(call, request, self.now);
                self.awake.insert(id);
            }
            None => self.out.queue_answers.push_back((call, Err(queue::Refusal::NotHere))),
        }
    }

    /// Call it once [`Host::poll`] has nothing more.
    pub fn poll_queue_answer(&mut self) -> Option<(CallId, queue::Answer)> {
        self.out.queue_answers.pop_front()
    }

    /// Reports on an [`Action::Order`]. A tenure that has ended ignores it.
    pub fn event(&mut self, id: TenureId, event: Event) {
        let now = self.now;
        if let Some(manager) = self.manager(id) {
            manager.handle(event, now);
        }
    }

    /// Begins no more transactions, and gives up every log once those under way are over, or after
    /// `period_ms`. There is no way back.
    pub fn drain(&mut self, period_ms: u64) {
        self.departure.begin(self.now.steady_ms.saturating_add(period_ms));
    }

    /// Whether a drain has given up every log, and Raft has heard that their I/O is over.
    pub fn has_drained(&self) -> bool {
        self.departure.is_handing_over() && (self.turns.is_empty() || !self.quorate)
    }

    /// Call it about every 25 ms.
    pub fn tick(&mut self) {
        if let Some(incarnation) = &mut self.incarnation {
            incarnation.locks.tick(self.now);
        }
        self.turns.values_mut().for_each(|turn| turn.tick(self.now));
        self.wake_all();
        for id in self.stalled().collect::<Vec<_>>() {
            let why = "the volume is not answering; check this host's path to the disk";
            self.hear(id, News::Failed(why.to_owned()));
        }
        let own = self.ready().and_then(|own| self.turns.get(&own));
        let unfinished = || {
            let turn = own?;
            // A queue may never fall quiet.
            let is_queue = |by| self.turns.get(by).is_some_and(|turn| turn.is_queue);
            let busy =
                turn.flush_at_ms.is_some() || !self.out.io.values().all(|io| is_queue(&io.0));
            Some(busy || turn.manager()?.census().unfinished > 0)
        };
        self.departure.tick(self.now.steady_ms, unfinished);
    }

    /// When a tick would next start a write, which may be sooner than the next regular one.
    pub fn next_flush_ms(&self) -> Option<u64> {
        self.turns.values().filter_map(|turn| turn.flush_at_ms).min()
    }

    /// Give it all the inputs that are waiting first: the commits among them share a write.
    pub fn poll(&mut self) -> Option<Action> {
        if self.out.actions.is_empty() {
            while self.advance() {}
        }
        self.out.actions.pop_front()
    }

    /// The tenure of this node's own log, while the node takes new work.
    pub fn ready(&self) -> Option<TenureId> {
        let me = self.incarnation.as_ref().filter(|_| self.quorate)?.me;
        let own = self.serving(self.catalog.nodes.get(&me.node)?.log)?;
        self.turns.get(&own)?.manager().map(|_| own)
    }

    /// The logs whose locks this node believes that it holds.
    pub fn locks(&self) -> impl Iterator<Item = (LogId, Token)> {
        let seats = self.incarnation.iter().flat_map(|incarnation| incarnation.seats.values());
        seats.filter_map(|seat| Some((seat.log, seat.token?)))
    }

    pub fn report(&self) -> Report {
        let mut report = Report { counters: self.out.counters, ..Report::default() };
        for seat in self.incarnation.iter().flat_map(|incarnation| incarnation.seats.values()) {
            if let Some(problem) = &seat.problem {
                report.log_problems.insert(seat.log, problem.clone());
                report.damaged_logs.extend(seat.is_damaged.then_some(seat.log));
            }
        }
        for (id, turn) in &self.turns {
            if let Some(queue) = turn.queue() {
                let stats = queue.stats();
                if stats.unreadable > 0 {
                    let why = format!(
                        "{} of its messages cannot be read; check the disk",
                        stats.unreadable
                    );
                    report.log_problems.insert(id.log, why);
                }
                let name = self.catalog.logs.get(&id.log).and_then(catalog::Log::queue_name);
                report.queues.extend(name.map(|name| (name.to_owned(), stats)));
            }
            let Some(manager) = turn.manager() else { continue };
            report.census += manager.census();
            let problems = manager.resource_problems();
            report.resource_problems.extend(problems.map(|(name, why)| (name.into(), why.into())));
            if !turn.has_room() {
                report.log_problems.insert(id.log, Refusal::Full.to_string());
            }
        }
        report
    }

    fn serving(&self, log: LogId) -> Option<TenureId> {
        self.incarnation.as_ref()?.seats.get(&log)?.serving()
    }

    fn manager(&mut self, id: TenureId) -> Option<&mut Manager> {
        self.awake.insert(id);
        self.turns.get_mut(&id)?.manager_mut()
    }

    fn wake_all(&mut self) {
        self.awake = self.turns.keys().copied().collect();
        self.seats_are_due = true;
    }

    /// The tenures with I/O that hangs.
    fn stalled(&self) -> impl Iterator<Item = TenureId> {
        let late = |issued_ms, patience_ms| issued_ms + patience_ms <= self.now.steady_ms;
        let timeout_ms = self.config.io_timeout_ms;
        // A disk can take long to report a bad sector, so each try at reading a log waits longer.
        let tries = |id: &TenureId| {
            let seat = self.incarnation.as_ref()?.seats.get(&id.log)?;
            self.turns.get(id)?.is_reading().then_some(seat.failures.min(5))
        };
        let slow = self.out.io.values().take_while(move |io| late(io.2, timeout_ms));
        slow.filter(move |io| late(io.2, timeout_ms << tries(&io.0).unwrap_or(0))).map(|io| io.0)
    }
}

//! One process of a node: the shipped [`Host`], and a model of what the binary puts around it.

mod duties;
mod engine;
mod lock_sessions;
mod orders;
mod queues;
mod router;
mod session;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fmt;
use std::rc::Rc;
use std::task::Waker;

use betroth_commit::{Event, Refusal, Reply, Request, Xid};
use betroth_hosting::{Answer, Host, IoTag, ProposalId, Report, TenureId};
use betroth_sharedlog::{Buffer, IoError};
use betroth_types::{Epoch, LogId, Member, NodeId, Time, WriterId};
use futures::channel::oneshot;

pub use self::lock_sessions::Answer as LockAnswer;
pub use self::session::Session;
use crate::cluster::{Cluster, Machine, Place};
use crate::journal::headline;
use crate::locks::Held;
use crate::tasks::{Life, MS, now_us, serial};
use crate::world::world;

const WALL_AT_START_MS: u64 = 1_800_000_000_000;

pub type Replied = Result<Reply, Refusal>;

pub enum Input {
    Request(LogId, Request, Option<oneshot::Sender<Replied>>),
    Event(TenureId, Event),
    Queue(TenureId, betroth_queue::Request, oneshot::Sender<betroth_queue::Answer>),
    Drain(u64),
    Proposed(ProposalId, Answer),
    Lock(NodeId, betroth_lockmgr::Message),
    Io(IoTag, Result<Buffer, IoError>),
}

pub struct Process {
    pub cluster: Rc<Cluster>,
    pub machine: Rc<Machine>,
    pub node: NodeId,
    pub epoch: Epoch,
    pub life: Rc<Life>,
    pub writer: WriterId,
    /// The tenure of its own log, while it takes new work.
    pub ready: Cell<Option<TenureId>>,
    pub locks: RefCell<Vec<Held>>,
    /// Added to the simulated time to give its steady clock.
    pub steady_offset_ms: Cell<u64>,
    host: RefCell<Host>,
    lock_sessions: RefCell<Option<lock_sessions::Serving>>,
    inbox: RefCell<Vec<Input>>,
    engine: Cell<Option<Waker>>,
    quorate: Cell<bool>,
    state_changed: Cell<bool>,
    streams: RefCell<Vec<Rc<session::Stream>>>,
    sql: RefCell<BTreeMap<Xid, orders::SqlBranch>>,
    started_us: u64,
}

impl fmt::Display for Process {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.machine.name)
    }
}

impl Process {
    /// It does not start without a data directory of this epoch, or beside another process.
    pub fn start(cluster: &Rc<Cluster>, machine: &Rc<Machine>) {
        let Some(Place { epoch, node }) = machine.place.get() else { return };
        if epoch != cluster.raft.epoch() || machine.process().is_some() {
            return;
        }
        let mut config = world().plan.host.clone();
        config.transactions.wide_area = machine.is_wide_area;
        let process = Rc::new(Process {
            cluster: cluster.clone(),
            machine: machine.clone(),
            node,
            epoch,
            life: Rc::default(),
            writer: WriterId(serial()),
            ready: Cell::default(),
            locks: RefCell::default(),
            steady_offset_ms: Cell::default(),
            host: Host::new(cluster.layout(), config).into(),
            lock_sessions: RefCell::default(),
            inbox: RefCell::default(),
            engine: Cell::default(),
            quorate: Cell::default(),
            state_changed: Cell::new(true),
            streams: RefCell::default(),
            sql: RefCell::default(),
            started_us: now_us(),
        });
        headline!("{process} starts");
        machine.process.replace(Some(process.clone()));
        process.life.spawn(process.clone().run_engine());
        process.life.spawn(process.clone().do_duties());
        if world().has_lockers {
            process.life.spawn(process.clone().tick_lock_sessions());
        }
    }

    pub fn kill(&self) {
        self.life.kill();
        self.machine.process.take();
        self.sql.take();
        self.inbox.take();
        self.streams.take().iter().for_each(|stream| stream.closed.set(true));
    }

    pub fn place(&self) -> Place {
        Place { epoch: self.epoch, node: self.node }
    }

    pub fn peer(&self, node: NodeId) -> Option<&Rc<Machine>> {
        self.cluster.machine_at(Place { node, ..self.place() })
    }

    pub fn give(&self, input: Input) {
        if !self.life.is_dead() {
            self.inbox.borrow_mut().push(input);
            self.wake();
        }
    }

    /// The machine's catalog has changed.
    pub fn follow(&self) {
        self.state_changed.set(true);
        self.wake();
    }

    pub fn set_quorate(&self, quorate: bool) {
        if self.quorate.replace(quorate) != quorate {
            self.follow();
        }
    }

    pub fn drain(&self, period_ms: u64) {
        self.give(Input::Drain(period_ms));
    }

    pub fn has_drained(&self) -> bool {
        self.host.borrow().has_drained()
    }

    pub fn report(&self) -> Report {
        self.host.borrow().report()
    }

    fn wake(&self) {
        if let Some(engine) = self.engine.take() {
            engine.wake();
        }
    }

    /// The incarnation that this process entered, while its catalog has it up.
    fn me(&self) -> Option<Member> {
        let catalog = self.machine.catalog.borrow();
        let entry = catalog.nodes.get(&self.node)?;
        catalog.member(self.node).filter(|_| entry.writer == Some(self.writer))
    }

    fn time(&self) -> Time {
        let wall_ms = WALL_AT_START_MS + now_us() / MS;
        Time {
            steady_ms: (now_us() - self.started_us) / MS + self.steady_offset_ms.get(),
            wall_ms: wall_ms.saturating_add_signed(self.machine.wall_offset_ms.get()),
        }
    }
}

//! One cluster: its machines, their disk, and their consensus.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use betroth_cluster::Catalog;
use betroth_sharedlog::Layout;
use betroth_types::{ClusterId, Epoch, LogId, NodeId};

use crate::dice::chance;
use crate::disk::Disk;
use crate::locks::LockWatch;
use crate::node::Process;
use crate::plan::Shape;
use crate::raft::Raft;
use crate::resource::Resource;
use crate::tasks::now_us;

pub struct Cluster {
    pub shape: Shape,
    /// The spare ones too.
    pub machines: Vec<Rc<Machine>>,
    pub disk: RefCell<Disk>,
    pub raft: Raft,
    pub locks: LockWatch,
    /// Whether an operator is in the middle of a change.
    pub is_changing: Cell<bool>,
    layout: Cell<Layout>,
}

/// What a data directory belongs to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Place {
    pub epoch: Epoch,
    pub node: NodeId,
}

/// What outlasts a node's process. Each fault is the time until which it holds.
#[derive(Default)]
pub struct Machine {
    pub index: usize,
    pub name: String,
    /// `None` while its data directory is empty.
    pub place: Cell<Option<Place>>,
    pub is_wide_area: bool,
    pub process: RefCell<Option<Rc<Process>>>,
    /// The newest catalog that has reached it, which its data directory keeps.
    pub catalog: RefCell<Arc<Catalog>>,
    /// It is not restarted while this is set.
    pub is_absent: Cell<bool>,
    pub wall_offset_ms: Cell<i64>,
    /// By the index of the machine that it cannot send to.
    pub cut_until_us: Vec<Cell<u64>>,
    pub stale_until_us: Cell<u64>,
    pub path_hung_until_us: Cell<u64>,
    pub path_failed_until_us: Cell<u64>,
    /// When the leader last heard it, and when it last heard a majority.
    pub heard_us: Cell<u64>,
    pub majority_us: Cell<u64>,
}

impl Cluster {
    pub fn new(
        number: u64,
        peer: Option<u64>,
        shape: Shape,
        resources: &[Rc<Resource>],
    ) -> Rc<Cluster> {
        let layout = Layout::new(ClusterId(number), shape.geometry).expect("a sound geometry");
        let count = (shape.nodes + shape.spares) as usize;
        let machines = (0..count).map(|index| {
            Rc::new(Machine {
                index,
                name: format!("c{number}n{}", index + 1),
                is_wide_area: chance(shape.wide_share),
                cut_until_us: vec![Cell::new(0); count],
                ..Machine::default()
            })
        });
        let machines: Vec<_> = machines.collect();
        let founders = &machines[..shape.nodes as usize];
        Rc::new(Cluster {
            raft: Raft::found(&layout, peer.map(ClusterId), founders, resources),
            disk: Disk::formatted(layout).into(),
            locks: LockWatch::default(),
            is_changing: Cell::default(),
            layout: layout.into(),
            shape,
            machines,
        })
    }

    pub fn id(&self) -> ClusterId {
        self.layout().cluster
    }

    /// As the superblock has it now.
    pub fn layout(&self) -> Layout {
        self.layout.get()
    }

    /// Enlarges the disk and its superblock. The catalog has yet to hear of it.
    pub fn add_extents(&self, count: u32) {
        let mut layout = self.layout();
        layout.extents += count;
        self.disk.borrow_mut().grow(layout);
        self.layout.set(layout);
    }

    pub fn machine_at(&self, place: Place) -> Option<&Rc<Machine>> {
        self.machines.iter().find(|machine| machine.place.get() == Some(place))
    }

    /// `None` if the node's data directory is gone.
    pub fn machine(&self, node: NodeId) -> Option<&Rc<Machine>> {
        self.machine_at(Place { epoch: self.raft.epoch(), node })
    }

    /// In truth, whatever its own catalog says.
    pub fn host_of(&self, log: LogId) -> Option<&Rc<Machine>> {
        self.machine(self.raft.catalog().host_of(log)?.node)
    }

    /// The machines that have a data directory.
    pub fn in_use(&self) -> impl Iterator<Item = &Rc<Machine>> {
        self.machines.iter().filter(|machine| machine.place.get().is_some())
    }

    /// One that is in use, if any is.
    pub fn a_machine(&self) -> &Rc<Machine> {
        let used: Vec<_> = self.in_use().collect();
        fastrand::choice(used).unwrap_or(&self.machines[0])
    }

    pub fn machine_after(&self, index: usize) -> &Rc<Machine> {
        let later = self.in_use().find(|machine| machine.index > index);
        later.or(self.in_use().next()).unwrap_or(&self.machines[0])
    }

    pub fn processes(&self) -> impl Iterator<Item = Rc<Process>> {
        self.machines.iter().filter_map(|machine| machine.process())
    }
}

impl Machine {
    pub fn process(&self) -> Option<Rc<Process>> {
        self.process.borrow().clone()
    }

    pub fn is_running(&self) -> bool {
        self.process.borrow().as_ref().is_some_and(|process| process.life.is_running())
    }

    pub fn cut_towards(&self, peer: &Machine, until_us: u64) {
        if peer.index != self.index {
            self.cut_until_us[peer.index].update(|end_us| end_us.max(until_us));
        }
    }

    pub fn reaches(&self, peer: &Machine) -> bool {
        self.cut_until_us[peer.index].get() <= now_us()
    }

    /// Whether `peer` would answer a heartbeat.
    pub fn hears(&self, peer: &Machine) -> bool {
        peer.is_running() && self.reaches(peer) && peer.reaches(self)
    }
}

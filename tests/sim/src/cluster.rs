//! One cluster: its machines, their disk, and their consensus.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use betroth_cluster::Catalog;
use betroth_sharedlog::Layout;
use betroth_types::{ClusterId, NodeId};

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
    pub layout: Layout,
    pub machines: Vec<Rc<Machine>>,
    pub disk: RefCell<Disk>,
    pub raft: Raft,
    pub locks: LockWatch,
}

/// What outlasts a node's process. Each fault is the time until which it holds.
#[derive(Default)]
pub struct Machine {
    pub node: NodeId,
    pub name: String,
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
        let machines = (1..=shape.nodes).map(|node| {
            Rc::new(Machine {
                node: NodeId(node),
                name: format!("c{number}n{node}"),
                is_wide_area: chance(shape.wide_share),
                cut_until_us: vec![Cell::new(0); shape.nodes as usize],
                ..Machine::default()
            })
        });
        let machines: Vec<_> = machines.collect();
        Rc::new(Cluster {
            raft: Raft::found(&layout, peer.map(ClusterId), &machines, resources),
            disk: Disk::formatted(layout).into(),
            locks: LockWatch::default(),
            shape,
            layout,
            machines,
        })
    }

    pub fn machine(&self, node: NodeId) -> &Rc<Machine> {
        &self.machines[node.0 as usize - 1]
    }

    pub fn node_after(&self, node: NodeId) -> NodeId {
        NodeId(node.0 % self.shape.nodes + 1)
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
        if peer.node != self.node {
            self.cut_until_us[peer.node.0 as usize - 1].update(|end_us| end_us.max(until_us));
        }
    }

    pub fn reaches(&self, peer: &Machine) -> bool {
        self.cut_until_us[peer.node.0 as usize - 1].get() <= now_us()
    }

    /// Whether `peer` would answer a heartbeat.
    pub fn hears(&self, peer: &Machine) -> bool {
        peer.is_running() && self.reaches(peer) && peer.reaches(self)
    }
}

//! Everything in one run. Each of the run's tasks reaches it through [`world`].

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use betroth_commit::Tid;

use crate::ambush::Trap;
use crate::clients::Counter;
use crate::cluster::Cluster;
use crate::dice::{chance, pick, spread};
use crate::journal;
use crate::link::Link;
use crate::messages::Messages;
use crate::oracle::Oracle;
use crate::plan::Plan;
use crate::plant::{Bug, Plant};
use crate::resource::{Kind, Resource};
use crate::tally::Fault;
use crate::tasks::{Life, MS, now_us};

pub struct World {
    pub plan: Plan,
    /// Whether applications take locks in this run.
    pub has_lockers: bool,
    pub clusters: Vec<Rc<Cluster>>,
    pub link: Link,
    /// Every cluster has them all registered.
    pub resources: Vec<Rc<Resource>>,
    pub clients: RefCell<Vec<Rc<Life>>>,
    /// Each transaction that a client is running holds a clone.
    pub busy: Rc<()>,
    pub oracle: Oracle,
    pub messages: Messages,
    pub counter: Counter,
    pub trap: Cell<Option<Trap>>,
    pub plant: Plant,
}

thread_local! {
    static WORLD: RefCell<Option<Rc<World>>> = const { RefCell::new(None) };
}

pub fn world() -> Rc<World> {
    WORLD.with_borrow(Option::clone).expect("tasks run only during a run")
}

impl World {
    pub fn create(bug: Option<Bug>, has_lockers: bool) {
        let plan = Plan::draw();
        let resources = [
            Resource::new("orders", Kind::Database),
            Resource::new("billing", Kind::Database),
            Resource::new("stock", Kind::Manager),
        ];
        let clusters = plan.clusters.iter().zip(1..);
        let clusters = clusters.map(|(&shape, number)| {
            let peer = (1..=plan.clusters.len() as u64).find(|other| *other != number);
            Cluster::new(number, peer, shape, &resources)
        });
        WORLD.set(Some(Rc::new(World {
            clusters: clusters.collect(),
            link: Link::default(),
            resources: resources.into(),
            clients: RefCell::default(),
            busy: Rc::default(),
            oracle: Oracle::default(),
            messages: Messages::default(),
            counter: Counter::default(),
            trap: Cell::default(),
            plant: Plant::new(bug),
            plan,
            has_lockers,
        })));
    }

    pub fn destroy() {
        // A process and its cluster refer to each other.
        for cluster in &world().clusters {
            cluster.machines.iter().for_each(|machine| drop(machine.process.take()));
        }
        WORLD.take();
    }

    pub fn resource(&self, name: &str) -> Option<Rc<Resource>> {
        self.resources.iter().find(|resource| resource.name == name).cloned()
    }

    pub fn cluster_of(&self, tid: Tid) -> &Rc<Cluster> {
        &self.clusters[tid.cluster.0 as usize - 1]
    }

    pub fn is_stormy(&self) -> bool {
        now_us() < self.plan.storm_us
    }

    /// Whether `fault` strikes now. It does with probability `at_worst` at its full strength.
    pub fn befalls(&self, fault: Fault, at_worst: f64) -> bool {
        let strength = self.plan.strength(fault);
        let strikes = strength > 0.0 && self.is_stormy() && chance(strength * at_worst);
        if strikes {
            journal::inflicted(fault);
        }
        strikes
    }

    /// When a fault that begins now ends: soon, or after many timeouts, or with the storm.
    pub fn fault_end_us(&self, shortest_us: u64) -> u64 {
        let longest_us = (*pick(&[600, 2400]) * MS).max(2 * shortest_us);
        (now_us() + spread(shortest_us, longest_us)).min(self.plan.storm_us).max(now_us())
    }
}

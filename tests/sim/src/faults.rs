//! The faults that strike by themselves, and those that wait for a dangerous step.
//!
//! The schedule is the same with and without a planted bug.

use std::rc::Rc;

use betroth_cluster::catalog::{Command, ResourceKind};
use betroth_sharedlog::Layout;
use betroth_sharedlog::format::BatchHeader;
use betroth_types::ExtentId;

use crate::clients;
use crate::cluster::{Cluster, Machine};
use crate::dice::{chance, pick, spread};
use crate::io::Purpose;
use crate::journal::{self, headline};
use crate::node::Process;
use crate::tally::Fault;
use crate::tasks::{MS, now_us, sleep, sleep_until, spawn};
use crate::world::world;

/// Each with its weight.
const BLOWS: [(Fault, f64); 19] = [
    (Fault::Kill, 4.0),
    (Fault::Reboot, 2.0),
    (Fault::PowerCut, 0.7),
    (Fault::Pause, 3.0),
    (Fault::Isolation, 2.0),
    (Fault::OneWayCut, 1.0),
    (Fault::PartialCut, 1.0),
    (Fault::Suspicion, 4.0),
    (Fault::StaleCatalog, 1.0),
    (Fault::ClockJump, 1.5),
    (Fault::PathHung, 1.0),
    (Fault::PathFailed, 1.0),
    (Fault::Rot, 4.0),
    (Fault::BadSector, 2.0),
    (Fault::DoubleRot, 3.0),
    (Fault::ResourceAway, 1.5),
    (Fault::ClientKilled, 3.0),
    (Fault::ClientPaused, 1.5),
    (Fault::CatalogChange, 2.0),
];
/// Those that take a node's logs from it.
const OUSTINGS: [(Fault, f64); 5] = [
    (Fault::Kill, 3.0),
    (Fault::Reboot, 2.0),
    (Fault::Pause, 2.0),
    (Fault::Isolation, 1.0),
    (Fault::Suspicion, 3.0),
];

fn choose(faults: &[(Fault, f64)]) -> Option<Fault> {
    let world = world();
    let weight = |&(fault, weight): &(Fault, f64)| weight * world.plan.strength(fault).sqrt();
    let mut left = fastrand::f64() * faults.iter().map(weight).sum::<f64>();
    let chosen = faults.iter().find(|entry| {
        left -= weight(entry);
        left < 0.0
    });
    chosen.map(|(fault, _)| *fault).filter(|_| world.is_stormy())
}

pub async fn rage() {
    let world = world();
    while world.is_stormy() {
        sleep(fastrand::u64(..2 * world.plan.blow_gap_us)).await;
        let cluster = pick(&world.clusters);
        if let Some(fault) = choose(&BLOWS) {
            strike(fault, cluster, pick(&cluster.machines));
        }
    }
}

/// A step that a node has just taken.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Moment {
    Io(Purpose),
    Activation,
    Proposal,
    Hosting,
    PhaseTwo,
}

#[derive(Clone, Copy)]
pub struct Ambush {
    /// Whether the step's own request is held on its way.
    pub holds: bool,
}

pub fn lie_in_wait(moment: Moment) -> Option<Ambush> {
    let at_worst = match moment {
        Moment::Hosting => 0.4,
        Moment::Activation | Moment::Io(Purpose::Flush) => 0.08,
        Moment::Io(Purpose::Seal | Purpose::Opening | Purpose::Checkpoint) => 0.04,
        Moment::Io(Purpose::Records) => 0.04,
        _ => 0.004,
    };
    let world = world();
    world
        .befalls(Fault::Ambush, at_worst)
        .then(|| Ambush { holds: world.plan.strength(Fault::HeldIo) > 0.0 && chance(0.7) })
}

impl Ambush {
    pub fn spring(self, process: &Process) {
        if let Some(fault) = choose(&OUSTINGS).filter(|_| !self.holds || chance(0.8)) {
            strike(fault, &process.cluster, &process.machine);
        }
    }
}

/// What a late write has destroyed shows only in a takeover, and only until the next checkpoint.
pub fn follow_late_write(cluster: &Rc<Cluster>) {
    let cluster = cluster.clone();
    spawn(async move {
        let world = world();
        if world.plan.strength(Fault::Ambush) > 0.0 && world.is_stormy() && chance(0.6) {
            cluster.processes().for_each(|process| strike(Fault::Kill, &cluster, &process.machine));
        }
    });
}

fn strike(fault: Fault, cluster: &Rc<Cluster>, machine: &Rc<Machine>) {
    if inflict(fault, cluster, machine).is_some() {
        journal::inflicted(fault);
    }
}

/// `None` if there was nothing to strike.
fn inflict(fault: Fault, cluster: &Rc<Cluster>, machine: &Rc<Machine>) -> Option<()> {
    let world = world();
    let end_us = world.fault_end_us(if chance(0.7) { 150 * MS } else { 5 * MS });
    let announce = || headline!("{}: {}, until {} ms", machine.name, fault.text(), end_us / MS);
    match fault {
        Fault::Kill | Fault::Reboot => {
            machine.process()?;
            headline!("{}: {}", machine.name, fault.text());
            stop(cluster, machine, fault == Fault::Reboot);
        }
        Fault::PowerCut => cut_power(cluster),
        Fault::Pause => {
            let process = machine.process()?;
            announce();
            process.life.pause_until(end_us);
            // To the process itself, the pause may have lasted for hours.
            if chance(0.1) {
                process.steady_offset_ms.update(|ms| ms + spread(1000, 8_192_000));
            }
        }
        Fault::Isolation | Fault::OneWayCut => {
            announce();
            let outwards = fastrand::bool();
            for peer in &cluster.machines {
                if fault == Fault::Isolation || outwards {
                    machine.cut_towards(peer, end_us);
                }
                if fault == Fault::Isolation || !outwards {
                    peer.cut_towards(machine, end_us);
                }
            }
        }
        Fault::PartialCut => {
            let peer = Some(pick(&cluster.machines)).filter(|peer| peer.node != machine.node)?;
            headline!("{} is cut off from {} until {} ms", machine.name, peer.name, end_us / MS);
            machine.cut_towards(peer, end_us);
            peer.cut_towards(machine, end_us);
        }
        Fault::Suspicion => {
            let member = cluster.raft.catalog().member(machine.node)?;
            announce();
            // Until it hears the verdict, it goes on writing beside its successor.
            machine.stale_until_us.update(|until_us| until_us.max(end_us));
            cluster.apply(&Command::MarkDown { member })?.ok()?;
        }
        Fault::StaleCatalog | Fault::PathHung | Fault::PathFailed => {
            announce();
            let until_us = match fault {
                Fault::StaleCatalog => &machine.stale_until_us,
                Fault::PathHung => &machine.path_hung_until_us,
                _ => &machine.path_failed_until_us,
            };
            until_us.update(|until_us| until_us.max(end_us));
        }
        Fault::ClockJump => {
            let size_ms = if chance(0.1) { 30 * 3_600_000 } else { spread(10, 2_621_440) as i64 };
            let by_ms = if fastrand::bool() { size_ms } else { -size_ms };
            headline!("{}: its wall clock jumps by {by_ms} ms", machine.name);
            machine.wall_offset_ms.update(|offset_ms| offset_ms + by_ms);
            world.oracle.clock_jumped(by_ms);
        }
        Fault::Rot if chance(0.3) => rot_a_table(cluster),
        Fault::Rot | Fault::BadSector | Fault::DoubleRot => damage_a_batch(fault, cluster)?,
        Fault::ResourceAway => {
            let resource = pick(&world.resources);
            headline!("{} crashes, and is away until {} ms", resource.name, end_us / MS);
            resource.crash(end_us);
        }
        Fault::ClientKilled => {
            let index = fastrand::usize(..world.clients.borrow().len());
            headline!("a client is killed");
            world.clients.borrow_mut().swap_remove(index).kill();
            clients::start_one();
        }
        Fault::ClientPaused => {
            headline!("a client is paused until {} ms", end_us / MS);
            pick(&world.clients.borrow()).pause_until(end_us);
        }
        Fault::CatalogChange => {
            let name = "spare".to_owned();
            let command = match cluster.raft.catalog().resources.get(&name) {
                Some(resource) => Command::RemoveResource { name, added: resource.added },
                None => Command::AddResource { name, kind: ResourceKind::Manager },
            };
            cluster.apply(&command)?.ok()?;
        }
        _ => return None,
    }
    Some(())
}

fn stop(cluster: &Rc<Cluster>, machine: &Rc<Machine>, reboots: bool) {
    if reboots {
        cluster.disk.borrow_mut().reboot(machine.node);
    }
    let Some(process) = machine.process() else { return };
    process.kill();
    let back_us = if chance(0.5) { world().fault_end_us(150 * MS) } else { now_us() };
    let (cluster, machine) = (cluster.clone(), machine.clone());
    spawn(async move {
        sleep_until(back_us + spread(MS, 64 * MS)).await;
        Process::start(&cluster, &machine);
    });
}

pub fn cut_power(cluster: &Rc<Cluster>) {
    headline!("c{}: {}", cluster.layout.cluster.0, Fault::PowerCut.text());
    cluster.machines.iter().for_each(|machine| stop(cluster, machine, true));
    cluster.disk.borrow_mut().lose_power();
}

/// Damages a mark, or the first copy of the epoch or of a stamp.
fn rot_a_table(cluster: &Cluster) {
    let (layout, catalog) = (&cluster.layout, cluster.raft.catalog());
    let marks = catalog.logs.iter().filter_map(|(&id, log)| Some((id, log.active_tenure()?)));
    let mut offsets: Vec<_> = marks.map(|(log, tenure)| layout.mark_offset(log, tenure)).collect();
    offsets.push(Layout::EPOCH_OFFSETS[0]);
    offsets.push(layout.extent_offset(ExtentId(fastrand::u32(..layout.extents))));
    let offset = *pick(&offsets);
    headline!("c{}: a sector of {:?} is damaged", layout.cluster.0, layout.region_of(offset));
    cluster.disk.borrow_mut().rot(offset);
}

fn damage_a_batch(fault: Fault, cluster: &Rc<Cluster>) -> Option<()> {
    let catalog = cluster.raft.catalog();
    let BatchHeader { owner, position, .. } = match fault {
        Fault::DoubleRot => {
            let is_unread = |log, tenure| catalog.logs[&log].newest_tenure() == Some(tenure);
            cluster.disk.borrow_mut().damage_both_copies(is_unread)?
        }
        _ => cluster.disk.borrow_mut().damage_a_copy(fault == Fault::BadSector)?,
    };
    let (id, log, tenure) = (owner.cluster.0, owner.log, owner.tenure);
    headline!("c{id}: log {log} tenure {tenure} position {position}: {}", fault.text());
    // Damage is met only by a takeover that comes before the next checkpoint.
    if let Some(host) = catalog.host_of(log).filter(|_| chance(0.5)) {
        strike(choose(&OUSTINGS).unwrap_or(Fault::Kill), cluster, cluster.machine(host.node));
    }
    Some(())
}

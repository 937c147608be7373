//! The faults that strike a machine, a resource or a client at one moment.

use std::rc::Rc;

use betroth_cluster::catalog::{Command, ResourceKind};
use betroth_sharedlog::Layout;
use betroth_sharedlog::format::BatchHeader;
use betroth_types::ExtentId;

use crate::clients;
use crate::cluster::{Cluster, Machine};
use crate::dice::{chance, pick, spread};
use crate::journal::{self, headline};
use crate::node::Process;
use crate::tally::Fault;
use crate::tasks::{MS, now_us, sleep, sleep_until, spawn};
use crate::world::world;

/// Each with its weight.
const BLOWS: [(Fault, f64); 22] = [
    (Fault::Drain, 2.0),
    (Fault::Kill, 4.0),
    (Fault::Reboot, 2.0),
    (Fault::PowerCut, 0.7),
    (Fault::Pause, 3.0),
    (Fault::Isolation, 2.0),
    (Fault::OneWayCut, 1.0),
    (Fault::PartialCut, 1.0),
    (Fault::LinkCut, 3.0),
    (Fault::LinkOneWay, 3.0),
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

/// One of the run's faults that take a node's logs from it.
pub fn an_ousting() -> Option<Fault> {
    choose(&OUSTINGS)
}

/// One of the run's faults that cut the link between the clusters.
pub fn a_severing() -> Option<Fault> {
    choose(&[(Fault::LinkCut, 1.0), (Fault::LinkOneWay, 1.0)])
}

pub async fn rage(cluster: Rc<Cluster>) {
    let world = world();
    while world.is_stormy() {
        sleep(fastrand::u64(..2 * world.plan.blow_gap_us)).await;
        if let Some(fault) = choose(&BLOWS) {
            strike(fault, &cluster, cluster.a_machine());
        }
    }
}

pub fn strike(fault: Fault, cluster: &Rc<Cluster>, machine: &Rc<Machine>) {
    if inflict(fault, cluster, machine).is_some() {
        journal::inflicted(fault);
    }
}

/// `None` if there was nothing to strike.
fn inflict(fault: Fault, cluster: &Rc<Cluster>, machine: &Rc<Machine>) -> Option<()> {
    let world = world();
    let shortest_ms = if fault == Fault::Suspicion { &[40, 300, 600] } else { &[5, 150, 150] };
    let end_us = world.fault_end_us(pick(shortest_ms) * MS);
    let announce = || headline!("{}: {}, until {} ms", machine.name, fault.text(), end_us / MS);
    match fault {
        Fault::Kill | Fault::Reboot => {
            machine.process()?;
            headline!("{}: {}", machine.name, fault.text());
            stop(cluster, machine, fault == Fault::Reboot);
        }
        Fault::Drain => {
            let process = machine.process()?;
            announce();
            spawn(drain(process, end_us));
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
            let peer = Some(cluster.a_machine()).filter(|peer| peer.index != machine.index)?;
            headline!("{} is cut off from {} until {} ms", machine.name, peer.name, end_us / MS);
            machine.cut_towards(peer, end_us);
            peer.cut_towards(machine, end_us);
        }
        Fault::LinkCut | Fault::LinkOneWay => {
            let from = cluster.id();
            headline!("c{}: {}, until {} ms", from.0, fault.text(), end_us / MS);
            let senders = world.clusters.iter().map(|cluster| cluster.id());
            let silenced = senders.filter(|sender| fault == Fault::LinkCut || *sender == from);
            silenced.for_each(|sender| world.link.cut_from(sender, end_us));
        }
        Fault::Suspicion => {
            let place = machine.place.get().filter(|place| place.epoch == cluster.raft.epoch())?;
            let member = cluster.raft.catalog().member(place.node)?;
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

/// As a service manager would, it kills a process that has not drained by `end_us`.
async fn drain(process: Rc<Process>, end_us: u64) {
    process.drain(fastrand::u64(..=end_us.saturating_sub(now_us()) / MS));
    while !process.has_drained() && now_us() < end_us {
        sleep(5 * MS).await;
    }
    if !process.life.is_dead() {
        headline!("{process} stops");
        stop(&process.cluster, &process.machine, false);
    }
}

pub fn stop(cluster: &Rc<Cluster>, machine: &Rc<Machine>, reboots: bool) {
    if reboots {
        cluster.disk.borrow_mut().reboot(machine.index);
    }
    let Some(process) = machine.process() else { return };
    process.kill();
    let back_us = if chance(0.7) { world().fault_end_us(75 * MS) } else { now_us() };
    let (cluster, machine) = (cluster.clone(), machine.clone());
    spawn(async move {
        sleep_until(back_us + spread(MS, 64 * MS)).await;
        while machine.is_absent.get() {
            sleep(20 * MS).await;
        }
        Process::start(&cluster, &machine);
    });
}

pub fn cut_power(cluster: &Rc<Cluster>) {
    headline!("c{}: {}", cluster.id().0, Fault::PowerCut.text());
    cluster.machines.iter().for_each(|machine| stop(cluster, machine, true));
    cluster.disk.borrow_mut().lose_power();
}

/// Damages a mark, or the first copy of the epoch or of a stamp.
fn rot_a_table(cluster: &Cluster) {
    let (layout, catalog) = (cluster.layout(), cluster.raft.catalog());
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
            let is_unread = |log, tenure| {
                catalog.logs.get(&log).is_some_and(|log| log.newest_tenure() == Some(tenure))
            };
            cluster.disk.borrow_mut().damage_both_copies(is_unread)?
        }
        _ => cluster.disk.borrow_mut().damage_a_copy(fault == Fault::BadSector)?,
    };
    let (id, log, tenure) = (owner.cluster.0, owner.log, owner.tenure);
    headline!("c{id}: log {log} tenure {tenure} position {position}: {}", fault.text());
    // Damage is met only by a takeover that comes before the next checkpoint.
    if let Some(host) = cluster.host_of(log).filter(|_| chance(0.5)) {
        strike(an_ousting().unwrap_or(Fault::Kill), cluster, host);
    }
    Some(())
}

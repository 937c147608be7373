//! A disk request's way from its node to the disk and back. It outlives its process, not its host.

use std::rc::Rc;

use betroth_cluster::catalog::FORMER_WRITERS;
use betroth_hosting::{IoTag, TenureId};
use betroth_sharedlog::format::{Batch, Kind, Mark, Stamp};
use betroth_sharedlog::{Buffer, IoError, IoOp, Layout, Region};

use crate::ambush::{self, Passage};
use crate::dice::{chance, pick};
use crate::disk::Flight;
use crate::journal::{self, detail, headline};
use crate::node::{Input, Process};
use crate::plant::Handling;
use crate::tally::{Fault, Sight};
use crate::tasks::{MS, now_us, serial, sleep, sleep_until, spawn};
use crate::world::world;

/// What a request is for, as far as its place and bytes show.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Seal,
    ReadBase,
    Flush,
    Stamp,
    Opening,
    Mark,
    ReadEpoch,
    Records,
    Checkpoint,
    ReadMark,
}

impl Purpose {
    pub fn of(layout: &Layout, op: &IoOp) -> Purpose {
        match op {
            IoOp::Flush => Purpose::Flush,
            IoOp::Read { offset, .. } => match layout.region_of(*offset) {
                Region::Mark(_) => Purpose::ReadMark,
                Region::Epoch => Purpose::ReadEpoch,
                _ => Purpose::ReadBase,
            },
            IoOp::Write { data, .. } => match (Mark::decode(data), Batch::decode(layout, data)) {
                (Some(Mark { sealed: true, .. }), _) => Purpose::Seal,
                (Some(_), _) => Purpose::Mark,
                (_, None) => Purpose::Stamp,
                (_, Some(batch)) if batch.position.0 == 0 => Purpose::Opening,
                (_, Some(batch)) => {
                    let mut fragments = batch.fragments.iter();
                    if fragments.any(|part| part.kind == Kind::Snapshot && part.first) {
                        Purpose::Checkpoint
                    } else {
                        Purpose::Records
                    }
                }
            },
        }
    }
}

pub struct Request {
    pub tag: IoTag,
    pub by: TenureId,
    pub purpose: Purpose,
    pub op: IoOp,
}

pub fn submit(process: &Rc<Process>, mut request: Request, passage: Passage) {
    let world = world();
    if let IoOp::Write { data, .. } = &request.op {
        journal::digest(crc32c::crc32c(data).into());
        let (cluster, log) = (&process.cluster, request.by.log);
        if cluster.raft.catalog().logs.get(&log).is_some_and(|log| log.queue.is_some())
            && let Some(batch) = Batch::decode(&cluster.layout(), data)
        {
            world.messages.notice_moves(&batch);
        }
    }
    let handling = world.plant.io(&process.cluster, &mut request);
    let Request { tag, by, purpose, op } = request;
    let (id, process) = (serial(), process.clone());
    let (host, place) = (process.machine.index, process.place());
    let flight = Flight { host, place, writer: process.writer, op };
    process.cluster.disk.borrow_mut().in_flight.insert(id, flight);
    spawn(async move {
        let (machine, TenureId { log, tenure }) = (&process.machine, by);
        let mut overtaken = false;
        if matches!(passage, Passage::Held | Passage::HeldForRival)
            || world.befalls(Fault::HeldIo, 0.004)
        {
            headline!("{process}: {purpose:?} of log {log} tenure {tenure} is held");
            if passage == Passage::HeldForRival {
                let reads = || process.cluster.disk.borrow().mark_reads.get(&log).copied();
                hold(world.fault_end_us(600 * MS), reads).await;
            } else {
                // The worst time for a write to land is just after another in the same place.
                let shortest_ms =
                    if passage == Passage::Held { *pick(&[150, 1200, 1200]) } else { 10 };
                let contents = || process.cluster.disk.borrow().checksum_under(id);
                overtaken = hold(world.fault_end_us(shortest_ms * MS), contents).await;
            }
        }
        let latency_us = || fastrand::u64(world.plan.disk_us / 8..=world.plan.disk_us / 2);
        sleep(latency_us()).await;
        sleep_until(machine.path_hung_until_us.get()).await;
        if chance(0.1) && begin(&process, id, handling) {
            sleep(latency_us()).await;
        }
        let Some(flight) = process.cluster.disk.borrow_mut().in_flight.remove(&id) else { return };
        if let IoOp::Write { offset, data } = &flight.op {
            observe_write(&process, by, purpose, *offset, data.len());
            if overtaken || process.life.is_dead() {
                ambush::after_late_write(&process.cluster, overtaken);
            }
        }
        let is_blip = passage == Passage::Failed || world.befalls(Fault::IoError, 0.01);
        if is_blip {
            headline!("{process}: {purpose:?} of log {log} tenure {tenure} fails");
        }
        let fails = is_blip || machine.path_failed_until_us.get() > now_us();
        let mut result = perform(&process, flight.op, purpose, handling, fails);
        if purpose == Purpose::ReadMark {
            *process.cluster.disk.borrow_mut().mark_reads.entry(log).or_default() += 1;
        }
        detail!("{process}: {purpose:?} of log {log} tenure {tenure} -> {result:?}");
        world.plant.io_done(&process.cluster.layout(), by, purpose, &mut result);
        sleep(latency_us()).await;
        process.give(Input::Io(tag, result));
    });
}

/// Lets readers see some sectors of a write before the rest.
fn begin(process: &Process, id: u64, handling: Handling) -> bool {
    let mut disk = process.cluster.disk.borrow_mut();
    let Some(IoOp::Write { offset, data }) = disk.in_flight.get(&id).map(|it| it.op.clone()) else {
        return false;
    };
    let sector_bytes = process.cluster.layout().sector_bytes as usize;
    for (sector, at) in data.chunks(sector_bytes).zip((offset..).step_by(sector_bytes)) {
        if handling != Handling::Dropped && fastrand::bool() {
            disk.cache(at, sector);
        }
    }
    true
}

/// Waits until `watched` changes, and returns whether it did in time.
async fn hold<T: PartialEq>(until_us: u64, watched: impl Fn() -> T) -> bool {
    let before = watched();
    while now_us() < until_us {
        sleep_until(until_us.min(now_us() + 20 * MS)).await;
        if watched() != before {
            return true;
        }
    }
    false
}

fn perform(
    process: &Process,
    op: IoOp,
    purpose: Purpose,
    handling: Handling,
    fails: bool,
) -> Result<Buffer, IoError> {
    let mut disk = process.cluster.disk.borrow_mut();
    match op {
        IoOp::Write { .. } if handling == Handling::Dropped => {}
        IoOp::Write { offset, data } if fails => disk.tear(offset, &data),
        IoOp::Write { offset, data } if handling == Handling::Cached => disk.cache(offset, &data),
        IoOp::Write { offset, data } => disk.write(offset, &data),
        _ if fails => {}
        IoOp::Flush => disk.flush(),
        IoOp::Read { offset, len } => {
            let result = disk.read(offset, len);
            let mark = result.as_ref().ok().and_then(|bytes| Mark::decode(bytes));
            if purpose == Purpose::ReadMark && mark.is_none_or(|mark| mark.sealed) {
                journal::saw(Sight::SealSeen);
            }
            return result;
        }
    }
    if fails { Err(IoError::EIO) } else { Ok(Buffer::default()) }
}

fn observe_write(process: &Process, by: TenureId, purpose: Purpose, offset: u64, len: usize) {
    let (cluster, TenureId { log, tenure }) = (&process.cluster, by);
    if process.life.is_dead() {
        journal::saw(Sight::LateWrite);
        headline!("{process}: {purpose:?} of log {log} tenure {tenure} lands, its writer dead");
    }
    match purpose {
        Purpose::Checkpoint => journal::saw(Sight::Checkpoint),
        Purpose::Stamp if Stamp::decode(cluster.disk.borrow().peek(offset, len)).is_some() => {
            journal::saw(Sight::ExtentReused);
        }
        _ => {}
    }
    let catalog = cluster.raft.catalog();
    let is_fenced = catalog.volume.is_some_and(|volume| volume.epoch > tenure.epoch);
    if is_fenced {
        journal::saw(Sight::OldEpoch);
        // It finds out only after the stamp, and readers allow for that.
        if purpose == Purpose::Stamp {
            return;
        }
    }
    let holdings = || catalog.logs.get(&log).into_iter().flat_map(|log| &log.tenures);
    let holds = |extent| {
        holdings().any(|(&holder, held)| {
            let is_its = if is_fenced { held.writer == FORMER_WRITERS } else { holder == tenure };
            is_its && held.extents.contains(&extent)
        })
    };
    for region in [offset, offset + len as u64 - 1].map(|at| cluster.layout().region_of(at)) {
        let its_own = match region {
            Region::Extent(extent) => holds(extent),
            region => region == Region::Mark(log),
        };
        if !its_own {
            let what = format!("log {log} tenure {tenure} wrote in {region:?}, which is not its");
            world().oracle.stray_write(what);
        }
    }
}

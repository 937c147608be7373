//! A disk request's way from its node to the disk and back. It outlives its process, not its host.

use std::rc::Rc;

use betroth_hosting::{IoTag, TenureId};
use betroth_sharedlog::format::{Batch, Kind, Mark, Stamp};
use betroth_sharedlog::{Buffer, IoError, IoOp, Layout, Region};

use crate::dice::chance;
use crate::disk::Flight;
use crate::journal::{self, detail, headline};
use crate::node::{Input, Process};
use crate::plant::Handling;
use crate::tally::{Fault, Sight};
use crate::tasks::{MS, serial, sleep, sleep_until, spawn};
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

/// A request that is `held` stays on its way for a long time.
pub fn submit(process: &Rc<Process>, mut request: Request, held: bool) {
    let world = world();
    if let IoOp::Write { data, .. } = &request.op {
        journal::digest(crc32c::crc32c(data).into());
    }
    let handling = world.plant.io(&process.cluster, &mut request);
    let Request { tag, by, purpose, op } = request;
    let (id, process) = (serial(), process.clone());
    let flight = Flight { node: process.machine.node, writer: process.writer, op };
    process.cluster.disk.borrow_mut().in_flight.insert(id, flight);
    spawn(async move {
        let (machine, TenureId { log, tenure }) = (&process.machine, by);
        if held || world.befalls(Fault::HeldIo, 0.004) {
            headline!("{process}: {purpose:?} of log {log} tenure {tenure} is held");
            sleep_until(world.fault_end_us(if held { 150 * MS } else { 10 * MS })).await;
        }
        let latency_us = || fastrand::u64(world.plan.disk_us / 8..=world.plan.disk_us / 2);
        sleep(latency_us()).await;
        sleep_until(machine.path_hung_until_us.get()).await;
        if chance(0.1) && begin(&process, id, handling) {
            sleep(latency_us()).await;
        }
        let Some(mut result) = perform(&process, id, by, purpose, handling) else { return };
        detail!("{process}: {purpose:?} of log {log} tenure {tenure} -> {result:?}");
        world.plant.io_done(&process.cluster.layout, by, purpose, &mut result);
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
    let sector_bytes = process.cluster.layout.sector_bytes as usize;
    for (sector, at) in data.chunks(sector_bytes).zip((offset..).step_by(sector_bytes)) {
        if handling != Handling::Dropped && fastrand::bool() {
            disk.cache(at, sector);
        }
    }
    true
}

/// `None` if a reboot has ended the request.
fn perform(
    process: &Process,
    id: u64,
    by: TenureId,
    purpose: Purpose,
    handling: Handling,
) -> Option<Result<Buffer, IoError>> {
    let world = world();
    let op = process.cluster.disk.borrow_mut().in_flight.remove(&id)?.op;
    let path_failed = process.machine.path_failed_until_us.get() > crate::tasks::now_us();
    let fails = path_failed || world.befalls(Fault::IoError, 0.01);
    if let IoOp::Write { offset, data } = &op {
        observe_write(process, by, purpose, *offset, data.len());
    }
    let mut disk = process.cluster.disk.borrow_mut();
    if fails {
        let TenureId { log, tenure } = by;
        journal::write(
            !path_failed,
            format_args!("{process}: {purpose:?} of log {log} tenure {tenure} fails"),
        );
    }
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
            return Some(result);
        }
    }
    Some(if fails { Err(IoError::EIO) } else { Ok(Buffer::default()) })
}

fn observe_write(process: &Process, by: TenureId, purpose: Purpose, offset: u64, len: usize) {
    let (cluster, TenureId { log, tenure }) = (&process.cluster, by);
    if process.life.is_dead() {
        journal::saw(Sight::LateWrite);
        headline!("{process}: {purpose:?} of log {log} tenure {tenure} lands, its writer dead");
        crate::faults::follow_late_write(cluster);
    }
    match purpose {
        Purpose::Checkpoint => journal::saw(Sight::Checkpoint),
        Purpose::Stamp if Stamp::decode(cluster.disk.borrow().peek(offset, len)).is_some() => {
            journal::saw(Sight::ExtentReused);
        }
        _ => {}
    }
    let catalog = cluster.raft.catalog();
    let held = catalog.logs[&log].tenures.get(&tenure);
    for region in [offset, offset + len as u64 - 1].map(|at| cluster.layout.region_of(at)) {
        let its_own = match region {
            Region::Extent(extent) => held.is_some_and(|held| held.extents.contains(&extent)),
            region => region == Region::Mark(log),
        };
        if !its_own {
            let what = format!("log {log} tenure {tenure} wrote in {region:?}, which is not its");
            world().oracle.stray_write(what);
        }
    }
}

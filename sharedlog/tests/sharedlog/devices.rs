//! Both backends, on real files and loop devices.

use std::collections::BTreeMap;
use std::os::fd::AsFd;
use std::path::Path;

use betroth_harness::disk::LoopDevice;
use betroth_sharedlog::format::BatchHeader;
use betroth_sharedlog::*;
use betroth_types::{ExtentId, NodeId};
use nix::poll::{PollFd, PollFlags, poll};

use crate::formatting::{SMALL, blank, format, open, scratch};
use crate::rig::{Host, Raft, count_of};

/// Where io_uring is forbidden, `Auto` is the fallback again.
pub const BACKENDS: [Backend; 2] = [Backend::Auto, Backend::Pwrite];

fn is_readable(disk: &Disk, wait_ms: u16) -> bool {
    loop {
        // io_uring interrupts the thread that submitted, to finish its requests.
        if let Ok(ready) = poll(&mut [PollFd::new(disk.as_fd(), PollFlags::POLLIN)], wait_ms) {
            return ready == 1;
        }
    }
}

fn completions(disk: &mut Disk, count: usize) -> BTreeMap<u64, Result<Buffer, IoError>> {
    let mut done = BTreeMap::new();
    while done.len() < count {
        assert!(is_readable(disk, 60_000), "no completion was signalled");
        done.extend(disk.reap());
    }
    done
}

pub fn perform(disk: &mut Disk, op: IoOp) -> Result<Buffer, IoError> {
    disk.submit(0, op);
    completions(disk, 1).remove(&0).unwrap()
}

/// Runs a host until it rests, and reads each of its batches back through `witness`.
fn settle(host: &mut Host, raft: &mut Raft, disk: &mut Disk, witness: &mut Disk) {
    let mut in_flight = BTreeMap::new();
    loop {
        host.pump(raft);
        for (id, op) in host.io.drain(..) {
            disk.submit(id.0, op.clone());
            in_flight.insert(id.0, op);
        }
        if in_flight.is_empty() {
            return;
        }
        for (id, result) in completions(disk, 1) {
            if let IoOp::Write { offset, data } = in_flight.remove(&id).unwrap()
                && BatchHeader::decode(&data).is_some()
            {
                assert_eq!(perform(witness, IoOp::Read { offset, len: data.len() }), Ok(data));
            }
            host.log.io_done(IoId(id), result);
        }
    }
}

/// One host writes through `here`, and another takes its log over through `there`.
fn write_and_take_over(here: &Path, there: &Path, backend: Backend) {
    let (here, there) = (open(here, 1), open(there, 2));
    here.write_probe(NodeId(1), 5).unwrap();
    assert_eq!(there.read_probe(NodeId(1)).unwrap(), Some(5));
    let (mut ours, mut theirs) = (here.disk(backend).unwrap(), there.disk(backend).unwrap());
    let mut raft = Raft::new(here.layout());

    let mut old = raft.grant(None);
    settle(&mut old, &mut raft, &mut ours, &mut theirs);
    for len in (0..40).map(|n| n * n * 53) {
        old.append(len, Durability::Forced);
        settle(&mut old, &mut raft, &mut ours, &mut theirs);
    }
    assert!(old.acknowledged == 40 && old.first_ordinal > 0);

    old.raft_answers = false;
    let mut new = raft.grant(old.as_base());
    settle(&mut new, &mut raft, &mut theirs, &mut ours);
    old.append(8, Durability::Forced);
    settle(&mut old, &mut raft, &mut ours, &mut theirs);
    assert_eq!((new.replayed, old.acknowledged, old.end()), (Some(40), 40, Some(End::Sealed)));

    let (tenure, contents) = here.dump().unwrap().remove(0).newest.unwrap();
    let contents = contents.unwrap();
    assert_eq!((tenure, count_of(&contents.snapshot, &contents.records)), (new.tenure, 40));
}

#[test]
fn a_log_on_a_file_is_taken_over() {
    for (backend, sector) in BACKENDS.into_iter().flat_map(|b| [(b, 512), (b, 4096)]) {
        let (_directory, path) = scratch();
        match format(&path, FormatOptions { sector: Some(sector), ..SMALL }) {
            Err(VolumeError::SectorTooSmall { .. }) if sector == 512 => continue,
            result => result.unwrap(),
        };
        write_and_take_over(&path, &path, backend);
    }
}

#[test]
fn a_log_on_a_loop_device_is_taken_over_through_another() {
    for (backend, sector) in BACKENDS.into_iter().flat_map(|b| [(b, 512), (b, 4096)]) {
        let (_directory, path) = blank(8 << 20);
        let Some(here) = LoopDevice::attach(&path, sector) else { return };
        let Some(there) = LoopDevice::attach(&path, sector) else { return };
        assert_eq!(format(here.path(), FormatOptions::default()).unwrap().sector_bytes, sector);
        write_and_take_over(here.path(), there.path(), backend);
    }
}

#[test]
fn a_device_refuses_sizes_that_it_cannot_hold() {
    let (_directory, path) = blank(8 << 20);
    let Some(coarse) = LoopDevice::attach(&path, 4096) else { return };
    let Some(fine) = LoopDevice::attach(&path, 512) else { return };
    let small_sectors = FormatOptions { sector: Some(512), ..SMALL };
    assert!(matches!(
        format(coarse.path(), small_sectors),
        Err(VolumeError::SectorTooSmall { .. })
    ));
    let too_big = FormatOptions { size: Some(9 << 20), ..SMALL };
    assert!(matches!(format(fine.path(), too_big), Err(VolumeError::TooBig { .. })));

    format(fine.path(), small_sectors).unwrap();
    let error = Volume::open_read_only(coarse.path()).unwrap_err();
    assert!(matches!(error, VolumeError::SectorTooSmall { .. }));
}

#[test]
fn a_disk_takes_any_number_of_requests_and_reports_each_failure() {
    for backend in BACKENDS {
        let (_directory, path) = scratch();
        let layout = format(&path, SMALL).unwrap();
        let mut disk = open(&path, 1).disk(backend).unwrap();
        let io_uring_allowed = open(&path, 2).disk(Backend::IoUring).is_ok();
        let uses_io_uring = backend == Backend::Auto && io_uring_allowed;
        assert_eq!(disk.backend(), if uses_io_uring { Backend::IoUring } else { Backend::Pwrite });
        assert!(!is_readable(&disk, 0));

        let offset = |n: u64| layout.extent_offset(ExtentId(0)) + n % 400 * 4096;
        let page = |n: u64| Buffer::from(vec![(n % 400) as u8; 4096]);
        (0..400).for_each(|n| disk.submit(n, IoOp::Write { offset: offset(n), data: page(n) }));
        assert!(completions(&mut disk, 400).values().all(Result::is_ok));
        (0..2000).for_each(|n| disk.submit(n, IoOp::Read { offset: offset(n), len: 4096 }));
        assert!(completions(&mut disk, 2000).into_iter().all(|(n, read)| read == Ok(page(n))));
        assert_eq!(perform(&mut disk, IoOp::Flush), Ok(Buffer::default()));

        let past_end = IoOp::Read { offset: MIN_VOLUME_BYTES - 4096, len: 8192 };
        assert_eq!(perform(&mut disk, past_end), Err(IoError::Short { wanted: 8192, done: 4096 }));
        let mut read_only = Volume::open_read_only(&path).unwrap().disk(backend).unwrap();
        let write = IoOp::Write { offset: offset(0), data: page(1) };
        assert_eq!(perform(&mut read_only, write), Err(IoError::Os(nix::libc::EBADF)));
    }
}

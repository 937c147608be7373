//! Proof that a writer's I/O is over.

use std::io::Read;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::{env, fs};

use betroth_harness::disk::LoopDevice;
use betroth_sharedlog::*;
use betroth_types::{ExtentId, WriterId};

use crate::devices::{BACKENDS, perform};
use crate::formatting::{SMALL, blank, format, open, scratch};
use crate::wait_until;

#[test]
fn a_writer_has_drained_once_its_volume_and_its_disks_are_closed() {
    for backend in BACKENDS {
        let (_directory, path) = scratch();
        format(&path, SMALL).unwrap();
        let (writer, judge) = (open(&path, 1), open(&path, 2));
        let (site, mut disk) = (writer.site(), writer.disk(backend).unwrap());
        assert_eq!(Site::from_bytes(&site.to_bytes()), Some(site));
        assert_eq!(Site::from_bytes(&site.to_bytes()[..48]), None);
        assert!(!writer.has_drained(WriterId(1), &site, true));
        drop(writer);
        assert!(!judge.has_drained(WriterId(1), &site, true));

        (0..100).for_each(|id| disk.submit(id, IoOp::Read { offset: 0, len: 1 << 20 }));
        drop(disk);
        wait_until("the lock is free", || judge.has_drained(WriterId(1), &site, false));
    }
}

#[test]
fn a_free_lock_proves_nothing_about_another_file_or_boot_or_machine() {
    let (_directory, path) = scratch();
    format(&path, SMALL).unwrap();
    let judge = open(&path, 2);
    let here = judge.site();
    let drained = |site, same_node| judge.has_drained(WriterId(1), &site, same_node);
    assert!(drained(here, false));
    assert!(!drained(Site { inode: here.inode + 1, ..here }, true));
    assert!(!drained(Site { boot_id: 0, ..here }, true));

    let rebooted = Site { boot_id: here.boot_id ^ 1, ..here };
    assert_eq!(drained(rebooted, true), here.machine_id != 0);
    assert!(!drained(rebooted, false));
    assert!(!drained(Site { machine_id: here.machine_id ^ 1, ..rebooted }, true));
    assert!(!drained(Site { machine_id: 0, ..rebooted }, true));
}

const WRITER: &str = "BETROTH_TEST_WRITER";

/// The test below runs itself again as this writer, which writes when its input closes.
fn write_when_told(backend: &str, path: &str) {
    let volume = open(Path::new(path), 1);
    let backend = BACKENDS.into_iter().find(|known| known.to_string() == backend).unwrap();
    let mut disk = volume.disk(backend).unwrap();
    std::io::stdin().read_to_end(&mut Vec::new()).unwrap();
    let offset = volume.layout().extent_offset(ExtentId(0));
    perform(&mut disk, IoOp::Write { offset, data: vec![1; 4096].into() }).unwrap();
}

struct Writer(Child);

impl Drop for Writer {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
fn a_held_write_outlives_its_killed_writer_and_so_does_the_lock() {
    if let Ok(role) = env::var(WRITER) {
        let (backend, path) = role.split_once(' ').unwrap();
        return write_when_told(backend, path);
    }
    for backend in BACKENDS {
        let (_directory, path) = blank(MIN_VOLUME_BYTES);
        let Some(here) = LoopDevice::attach(&path, 4096) else { return };
        let Some(there) = LoopDevice::attach(&path, 4096) else { return };
        let offset = format(here.path(), SMALL).unwrap().extent_offset(ExtentId(0));
        let (judge, other_host) = (open(here.path(), 2), open(there.path(), 3));
        let drained = || judge.has_drained(WriterId(1), &judge.site(), true);
        let mut writer = Command::new(env::current_exe().unwrap())
            .args([
                "--exact",
                "drain::a_held_write_outlives_its_killed_writer_and_so_does_the_lock",
            ])
            .env(WRITER, format!("{backend} {}", here.path().display()))
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .spawn()
            .map(Writer)
            .unwrap();
        wait_until("the writer has the volume open", || !drained());
        let Some(held) = here.hold_writes(writer.0.id()) else { return };
        drop(writer.0.stdin.take());
        wait_until("its write is held", || held.count() > 0);
        writer.0.kill().unwrap();
        let stat = format!("/proc/{}/stat", writer.0.id());
        wait_until("it is dead", || fs::read_to_string(&stat).unwrap().contains(") Z "));

        let mut disk = other_host.disk(backend).unwrap();
        perform(&mut disk, IoOp::Write { offset, data: vec![2; 4096].into() }).unwrap();
        let mut first_byte = || perform(&mut disk, IoOp::Read { offset, len: 4096 }).unwrap()[0];
        assert_eq!(first_byte(), 2);
        assert!(!drained());
        assert!(!other_host.has_drained(WriterId(1), &judge.site(), true));

        held.release();
        wait_until("the lock is free", drained);
        assert_eq!(first_byte(), 1, "the dead writer's write landed on top, before the proof");
    }
}

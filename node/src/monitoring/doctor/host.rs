//! The checks that need no cluster.

use std::io::ErrorKind;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use betroth_api::v1::Check;
use betroth_api::v1::examine_request::Probe;
use betroth_sharedlog::{Backend, Volume, VolumeError};
use betroth_types::WriterId;
use nix::sys::statfs::{NFS_SUPER_MAGIC, TMPFS_MAGIC, statfs};

use super::{disk, failed, passed, warning};

const LEAST_FREE_BYTES: u64 = 64 << 20;

/// Also gives what it wrote, for the nodes to look for.
pub fn examine_volume(path: &Path) -> (Vec<Check>, Option<Probe>) {
    let volume = match Volume::open(path, WriterId(fastrand::u64(1..))) {
        Ok(volume) => volume,
        Err(error) => {
            let advice = match &error {
                VolumeError::Io { error, .. } if error.kind() == ErrorKind::PermissionDenied => {
                    "Run this as the node's user, and let that user read and write the device."
                }
                _ => "",
            };
            return (vec![failed("volume", error, advice)], None);
        }
    };
    let is_device = path.metadata().is_ok_and(|it| it.file_type().is_block_device());
    let opened = format!(
        "{} takes direct I/O, and is the {} of cluster {}",
        path.display(),
        if is_device { "block device" } else { "file" },
        volume.layout().cluster
    );
    let mut checks = vec![passed("volume", opened)];
    if !is_device {
        checks.extend(unfit_file_system("volume", path));
    }
    let advice = "The other copy is in use. Run `betroth volume check`, and check the disk.";
    checks.extend(volume.bad_headers().iter().map(|bad| warning("volume", bad, advice)));
    checks.push(match volume.disk(Backend::IoUring) {
        Ok(_) => passed("io_uring", "allowed"),
        Err(error) => {
            let advice = "A node will use threads, which is as safe. To use io_uring, allow it in \
                          the seccomp profile and in kernel.io_uring_disabled.";
            warning("io_uring", error, advice)
        }
    });
    let trial = disk::try_out(&volume);
    checks.push(disk::judge("this host", &trial));
    (checks, trial.ok().map(|trial| Probe { sector: trial.sector, nonce: trial.nonce }))
}

pub fn examine_data_dir(path: &Path) -> Check {
    const SUBJECT: &str = "data directory";
    // A node makes its directory at its first start.
    let existing = path.ancestors().find(|it| it.exists()).unwrap_or(Path::new("."));
    if !existing.is_dir() {
        let finding = format!("{} is not a directory", existing.display());
        return failed(SUBJECT, finding, "Give the node a directory of its own.");
    }
    let free_bytes = match statfs(existing) {
        Ok(found) => found.blocks_available().saturating_mul(found.block_size() as u64),
        Err(error) => return failed(SUBJECT, format!("{}: {error}", existing.display()), ""),
    };
    let free = bytesize::ByteSize(free_bytes).display().iec();
    let finding = format!("{} has {free} free", path.display());
    if free_bytes < LEAST_FREE_BYTES {
        return warning(SUBJECT, finding, "Make room: a node stops when it cannot write there.");
    }
    unfit_file_system(SUBJECT, existing).unwrap_or_else(|| passed(SUBJECT, finding))
}

fn unfit_file_system(subject: &str, path: &Path) -> Option<Check> {
    let (kind, advice) = match statfs(path).ok()?.filesystem_type() {
        TMPFS_MAGIC => ("in memory", "A reboot loses it. Move it to a disk."),
        NFS_SUPER_MAGIC => {
            ("on NFS", "A write that NFS has given up on can still land. Move it to a disk.")
        }
        _ => return None,
    };
    Some(warning(subject, format!("{} is {kind}", path.display()), advice))
}

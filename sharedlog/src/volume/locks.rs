//! The byte locks that show who has a volume open on this host.
//!
//! They belong to the open file, not to the process, and each request in flight keeps that file
//! open. So a writer's lock outlasts its last write, even if the writer was killed long before.

use std::fs::File;
use std::path::Path;

use betroth_types::WriterId;
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;

use super::error::VolumeError;

/// The locks lie past the end of any disk, out of the way of other programs' locks.
const FIRST_OFFSET: i64 = 1 << 62;
const OFFSETS: i64 = 1 << 61;

pub(super) fn offset_of(writer: WriterId) -> i64 {
    FIRST_OFFSET + (writer.0 % OFFSETS as u64) as i64
}

pub(super) fn enter(file: &File, path: &Path, writer: WriterId) -> Result<(), VolumeError> {
    take(file, path, range(offset_of(writer), 1))
}

/// Runs `work` while no writer on this host has the volume open.
pub(super) fn without_writers<T>(
    file: &File,
    path: &Path,
    work: impl FnOnce() -> Result<T, VolumeError>,
) -> Result<T, VolumeError> {
    let all = range(FIRST_OFFSET, OFFSETS);
    take(file, path, all)?;
    let result = work();
    // Closing is not enough: a child process that is just starting holds a copy of the file.
    let unlocked = take(file, path, libc::flock { l_type: libc::F_UNLCK as i16, ..all });
    result.and_then(|value| unlocked.map(|()| value))
}

/// Whether `file` could take the lock of `writer`.
pub(super) fn is_free(file: &File, writer: WriterId) -> bool {
    let mut lock = range(offset_of(writer), 1);
    fcntl(file, FcntlArg::F_OFD_GETLK(&mut lock)).is_ok() && lock.l_type == libc::F_UNLCK as i16
}

fn take(file: &File, path: &Path, lock: libc::flock) -> Result<(), VolumeError> {
    match fcntl(file, FcntlArg::F_OFD_SETLK(&lock)) {
        Ok(_) => Ok(()),
        Err(Errno::EAGAIN | Errno::EACCES) => Err(VolumeError::InUse { path: path.into() }),
        Err(errno) => Err(VolumeError::io("lock", path)(errno)),
    }
}

fn range(l_start: i64, l_len: i64) -> libc::flock {
    let (l_type, l_whence) = (libc::F_WRLCK as i16, libc::SEEK_SET as i16);
    libc::flock { l_type, l_whence, l_start, l_len, l_pid: 0 }
}

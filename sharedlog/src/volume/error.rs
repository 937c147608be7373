//! Why a volume could not be formatted, opened or used.

use std::io;
use std::path::{Path, PathBuf};

use crate::format::VERSION;
use crate::io::IoError;
use crate::layout::GeometryError;

#[derive(Debug, thiserror::Error)]
pub enum VolumeError {
    #[error("{path} does not exist; check the path, or make a volume with `betroth volume format`")]
    Missing { path: PathBuf },
    #[error("{path} is neither a block device nor a regular file; give the path of one")]
    NotADisk { path: PathBuf },
    #[error("{path} is not formatted; run `betroth volume format` on it")]
    Unformatted { path: PathBuf },
    #[error("{path} holds {what}, and is not a Betroth volume; check the path")]
    Foreign { path: PathBuf, what: &'static str },
    #[error(
        "{path} has volume format {version}, and this release reads format {VERSION}; use a newer \
         release"
    )]
    Newer { path: PathBuf, version: u32 },
    #[error(
        "{path} has {actual_bytes} bytes, but the volume on it has {expected_bytes}; it was cut \
         short, so give the whole disk or file"
    )]
    Truncated { path: PathBuf, expected_bytes: u64, actual_bytes: u64 },
    #[error("both copies of the {what} of {path} are damaged; check the disk")]
    Damaged { path: PathBuf, what: &'static str },
    #[error("{path} holds {what}; to destroy it, format again with --force")]
    HoldsData { path: PathBuf, what: &'static str },
    #[error("{path} is in use on this host, by a node, a format or a mount; stop that first")]
    InUse { path: PathBuf },
    #[error("{path} has no size of its own; give one with --size")]
    SizeNeeded { path: PathBuf },
    #[error("{path} has only {device_bytes} bytes; give a --size no greater, or none")]
    TooBig { path: PathBuf, device_bytes: u64 },
    #[error(
        "{path} cannot write sectors of {sector_bytes} bytes, as its device's have \
         {device_sector_bytes}; the volume needs a sector size no smaller than the device's"
    )]
    SectorTooSmall { path: PathBuf, sector_bytes: u32, device_sector_bytes: u32 },
    #[error("{path} is on a file system without direct I/O; put it on one with, such as ext4")]
    NoDirectIo { path: PathBuf },
    #[error("the volume on {path} already has {volume_bytes} bytes, and cannot shrink")]
    Shrinks { path: PathBuf, volume_bytes: u64 },
    #[error("{path} has been rebuilt as often as a volume can be")]
    LastEpoch { path: PathBuf },
    #[error("the cluster on {path} has been rebuilt since this process opened it")]
    Rebuilt { path: PathBuf },
    #[error("the two copies of the {what} of {path} do not keep what is written; check the disk")]
    Unsettled { path: PathBuf, what: &'static str },
    #[error(transparent)]
    Geometry(#[from] GeometryError),
    #[error("cannot {action} {path}: {error}")]
    Io { path: PathBuf, action: &'static str, error: io::Error },
}

impl VolumeError {
    /// For `map_err`.
    pub(super) fn io<E: Into<io::Error>>(
        action: &'static str,
        path: &Path,
    ) -> impl FnOnce(E) -> VolumeError {
        move |error| VolumeError::Io { path: path.into(), action, error: error.into() }
    }
}

impl From<IoError> for io::Error {
    fn from(error: IoError) -> io::Error {
        match error {
            IoError::Os(code) => io::Error::from_raw_os_error(code),
            IoError::Short { .. } => io::Error::other(error),
        }
    }
}

//! A formatted block device or file.

mod create;
mod device;
mod error;
mod locks;
mod repair;
mod rising;
mod site;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use betroth_types::{Epoch, NodeId, WriterId};

pub use self::create::FormatOptions;
use self::device::{Access, Device};
pub use self::error::VolumeError;
pub use self::site::Site;
use crate::disk::{Backend, Disk, perform};
use crate::dump::{self, LogDump, LogSurvey};
use crate::format::{self, SuperblockError};
use crate::io::{Buffer, IoOp, IoResult};
use crate::layout::{Layout, PAGE_BYTES};

/// An open volume. Its methods block; a [`Disk`] does not.
#[derive(Debug)]
pub struct Volume {
    path: PathBuf,
    /// All I/O goes through this one open file, because it carries the writer's lock.
    file: Arc<File>,
    layout: Layout,
    epoch: Epoch,
    site: Site,
    writer: Option<WriterId>,
}

impl Volume {
    /// Makes a volume for a new cluster, creating a file if the path is missing. `progress` is
    /// told the bytes written so far, and their total.
    pub fn format(
        path: impl AsRef<Path>,
        options: FormatOptions,
        mut progress: impl FnMut(u64, u64),
    ) -> Result<Layout, VolumeError> {
        create::format(path.as_ref(), options, &mut progress)
    }

    /// Opens a volume for writing. `writer` must be new, and drawn at random.
    pub fn open(path: impl AsRef<Path>, writer: WriterId) -> Result<Volume, VolumeError> {
        let device = Device::open(path.as_ref(), Access::Write)?;
        locks::enter(&device.file, &device.path, writer)?;
        Volume::load(device, Some(writer))
    }

    pub fn open_read_only(path: impl AsRef<Path>) -> Result<Volume, VolumeError> {
        Volume::load(Device::open(path.as_ref(), Access::Read)?, None)
    }

    fn load(device: Device, writer: Option<WriterId>) -> Result<Volume, VolumeError> {
        let layout = read_superblock(&device)?;
        device.check_sector(layout.sector_bytes)?;
        let (expected_bytes, actual_bytes) = (layout.volume_bytes(), device.size_bytes);
        if actual_bytes < expected_bytes {
            return Err(VolumeError::Truncated { path: device.path, expected_bytes, actual_bytes });
        }
        let read = |offset| device.read_padded(offset, PAGE_BYTES);
        let epoch = read_epoch(&device.path, &layout, read)?;
        let Device { path, file, .. } = device;
        let site = Site::of(&file).map_err(VolumeError::io("identify", &path))?;
        Ok(Volume { path, file: Arc::new(file), layout, epoch, site, writer })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn layout(&self) -> Layout {
        self.layout
    }

    /// The epoch at the time of opening.
    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    pub fn site(&self) -> Site {
        self.site
    }

    /// Whether it is certain that no write of `other` can still land.
    ///
    /// `same_node` says that `other` was an earlier run of this very node. A reboot counts as proof
    /// only then, since cloned machines share a machine id.
    pub fn has_drained(&self, other: WriterId, other_site: &Site, same_node: bool) -> bool {
        if self.site.shares_locks_with(other_site) {
            // Our own lock never stands in our way.
            let ours = self.writer.map(locks::offset_of) == Some(locks::offset_of(other));
            !ours && locks::is_free(&self.file, other)
        } else {
            same_node && self.site.is_another_boot_of(other_site)
        }
    }

    pub fn disk(&self, backend: Backend) -> Result<Disk, VolumeError> {
        let action = if backend == Backend::IoUring { "use io_uring on" } else { "start I/O on" };
        Disk::new(&self.file, backend).map_err(VolumeError::io(action, &self.path))
    }

    /// Leaves a nonce for a peer to find, which shows that both see the same live disk.
    /// After a rebuild it is refused, since the sector is another node's then.
    pub fn write_probe(&self, node: NodeId, nonce: u128) -> Result<(), VolumeError> {
        if self.epoch_now()? > self.epoch {
            return Err(VolumeError::Rebuilt { path: self.path.clone() });
        }
        let data = format::encode_probe(&self.layout, node, nonce);
        perform(&self.file, IoOp::Write { offset: self.layout.probe_offset(node), data })
            .map(drop)
            .map_err(VolumeError::io("write", &self.path))
    }

    /// The nonce last written for `node`, if its sector holds one.
    pub fn read_probe(&self, node: NodeId) -> Result<Option<u128>, VolumeError> {
        let sector = self
            .read(self.layout.probe_offset(node), self.layout.sector_len())
            .map_err(VolumeError::io("read", &self.path))?;
        Ok(format::decode_probe(&sector)
            .filter(|&(cluster, found, _)| (cluster, found) == (self.layout.cluster, node))
            .map(|(_, _, nonce)| nonce))
    }

    /// Lists the logs, their tenures and their extents, and reads no records.
    pub fn survey(&self) -> Result<Vec<LogSurvey>, VolumeError> {
        dump::survey(&self.layout, |offset, len| self.read(offset, len))
            .map_err(VolumeError::io("read", &self.path))
    }

    /// Reads every log. It writes nothing, so the cluster may be running.
    pub fn dump(&self) -> Result<Vec<LogDump>, VolumeError> {
        dump::dump(&self.layout, |offset, len| self.read(offset, len))
            .map_err(VolumeError::io("read", &self.path))
    }

    fn epoch_now(&self) -> Result<Epoch, VolumeError> {
        let len = self.layout.sector_len();
        let read = |offset| self.read(offset, len).map_err(VolumeError::io("read", &self.path));
        read_epoch(&self.path, &self.layout, read)
    }

    /// Reads whole sectors.
    pub fn read(&self, offset: u64, len: usize) -> IoResult {
        perform(&self.file, IoOp::Read { offset, len })
    }
}

fn read_superblock(device: &Device) -> Result<Layout, VolumeError> {
    let path = device.path.clone();
    let (mut layout, mut unreadable, mut damaged) = (None, None, false);
    for offset in Layout::SUPERBLOCK_OFFSETS {
        match device.read_padded(offset, PAGE_BYTES).map(|page| format::decode_superblock(&page)) {
            // A late write can lower one copy's extents.
            Ok(Ok(found)) => {
                let has_more =
                    |it: Layout| it.cluster == found.cluster && it.extents < found.extents;
                if layout.is_none_or(has_more) {
                    layout = Some(found);
                }
            }
            Ok(Err(SuperblockError::Newer(version))) => {
                return Err(VolumeError::Newer { path, version });
            }
            Ok(Err(error)) => damaged |= error == SuperblockError::Damaged,
            Err(error) => unreadable = Some(error),
        }
    }
    match (layout, unreadable) {
        (Some(layout), _) => Ok(layout),
        (None, Some(error)) => Err(error),
        (None, None) if damaged || has_epoch(device) => {
            Err(VolumeError::Damaged { path, what: "superblock" })
        }
        (None, None) => Err(match device.contents()? {
            Some(what) => VolumeError::Foreign { path, what },
            None => VolumeError::Unformatted { path },
        }),
    }
}

/// Tells a volume whose superblocks were wiped from a stranger's disk.
fn has_epoch(device: &Device) -> bool {
    let page = device.read_padded(Layout::EPOCH_OFFSETS[0], PAGE_BYTES);
    page.is_ok_and(|page| format::decode_epoch(&page).is_some())
}

/// The higher copy, since a late write can lower one.
fn read_epoch(
    path: &Path,
    layout: &Layout,
    read: impl Fn(u64) -> Result<Buffer, VolumeError>,
) -> Result<Epoch, VolumeError> {
    let (mut highest, mut failure) =
        (None, VolumeError::Damaged { path: path.into(), what: "epoch" });
    for offset in Layout::EPOCH_OFFSETS {
        match read(offset) {
            Ok(sector) => highest = highest.max(epoch_in(&sector, layout)),
            Err(error) => failure = error,
        }
    }
    highest.ok_or(failure)
}

fn epoch_in(sector: &[u8], layout: &Layout) -> Option<Epoch> {
    format::decode_epoch(sector).filter(|found| found.0 == layout.cluster).map(|found| found.1)
}

//! Formatting.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use betroth_types::ClusterId;

use super::device::{Access, Device};
use super::error::VolumeError;
use super::locks;
use crate::disk::perform;
use crate::io::{Buffer, IoOp};
use crate::layout::{Geometry, Layout};

const ZEROS_BYTES: u64 = 4 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FormatOptions {
    /// In bytes. By default, all of the device or of the existing file.
    pub size: Option<u64>,
    /// 512 or 4096. By default, the device's physical sector size, or 4096 for a file.
    pub sector: Option<u32>,
    /// Destroy whatever the path holds.
    pub force: bool,
}

pub(super) fn format(
    path: &Path,
    options: FormatOptions,
    progress: &mut dyn FnMut(u64, u64),
) -> Result<Layout, VolumeError> {
    let created = create_if_missing(path, options)?;
    let result = Device::open(path, Access::Exclusive).and_then(|device| {
        locks::without_writers(&device.file, path, || format_device(&device, options, progress))
    });
    if created && result.is_err() {
        // The first error is the one to report.
        let _ = fs::remove_file(path);
    }
    result
}

fn create_if_missing(path: &Path, options: FormatOptions) -> Result<bool, VolumeError> {
    if path.try_exists().map_err(VolumeError::io("open", path))? {
        return Ok(false);
    }
    // A mistyped device name must not become a file in memory.
    if path.starts_with("/dev") && !path.starts_with("/dev/shm") {
        return Err(VolumeError::Missing { path: path.into() });
    }
    if options.size.is_none() {
        return Err(VolumeError::SizeNeeded { path: path.into() });
    }
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    OpenOptions::new()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(path)
        .and_then(|_| File::open(parent.unwrap_or(Path::new(".")))?.sync_all())
        .map_err(VolumeError::io("create", path))?;
    Ok(true)
}

fn format_device(
    device: &Device,
    options: FormatOptions,
    progress: &mut dyn FnMut(u64, u64),
) -> Result<Layout, VolumeError> {
    let path = &device.path;
    if !options.force
        && let Some(what) = device.contents()?
    {
        return Err(VolumeError::HoldsData { path: path.clone(), what });
    }
    let size_bytes = match options.size {
        None if device.size_bytes == 0 => Err(VolumeError::SizeNeeded { path: path.clone() }),
        Some(size) if device.is_block && size > device.size_bytes => {
            Err(VolumeError::TooBig { path: path.clone(), device_bytes: device.size_bytes })
        }
        size => Ok(size.unwrap_or(device.size_bytes)),
    }?;
    let usual_sector = if device.physical_sector_bytes > 512 { 4096 } else { 512 };
    let geometry = Geometry::for_size(size_bytes, options.sector.unwrap_or(usual_sector))?;
    device.check_sector(geometry.sector_bytes)?;
    let cluster = getrandom::u64()
        .map_err(|error| io::Error::other(error.to_string()))
        .map_err(VolumeError::io("draw a cluster id for", path))?;
    let layout = Layout::new(ClusterId(cluster), geometry)?;
    write(device, &layout, size_bytes, progress).map_err(VolumeError::io("format", path))?;
    Ok(layout)
}

/// Real zeros leave a file system or a thin device nothing to allocate during a commit, and let
/// the reader tell a sector that was never written from a damaged one.
fn write(
    device: &Device,
    layout: &Layout,
    size_bytes: u64,
    progress: &mut dyn FnMut(u64, u64),
) -> io::Result<()> {
    let file = &device.file;
    if !device.is_block {
        file.set_len(size_bytes)?;
    }
    let total = layout.volume_bytes();
    let zeros = Buffer::zeroed(ZEROS_BYTES as usize);
    for offset in (0..total).step_by(zeros.len()) {
        let len = ZEROS_BYTES.min(total - offset);
        file.write_all_at(&zeros[..len as usize], offset)?;
        if offset == 0 {
            // An interrupted format must not leave old superblocks over zeroed logs.
            file.sync_data()?;
        }
        progress(offset + len, total);
    }
    file.sync_all()?;
    for (offset, data) in layout.format_writes() {
        perform(file, IoOp::Write { offset, data })?;
    }
    Ok(())
}

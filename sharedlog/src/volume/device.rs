//! The block device or file under a volume.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::libc;
use nix::sys::stat::{major, minor};

use super::error::VolumeError;
use crate::io::Buffer;
use crate::layout::PAGE_BYTES;
use crate::sys;

/// How much of each end of a device is searched for other people's data.
const SEARCHED_BYTES: u64 = 1 << 20;

const SIGNATURES: [(usize, &[u8], &str); 10] = [
    (0, b"BETROTHV", "a Betroth volume"),
    (4096, b"BETROTHV", "a Betroth volume"),
    (0, b"XFSB", "an XFS file system"),
    (0, b"LUKS\xba\xbe", "an encrypted LUKS volume"),
    (512, b"LABELONE", "an LVM physical volume"),
    (4086, b"SWAPSPACE2", "swap space"),
    (65600, b"_BHRfS_M", "a Btrfs file system"),
    (512, b"EFI PART", "a partition table"),
    (1080, b"\x53\xef", "an ext2, ext3 or ext4 file system"),
    (510, b"\x55\xaa", "a partition table or a boot sector"),
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    Read,
    Write,
    /// Also keeps mounts off a block device, and fails if there is one.
    Exclusive,
}

pub(super) struct Device {
    pub path: PathBuf,
    pub file: File,
    pub is_block: bool,
    pub size_bytes: u64,
    /// The least that can be written.
    logical_sector_bytes: u32,
    /// The least that can be written without rewriting its neighbours.
    pub physical_sector_bytes: u32,
}

impl Device {
    pub fn open(path: &Path, access: Access) -> Result<Device, VolumeError> {
        let refusal = |error: io::Error| match error.raw_os_error() {
            Some(libc::ENOENT) => VolumeError::Missing { path: path.into() },
            Some(libc::EBUSY) => VolumeError::InUse { path: path.into() },
            Some(libc::EINVAL) => VolumeError::NoDirectIo { path: path.into() },
            _ => VolumeError::io("open", path)(error),
        };
        // Looked at before it is opened, since opening a pipe would block.
        let metadata = fs::metadata(path).map_err(refusal)?;
        let is_block = metadata.file_type().is_block_device();
        if !is_block && !metadata.is_file() {
            return Err(VolumeError::NotADisk { path: path.into() });
        }
        let exclusive = if is_block && access == Access::Exclusive { libc::O_EXCL } else { 0 };
        let mut file = OpenOptions::new()
            .read(true)
            .write(access != Access::Read)
            .custom_flags(libc::O_DIRECT | exclusive)
            .open(path)
            .map_err(refusal)?;
        let size_bytes = file.seek(SeekFrom::End(0)).map_err(VolumeError::io("measure", path))?;
        let (logical_sector_bytes, physical_sector_bytes) = if is_block {
            sys::sector_sizes(&file).map_err(VolumeError::io("measure", path))?
        } else {
            (sector_under_file(metadata.dev()).unwrap_or(512), 4096)
        };
        let path = path.into();
        Ok(Device { path, file, is_block, size_bytes, logical_sector_bytes, physical_sector_bytes })
    }

    pub fn check_sector(&self, sector_bytes: u32) -> Result<(), VolumeError> {
        let device_sector_bytes = self.logical_sector_bytes;
        if sector_bytes < device_sector_bytes {
            let path = self.path.clone();
            return Err(VolumeError::SectorTooSmall { path, sector_bytes, device_sector_bytes });
        }
        Ok(())
    }

    /// Reads whole pages. What lies past the device's end reads as zeros.
    pub fn read_padded(&self, offset: u64, len: u64) -> Result<Buffer, VolumeError> {
        let mut buffer = Buffer::zeroed(len as usize);
        let present = self.size_bytes.saturating_sub(offset).min(len);
        let mut done = 0;
        while done < present {
            match self.file.read_at(&mut buffer[done as usize..], offset + done) {
                Ok(0) => Err(io::Error::from(io::ErrorKind::UnexpectedEof)),
                result => result.map(|count| done += count as u64),
            }
            .map_err(VolumeError::io("read", &self.path))?;
        }
        Ok(buffer)
    }

    /// Names what the device holds, unless both of its ends are blank. RAID labels and spare
    /// partition tables live at the far end.
    pub fn contents(&self) -> Result<Option<&'static str>, VolumeError> {
        let head = self.read_padded(0, SEARCHED_BYTES)?;
        let known = SIGNATURES.iter().find(|(offset, magic, _)| head[*offset..].starts_with(magic));
        if let Some(&(_, _, what)) = known {
            return Ok(Some(what));
        }
        let last = self.size_bytes.saturating_sub(SEARCHED_BYTES).next_multiple_of(PAGE_BYTES);
        let blank = Buffer::zeroed(SEARCHED_BYTES as usize);
        let is_blank = head == blank && self.read_padded(last, SEARCHED_BYTES)? == blank;
        Ok((!is_blank).then_some("data of an unknown kind"))
    }
}

/// The logical sector size of the disk that holds a file system, where sysfs tells it.
fn sector_under_file(device: u64) -> Option<u32> {
    let node = format!("/sys/dev/block/{}:{}", major(device), minor(device));
    // A partition has no queue of its own.
    ["queue", "../queue"].iter().find_map(|queue| {
        fs::read_to_string(format!("{node}/{queue}/logical_block_size")).ok()?.trim().parse().ok()
    })
}

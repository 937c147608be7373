//! Where a writer has the volume open.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;

const ENCODING: u8 = 1;

/// The machine, the boot and the file through which a writer reaches the volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Site {
    /// 0 if the machine has none.
    pub machine_id: u128,
    /// 0 if the kernel does not tell.
    pub boot_id: u128,
    /// With `inode`, the file or device node as locks see it. Two nodes for one device have
    /// separate locks, so the device's own number would not do.
    pub file_system: u64,
    pub inode: u64,
}

impl Site {
    pub(super) fn of(file: &File) -> io::Result<Site> {
        let metadata = file.metadata()?;
        Ok(Site {
            machine_id: read_id("/etc/machine-id").unwrap_or(0),
            boot_id: read_id("/proc/sys/kernel/random/boot_id").unwrap_or(0),
            file_system: metadata.dev(),
            inode: metadata.ino(),
        })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let parts: [&[u8]; 5] = [
            &[ENCODING],
            &self.machine_id.to_le_bytes(),
            &self.boot_id.to_le_bytes(),
            &self.file_system.to_le_bytes(),
            &self.inode.to_le_bytes(),
        ];
        parts.concat()
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Site> {
        let (machine_id, rest) = bytes.strip_prefix(&[ENCODING])?.split_first_chunk()?;
        let (boot_id, rest) = rest.split_first_chunk()?;
        let (file_system, inode) = rest.split_first_chunk()?;
        Some(Site {
            machine_id: u128::from_le_bytes(*machine_id),
            boot_id: u128::from_le_bytes(*boot_id),
            file_system: u64::from_le_bytes(*file_system),
            inode: u64::from_le_bytes(inode.try_into().ok()?),
        })
    }

    /// Whether a lock taken at `other` shows here.
    pub(super) fn shares_locks_with(&self, other: &Site) -> bool {
        let identity = |site: &Site| (site.boot_id, site.file_system, site.inode);
        self.boot_id != 0 && identity(self) == identity(other)
    }

    pub(super) fn is_another_boot_of(&self, other: &Site) -> bool {
        let known = self.machine_id != 0 && self.boot_id != 0 && other.boot_id != 0;
        known && self.machine_id == other.machine_id && self.boot_id != other.boot_id
    }
}

fn read_id(path: &str) -> Option<u128> {
    u128::from_str_radix(&fs::read_to_string(path).ok()?.trim().replace('-', ""), 16).ok()
}

//! What an operator does to a volume that is in use: checking, growing and fencing it.

use betroth_types::{Epoch, ExtentId, LogId, Tenure};
use nix::fcntl::{FallocateFlags, fallocate};

use super::device::{Access, Device};
use super::rising::raise;
use super::{Volume, VolumeError, epoch_in, read_superblock};
use crate::disk::perform;
use crate::format;
use crate::io::{Buffer, IoOp};
use crate::layout::Layout;

const SEALING_BYTES: u64 = 1 << 20;

impl Volume {
    /// Names each copy of the superblock and of the epoch that is wrong or unreadable.
    pub fn bad_headers(&self) -> Vec<String> {
        let superblock = format::encode_superblock(&self.layout);
        let epoch = format::encode_epoch(&self.layout, self.epoch);
        let mut bad = Vec::new();
        for (what, offsets, good) in [
            ("superblock", Layout::SUPERBLOCK_OFFSETS, superblock),
            ("epoch", Layout::EPOCH_OFFSETS, epoch),
        ] {
            for offset in offsets {
                if !self.read(offset, good.len()).is_ok_and(|found| found == good) {
                    bad.push(format!("the copy of the {what} at byte {offset} is damaged"));
                }
            }
        }
        bad
    }

    /// The extents that the superblock names now, and those that this host's device has room for.
    pub fn measure(&self) -> Result<(u32, u32), VolumeError> {
        let device = Device::open(&self.path, Access::Read)?;
        Ok((read_superblock(&device)?.extents, self.extents_in(device.size_bytes)))
    }

    /// The first step of growing: lengthens a file, and gives the layout that `size_bytes` allows,
    /// or else the whole device. It writes no zeros, which could land after the space is in use.
    pub fn make_room(&self, size_bytes: Option<u64>) -> Result<Layout, VolumeError> {
        let (device, path) = (Device::open(&self.path, Access::Read)?, self.path.clone());
        let size_bytes = size_bytes.unwrap_or(device.size_bytes);
        let mut layout = self.layout;
        layout.extents = self.extents_in(size_bytes);
        if layout.extents < self.layout.extents {
            return Err(VolumeError::Shrinks { path, volume_bytes: self.layout.volume_bytes() });
        }
        if size_bytes > device.size_bytes {
            if device.is_block {
                return Err(VolumeError::TooBig { path, device_bytes: device.size_bytes });
            }
            let [from, to] =
                [device.size_bytes, size_bytes].map(|n| n.try_into().unwrap_or(i64::MAX));
            fallocate(&*self.file, FallocateFlags::empty(), from, to - from)
                .map_err(VolumeError::io("lengthen", &path))?;
            self.file.sync_all().map_err(VolumeError::io("lengthen", &path))?;
        }
        Ok(layout)
    }

    /// The second step. If another has grown the volume further meanwhile, that stands.
    pub fn grow(&mut self, extents: u32) -> Result<(), VolumeError> {
        let with = |extents| Layout { extents, ..self.layout };
        let decode = |sector: &[u8]| {
            let found = format::decode_superblock(sector).ok();
            found.filter(|found| *found == with(found.extents)).map(|found| found.extents)
        };
        let encode = |extents| format::encode_superblock(&with(extents));
        self.layout.extents =
            self.raise("superblock", Layout::SUPERBLOCK_OFFSETS, extents, decode, encode)?;
        Ok(())
    }

    /// Raises the epoch, and then seals every mark. From then on no earlier tenure acts on a
    /// record, opens, or writes in an extent that a survey does not show as stamped.
    pub fn fence(&mut self) -> Result<(), VolumeError> {
        // Another rebuild may have run since the volume was opened.
        let now = self.epoch_now()?.max(self.epoch);
        let next = now.0.checked_add(1).map(Epoch);
        let epoch = next.ok_or_else(|| VolumeError::LastEpoch { path: self.path.clone() })?;
        let decode = |sector: &[u8]| epoch_in(sector, &self.layout);
        let encode = |epoch| format::encode_epoch(&self.layout, epoch);
        if self.raise("epoch", Layout::EPOCH_OFFSETS, epoch, decode, encode)? > epoch {
            return Err(VolumeError::Rebuilt { path: self.path.clone() });
        }
        self.epoch = epoch;
        // Anything but its own mark seals a tenure.
        let first = self.layout.mark_offset(LogId(0), Tenure { epoch, number: 0 });
        let end = self.layout.extent_offset(ExtentId(0));
        (first..end).step_by(SEALING_BYTES as usize).try_for_each(|offset| {
            self.write(offset, Buffer::zeroed(SEALING_BYTES.min(end - offset) as usize))
        })?;
        self.flush()?;
        // Until now the old cluster could grow the volume, and write in the new extents.
        self.layout.extents = self.measure()?.0;
        Ok(())
    }

    /// Empties the device's write cache.
    pub fn flush(&self) -> Result<(), VolumeError> {
        self.file.sync_data().map_err(VolumeError::io("flush", &self.path))
    }

    fn raise<T: Copy + Ord>(
        &self,
        what: &'static str,
        offsets: [u64; 2],
        goal: T,
        decode: impl Fn(&[u8]) -> Option<T>,
        encode: impl Fn(T) -> Buffer,
    ) -> Result<T, VolumeError> {
        let read = |copy: usize| decode(&self.read(offsets[copy], self.layout.sector_len()).ok()?);
        let raised = raise(goal, read, |copy, number| self.write(offsets[copy], encode(number)))?;
        raised.ok_or_else(|| VolumeError::Unsettled { path: self.path.clone(), what })
    }

    fn extents_in(&self, size_bytes: u64) -> u32 {
        let bytes = size_bytes.saturating_sub(self.layout.extent_offset(ExtentId(0)));
        (bytes / u64::from(self.layout.extent_bytes)).try_into().unwrap_or(u32::MAX)
    }

    fn write(&self, offset: u64, data: Buffer) -> Result<(), VolumeError> {
        let written = perform(&self.file, IoOp::Write { offset, data });
        written.map(drop).map_err(VolumeError::io("write", &self.path))
    }
}

//! Where things are on a volume.

use betroth_types::{ClusterId, Epoch, ExtentId, LogId, NodeId, Tenure};

use crate::format::{self, Position};
use crate::io::Buffer;

/// The smallest volume that can be formatted.
pub const MIN_VOLUME_BYTES: u64 = 4 << 20;

/// The spacing of the superblocks and the epoch sectors, which must be found before the sector
/// size is known. It is also the largest sector.
pub(crate) const PAGE_BYTES: u64 = 4096;
const MARK_SLOTS: u32 = 4;
const STAMP_SECTORS: u32 = 2;
const MAX_EXTENT_BYTES: u32 = 64 << 20;

/// The sizes that decide a [`Layout`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    /// 512 or 4096.
    pub sector_bytes: u32,
    /// An even number of sectors, at least 4.
    pub extent_bytes: u32,
    pub extents: u32,
    /// Log ids run from 0 to one less than this.
    pub max_logs: u32,
    /// The number of probe sectors.
    pub max_nodes: u32,
}

/// Sizes that no volume can have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum GeometryError {
    #[error("a sector has 512 or 4096 bytes, not {0}")]
    Sector(u32),
    #[error("an extent is an even number of sectors, from 4 sectors to 64 MiB, not {0} bytes")]
    Extent(u32),
    #[error("a volume has at least one extent, and from 1 to 65536 logs and probe sectors")]
    Counts,
    #[error("{0} bytes is too small for a volume: give it at least 4 MiB")]
    TooSmall(u64),
}

impl Geometry {
    /// The usual geometry for a volume of at most `size_bytes`.
    pub fn for_size(size_bytes: u64, sector_bytes: u32) -> Result<Geometry, GeometryError> {
        if size_bytes < MIN_VOLUME_BYTES {
            return Err(GeometryError::TooSmall(size_bytes));
        }
        let extent_bytes = 1 << (size_bytes / 128).clamp(64 << 10, 4 << 20).ilog2();
        let max_logs = (size_bytes >> 18).clamp(64, 1024) as u32;
        let geometry =
            Geometry { sector_bytes, extent_bytes, extents: 1, max_logs, max_nodes: 256 };
        let tables_bytes = Layout::new(ClusterId(0), geometry)?.extent_offset(ExtentId(0));
        let extents = (size_bytes - tables_bytes) / u64::from(extent_bytes);
        Ok(Geometry { extents: extents.try_into().unwrap_or(u32::MAX), ..geometry })
    }
}

/// A volume's identity and geometry, and the byte offsets that follow from them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Layout {
    pub cluster: ClusterId,
    pub sector_bytes: u32,
    pub extent_bytes: u32,
    pub extents: u32,
    pub max_logs: u32,
    pub max_nodes: u32,
}

/// What a byte of a volume belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Region {
    Superblock,
    Epoch,
    Probe,
    Mark(LogId),
    /// An extent, its stamp included.
    Extent(ExtentId),
    /// Padding, or past the end.
    Unused,
}

impl Layout {
    pub const SUPERBLOCK_OFFSETS: [u64; 2] = [0, PAGE_BYTES];
    pub const EPOCH_OFFSETS: [u64; 2] = [2 * PAGE_BYTES, 3 * PAGE_BYTES];
    const PROBES_OFFSET: u64 = 4 * PAGE_BYTES;

    pub fn new(cluster: ClusterId, geometry: Geometry) -> Result<Layout, GeometryError> {
        let Geometry { sector_bytes, extent_bytes, extents, max_logs, max_nodes } = geometry;
        if !matches!(sector_bytes, 512 | 4096) {
            return Err(GeometryError::Sector(sector_bytes));
        }
        if !extent_bytes.is_multiple_of(2 * sector_bytes)
            || !(4 * sector_bytes..=MAX_EXTENT_BYTES).contains(&extent_bytes)
        {
            return Err(GeometryError::Extent(extent_bytes));
        }
        if extents == 0 || [max_logs, max_nodes].iter().any(|n| !(1..=1 << 16).contains(n)) {
            return Err(GeometryError::Counts);
        }
        Ok(Layout { cluster, sector_bytes, extent_bytes, extents, max_logs, max_nodes })
    }

    /// The writes that make a volume of a zeroed disk, in order. The superblocks come last.
    pub fn format_writes(&self) -> Vec<(u64, Buffer)> {
        let epoch = format::encode_epoch(self, Epoch(1));
        let superblock = format::encode_superblock(self);
        let epochs = Self::EPOCH_OFFSETS.map(|offset| (offset, epoch.clone()));
        let superblocks = Self::SUPERBLOCK_OFFSETS.map(|offset| (offset, superblock.clone()));
        epochs.into_iter().chain(superblocks).collect()
    }

    /// Where the last extent ends.
    pub fn volume_bytes(&self) -> u64 {
        self.extent_offset(ExtentId(self.extents))
    }

    /// Node ids are never reused, so they wrap around the table.
    pub fn probe_offset(&self, node: NodeId) -> u64 {
        Self::PROBES_OFFSET + self.bytes_of(node.0 % self.max_nodes)
    }

    pub fn mark_offset(&self, log: LogId, tenure: Tenure) -> u64 {
        let slot = u32::from(log.0) * MARK_SLOTS + tenure.number % MARK_SLOTS;
        self.marks_offset() + self.bytes_of(slot)
    }

    /// Where an extent starts, with the two copies of its stamp.
    pub fn extent_offset(&self, extent: ExtentId) -> u64 {
        let first = self.marks_end().next_multiple_of(PAGE_BYTES);
        first + u64::from(extent.0) * u64::from(self.extent_bytes)
    }

    pub fn region_of(&self, offset: u64) -> Region {
        let first_extent = self.extent_offset(ExtentId(0));
        if offset < Self::EPOCH_OFFSETS[0] {
            Region::Superblock
        } else if offset < Self::PROBES_OFFSET {
            Region::Epoch
        } else if offset < self.marks_offset() {
            Region::Probe
        } else if offset < self.marks_end() {
            Region::Mark(LogId(((offset - self.marks_offset()) / self.bytes_of(MARK_SLOTS)) as u16))
        } else if (first_extent..self.volume_bytes()).contains(&offset) {
            Region::Extent(ExtentId(
                ((offset - first_extent) / u64::from(self.extent_bytes)) as u32,
            ))
        } else {
            Region::Unused
        }
    }

    pub(crate) fn sector_len(&self) -> usize {
        self.sector_bytes as usize
    }

    /// How many positions an extent holds. It is even, so batches can fill an extent exactly.
    pub fn data_sectors(&self) -> u64 {
        u64::from(self.extent_bytes / self.sector_bytes - STAMP_SECTORS)
    }

    /// The first position in a tenure's extent.
    pub(crate) fn start_of(&self, ordinal: u32) -> Position {
        Position(u64::from(ordinal) * self.data_sectors())
    }

    pub(crate) fn ordinal_of(&self, position: Position) -> u32 {
        (position.0 / self.data_sectors()).try_into().unwrap_or(u32::MAX)
    }

    /// The byte offset of `position`, given the extent that holds it.
    pub(crate) fn offset_in(&self, extent: ExtentId, position: Position) -> u64 {
        let sector = (position.0 % self.data_sectors()) as u32;
        self.extent_offset(extent) + self.bytes_of(STAMP_SECTORS + sector)
    }

    fn marks_offset(&self) -> u64 {
        Self::PROBES_OFFSET + self.bytes_of(self.max_nodes)
    }

    fn marks_end(&self) -> u64 {
        self.marks_offset() + self.bytes_of(self.max_logs * MARK_SLOTS)
    }

    fn bytes_of(&self, sectors: u32) -> u64 {
        u64::from(sectors) * u64::from(self.sector_bytes)
    }
}

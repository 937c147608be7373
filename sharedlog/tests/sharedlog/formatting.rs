//! What `format` and `open` accept and refuse.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use betroth_sharedlog::*;
use betroth_types::{Epoch, NodeId, WriterId};
use tempfile::TempDir;

pub const SMALL: FormatOptions =
    FormatOptions { size: Some(MIN_VOLUME_BYTES), sector: None, force: false };
const FORCED: FormatOptions = FormatOptions { force: true, ..SMALL };

/// A path on the build's own disk, since `/tmp` may have no direct I/O.
pub fn scratch() -> (TempDir, PathBuf) {
    let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let path = directory.path().join("volume");
    (directory, path)
}

pub fn blank(bytes: u64) -> (TempDir, PathBuf) {
    let (directory, path) = scratch();
    File::create(&path).unwrap().set_len(bytes).unwrap();
    (directory, path)
}

/// Waits until the path is free: a process that another test is starting holds a copy of each of
/// our open files for a moment.
pub fn format(path: &Path, options: FormatOptions) -> Result<Layout, VolumeError> {
    let mut result = None;
    crate::wait_until("the volume is not in use", || {
        result = Some(Volume::format(path, options, |_, _| {}));
        !matches!(result, Some(Err(VolumeError::InUse { .. })))
    });
    result.unwrap()
}

fn overwrite(path: &Path, offset: u64, bytes: &[u8]) {
    File::options().write(true).open(path).unwrap().write_all_at(bytes, offset).unwrap();
}

fn refusal(path: &Path) -> VolumeError {
    Volume::open_read_only(path).unwrap_err()
}

#[test]
fn a_new_file_is_written_through_and_opens() {
    let (_directory, path) = scratch();
    let mut reports = Vec::new();
    let options = FormatOptions { size: Some(10 << 20), ..SMALL };
    let layout = Volume::format(&path, options, |done, total| reports.push((done, total))).unwrap();
    let total = layout.volume_bytes();
    assert_eq!(reports, [(4 << 20, total), (8 << 20, total), (total, total)]);
    assert!(fs::metadata(&path).unwrap().blocks() * 512 >= total);

    let volume = Volume::open(&path, WriterId(1)).unwrap();
    assert_eq!((volume.layout(), volume.epoch(), layout.sector_bytes), (layout, Epoch(1), 4096));
    assert_eq!(volume.survey().unwrap(), []);
}

#[test]
fn data_is_destroyed_only_by_force() {
    let cases: [(u64, &[u8], &str); 5] = [
        (1080, b"\x53\xef", "ext4"),
        (510, b"\x55\xaa", "partition table"),
        (0, b"XFSB", "XFS"),
        (900_000, b"x", "unknown"),
        ((4 << 20) - 1, b"x", "unknown"),
    ];
    for (offset, bytes, name) in cases {
        let (_directory, path) = blank(4 << 20);
        overwrite(&path, offset, bytes);
        let before = fs::read(&path).unwrap();
        let error = format(&path, SMALL).unwrap_err();
        assert!(
            matches!(error, VolumeError::HoldsData { what, .. } if what.contains(name)),
            "{error}"
        );
        assert!(matches!(refusal(&path), VolumeError::Foreign { what, .. } if what.contains(name)));
        assert!(fs::read(&path).unwrap() == before);
        format(&path, FORCED).unwrap();
    }
}

#[test]
fn a_short_text_file_is_data_too() {
    let (_directory, path) = scratch();
    fs::write(&path, "notes").unwrap();
    assert!(matches!(format(&path, SMALL), Err(VolumeError::HoldsData { .. })));
    assert_eq!(fs::read(&path).unwrap(), b"notes");
}

#[test]
fn a_volume_is_formatted_again_only_by_force_and_never_under_a_node() {
    let (_directory, path) = scratch();
    let first = format(&path, SMALL).unwrap();
    let error = format(&path, SMALL).unwrap_err();
    assert!(matches!(error, VolumeError::HoldsData { what: "a Betroth volume", .. }));
    let node = open(&path, 1);
    assert!(matches!(Volume::format(&path, FORCED, |_, _| {}), Err(VolumeError::InUse { .. })));
    assert!(matches!(Volume::open(&path, WriterId(1)), Err(VolumeError::InUse { .. })));

    drop(node);
    format(&path, FORCED).unwrap();
    assert_ne!(Volume::open_read_only(&path).unwrap().layout().cluster, first.cluster);
}

pub fn open(path: &Path, writer: u64) -> Volume {
    Volume::open(path, WriterId(writer)).unwrap()
}

#[test]
fn bad_options_leave_no_file_behind() {
    let (directory, path) = scratch();
    let error = |options| format(&path, options).unwrap_err();
    assert!(matches!(error(FormatOptions::default()), VolumeError::SizeNeeded { .. }));
    let tiny = error(FormatOptions { size: Some(1 << 20), ..SMALL });
    assert!(matches!(tiny, VolumeError::Geometry(GeometryError::TooSmall(_))));
    let odd = error(FormatOptions { sector: Some(1000), ..SMALL });
    assert!(matches!(odd, VolumeError::Geometry(GeometryError::Sector(1000))));
    assert!(!path.exists());
    assert!(matches!(format(directory.path(), FORCED), Err(VolumeError::NotADisk { .. })));
}

#[test]
fn open_tells_missing_unformatted_newer_and_truncated_apart() {
    let (_directory, path) = scratch();
    assert!(matches!(refusal(&path), VolumeError::Missing { .. }));
    for len in [0, 100, 4 << 20] {
        File::create(&path).unwrap().set_len(len).unwrap();
        assert!(matches!(refusal(&path), VolumeError::Unformatted { .. }));
    }
    let layout = format(&path, FormatOptions::default()).unwrap();
    File::options().write(true).open(&path).unwrap().set_len(3 << 20).unwrap();
    assert!(matches!(refusal(&path), VolumeError::Truncated { actual_bytes: 0x30_0000, .. }));

    let mut newer = format::encode_superblock(&layout);
    newer[12] = 2;
    crate::bytes::sign(&mut newer);
    overwrite(&path, 4096, &newer);
    assert!(matches!(refusal(&path), VolumeError::Newer { version: 2, .. }));
}

#[test]
fn either_copy_of_the_superblock_or_the_epoch_is_enough() {
    let pairs = [("superblock", Layout::SUPERBLOCK_OFFSETS), ("epoch", Layout::EPOCH_OFFSETS)];
    for (name, [a, b]) in pairs {
        for (first, second, at) in [(a, b, 0), (b, a, 20)] {
            let (_directory, path) = scratch();
            let layout = format(&path, SMALL).unwrap();
            overwrite(&path, first + at, b"damage");
            assert_eq!(Volume::open_read_only(&path).unwrap().layout(), layout);
            overwrite(&path, second + at, b"damage");
            assert!(matches!(refusal(&path), VolumeError::Damaged { what, .. } if what == name));
        }
    }
}

#[test]
fn a_probe_shows_on_the_live_volume_and_not_on_a_copy() {
    let (directory, path) = scratch();
    format(&path, SMALL).unwrap();
    let copy = directory.path().join("copy");
    fs::copy(&path, &copy).unwrap();
    open(&path, 1).write_probe(NodeId(300), 77).unwrap();
    let peer = Volume::open_read_only(&path).unwrap();
    assert_eq!(peer.read_probe(NodeId(300)).unwrap(), Some(77));
    assert_eq!(peer.read_probe(NodeId(300 - 256)).unwrap(), None);
    assert_eq!(open(&copy, 2).read_probe(NodeId(300)).unwrap(), None);
    assert!(peer.write_probe(NodeId(1), 1).is_err());
}

#[test]
fn a_fence_takes_in_what_happened_since_the_volume_was_opened() {
    let (_directory, path) = scratch();
    format(&path, SMALL).unwrap();
    let [mut slow, mut other] = [1, 2].map(|id| Volume::open(&path, WriterId(id)).unwrap());
    let grown = other.make_room(Some(2 * MIN_VOLUME_BYTES)).unwrap().extents;
    other.grow(grown).unwrap();
    (0..2).for_each(|_| other.fence().unwrap());
    slow.fence().unwrap();
    assert_eq!((slow.epoch(), slow.layout().extents), (Epoch(4), grown));
}

//! Writers of a volume's headers and probes that come too late.

use std::os::unix::fs::FileExt;

use tempfile::TempDir;

use super::*;
use crate::MIN_VOLUME_BYTES;

fn formatted() -> (TempDir, PathBuf) {
    // Not in /tmp, which may have no direct I/O.
    let directory = tempfile::tempdir_in("/var/tmp").unwrap();
    let path = directory.path().join("volume");
    let options = FormatOptions { size: Some(MIN_VOLUME_BYTES), sector: None, force: false };
    Volume::format(&path, options, |_, _| {}).unwrap();
    (directory, path)
}

fn open(path: &Path, writer: u64) -> Volume {
    Volume::open(path, WriterId(writer)).unwrap()
}

fn land(path: &Path, offset: u64, sector: &[u8]) {
    let file = File::options().write(true).open(path).unwrap();
    file.write_all_at(sector, offset).unwrap();
    file.sync_all().unwrap();
}

#[test]
fn a_node_of_an_old_epoch_cannot_write_a_probe() {
    let (_directory, path) = formatted();
    let (old, mut new) = (open(&path, 1), open(&path, 2));
    old.write_probe(NodeId(1), 5).unwrap();
    new.fence().unwrap();
    new.write_probe(NodeId(1), 6).unwrap();
    assert!(matches!(old.write_probe(NodeId(1), 5), Err(VolumeError::Rebuilt { .. })));
    assert_eq!(new.read_probe(NodeId(1)).unwrap(), Some(6));
}

#[test]
fn a_late_write_of_an_earlier_rebuild_does_not_lower_the_epoch() {
    for offset in Layout::EPOCH_OFFSETS {
        let (_directory, path) = formatted();
        let mut volume = open(&path, 1);
        (0..2).for_each(|_| volume.fence().unwrap());
        land(&path, offset, &format::encode_epoch(&volume.layout(), Epoch(2)));
        let mut next = open(&path, 2);
        assert_eq!((next.epoch(), next.bad_headers().len()), (Epoch(3), 1));
        next.fence().unwrap();
        assert_eq!((next.epoch(), next.bad_headers().len()), (Epoch(4), 0));
    }
}

#[test]
fn the_smaller_of_two_grows_does_not_shrink_the_volume() {
    for offset in Layout::SUPERBLOCK_OFFSETS {
        let (_directory, path) = formatted();
        let (mut slow, mut quick) = (open(&path, 1), open(&path, 2));
        let small = slow.make_room(Some(2 * MIN_VOLUME_BYTES)).unwrap();
        let large = quick.make_room(Some(3 * MIN_VOLUME_BYTES)).unwrap();
        quick.grow(large.extents).unwrap();
        land(&path, offset, &format::encode_superblock(&small));
        assert_eq!(open(&path, 3).layout(), large);
        slow.grow(small.extents).unwrap();
        assert_eq!((slow.layout(), slow.bad_headers().len()), (large, 0));
    }
}

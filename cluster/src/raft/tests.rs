//! The storage, against openraft's suite and against crashes and damage.

use std::fs;
use std::sync::Arc;

use betroth_types::{WriterId, codec};
use openraft::storage::{RaftLogStorage, RaftLogStorageExt};
use openraft::testing::log::{StoreBuilder, Suite};
use openraft::{RaftLogReader, StorageError};
use tempfile::TempDir;

use super::journal::{self, BLOCK_BYTES, Journal};
use super::stored::{Change, Id, Payload};
use super::{LogStore, Machine, Types, Vote};
use crate::data_dir::DataDir;
use crate::{Command, StartError};

fn fresh() -> (TempDir, Arc<DataDir>) {
    let root = tempfile::tempdir().unwrap();
    let dir = DataDir::open(root.path()).unwrap();
    LogStore::create_empty(&dir).unwrap();
    (root, Arc::new(dir))
}

fn id(term: u64, index: u64) -> Id {
    Id { term, node: 1, index }
}

fn append(index: u64) -> Change {
    Change::Append(id(1, index), Payload::Blank)
}

struct Fresh;

impl StoreBuilder<Types, LogStore, Machine, TempDir> for Fresh {
    async fn build(&self) -> Result<(TempDir, LogStore, Machine), StorageError<Types>> {
        let (root, dir) = fresh();
        Ok((root, LogStore::open(dir.clone()).unwrap(), Machine::open(dir).unwrap()))
    }
}

#[tokio::test]
async fn the_storage_passes_openrafts_suite() {
    Suite::test_all(Fresh).await.unwrap();
}

#[tokio::test]
async fn votes_truncations_and_purges_survive_a_restart() {
    let (_root, dir) = fresh();
    let mut log = LogStore::open(dir.clone()).unwrap();
    let entry = |term, index| Payload::Blank.into_entry(id(term, index));
    log.blocking_append((0..6).map(|index| entry(1, index))).await.unwrap();
    log.save_committed(Some(id(1, 2).into())).await.unwrap();
    log.purge(id(1, 1).into()).await.unwrap();
    log.truncate_after(Some(id(1, 3).into())).await.unwrap();
    log.blocking_append([entry(2, 4)]).await.unwrap();
    log.save_vote(&Vote::new_committed(2, 1)).await.unwrap();

    let mut log = LogStore::open(dir.clone()).unwrap();
    let entries = log.try_get_log_entries(..).await.unwrap();
    let ids: Vec<Id> = entries.iter().map(|entry| entry.log_id.into()).collect();
    assert_eq!(ids, [id(1, 2), id(1, 3), id(2, 4)]);
    assert_eq!(log.purged(), Some(id(1, 1).into()));
    assert_eq!(log.read_committed().await.unwrap(), Some(id(1, 2).into()));
    assert_eq!(log.read_vote().await.unwrap(), Some(Vote::new_committed(2, 1)));

    let without_snapshot = Machine::open(dir).unwrap().check_covers(log.purged());
    assert!(matches!(without_snapshot, Err(StartError::Damaged { .. })));
}

/// A journal with one flushed entry and two unflushed, and where the flushed part ends.
fn half_flushed(dir: &DataDir) -> (Vec<u8>, usize) {
    let read = || fs::read(dir.file(journal::FILE)).unwrap();
    let (mut journal, _) = Journal::open(dir).unwrap();
    journal.write(&[append(0)]).unwrap();
    let durable = read().len();
    journal.flush().unwrap();
    journal.write(&[append(1)]).unwrap();
    journal.write(&[append(2)]).unwrap();
    (read(), durable)
}

#[test]
fn a_torn_tail_is_cut_and_the_log_goes_on() {
    let (_root, dir) = fresh();
    let (whole, durable) = half_flushed(&dir);
    for at in durable.next_multiple_of(BLOCK_BYTES)..whole.len() {
        let mut holed = whole.clone();
        holed[at] ^= 0x10;
        for torn in [&whole[..at], &holed] {
            fs::write(dir.file(journal::FILE), torn).unwrap();
            let (mut journal, mut kept) = Journal::open(&dir).unwrap();
            assert!(kept == [append(0)] || kept == [append(0), append(1)], "{at}: {kept:?}");
            journal.write(&[append(9)]).unwrap();
            kept.push(append(9));
            assert_eq!(Journal::open(&dir).unwrap().1, kept);
        }
    }
}

#[test]
fn damage_to_any_flushed_byte_or_block_is_an_error_and_changes_nothing() {
    let (_root, dir) = fresh();
    let (whole, durable) = half_flushed(&dir);
    let written = |at: &usize| whole[*at] != 0;
    let flipped = (0..durable).filter(written).map(|at| (at..at + 1, whole[at] ^ 0x10));
    let wiped = (0..durable).step_by(BLOCK_BYTES).map(|at| (at..at + BLOCK_BYTES, 0));
    for (range, byte) in flipped.chain(wiped) {
        let mut damaged = whole.clone();
        damaged[range.clone()].fill(byte);
        fs::write(dir.file(journal::FILE), &damaged).unwrap();
        assert!(matches!(Journal::open(&dir), Err(StartError::Damaged { .. })), "{range:?}");
        assert_eq!(fs::read(dir.file(journal::FILE)).unwrap(), damaged);
    }
}

#[test]
fn a_missing_log_is_not_taken_for_an_empty_one() {
    let (_root, dir) = fresh();
    fs::remove_file(dir.file(journal::FILE)).unwrap();
    assert!(matches!(Journal::open(&dir), Err(StartError::Damaged { .. })));
}

#[test]
fn the_stored_encoding_is_fixed() {
    let command = Command::WriterDrained { writer: WriterId(7) };
    let changes = vec![
        Change::Vote { term: 2, node: 3, committed: true },
        Change::Append(id(2, 5), Payload::Command(command)),
        Change::Committed(Some(id(2, 5))),
    ];
    assert_eq!(codec::encode(&changes), [3, 0, 2, 3, 1, 1, 2, 1, 5, 1, 9, 7, 4, 1, 2, 1, 5]);
}

//! A transaction log's records and snapshots: whatever replays must survive a checkpoint.
#![no_main]

use betroth_commit::{BranchNumber, LogState, Part, PreparedBranch, Record, Runner, Tid};

fn commit(sequence: u64) -> Vec<u8> {
    let tid: Tid = format!("bt1-{:016x}-0001-000100000001-{sequence:012x}r", 7).parse().unwrap();
    let (number, resource) = (BranchNumber(1), "a".to_owned());
    let branch = PreparedBranch { number, resource, runner: Runner::Node, local_id: None };
    let branches = if sequence == 1 { vec![branch] } else { Vec::new() };
    Record::Commit(Part { tid, begun_wall_ms: 5, branches, ancestors: vec![tid], locks: vec![] }).encode()
}

/// Its history has a run and a lone commit, which are stored in different ways.
static SOUND: std::sync::LazyLock<Vec<u8>> = std::sync::LazyLock::new(|| {
    let records: Vec<_> = (1..20).chain([1 << 16, 1 << 32]).map(commit).collect();
    LogState::replay(None, &records).unwrap().snapshot()
});

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let Ok(record) = Record::decode(data) {
        assert_eq!(Record::decode(&record.encode()), Ok(record));
    }
    replay(None, data.to_vec());
    replay(Some(data), commit(3));
    let mut changed = SOUND.clone();
    for &[at, byte] in data.as_chunks().0 {
        changed[usize::from(at) % SOUND.len()] = byte;
    }
    replay(Some(&changed), commit(21));
});

fn replay(snapshot: Option<&[u8]>, record: Vec<u8>) {
    let Ok(mut state) = LogState::replay(snapshot, &[record]) else { return };
    let remembered = state.commits_remembered();
    let again = LogState::replay(Some(&state.snapshot()), &[]).unwrap();
    assert_eq!(again.commits_remembered(), remembered);
    assert!(again.unfinished().eq(state.unfinished()));
}

//! The stored and the printed forms, which later releases must still read.

use betroth_commit::*;
use betroth_types::{ClusterId, Epoch, LogId, Mode, Tenure};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const TID: Tid = Tid {
    cluster: ClusterId(0xab),
    log: LogId(2),
    tenure: Tenure { epoch: Epoch(1), number: 3 },
    sequence: 17,
    one_phase: true,
};

#[test]
fn an_xid_has_one_spelling_that_fits_xa() {
    let text = "bt1-00000000000000ab-0002-000100000003-000000000011o-8000";
    let xid = Xid { tid: TID, branch: BranchNumber(0x8000) };
    assert_eq!((xid.to_string().as_str(), text.parse()), (text, Ok(xid)));
    assert!(text.len() <= 64 && text.starts_with(&Xid::prefix(TID.cluster, Some(TID.log))));
    for other in [text.to_uppercase(), text.replace("-8000", "-+800"), format!("{text} ")] {
        assert!(other.parse::<Xid>().is_err(), "{other}");
    }
    assert!(text.parse::<Tid>().is_err());
}

#[test]
fn records_and_snapshots_keep_their_bytes() {
    let branch = PreparedBranch {
        number: BranchNumber(1),
        resource: "a".into(),
        runner: Runner::Node,
        local_id: Some(LocalId(9)),
    };
    let below = PreparedBranch {
        number: BranchNumber(2),
        resource: String::new(),
        runner: Runner::Subordinate(TID),
        local_id: None,
    };
    let part = Part {
        tid: TID,
        begun_wall_ms: 5,
        branches: vec![branch, below],
        ancestors: vec![TID],
        locks: vec![Lock { path: vec!["k".into()], mode: Mode::EX }],
    };
    let other = Tid { sequence: 18, ..TID };
    let promise = Promise { part: Part { tid: other, ..part.clone() }, early: true, forced: None };
    let findings = [Finding { at: TID, hazard: true, text: "x".into() }].into();
    let damage = Damage { tid: TID, found_wall_ms: 6, findings, untold: vec![other] };

    let (tid, other_tid) = ([0xab, 2, 1, 3, 17, 1], [0xab, 2, 1, 3, 18, 1]);
    let rest =
        [&[5, 2, 1, 1, b'a', 2, 1, 9, 2, 0, 4][..], &tid, &[0, 1], &tid, &[1, 1, 1, b'k', 5]]
            .concat();
    let damaged = [&tid[..], &[6, 1], &tid, &[1, 1, b'x', 1], &other_tid].concat();
    let kept = [
        (
            Record::Prepare { promise, settled: vec![TID] },
            [&[1, 2], &other_tid[..], &rest, &[1, 0, 1], &tid].concat(),
        ),
        (Record::Commit(part), [&[1, 0], &tid[..], &rest].concat()),
        (
            Record::Resolve { tid: other, outcome: Outcome::Aborted },
            [&[1, 4], &other_tid[..], &[1]].concat(),
        ),
        (Record::Damage(damage), [&[1, 5], &damaged[..]].concat()),
    ];
    let closing = [
        (Record::End(TID), [&[1, 1], &tid[..]].concat()),
        (Record::Settled(vec![TID]), [&[1, 3, 1], &tid[..]].concat()),
        (Record::Abandon(TID), [&[1, 7], &tid[..]].concat()),
        (Record::Forget(TID), [&[1, 6], &tid[..]].concat()),
    ];
    for (record, bytes) in kept.iter().chain(&closing) {
        assert_eq!(record.encode(), *bytes);
    }

    // One bitmap, under key 0, in Roaring's portable format: an array that holds 17.
    let roaring = [
        1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 58, 48, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 16, 0, 0, 0, 17,
        0,
    ];
    let snapshot = [
        [&[1, 1], &tid[..], &tid, &rest].concat(),
        [&[1], &other_tid[..], &other_tid, &rest, &[1, 1, 1]].concat(),
        [&[1], &tid[..], &damaged].concat(),
        [&[1, 1, 3, 30], &roaring[..], &[0, 0, 0]].concat(),
    ]
    .concat();
    let mut state = LogState::replay(None, &kept.map(|(_, bytes)| bytes)).unwrap();
    assert_eq!(state.snapshot(), snapshot);
    assert_eq!(LogState::replay(Some(&snapshot), &[]), Ok(state));
}

#[test]
fn a_newer_record_is_told_from_a_corrupt_one() {
    assert_eq!(Record::decode(&[2, 0]), Err(ReplayError::Newer(2)));
    assert!(matches!(Record::decode(&[1, 9]), Err(ReplayError::Corrupt(_))));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn any_xid_survives_its_text(ids: (u64, u16, u16, u32, bool, u16), sequence in 0..1_u64 << 48) {
        let tenure = Tenure { epoch: Epoch(ids.2), number: ids.3 };
        let tid = Tid { cluster: ClusterId(ids.0), log: LogId(ids.1), tenure, sequence, one_phase: ids.4 };
        let xid = Xid { tid, branch: BranchNumber(ids.5) };
        prop_assert_eq!(xid.to_string().parse(), Ok(xid));
    }

    #[test]
    fn a_changed_tid_is_refused_or_is_another_tid(at in 0..52_usize, with: char) {
        let mut text = TID.to_string();
        text.replace_range(at..=at, with.encode_utf8(&mut [0; 4]));
        prop_assert!(text.parse::<Tid>().ok().is_none_or(|tid| tid.to_string() == text));
    }

    #[test]
    fn changed_records_and_snapshots_are_refused_or_survive_a_checkpoint(at: prop::sample::Index, byte: u8) {
        let commit = |sequence| {
            let tid = Tid { sequence, ..TID };
            Record::Commit(Part { tid, begun_wall_ms: 5, branches: vec![], ancestors: vec![], locks: vec![] }).encode()
        };
        let records: Vec<_> = (1..20).chain([1 << 16, 1 << 32]).map(commit).collect();
        let (mut snapshot, mut record) = (LogState::replay(None, &records).unwrap().snapshot(), commit(21));
        *at.get_mut(&mut snapshot) = byte;
        *at.get_mut(&mut record) = byte;
        let replays = [LogState::replay(Some(&snapshot), &[commit(21)]), LogState::replay(None, &[record])];
        for mut state in replays.into_iter().flatten() {
            prop_assert_eq!(LogState::replay(Some(&state.snapshot()), &[]), Ok(state));
        }
    }

    #[test]
    fn a_cut_snapshot_is_refused(length in 0..40_usize) {
        let decision = Part { tid: TID, begun_wall_ms: 5, branches: vec![], ancestors: vec![], locks: vec![] };
        let snapshot = LogState::replay(None, &[Record::Commit(decision).encode()]).unwrap().snapshot();
        prop_assert!(LogState::replay(Some(&snapshot[..length.min(snapshot.len() - 1)]), &[]).is_err());
    }
}

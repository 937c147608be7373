//! Transactions that an SDK runs on leased TIDs.

use betroth_commit::*;

use crate::bench::*;

#[test]
fn an_sdk_commits_in_one_round_trip_and_reports_later() {
    let mut bench = Bench::new();
    let tid = bench.lease();
    let call = bench.commit_as_sdk(tid);
    assert_eq!(bench.told(call), None);
    bench.flush();
    let standing = bench.standing(call).unwrap();
    assert_eq!((standing.state, standing.pending), (COMMITTED, vec![]));

    bench.send(Request::Finished { session: SESSION, tid });
    assert_eq!(bench.orders(), NOTHING);
    assert_eq!((bench.records.len(), bench.forced, bench.manager.census().unfinished), (2, 1, 0));
}

#[test]
fn the_node_finishes_for_an_sdk_that_is_slow_or_gone() {
    let mut bench = Bench::new();
    let tid = bench.lease();
    bench.commit_as_sdk(tid);
    bench.flush();
    bench.pass(2_000);
    assert_eq!(bench.orders(), ["commit a", "commit b"]);

    bench.commit_as_sdk(next(tid));
    bench.flush();
    bench.commit_as_sdk(next(next(tid)));
    bench.send(Request::CloseSession { session: SESSION });
    assert_eq!(bench.orders(), ["commit a", "commit b"]);
    bench.flush();
    assert_eq!(bench.orders(), ["commit a", "commit b"]);
}

#[test]
fn an_application_that_goes_away_aborts_what_it_had_not_asked_to_commit() {
    let mut bench = Bench::new();
    let tid = bench.lease();
    bench.work(tid, &["b"]);
    bench.send(Request::CloseSession { session: SESSION });
    assert_eq!(bench.orders(), ["abort b"]);
    bench.sweep(&[xid(next(tid), 1)]);
    assert_eq!(bench.orders(), ["abort a"]);
    let call = bench.commit_as_sdk(next(tid));
    assert_eq!(bench.told(call), Some(ABORTED));
}

#[test]
fn a_sweep_leaves_an_unseen_transaction_alone_until_its_timeout() {
    let mut bench = Bench::new();
    let tid = bench.lease();
    let prepared = [xid(tid, 1), xid(next(tid), 1)];
    (0..10).for_each(|_| bench.sweep(&prepared));
    assert_eq!(bench.orders(), NOTHING);
    let call = bench.commit_as_sdk(tid);
    bench.flush();
    assert_eq!(bench.told(call), Some(COMMITTED));
    bench.send(Request::Finished { session: SESSION, tid });

    (0..10).for_each(|_| bench.sweep(&prepared[1..]));
    assert_eq!(bench.orders(), ["abort a"]);
    let call = bench.commit_as_sdk(next(tid));
    assert_eq!(bench.told(call), Some(ABORTED));
}

#[test]
fn an_abort_that_overtakes_the_commit_request_is_final() {
    for (prepared, answer) in [(true, ABORTED), (false, State::Unknown)] {
        let mut bench = Bench::new();
        let tid = bench.lease();
        let abort = bench.send(Request::Abort { tid, prepared });
        assert_eq!(bench.told(abort), Some(answer));
        let commit = bench.commit_as_sdk(tid);
        assert_eq!(bench.told(commit), Some(ABORTED));
        assert!(bench.records.is_empty());
    }
}

#[test]
fn a_tid_that_its_sdk_may_have_committed_alone_is_unknown() {
    let mut bench = Bench::new();
    let tid = bench.lease();
    assert_eq!(bench.state(tid, false), State::Unknown);
    bench.send(Request::Announce { session: SESSION, tid, timeout_ms: Some(50) });
    assert_eq!(bench.state(tid, false), State::Active);
    bench.pass(50);
    assert_eq!(bench.state(tid, false), ABORTED);

    bench.send(Request::Release { session: SESSION, first: tid });
    assert_eq!(bench.state(next(tid), false), State::Unknown);
    assert_eq!(bench.state(next(tid), true), ABORTED);
}

#[test]
fn no_one_else_can_commit_a_leased_tid() {
    let mut bench = Bench::new();
    let tid = bench.lease();
    bench.work(tid, &["a"]);
    let call = bench.commit(tid, &[]);
    assert!(matches!(bench.reply(call), Some(Err(Refusal::Refused(_)))));
    let by = Committer::Session { session: SessionId(8), prepared: Vec::new() };
    assert!(matches!(bench.ask(Request::Commit { tid, by }), Err(Refusal::Refused(_))));
    assert_eq!(bench.state(tid, false), State::Active);
}

#[test]
fn a_branch_that_the_node_could_not_recover_aborts_the_commit() {
    let mut bench = Bench::new();
    let tid = bench.lease();
    bench.manager.set_resources([("a".to_owned(), ResourceKind::Database { allow_sql: false })]);
    let call = bench.commit_as_sdk(tid);
    assert_eq!(bench.told(call), Some(ABORTED));
}

#[test]
fn a_tid_with_the_other_letter_is_not_presumed_aborted() {
    let mut bench = Bench::new();
    for tid in [bench.lease(), bench.begin(false), bench.begin(true)] {
        let twin = Tid { one_phase: !tid.one_phase, ..tid };
        let answer = bench.ask(Request::Abort { tid: twin, prepared: true });
        assert_eq!(answer, Err(Refusal::NoSuchTransaction(twin)));
    }
}

#[test]
fn a_lease_does_not_get_round_the_limit_on_transactions() {
    let mut bench = Bench::new();
    let (first, config) = (bench.lease(), Config { max_transactions: 3, ..Config::default() });
    bench.manager = Manager::new(
        first.cluster,
        first.log,
        first.tenure,
        LogState::default(),
        config,
        bench.now,
    );
    let announce = |tid| Request::Announce { session: SESSION, tid, timeout_ms: None };
    let tids = std::iter::successors(Some(bench.lease()), |tid| Some(next(*tid)));
    assert_eq!(tids.take_while(|tid| bench.ask(announce(*tid)).is_ok()).count(), 3);
}

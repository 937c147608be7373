//! The two phases, for transactions that the node drives.

use betroth_commit::*;

use crate::bench::*;

#[test]
fn no_one_hears_of_a_commit_before_its_record_is_durable() {
    let mut bench = Bench::new();
    let tid = bench.begin(false);
    let xids = bench.work(tid, &["a", "b", "a"]);
    assert_eq!(xids[0], xids[2]);
    let call = bench.commit(tid, &[]);
    assert_eq!(bench.orders(), ["prepare a", "prepare b"]);

    bench.vote(xids[0], Vote::Yes(None));
    assert!(bench.records.is_empty());
    bench.vote(xids[1], Vote::Yes(None));
    let abort = bench.send(Request::Abort { tid, prepared: false });
    bench.pass(60_000);
    assert_eq!(bench.state(tid, true), State::Preparing);
    assert_eq!((bench.told(call), bench.told(abort)), (None, None));
    assert_eq!(bench.orders(), NOTHING);

    bench.flush();
    assert_eq!(bench.orders(), ["commit a", "commit b"]);
    bench.finish(xids[0], "a", Finish::Done);
    bench.finish(xids[1], "b", Finish::Done);
    assert_eq!((bench.told(call), bench.told(abort)), (Some(COMMITTED), Some(COMMITTED)));
    assert_eq!((bench.records.len(), bench.forced), (2, 1));
    assert_eq!(bench.manager.census().unfinished, 0);
    assert_eq!(bench.state(tid, false), COMMITTED);
}

#[test]
fn one_no_aborts_all_and_writes_nothing() {
    let mut bench = Bench::new();
    let tid = bench.begin(false);
    let xids = bench.work(tid, &["a", "b"]);
    let call = bench.commit(tid, &[]);
    bench.orders();
    bench.vote(xids[1], Vote::No("deferred constraint".into()));
    bench.vote(xids[0], Vote::Yes(None));
    assert_eq!(bench.orders(), ["abort a", "abort b"]);
    bench.finish(xids[0], "a", Finish::Failed("down".into()));
    bench.finish(xids[1], "b", Finish::Done);

    let standing = bench.standing(call).unwrap();
    assert_eq!((standing.state, standing.pending), (ABORTED, vec![xids[0]]));
    assert!(standing.reason.unwrap().contains("deferred constraint"));
    assert!(bench.records.is_empty());
    bench.sweep(&[xids[0]]);
    assert_eq!(bench.orders(), ["abort a"]);
}

#[test]
fn a_read_only_branch_stays_out_of_the_record_and_ends_with_the_outcome() {
    let mut bench = Bench::new();
    let tid = bench.begin(false);
    let xids = bench.work(tid, &["a", "b"]);
    let joined = bench.branches(Request::Join { tid, resource: "ledger".into() });
    bench.commit(tid, &[]);
    bench.orders();
    bench.vote(xids[0], Vote::ReadOnly);
    bench.vote(joined[0], Vote::ReadOnly);
    assert_eq!(bench.orders(), NOTHING);
    bench.vote(xids[1], Vote::Yes(Some(LocalId(5))));

    let Ok(Record::Commit(decision)) = Record::decode(&bench.records[0]) else { panic!() };
    let logged: Vec<_> = decision.branches.iter().map(|b| (&*b.resource, b.local_id)).collect();
    assert_eq!(logged, [("b", Some(LocalId(5)))]);
    bench.flush();
    assert_eq!(bench.orders(), ["commit a", "commit b"]);
}

#[test]
fn a_wholly_read_only_commit_leaves_no_record_only_where_its_tid_allows() {
    for (one_phase, records, afterwards) in [(true, 0, State::Unknown), (false, 1, COMMITTED)] {
        let mut bench = Bench::new();
        let tid = bench.begin(one_phase);
        let xids = bench.work(tid, &["a", "b"]);
        bench.commit(tid, &[]);
        xids.iter().for_each(|xid| bench.vote(*xid, Vote::ReadOnly));
        bench.flush();
        bench.finish(xids[0], "a", Finish::Done);
        bench.finish(xids[1], "b", Finish::Done);
        assert_eq!((bench.state(tid, false), bench.records.len()), (COMMITTED, records));
        assert_eq!(bench.successor(records).state(tid, false), afterwards);
    }
}

#[test]
fn a_lone_branch_decides_and_a_lost_answer_is_unknown() {
    let results = [
        (OnePhase::Committed, COMMITTED),
        (OnePhase::Aborted("conflict".into()), ABORTED),
        (OnePhase::Unknown("connection lost".into()), State::Unknown),
    ];
    for (result, state) in results {
        let mut bench = Bench::new();
        let tid = bench.begin(true);
        let xid = bench.work(tid, &["a"])[0];
        let call = bench.commit(tid, &[]);
        bench.pass(60_000);
        assert_eq!(bench.orders(), ["one-phase a"]);
        bench.event(Event::CommittedInOnePhase { xid, result });
        assert_eq!((bench.told(call), bench.state(tid, false)), (Some(state), state));
        assert!(bench.records.is_empty());
    }
}

#[test]
fn a_commit_never_overtakes_running_work() {
    for (failure, order) in [(None, "prepare a"), (Some("syntax".to_owned()), "abort a")] {
        let mut bench = Bench::new();
        let tid = bench.begin(false);
        let start = Request::StartWork { tid, resources: vec!["a".into()] };
        bench.branches(start.clone());
        bench.commit(tid, &[]);
        assert_eq!(bench.orders(), ["open a"]);
        assert!(matches!(bench.ask(start), Err(Refusal::Refused(_))));
        let ended = bench.ask(Request::EndWork { tid, failure: failure.clone() });
        assert_eq!(ended.is_ok(), failure.is_none());
        assert_eq!(bench.orders(), [order]);
    }
}

#[test]
fn a_timeout_aborts_even_between_ticks() {
    let mut bench = Bench::new();
    let tid = bench.begin(false);
    bench.work(tid, &["a"]);
    bench.now.steady_ms += 30_000;
    bench.commit(tid, &[]);
    assert_eq!(bench.orders(), ["abort a"]);
    let late = bench.ask(Request::Enlist { tid, resource: "b".into() });
    assert_eq!(late, Err(Refusal::Aborted("it timed out".into())));
}

#[test]
fn a_callers_branch_must_be_claimed_and_then_seen() {
    let mut bench = Bench::new();
    let tid = bench.begin(false);
    let first = bench.branches(Request::Enlist { tid, resource: "a".into() })[0];
    bench.branches(Request::Enlist { tid, resource: "b".into() });

    let call = bench.commit(tid, &[first, xid(tid, 3)]);
    assert!(matches!(bench.reply(call), Some(Err(Refusal::Invalid(_)))));
    assert_eq!(bench.state(tid, false), State::Active);

    bench.commit(tid, &[first]);
    assert_eq!(bench.orders(), ["abort a", "abort b"]);
}

#[test]
fn a_failing_branch_is_retried_and_does_not_hold_up_the_answer() {
    let mut bench = Bench::new();
    let tid = bench.begin(false);
    let xids = bench.work(tid, &["a", "b"]);
    let call = bench.commit(tid, &[]);
    xids.iter().for_each(|xid| bench.vote(*xid, Vote::Yes(None)));
    bench.flush();
    bench.orders();
    bench.pass(2_000);
    assert_eq!(bench.standing(call).unwrap().pending, xids);

    bench.finish(xids[0], "a", Finish::Done);
    for _ in 0..100 {
        bench.finish(xids[1], "b", Finish::Failed("down".into()));
        assert_eq!(bench.orders(), NOTHING);
        bench.pass(2_000);
        assert_eq!(bench.orders(), ["commit b"]);
    }
    assert!(bench.ask(Request::Forget { tid }).is_err());
    bench.finish(xids[1], "b", Finish::Damaged("rolled back by hand".into()));
    bench.flush();
    let mut bench = bench.successor(2);
    assert_eq!(bench.manager.census().damaged, 1);
    xids.iter().zip(["a", "b"]).for_each(|(xid, name)| bench.finish(*xid, name, Finish::Done));
    let forgotten = bench.send(Request::Forget { tid });
    bench.flush();
    assert_eq!(bench.reply(forgotten), Some(Ok(Reply::Done)));
    assert_eq!(bench.successor(2).manager.census(), Census::default());
}

#[test]
fn a_full_log_refuses_new_work_and_finishes_the_old() {
    let mut bench = Bench::new();
    let first = bench.lease();
    bench.commit_as_sdk(first);
    bench.manager.set_room(false);
    let begin = Request::Begin { timeout_ms: None, one_phase: false };
    assert_eq!(bench.ask(begin), Err(Refusal::Full));
    bench.commit_as_sdk(next(first));
    bench.flush();
    assert_eq!((bench.state(first, true), bench.state(next(first), true)), (COMMITTED, ABORTED));
}

#[test]
fn bad_requests_change_nothing() {
    let mut bench = Bench::new();
    let tid = bench.begin(false);
    let work =
        |resource: &str| Request::StartWork { tid, resources: vec!["a".into(), resource.into()] };
    assert_eq!(bench.ask(work("nope")), Err(Refusal::NoSuchResource("nope".into())));
    assert!(bench.ask(work("closed")).unwrap_err().to_string().contains("--allow-sql"));
    assert!(bench.ask(work("ledger")).is_err());
    assert!(bench.ask(Request::Begin { timeout_ms: Some(u64::MAX), one_phase: false }).is_err());
    assert!(bench.ask(Request::Lease { session: SESSION, count: 0 }).is_err());
    let unissued = Request::Abort { tid: next(tid), prepared: true };
    assert_eq!(bench.ask(unissued), Err(Refusal::NoSuchTransaction(next(tid))));
    assert_eq!(bench.orders(), NOTHING);

    let enlist = Request::Enlist { tid, resource: "a".into() };
    assert_eq!((0..300).filter(|_| bench.ask(enlist.clone()).is_ok()).count(), 256);
    assert_eq!(bench.state(tid, false), State::Active);
}

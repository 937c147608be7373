//! What a later tenure does with an earlier one's transactions.

use betroth_commit::*;

use crate::bench::*;

#[test]
fn a_host_finishes_logged_commits_and_presumes_the_rest_aborted() {
    let mut old = Bench::new();
    let logged = old.lease();
    old.commit_as_sdk(logged);
    old.commit_as_sdk(next(logged));

    let mut host = old.successor(1);
    assert_eq!(host.orders(), ["commit a", "commit b"]);
    host.sweep(&[xid(logged, 1), xid(next(logged), 1)]);
    assert_eq!(host.orders(), ["abort a"]);
    let call = host.commit_as_sdk(next(logged));
    assert_eq!(host.told(call), Some(ABORTED));
    assert!(host.records.is_empty());

    host.finish(xid(logged, 1), "a", Finish::Done);
    host.finish(xid(logged, 2), "b", Finish::Done);
    let mut third = host.successor(1);
    assert_eq!(third.orders(), NOTHING);
    assert_eq!(third.state(logged, false), COMMITTED);
}

#[test]
fn a_tenure_does_not_speak_for_a_later_one() {
    let mut old = Bench::new();
    let tid = old.successor(0).begin(false);
    assert_eq!(old.ask(Request::Abort { tid, prepared: true }), Err(Refusal::NotHere));
    (0..3).for_each(|_| old.sweep(&[xid(tid, 1)]));
    assert_eq!(old.orders(), NOTHING);
}

#[test]
fn a_checkpoint_holds_a_decision_that_is_not_yet_durable() {
    let mut old = Bench::new();
    let tid = old.lease();
    old.commit_as_sdk(tid);
    old.checkpoint();
    assert_eq!(old.successor(0).orders(), ["commit a", "commit b"]);
}

#[test]
fn a_branch_that_reappears_is_given_its_transactions_outcome() {
    let mut bench = Bench::new();
    let tid = bench.lease();
    bench.commit_as_sdk(tid);
    bench.flush();
    bench.send(Request::Finished { session: SESSION, tid });
    bench.sweep(&[xid(tid, 1)]);
    assert_eq!(bench.orders(), NOTHING);
    bench.sweep(&[xid(tid, 1)]);
    assert_eq!(bench.orders(), ["commit a"]);

    bench.finish(xid(tid, 1), "a", Finish::Failed("permission denied".into()));
    bench.sweep(&[xid(tid, 1)]);
    assert_eq!(bench.orders(), ["commit a"]);
    assert!(bench.manager.resource_problems().any(|(_, why)| why.contains("permission denied")));
    bench.finish(xid(tid, 1), "a", Finish::Done);
    bench.sweep(&[]);
    assert_eq!(bench.manager.resource_problems().count(), 0);
}

#[test]
fn an_ending_tenure_gives_back_the_calls_that_it_could_not_answer() {
    let mut bench = Bench::new();
    let tid = bench.lease();
    let call = bench.commit_as_sdk(tid);
    assert_eq!(bench.manager.into_unanswered(), [call]);
}

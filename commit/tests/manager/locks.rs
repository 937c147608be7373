//! Locks that belong to a transaction.

use betroth_commit::*;
use betroth_types::{ClusterId, LogId, Mode};

use crate::bench::{ABORTED, Bench, COMMITTED};

fn lock() -> Lock {
    Lock { path: vec!["k".into()], mode: Mode::EX }
}

fn ask(bench: &mut Bench, tid: Tid) -> CallId {
    bench.send(Request::Lock { tid, lock: lock(), wait_ms: None })
}

fn grant(bench: &mut Bench, tid: Tid, call: CallId) {
    let grant = LockGrant { mode: Mode::EX, token: 7, value: None };
    bench.event(Event::Locked { call, tid, result: LockResult::Granted(grant.clone()) });
    assert_eq!(bench.reply(call), Some(Ok(Reply::Lock(Some(grant)))));
    bench.lock_orders();
}

#[test]
fn a_commit_keeps_its_locks_through_a_takeover_until_every_branch_has_it() {
    let mut bench = Bench::new();
    let tid = bench.begin(true);
    let xid = bench.work(tid, &["a"])[0];
    let call = ask(&mut bench, tid);
    let commit = bench.commit(tid, &[]);
    assert!(bench.orders().is_empty(), "the vote waits for the lock");
    grant(&mut bench, tid, call);
    assert_eq!(bench.orders(), ["prepare a"], "and is never left to one phase");
    bench.vote(xid, Vote::Yes(None));
    bench.flush();
    bench.finish(xid, "a", Finish::Failed("down".into()));
    assert_eq!(bench.told(commit), Some(COMMITTED));
    assert_eq!(bench.lock_orders(), []);

    let mut host = bench.successor(1);
    assert_eq!(host.lock_orders(), [LockOrder::Restore(vec![(tid, vec![lock()])])]);
    host.finish(xid, "a", Finish::Done);
    assert_eq!(host.lock_orders(), [LockOrder::Release(tid)]);
}

#[test]
fn a_transaction_that_only_locks_proves_its_tenure_before_it_is_called_committed() {
    let mut bench = Bench::new();
    let tid = bench.begin(true);
    let call = ask(&mut bench, tid);
    grant(&mut bench, tid, call);
    let commit = bench.commit(tid, &[]);
    assert_eq!(bench.told(commit), None);
    bench.flush();
    assert_eq!(bench.told(commit), Some(COMMITTED));
    assert_eq!(bench.lock_orders(), [LockOrder::Release(tid)]);
}

#[test]
fn a_timeout_or_a_deadlock_ends_the_wait_and_the_transaction() {
    for deadlock in [false, true] {
        let mut bench = Bench::new();
        let tid = bench.begin(false);
        let call = ask(&mut bench, tid);
        bench.lock_orders();
        match deadlock {
            true => {
                bench.event(Event::Locked { call, tid, result: LockResult::Failed("x".into()) })
            }
            false => bench.pass(30_000),
        }
        assert!(matches!(bench.reply(call), Some(Err(Refusal::Aborted(_)))));
        assert_eq!(bench.state(tid, false), ABORTED);
        assert_eq!(bench.lock_orders(), [LockOrder::Release(tid)]);
    }
}

#[test]
fn a_subordinate_that_only_locks_does_not_vote_read_only() {
    let superior = Bench::at(ClusterId(9), LogId(2)).begin(false);
    let mut bench = Bench::new();
    bench.send(Request::Attach { superior, timeout_ms: None, read_only: true, leased: None });
    let Some(Action::Call(call)) = bench.take_orders().pop() else { panic!("it did not attach") };
    let (tid, attached) = (call.from, Response::Attached { above: vec![], time_left_ms: 9000 });
    bench.event(Event::Answered { call, answer: Ok(attached) });
    let call = ask(&mut bench, tid);
    grant(&mut bench, tid, call);
    bench.commit(tid, &[]);
    let order = |message| Request::Call(Envelope { from: superior, to: tid, message });
    let vote = bench.send(order(Message::Prepare));
    bench.flush();
    assert_eq!(bench.reply(vote), Some(Ok(Response::Vote(Vote::Yes(None)).into())));

    let mut host = bench.successor(1);
    assert_eq!(host.lock_orders(), [LockOrder::Restore(vec![(tid, vec![lock()])])]);
    host.send(order(Message::Commit));
    assert_eq!(host.lock_orders(), [LockOrder::Release(tid)]);
}

#[test]
fn the_names_must_fit_a_record() {
    let mut bench = Bench::new();
    let tid = bench.begin(false);
    let lock = Lock { path: vec!["k".repeat(70_000)], mode: Mode::EX };
    let refused = bench.ask(Request::Lock { tid, lock, wait_ms: None });
    assert!(matches!(refused, Err(Refusal::Refused(_))), "{refused:?}");
    assert_eq!(bench.state(tid, false), State::Active);
}

#[test]
fn a_transaction_that_got_no_lock_lets_go_even_if_a_branch_is_left_to_a_sweep() {
    let mut bench = Bench::new();
    let tid = bench.begin(true);
    let xids = bench.work(tid, &["a", "b"]);
    let call = ask(&mut bench, tid);
    bench.event(Event::Locked { call, tid, result: LockResult::NotFree });
    assert_eq!(bench.reply(call), Some(Ok(Reply::Lock(None))));
    bench.lock_orders();
    bench.commit(tid, &[]);
    xids.iter().for_each(|xid| bench.vote(*xid, Vote::ReadOnly));
    bench.finish(xids[0], "a", Finish::Done);
    bench.finish(xids[1], "b", Finish::Failed("down".into()));
    assert_eq!(bench.lock_orders(), [LockOrder::Release(tid)]);
}

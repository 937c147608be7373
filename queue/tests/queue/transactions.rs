//! A queue as a resource manager.

use betroth_commit::Outcome::{Aborted, Committed};
use betroth_commit::Vote;
use betroth_queue::{Answer, Config, Limits, Refusal, Reply, Request, Selector};
use betroth_types::LogId;

use crate::bench::*;

fn is_no(answer: Answer) -> bool {
    matches!(answer, Ok(Reply::Voted(Vote::No(_))))
}

fn holding(bodies: &[&str]) -> Bench {
    let mut bench = Bench::new();
    bodies.iter().for_each(|body| drop(bench.ask(put(body)).unwrap()));
    bench
}

#[test]
fn an_aborted_dequeue_goes_back_in_its_place() {
    let mut bench = holding(&["a", "b", "c"]);
    assert_eq!(bodies(bench.ask(take(1).at(step(1, 0)))), ["a"]);
    bench.ask(put("never").at(step(1, 1))).unwrap();
    assert_eq!(bodies(bench.ask(take(1))), ["b"]);
    assert_eq!(bench.ask(finish(1, Aborted)), DONE);
    bench.take_over();
    let left = deliveries(bench.ask(take(9)));
    assert_eq!(left.iter().map(|it| (it.id.0, it.attempts)).collect::<Vec<_>>(), [(1, 1), (3, 0)]);
}

#[test]
fn prepared_work_stays_as_it_is_through_takeovers_and_a_purge() {
    for (outcome, left) in [(Committed, "new"), (Aborted, "old")] {
        let mut bench = holding(&["old", "other"]);
        bench.ask(take(1).at(step(1, 0))).unwrap();
        bench.ask(put("new").at(step(1, 1))).unwrap();
        assert_eq!(bench.ask(Request::Prepare(xid(1))), YES);
        bench.take_over();
        assert_eq!(bench.ask(Request::Purge), Ok(Reply::Purged(1)));
        bench.take_over();
        assert!(bench.drain().is_empty());
        assert_eq!(bench.ask(Request::Prepare(xid(1))), YES);
        assert!(matches!(bench.ask(Request::Close { force: true }), Err(Refusal::Refused(_))));
        assert_eq!([(); 2].map(|()| bench.ask(finish(1, outcome))), [DONE, DONE]);
        bench.take_over();
        assert_eq!(bench.drain(), [left]);
    }
}

#[test]
fn a_branch_that_lost_work_in_a_takeover_can_neither_go_on_nor_commit() {
    let mut bench = holding(&["a"]);
    bench.ask(take(1).at(step(1, 0))).unwrap();
    bench.ask(put("b").at(step(1, 1))).unwrap();
    bench.checkpoint();
    bench.sync();
    bench.take_over();
    assert_eq!(bench.ask(put("c").at(step(1, 2))), Err(Refusal::Lost));
    assert!(is_no(bench.ask(Request::Prepare(xid(1)))));
    assert_eq!(bench.ask(Request::CommitInOnePhase(xid(1))), Err(Refusal::Lost));
    assert_eq!(bench.drain(), ["a"]);
}

#[test]
fn a_branch_that_outlasts_any_transaction_is_rolled_back_unless_it_is_prepared() {
    let mut bench = holding(&["abandoned", "prepared"]);
    bench.ask(take(1).at(step(1, 0))).unwrap();
    bench.ask(take(1).at(step(2, 0))).unwrap();
    assert_eq!(bench.ask(Request::Prepare(xid(2))), YES);
    bench.pass(24 * 60 * 60 * 1000);
    assert_eq!(bench.stats().held, 2);
    bench.pass(2 * 60 * 60 * 1000);
    assert_eq!(bench.drain(), ["abandoned"]);
    assert!(is_no(bench.ask(Request::Prepare(xid(1)))));
    assert_eq!(bench.stats().prepared_branches, 1);
}

#[test]
fn a_step_that_comes_twice_dooms_its_branch() {
    let mut bench = holding(&["a", "b"]);
    bench.ask(take(1).at(step(1, 0))).unwrap();
    assert_eq!(bench.ask(take(1).at(step(1, 0))), Err(Refusal::Lost));
    assert!(is_no(bench.ask(Request::Prepare(xid(1)))));
    assert_eq!(bench.drain(), ["a", "b"]);
}

#[test]
fn a_prepare_that_overtakes_a_step_is_voted_down() {
    let mut bench = Bench::with(LIMITS, Config { max_unwritten_bytes: 1, ..Config::default() });
    bench.send(put("a"));
    let waiting = bench.send(put("b").at(step(1, 0)));
    assert!(is_no(bench.ask(Request::Prepare(xid(1)))));
    assert_eq!(bench.answer(waiting), Some(Err(Refusal::Lost)));
    assert_eq!(bench.drain(), ["a"]);
}

#[test]
fn a_refused_step_leaves_its_branch_able_to_commit() {
    let mut bench = Bench::with(Limits { quota_bytes: 65, ..LIMITS }, Config::default());
    assert!(matches!(bench.ask(put("big").at(step(1, 0))), Err(Refusal::QueueFull(_))));
    bench.ask(put("a").at(step(1, 1))).unwrap();
    assert_eq!(bench.ask(Request::CommitInOnePhase(xid(1))), DONE);
    assert_eq!(bench.drain(), ["a"]);
}

#[test]
fn what_a_sealed_tenure_must_not_say_waits_for_a_write() {
    let mut bench = Bench::new();
    bench.ask(take(1).at(step(1, 0))).unwrap();
    let requests = [Request::Prepare(xid(1)), finish(2, Committed), Request::Find("x".into())];
    let calls = requests.map(|request| bench.send(request));
    assert_eq!(calls.map(|call| bench.answer(call)), [None, None, None]);
    bench.sync();
    assert_eq!(bench.answer(calls[0]), Some(Ok(Reply::Voted(Vote::ReadOnly))));
}

#[test]
fn a_sweep_finds_a_step_that_came_after_its_transaction_and_never_commits_it() {
    let mut bench = Bench::new();
    bench.ask(put("late").at(step(1, 0))).unwrap();
    assert_eq!(bench.ask(Request::Sweep(LogId(1))), Ok(Reply::Branches(vec![xid(1)])));
    assert_eq!(bench.ask(Request::Sweep(LogId(2))), Ok(Reply::Branches(vec![])));
    assert_eq!(bench.ask(finish(1, Committed)), DONE);
    assert_eq!((bench.stats().bytes, bench.stats().open_branches), (0, 0));
}

#[test]
fn backoff_doubles_up_to_its_bound_and_the_last_attempt_exhausts_a_message() {
    let limits = Limits { max_attempts: Some(4), backoff_ms: 100, max_backoff_ms: 300, ..LIMITS };
    let mut bench = Bench::with(limits, Config::default());
    bench.ask(put("a")).unwrap();
    for (sequence, backoff_ms) in [(1, 100), (2, 200), (3, 300), (4, 1000)] {
        assert_eq!(bodies(bench.ask(take(1).at(step(sequence, 0)))), ["a"]);
        bench.ask(finish(sequence, Aborted)).unwrap();
        bench.take_over();
        bench.pass(backoff_ms - 1);
        assert!(bench.drain().is_empty());
        bench.pass(1);
    }
    assert_eq!(bench.stats().exhausted, 1);
    bench.queue.set_limits(LIMITS);
    assert_eq!(bench.stats().ready, 1);
    bench.queue.set_limits(limits);
    assert_eq!(bodies(bench.ask(Request::dequeue(1, Selector::Exhausted))), ["a"]);
}

#[test]
fn a_deletion_needs_force_for_messages_and_is_finished_by_a_successor() {
    let mut bench = holding(&["a"]);
    assert!(matches!(bench.ask(Request::Close { force: false }), Err(Refusal::Refused(_))));
    bench.send(Request::Close { force: true });
    assert!(!bench.is_deleted);
    bench.take_over_with(1);
    assert!(bench.is_deleted);
    assert_eq!(bench.ask(put("b")), Err(Refusal::NotHere));
}

#[test]
fn a_queue_that_is_leaving_first_answers_what_it_has_written() {
    let mut bench = Bench::new();
    let call = bench.send(put("a"));
    assert!(!bench.queue.leave());
    assert_eq!(bench.ask(put("b")), Err(Refusal::NotHere));
    assert!(bench.queue.leave() && bench.answer(call).unwrap().is_ok());
}

//! How long outcomes are remembered.

use betroth_commit::*;

use crate::bench::*;

const HOUR_MS: u64 = 60 * 60 * 1000;

fn committed_and_aborted(bench: &mut Bench) -> (Tid, Tid) {
    let (committed, aborted) = (bench.begin(false), bench.begin(false));
    bench.commit(committed, &[]);
    bench.flush();
    bench.send(Request::Abort { tid: aborted, prepared: false });
    (committed, aborted)
}

fn pass_hours(bench: &mut Bench, hours: u64, list: impl Fn(&str) -> Result<Vec<Xid>, String>) {
    for _ in 0..hours {
        bench.pass(HOUR_MS);
        bench.sweep_with(&list);
    }
}

#[test]
fn outcomes_are_known_for_a_day_and_unknown_after() {
    let mut bench = Bench::new();
    let (committed, aborted) = committed_and_aborted(&mut bench);
    pass_hours(&mut bench, 12, |_| Ok(vec![]));
    bench.checkpoint();
    let mut bench = bench.successor(0);
    pass_hours(&mut bench, 12, |_| Ok(vec![]));
    assert_eq!((bench.state(committed, false), bench.state(aborted, false)), (COMMITTED, ABORTED));

    pass_hours(&mut bench, 3, |_| Ok(vec![]));
    for tid in [committed, aborted] {
        assert_eq!(bench.state(tid, true), State::Unknown);
    }
    (0..2).for_each(|_| bench.sweep(&[xid(committed, 1)]));
    assert_eq!(bench.orders(), NOTHING);
    assert!(bench.manager.resource_problems().any(|(_, why)| why.contains("by hand")));
}

#[test]
fn history_waits_for_a_resource_that_is_down_or_still_holds_a_branch() {
    let mut bench = Bench::new();
    let (_, aborted) = committed_and_aborted(&mut bench);
    pass_hours(&mut bench, 48, |name| if name == "b" { Err("down".into()) } else { Ok(vec![]) });
    assert_eq!(bench.state(aborted, true), ABORTED);
    pass_hours(&mut bench, 48, |_| Ok(vec![xid(aborted, 1)]));
    assert_eq!(bench.state(aborted, true), ABORTED);
    pass_hours(&mut bench, 2, |_| Ok(vec![]));
    assert_eq!(bench.state(aborted, true), State::Unknown);
}

#[test]
fn history_gives_a_resource_manager_that_returns_time_to_ask() {
    let mut bench = Bench::new();
    let (_, aborted) = committed_and_aborted(&mut bench);
    pass_hours(&mut bench, 2, |_| Ok(vec![]));
    let away = |name: &str| if name == "ledger" { Err("not connected".into()) } else { Ok(vec![]) };
    pass_hours(&mut bench, 48, away);

    (0..4).for_each(|_| bench.sweep(&[]));
    assert_eq!(bench.manager.resource_problems().count(), 0);
    assert_eq!(bench.state(aborted, true), ABORTED);
    (0..4).for_each(|_| bench.sweep(&[]));
    assert_eq!(bench.state(aborted, true), State::Unknown);
}

#[test]
fn an_open_lease_keeps_its_tids_within_the_history() {
    let mut bench = Bench::new();
    let tid = bench.lease();
    pass_hours(&mut bench, 72, |_| Ok(vec![]));
    bench.commit_as_sdk(tid);
    bench.flush();
    bench.send(Request::Finished { session: SESSION, tid });
    bench.send(Request::CloseSession { session: SESSION });
    pass_hours(&mut bench, 24, |_| Ok(vec![]));
    assert_eq!(bench.state(tid, false), COMMITTED);
}

#[test]
fn a_stuck_commit_pins_only_its_own_record() {
    let mut bench = Bench::new();
    let stuck = bench.lease();
    bench.commit_as_sdk(stuck);
    bench.flush();
    bench.send(Request::CloseSession { session: SESSION });
    let (later, _) = committed_and_aborted(&mut bench);
    pass_hours(&mut bench, 48, |name| Ok(if name == "a" { vec![xid(stuck, 1)] } else { vec![] }));
    assert_eq!((bench.state(stuck, false), bench.state(later, false)), (COMMITTED, State::Unknown));
    bench.checkpoint();
    assert_eq!(bench.successor(0).orders(), ["commit a", "commit b"]);
}

#[test]
fn a_run_of_commits_costs_a_checkpoint_almost_nothing() {
    let mut bench = Bench::new();
    for _ in 0..20_000 {
        let tid = bench.begin(false);
        let call = bench.commit(tid, &[]);
        bench.flush();
        bench.reply(call);
    }
    assert!(bench.manager.snapshot().len() < 100);
}

#[test]
fn a_clock_that_ran_ahead_does_not_keep_the_history_from_ageing() {
    let (mut bench, day_ms) = (Bench::new(), 24 * 60 * 60 * 1000);
    let tid = bench.begin(false);
    bench.commit(tid, &[]);
    bench.flush();
    bench.now.wall_ms += 1000 * day_ms;
    bench.pass(1);
    bench.now.wall_ms -= 1000 * day_ms;
    for _ in 0..4 {
        bench.pass(day_ms);
        bench.sweep_with(|_| Ok(Vec::new()));
    }
    assert_eq!(bench.state(tid, false), State::Unknown);
}

//! Trees, within a cluster and across clusters.

use betroth_commit::*;

use crate::bench::{ABORTED, COMMITTED, NOTHING, SESSION};
use crate::forest::Forest;

const DAY_MS: u64 = 24 * 60 * 60 * 1000;

/// Lets one log's history expire, as far as it may.
fn age(forest: &mut Forest, log: usize) {
    for _ in 0..8 {
        forest.logs[log].pass(DAY_MS);
        forest.logs[log].sweep_with(|_| Ok(Vec::new()));
        forest.run();
    }
}

#[test]
fn each_edge_of_a_mixed_tree_costs_what_its_variant_should() {
    let mut forest = Forest::of(&[1, 1, 2, 2]);
    let tids = forest.chain(["a"; 4]);
    let call = forest.commit(tids[0]);
    assert_eq!(forest.logs[0].told(call), Some(COMMITTED));
    assert_eq!(forest.writes(), [(2, 1), (1, 1), (2, 1), (1, 1)]);
    let expected =
        ["Prepare 0>1", "Prepare 1>2", "Prepare 2>3", "Commit 0>1", "Commit 1>2", "Commit 2>3"];
    assert_eq!(forest.said, expected);
    assert_eq!(forest.states(tids), [COMMITTED; 4]);
    assert!(forest.is_idle());
}

#[test]
fn an_early_record_is_written_while_the_votes_are_out_and_a_wide_one_after() {
    for (cluster, records) in [(1, 1), (2, 0)] {
        let mut forest = Forest::of(&[1, cluster]);
        forest.b_votes = None;
        let tids = forest.chain(["a", "b"]);
        forest.commit(tids[0]);
        assert_eq!(forest.logs[1].records.len(), records);
        assert_eq!(forest.states(tids), [State::Preparing; 2]);
    }
}

#[test]
fn a_yes_vote_waits_for_its_record() {
    let mut forest = Forest::of(&[1, 1]);
    let tids = forest.chain(["a", "a"]);
    forest.stalled = vec![1];
    forest.commit(tids[0]);
    assert_eq!(forest.writes()[0], (0, 0));
    forest.stalled.clear();
    forest.run();
    assert_eq!(forest.states(tids), [COMMITTED; 2]);
}

#[test]
fn a_host_does_not_take_an_early_record_for_a_yes_vote() {
    let mut forest = Forest::of(&[1, 1]);
    forest.b_votes = None;
    let tids = forest.chain(["a", "b"]);
    let call = forest.commit(tids[0]);
    forest.kill(1);
    assert_eq!(forest.states(tids), [State::Preparing, State::Prepared]);
    forest.pass(100);
    let told = forest.logs[0].standing(call).unwrap();
    assert!(told.reason.unwrap().contains("vote is lost"));
    assert_eq!(forest.states(tids), [ABORTED; 2]);
    assert_eq!(forest.done[1], ["aborted b"]);
}

#[test]
fn a_host_that_has_lost_the_vote_still_commits_if_the_superior_had_it() {
    let mut forest = Forest::of(&[1, 1]);
    let tids = forest.chain(["a", "a"]);
    forest.stalled = vec![0];
    forest.commit(tids[0]);
    forest.kill(1);
    let prepare = Envelope { from: tids[0], to: tids[1], message: Message::Prepare };
    let vote = forest.ask(1, Request::Call(prepare));
    assert!(matches!(vote, Ok(Reply::Response(Response::Vote(Vote::No(_))))));
    forest.stalled.clear();
    forest.run();
    assert_eq!(forest.done[1], ["committed a"]);
}

#[test]
fn an_intermediate_acknowledges_only_when_all_below_it_have_committed() {
    let mut forest = Forest::of(&[1, 1, 1]);
    forest.b_finishes = Finish::Failed("b is down".into());
    let tids = forest.chain(["a", "a", "b"]);
    let call = forest.commit(tids[0]);
    assert_eq!(forest.logs[0].standing(call).unwrap().pending.len(), 1);
    forest.pass(10_000);
    assert_eq!(forest.writes()[0], (1, 1));
    assert!(forest.view(tids[0]).waiting.unwrap().ends_with("b is down"));
    forest.b_finishes = Finish::Done;
    forest.pass(4_000);
    assert_eq!(forest.writes(), [(2, 1), (1, 1), (1, 1)]);
}

#[test]
fn across_clusters_the_acknowledgement_waits_for_the_lazy_record() {
    let mut forest = Forest::of(&[1, 2]);
    let tids = forest.chain(["a", "a"]);
    forest.stalled = vec![0];
    forest.commit(tids[0]);
    forest.stalled = vec![1];
    forest.run();
    assert_eq!((forest.done[1].len(), forest.writes()[0]), (1, (1, 1)));
    forest.stalled.clear();
    forest.run();
    assert_eq!(forest.writes()[0], (2, 1));
}

#[test]
fn a_superiors_death_aborts_its_subordinates_at_once() {
    let mut forest = Forest::of(&[1, 1, 1]);
    let tids = forest.chain(["a"; 3]);
    forest.kill(0);
    forest.run();
    assert_eq!(forest.states(tids), [ABORTED; 3]);
    assert!(forest.is_idle());
}

#[test]
fn a_subordinate_that_is_cut_off_in_doubt_outlasts_every_timeout() {
    let mut forest = Forest::of(&[1, 2]);
    let tids = forest.chain(["a", "a"]);
    forest.stalled = vec![0];
    forest.commit(tids[0]);
    (forest.stalled, forest.cut) = (Vec::new(), vec![1]);
    forest.pass(3 * DAY_MS);
    let abort = forest.ask(1, Request::Abort { tid: tids[1], prepared: true });
    assert!(matches!(abort, Ok(Reply::Standing(Standing { state: State::Prepared, .. }))));
    assert_eq!(forest.done[1], NOTHING);
    forest.cut.clear();
    forest.pass(400);
    assert_eq!(forest.done[1], ["committed a"]);
}

#[test]
fn the_history_outlasts_a_prepare_record_that_can_be_replayed() {
    let mut forest = Forest::of(&[1, 1]);
    let tids = forest.chain(["a", "a"]);
    forest.commit(tids[0]);
    forest.stalled = vec![1];
    age(&mut forest, 0);
    forest.kill(1);
    assert_eq!(forest.states(tids), [COMMITTED, State::Prepared]);
    forest.stalled.clear();
    forest.run();
    assert_eq!(forest.states(tids), [COMMITTED; 2]);

    age(&mut forest, 0);
    forest.kill(1);
    assert_eq!(forest.states(tids), [State::Unknown, COMMITTED]);
}

#[test]
fn a_read_only_subtree_drops_out_after_the_vote() {
    for (hinted, writes) in [(true, (0, 0)), (false, (2, 2))] {
        let mut forest = Forest::of(&[1, 1, 1]);
        forest.b_votes = Some(Vote::ReadOnly);
        let root = forest.logs[0].begin(false);
        forest.logs[0].work(root, &["a"]);
        let middle = forest.try_attach(1, root, false).unwrap();
        let leaf = forest.try_attach(2, middle, hinted).unwrap();
        forest.logs[2].work(leaf, &["b"]);
        [leaf, middle].into_iter().for_each(|tid| forest.finish_work(tid));
        forest.said.clear();
        forest.commit(root);
        assert_eq!(forest.said, ["Prepare 0>1", "Prepare 1>2"]);
        assert_eq!(forest.writes(), [(2, 1), writes, (0, 0)]);
        assert_eq!(
            forest.states([root, middle, leaf]),
            [COMMITTED, State::Unknown, State::Unknown]
        );
    }
}

#[test]
fn a_part_that_writes_in_spite_of_its_hint_commits() {
    let mut forest = Forest::of(&[1, 1, 1]);
    let root = forest.logs[0].begin(false);
    let middle = forest.try_attach(1, root, true).unwrap();
    let leaf = forest.try_attach(2, middle, true).unwrap();
    forest.logs[2].work(leaf, &["a"]);
    [leaf, middle].into_iter().for_each(|tid| forest.finish_work(tid));
    forest.commit(root);
    assert_eq!(forest.writes(), [(2, 1), (1, 1), (1, 1)]);
}

#[test]
fn an_only_subordinate_is_handed_the_decision_where_the_tid_allows() {
    for (resources, writes, done) in [(&["a"][..], (0, 0), 1), (&["a", "b"], (2, 1), 2)] {
        let mut forest = Forest::of(&[1, 2]);
        let root = forest.logs[0].begin(true);
        let only = forest.try_attach(1, root, false).unwrap();
        forest.logs[1].work(only, resources);
        let call = forest.commit(root);
        assert_eq!(forest.logs[0].told(call), None);
        forest.finish_work(only);
        assert_eq!(forest.logs[0].told(call), Some(COMMITTED));
        assert_eq!((forest.writes(), forest.done[1].len()), (vec![(0, 0), writes], done));
    }
}

#[test]
fn a_hand_over_with_no_answer_is_unknown() {
    let mut forest = Forest::of(&[1, 2]);
    let root = forest.logs[0].begin(true);
    forest.try_attach(1, root, false).unwrap();
    forest.cut = vec![1];
    let call = forest.commit(root);
    forest.pass(40_000);
    assert_eq!(forest.logs[0].told(call), Some(State::Unknown));
}

#[test]
fn a_commit_waits_for_work_and_the_deadline_travels_down() {
    let mut forest = Forest::of(&[1, 2]);
    let Ok(Reply::Begun(root)) =
        forest.ask(0, Request::Begin { timeout_ms: Some(900), one_phase: false })
    else {
        panic!()
    };
    let slow = forest.try_attach(1, root, false).unwrap();
    forest.commit(root);
    forest.pass(800);
    assert_eq!(forest.states([root, slow]), [State::Preparing, State::Active]);
    forest.cut = vec![1];
    forest.pass(100);
    assert_eq!(forest.states([root, slow]), [ABORTED; 2]);
}

#[test]
fn any_part_can_abort_the_tree_or_mark_it_before_it_votes() {
    let mut forest = Forest::of(&[1, 1, 2]);
    let tids = forest.chain(["a"; 3]);
    forest.ask(2, Request::Abort { tid: tids[2], prepared: false }).unwrap();
    assert_eq!(forest.states(tids), [ABORTED; 3]);

    let root = forest.logs[0].begin(false);
    let marked = forest.try_attach(1, root, false).unwrap();
    forest.ask(1, Request::MarkRollbackOnly { tid: marked }).unwrap();
    forest.logs[1].work(marked, &["a"]);
    forest.commit(root);
    forest.finish_work(marked);
    assert_eq!(forest.states([root, marked]), [ABORTED; 2]);
    assert_eq!(forest.writes(), [(0, 0); 3]);
}

#[test]
fn a_subordinate_needs_its_application_only_until_its_work_is_done() {
    for (done, state) in [(true, COMMITTED), (false, ABORTED)] {
        let mut forest = Forest::of(&[1, 1]);
        let (root, tid) = (forest.logs[0].begin(false), forest.logs[1].lease());
        let leased = Some((SESSION, tid));
        forest
            .ask(1, Request::Attach { superior: root, timeout_ms: None, read_only: false, leased })
            .unwrap();
        if done {
            forest.logs[1].commit_as_sdk(tid);
        }
        forest.ask(1, Request::CloseSession { session: SESSION }).unwrap();
        forest.commit(root);
        assert_eq!(forest.states([root, tid]), [state; 2]);
        assert_eq!(forest.done[1].len(), if done { 2 } else { 0 });
    }
}

#[test]
fn a_context_that_starts_nothing_says_why() {
    let mut forest = Forest::of(&[1, 2]);
    let problem = |forest: &mut Forest, superior| match forest.try_attach(1, superior, false) {
        Err(Refusal::Context(problem, _)) => problem,
        other => panic!("expected a bad context, got {other:?}"),
    };
    let [finished, expired] = [(); 2].map(|()| forest.logs[0].begin(false));
    forest.commit(finished);
    forest.pass(40_000);
    assert_eq!(problem(&mut forest, finished), ContextProblem::Finished);
    assert_eq!(problem(&mut forest, expired), ContextProblem::Expired);
    assert_eq!(problem(&mut forest, Tid { sequence: 99, ..expired }), ContextProblem::Malformed);
    let active = forest.logs[0].begin(false);
    for log in [0, 1] {
        forest.logs[log].manager.set_peers([]);
        assert_eq!(problem(&mut forest, active), ContextProblem::UnknownCluster);
    }
}

#[test]
fn a_tree_has_a_greatest_depth_and_width() {
    let mut forest = Forest::of(&[1]);
    let root = forest.logs[0].begin(false);
    let chain = std::iter::successors(Some(root), |tid| forest.try_attach(0, *tid, false).ok());
    assert_eq!(chain.take(100).count(), 1 + 16);
    let fan = (0..1000).map_while(|_| forest.try_attach(0, root, false).ok());
    assert_eq!(fan.count(), 256 - 1);
}

/// A chain over three clusters, whose last part is cut off in doubt after the root has decided.
fn stranded(real: Outcome) -> (Forest, [Tid; 3]) {
    let mut forest = Forest::of(&[1, 2, 3]);
    let tids = forest.chain(["a"; 3]);
    forest.stalled = vec![0];
    forest.commit(tids[0]);
    forest.cut = vec![2];
    if real == Outcome::Aborted {
        forest.kill(0);
    }
    forest.stalled.clear();
    forest.pass(2_000);
    (forest, tids)
}

#[test]
fn a_forced_outcome_is_compared_with_the_real_one_and_damage_reaches_the_root() {
    let both = [Outcome::Committed, Outcome::Aborted];
    for (real, forced) in both.into_iter().flat_map(|real| both.map(|forced| (real, forced))) {
        let (mut forest, tids) = stranded(real);
        assert!(forest.ask(0, Request::Resolve { tid: tids[0], outcome: forced }).is_err());
        forest.ask(2, Request::Resolve { tid: tids[2], outcome: forced }).unwrap();
        assert_eq!(forest.done[2], [format!("{forced} a")]);
        forest.kill(2);
        assert!(forest.view(tids[2]).forced);
        assert!(forest.ask(2, Request::Forget { tid: tids[2] }).is_err());

        forest.cut.clear();
        forest.pass(2_000);
        (0..3).for_each(|log| forest.kill(log));
        forest.pass(2_000);
        let damage = tids.map(|tid| forest.view(tid).standing.damage.len());
        assert_eq!(damage, if real == forced { [0, 0, 0] } else { [1, 0, 1] }, "{real} {forced}");
        for tid in [tids[0], tids[2]] {
            let forgotten = forest.ask(usize::from(tid.log.0), Request::Forget { tid });
            assert_eq!(forgotten.is_ok(), real != forced);
        }
        assert!(forest.is_idle());
    }
}

#[test]
fn a_superseded_tenure_reports_no_damage_for_a_commit_that_its_successor_settled() {
    let (mut forest, tids) = stranded(Outcome::Committed);
    forest.ask(2, Request::Resolve { tid: tids[2], outcome: Outcome::Committed }).unwrap();
    let durable = forest.logs[2].durable;
    let successor = forest.logs[2].successor(durable);
    let superseded = std::mem::replace(&mut forest.logs[2], successor);
    forest.cut.clear();
    forest.pass(2_000);
    age(&mut forest, 1);
    assert_eq!(forest.states([tids[1]]), [State::Unknown]);

    // It wakes behind its seal, and hears that the transaction is forgotten.
    (forest.logs[2], forest.stalled) = (superseded, vec![2]);
    forest.pass(2_000);
    assert!(forest.logs[2].records.len() > durable);
    assert_eq!(forest.view(tids[0]).standing.damage, []);
}

#[test]
fn a_logged_branch_stays_watched_after_a_forced_abort_or_a_forgotten_one() {
    for is_forced in [true, false] {
        let mut forest = Forest::of(&[1, 2]);
        forest.b_votes = Some(Vote::Yes(Some(LocalId(8))));
        forest.b_finishes = Finish::Failed("down".into());
        let [root, part] = forest.chain(["a", "b"]);
        forest.stalled = vec![0];
        forest.commit(root);
        forest.cut = vec![1];
        forest.kill(0);
        forest.stalled.clear();
        if is_forced {
            forest.ask(1, Request::Resolve { tid: part, outcome: Outcome::Aborted }).unwrap();
        } else {
            forest.logs[0].begin(false);
            age(&mut forest, 0);
            assert_eq!(forest.states([root]), [State::Unknown]);
        }
        forest.cut.clear();
        forest.pass(2_000);
        assert_eq!(forest.states([part]), [ABORTED]);

        forest.kill(1);
        forest.b_finishes = Finish::Damaged("it has committed".into());
        forest.pass(4_000);
        assert_eq!(forest.view(root).standing.damage.len(), 1, "forced: {is_forced}");
    }
}

#[test]
fn a_branch_that_is_lost_below_is_a_hazard_at_the_root() {
    let mut forest = Forest::of(&[1, 1]);
    forest.b_finishes = Finish::Hazard("it is gone".into());
    let tids = forest.chain(["a", "b"]);
    forest.commit(tids[0]);
    forest.pass(100);
    let [found] = &forest.view(tids[0]).standing.damage[..] else { panic!() };
    assert!(found.hazard && found.at == tids[1] && found.text.ends_with("in b: it is gone"));
}

#[test]
fn a_commit_that_waits_for_a_removed_peer_can_be_forgotten() {
    let (mut forest, tids) = stranded(Outcome::Committed);
    assert!(forest.ask(1, Request::Forget { tid: tids[1] }).is_err());
    forest.logs[1].manager.set_peers([tids[0].cluster]);
    forest.ask(1, Request::Forget { tid: tids[1] }).unwrap();
    forest.kill(1);
    assert_eq!(forest.logs[1].manager.census(), Census::default());
    let other = forest.logs[1].begin(false);
    age(&mut forest, 1);
    assert_eq!(forest.states([other]), [State::Unknown]);
    forest.cut.clear();
    forest.pass(2_000);
    assert_eq!(forest.states([tids[1], tids[2]]), [COMMITTED; 2]);
}

#[test]
fn a_logged_branch_is_watched_until_its_rollback_is_seen_through() {
    for (cluster, hazard) in [(2, false), (1, true)] {
        let mut forest = Forest::of(&[1, cluster]);
        forest.b_votes = Some(Vote::Yes(Some(LocalId(8))));
        forest.b_finishes = Finish::Failed("b is down".into());
        let tids = forest.chain(["a", "b"]);
        forest.stalled = vec![0];
        forest.commit(tids[0]);
        forest.kill(1);
        forest.kill(0);
        forest.stalled.clear();
        forest.pass(10_000);
        forest.b_finishes = Finish::Damaged("a DBA committed it".into());
        forest.pass(4_000);
        let found = forest.view(tids[0]).standing.damage;
        assert_eq!(found.iter().map(|finding| finding.hazard).collect::<Vec<_>>(), [hazard]);
    }
}

#[test]
fn reports_of_damage_are_bounded_and_none_is_dropped_below_the_bound() {
    let mut forest = Forest::of(&[1, 2]);
    let [root, part] = forest.chain(["a", "a"]);
    forest.kill(0);
    let mut report = |sequence, count| {
        let finding = |n: u8| Finding { at: part, hazard: false, text: format!("{n:02}") };
        let message =
            Message::Report { findings: (0..count).map(finding).collect(), above: vec![] };
        forest.ask(0, Request::Call(Envelope { from: part, to: Tid { sequence, ..root }, message }))
    };
    assert_eq!((1..2000).take_while(|sequence| report(*sequence, 20).is_ok()).count(), 1000);
    report(root.sequence, 50).unwrap();
    assert_eq!(forest.view(root).standing.damage.len(), 32);
}

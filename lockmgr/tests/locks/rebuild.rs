//! View changes. No story here ticks, so each shows that its rebuild needs no timer.

use betroth_lockmgr::Mode::*;

use crate::cluster::Cluster;

#[test]
fn holders_and_the_order_of_waiters_outlive_their_master() {
    let mut c = Cluster::of(4);
    let name = c.name_mastered_by(4);
    let mut holder = c.take(1, &name, EX);
    let mut waiters = [3, 1, 2, 3].map(|node| c.request(node, &name, EX)).to_vec();
    waiters.insert(0, c.take(2, &name, NL));
    c.convert(waiters[0], EX);
    c.blockings();

    c.kill(4);
    c.view(2, &[1, 2, 3]);
    assert_eq!(c.grants(), []);
    assert_eq!(c.blockings(), [2, 3, 1, 2, 3].map(|by| (holder, by)));
    for next in waiters {
        c.release(holder);
        assert_eq!(c.grants(), [(next, EX)]);
        holder = next;
    }
    assert!(c.tokens.is_sorted_by(|a, b| a < b));
}

#[test]
fn nothing_is_granted_until_the_last_member_reports() {
    let mut c = Cluster::of(3);
    let name = c.name_mastered_by(1);
    c.view_at(1, 2, &[1, 2, 3]);
    c.view_at(2, 2, &[1, 2, 3]);
    let lock = c.request(2, &name, EX);
    assert_eq!(c.grants(), []);
    c.view_at(3, 2, &[1, 2, 3]);
    assert_eq!(c.grants(), [(lock, EX)]);
}

#[test]
fn a_slow_master_keeps_early_reports_across_the_views_before_them() {
    let mut c = Cluster::of(3);
    let name = c.name_mastered_by(1);
    c.take(3, &name, EX);
    let waiter = c.request(2, &name, EX);
    c.kill(3);
    c.view_at(2, 4, &[1, 2]);
    c.run();
    c.view_at(1, 2, &[1, 2, 3]);
    assert_eq!(c.grants(), []);
    c.view_at(1, 4, &[1, 2]);
    assert_eq!(c.grants(), [(waiter, EX)]);
}

#[test]
fn a_view_that_one_member_skips_grants_nothing() {
    let mut c = Cluster::of(3);
    let name = c.name_mastered_by(1);
    let holder = c.take(3, &name, EX);
    c.view_at(1, 2, &[1, 2, 3]);
    c.view_at(2, 2, &[1, 2, 3]);
    let waiter = c.request(2, &name, EX);
    c.view(3, &[1, 2, 3]);
    assert_eq!(c.grants(), []);
    c.release(holder);
    assert_eq!(c.grants(), [(waiter, EX)]);
}

#[test]
fn a_grant_that_arrives_after_the_report_is_ignored_and_made_again() {
    let mut c = Cluster::of(2);
    let name = c.name_mastered_by(1);
    c.delayed.insert(2);
    let lock = c.request(2, &name, EX);
    c.view(2, &[1, 2]);
    c.delayed.clear();
    assert_eq!(c.grants(), [(lock, EX)]);
    assert_eq!(c.tokens[0].view, 2);
}

#[test]
fn a_step_down_stands_though_its_answer_is_lost() {
    let mut c = Cluster::of(3);
    let name = c.name_mastered_by(3);
    let (writer, reader) = (c.take(1, &name, EX), c.request(2, &name, PR));
    assert_eq!(c.blockings(), [(writer, 2)]);
    c.delayed.insert(1);
    c.convert(writer, PR);
    assert_eq!(c.grants(), [(reader, PR)]);
    c.view(2, &[1, 2]);
    c.delayed.clear();
    assert_eq!(c.grants(), [(writer, PR)]);
    assert_eq!(c.blockings(), []);
}

#[test]
fn a_sideways_conversion_guards_the_old_mode_until_its_holder_knows() {
    let mut c = Cluster::of(3);
    let name = c.name_mastered_by(3);
    let (writer, reader) = (c.take(1, &name, CW), c.request(2, &name, PR));
    c.delayed.insert(1);
    c.convert(writer, PR);
    assert_eq!(c.grants(), []);
    c.view(2, &[1, 2]);
    c.delayed.clear();
    assert_eq!(c.grants(), [(writer, PR), (reader, PR)]);
}

#[test]
fn a_restarted_node_has_no_locks_and_its_old_messages_do_nothing() {
    let mut c = Cluster::of(2);
    let name = c.name_mastered_by(1);
    c.take(2, &name, EX);
    let old = c.sent.clone();
    c.start(2);
    c.view(2, &[1, 2]);
    c.wire.extend(old);
    c.take(1, &name, EX);
    assert!(c.tokens[0] < c.tokens[1]);
}

#[test]
fn a_node_left_out_grants_nothing_and_an_old_view_does_not_bring_it_back() {
    let mut c = Cluster::of(2);
    let name = c.name_mastered_by(2);
    c.view_at(2, 3, &[1]);
    c.view_at(2, 2, &[2]);
    c.sent.clear();
    c.request(2, &name, EX);
    assert_eq!(c.grants(), []);
    assert_eq!(c.sent, []);
}

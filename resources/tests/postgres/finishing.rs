//! Phase two, and what recovery finds.

use betroth_commit::Outcome::{Aborted, Committed};
use betroth_commit::{Finish, LocalId, Vote};
use betroth_harness::postgres::Postgres;
use betroth_harness::relay::Relay;
use betroth_harness::{fresh_address, wait_until};
use betroth_resources::postgres::application;

use crate::site::{PREFIX, Site, assert_says, new_role, new_xid, registered};

#[track_caller]
fn assert_failed(finish: Finish, why: &str) {
    let Finish::Failed(reason) = finish else { panic!("{finish:?}") };
    assert_says(reason, why);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_branch_in_another_database_of_the_server_is_left_to_that_one() {
    let (ours, other) = (Site::new().await, Site::new().await);
    let (_, xid, id) = other.prepared(1).await;
    assert_eq!(ours.node.prepared(PREFIX).await.unwrap(), []);
    assert!(matches!(ours.node.look(xid).await, Vote::No(why) if why.contains(&other.db.name)));
    assert_failed(ours.node.finish(xid, Committed, id).await, &other.db.name);
    assert_eq!(ours.node.finish(xid, Aborted, id).await, Finish::Done);
    assert_eq!(other.node.prepared(PREFIX).await.unwrap(), [xid]);
}

#[tokio::test(flavor = "multi_thread")]
async fn another_roles_branch_is_finished_as_that_role() {
    let (site, owner, member) = (Site::new().await, new_role(), new_role());
    let node = registered(&site.db.url_as(&member)).await;
    let (client, xid) =
        site.application(&format!("SET ROLE {owner}; INSERT INTO t VALUES (1)")).await;
    let id = application::prepare(&client, xid, &owner).await.unwrap();

    let grant = format!(r#"GRANT "{owner}" TO "{member}""#);
    assert!(matches!(node.look(xid).await, Vote::No(why) if why.contains(&grant)));
    assert_failed(node.finish(xid, Committed, id).await, &grant);

    site.db.sql(&grant);
    assert_eq!(node.look(xid).await, Vote::Yes(id));
    assert_eq!(node.finish(xid, Committed, id).await, Finish::Done);
    assert_eq!(site.rows(), ["1"]);

    // Had the connection stayed in the owner's role, it would need no grant for that role.
    site.db.sql(&format!("REVOKE {owner} FROM {member}"));
    let xid = new_xid();
    site.db.sql(&format!("BEGIN; SET ROLE {owner}; PREPARE TRANSACTION '{xid}'"));
    assert_failed(node.finish(xid, Aborted, None).await, &grant);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_branch_is_finished_outside_any_transaction_though_branches_hold_every_connection() {
    let site = Site::new().await;
    let (client, xid, id) = site.prepared(1).await;
    client.batch_execute("BEGIN").await.unwrap();
    assert_failed(application::finish(&client, xid, Committed, id).await, "25001");

    let mut open = Vec::new();
    for _ in 0..16 {
        open.push(site.branch(&["SELECT 1"]).await);
    }
    assert_eq!(site.node.finish(xid, Committed, id).await, Finish::Done);
    assert_eq!(site.rows(), ["1"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_loser_of_a_race_to_finish_tries_again_and_finds_it_done() {
    // A commit that waits for a standby keeps its branch busy for as long as the test likes.
    let settings = ["synchronous_standby_names=absent", "synchronous_commit=local"];
    let server = Postgres::start_with(fresh_address(), &settings);
    let site = Site::on(&server).await;
    let (client, xid, id) = site.prepared(1).await;
    client.batch_execute("SET synchronous_commit = on").await.unwrap();
    let winner =
        tokio::spawn(async move { application::finish(&client, xid, Committed, id).await });
    wait_until("the winner waits", || site.sessions("wait_event = 'SyncRep'") == 1);
    assert_failed(site.node.finish(xid, Committed, id).await, "55000");

    site.db.sql("SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'");
    assert_eq!(winner.await.unwrap(), Finish::Done);
    assert_eq!(site.node.finish(xid, Committed, id).await, Finish::Done);
    assert_eq!(site.rows(), ["1"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_vanished_branch_is_judged_by_its_id() {
    let site = Site::new().await;
    for (by_hand, same, opposite) in
        [("COMMIT", Committed, Aborted), ("ROLLBACK", Aborted, Committed)]
    {
        let (client, xid, id) = site.prepared(by_hand.len() as i32).await;
        site.db.sql(&format!("{by_hand} PREPARED '{xid}'"));
        assert_eq!(site.node.finish(xid, same, id).await, Finish::Done);
        assert_eq!(application::finish(&client, xid, same, id).await, Finish::Done);
        assert!(matches!(site.node.finish(xid, opposite, id).await, Finish::Damaged(_)));
        let finish = application::finish(&client, xid, opposite, id).await;
        assert!(matches!(finish, Finish::Damaged(_)));
    }
    let never_issued = Some(LocalId(1 << 30));
    let finish = site.node.finish(new_xid(), Committed, never_issued).await;
    assert!(matches!(&finish, Finish::Hazard(why) if why.contains("backup")), "{finish:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn branches_and_their_ids_outlast_a_crash_of_the_server() {
    let mut server = Postgres::start();
    let site = Site::on(&server).await;
    let (_, waiting, waiting_id) = site.prepared(1).await;
    let (_, done, done_id) = site.prepared(2).await;
    assert_eq!(site.node.finish(done, Committed, done_id).await, Finish::Done);
    let mut open = site.branch(&["INSERT INTO t VALUES (3)"]).await;
    site.branch(&[]).await.end(Aborted).await.unwrap();

    server.restart();
    assert!(matches!(open.prepare(new_xid()).await, Vote::No(_)));
    // Both pools hold dead connections now, and replace them unasked.
    site.branch(&["SELECT 1"]).await;
    assert_eq!(site.node.prepared(PREFIX).await.unwrap(), [waiting]);
    assert_eq!(site.node.finish(done, Committed, done_id).await, Finish::Done);
    assert_eq!(site.node.finish(waiting, Committed, waiting_id).await, Finish::Done);
    assert_eq!(site.rows(), ["1", "2"]);

    server.crash();
    assert_failed(site.node.finish(done, Committed, done_id).await, "cannot connect");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_prepare_that_arrives_after_its_rollback_is_listed_for_the_sweep() {
    let site = Site::new().await;
    let relay = Relay::to(site.db.address);
    let mut branch = registered(&site.db.via(relay.address).url()).await.begin().await.unwrap();
    branch.execute("INSERT INTO t VALUES (1)", &[]).await.unwrap();
    let (xid, late) = (new_xid(), relay.hold_requests("PREPARE TRANSACTION"));
    let vote = tokio::spawn(async move { branch.prepare(xid).await });
    late.wait();
    assert_eq!(site.node.finish(xid, Aborted, None).await, Finish::Done);

    late.release();
    assert!(matches!(vote.await.unwrap(), Vote::Yes(_)));
    assert_eq!(site.node.prepared(PREFIX).await.unwrap(), [xid]);
    assert_eq!(site.node.finish(xid, Aborted, None).await, Finish::Done);
    site.assert_untouched();
}

#[tokio::test(flavor = "multi_thread")]
async fn prepared_work_of_others_is_not_listed() {
    let site = Site::new().await;
    let (_, ours, _) = site.prepared(1).await;
    let text = ours.to_string();
    let mut others = [
        "someone-else".to_owned(),
        text.replace("00aa-", "00bb-"),
        text.replace("aa-0001-", "aa-0002-"),
        text.to_uppercase(),
        format!("{text} "),
        format!("{PREFIX}mine"),
    ];
    for gid in &others {
        site.db.sql(&format!("BEGIN; PREPARE TRANSACTION '{gid}'"));
    }
    assert_eq!(site.node.prepared(PREFIX).await.unwrap(), [ours]);
    assert_eq!(site.node.finish(ours, Aborted, None).await, Finish::Done);
    others.sort();
    assert_eq!(site.db.prepared(), others);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_database_with_no_connection_to_spare_is_a_failure_that_passes() {
    let (site, role) = (Site::new().await, new_role());
    site.db.sql(&format!("GRANT postgres TO {role}"));
    let node = registered(&site.db.url_as(&role)).await;
    let (_, xid, id) = site.prepared(1).await;
    site.db.sql(&format!("ALTER ROLE {role} CONNECTION LIMIT 0"));
    let full = node.finish(xid, Committed, id).await;
    assert!(matches!(&full, Finish::Failed(why) if why.contains("too many")), "{full:?}");
    site.db.sql(&format!("ALTER ROLE {role} CONNECTION LIMIT -1"));
    assert_eq!(node.finish(xid, Committed, id).await, Finish::Done);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_warm_up_opens_the_recovery_connections_once_and_they_are_used() {
    let (site, role) = (Site::new().await, new_role());
    site.db.sql(&format!("GRANT postgres TO {role}"));
    let node = registered(&site.db.url_as(&role)).await;
    let (_, xid, id) = site.prepared(1).await;
    let count = format!("SELECT count(*) FROM pg_stat_activity WHERE usename = '{role}'");
    node.warm_up(3).await;
    node.warm_up(3).await;
    wait_until("there are three", || site.db.number(&count) == 3);
    node.warm_up(100).await;
    wait_until("there are eight", || site.db.number(&count) == 8);
    site.db.sql(&format!("ALTER ROLE {role} CONNECTION LIMIT 0"));
    assert_eq!(node.finish(xid, Committed, id).await, Finish::Done);
}

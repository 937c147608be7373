//! A branch passes from the connection that prepared it to a node's.

use betroth_commit::Outcome::{Aborted, Committed};
use betroth_commit::{Finish, Vote};
use betroth_harness::mariadb::MariaDb;
use betroth_resources::mariadb::application;
use futures::{StreamExt, stream};
use mysql_async::prelude::Queryable;

use crate::site::{Site, assert_says};

/// `BETROTH_HANDOVERS=20000` makes a measurement of it.
fn rounds(usual: usize) -> usize {
    std::env::var("BETROTH_HANDOVERS").map_or(usual, |count| count.parse().unwrap())
}

#[tokio::test(flavor = "multi_thread")]
async fn no_commit_is_lost_to_the_close_or_reset_of_the_preparing_connection() {
    let (site, rounds) = (&Site::new().await, rounds(200));
    let hand_over = |n| async move {
        let (mut connection, xid, id) = site.prepared(n).await;
        let leave = async {
            if n % 2 == 0 {
                connection.reset().await.unwrap();
            }
            connection.disconnect().await.unwrap();
        };
        assert_eq!(tokio::join!(leave, site.node.finish(xid, Committed, id)).1, Finish::Done);
    };
    stream::iter(0..rounds).for_each_concurrent(4, hand_over).await;
    assert_eq!((site.rows().len(), site.db.is_locked("t")), (rounds, false));
}

#[tokio::test(flavor = "multi_thread")]
async fn no_rollback_is_lost_to_a_prepare_that_is_still_running() {
    let site = &Site::new().await;
    let race = |n| async move {
        let (mut connection, xid) = site.application(&format!("INSERT INTO t VALUES ({n})")).await;
        let prepare = application::prepare(&mut connection, xid, &site.identity);
        let sweep = async {
            while !site.node.prepared(&site.prefix).await.unwrap().contains(&xid) {}
            site.finish(xid, Aborted, None).await
        };
        let (prepared, swept) = tokio::join!(prepare, sweep);
        assert_eq!((prepared.map(drop), swept), (Ok(()), Finish::Done));
    };
    stream::iter(0..rounds(100)).for_each_concurrent(4, race).await;
    site.assert_untouched();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_plain_branch_is_committed_just_after_its_connection_closes() {
    let (site, rounds) = (&Site::new().await, rounds(16));
    let hand_over = |n| async move {
        let (connection, xid) = site.plain(&format!("INSERT INTO t VALUES ({n})")).await;
        let Vote::Yes(id) = site.node.look(xid).await else { panic!("it is prepared") };
        connection.disconnect().await.unwrap();
        assert_eq!(site.finish(xid, Committed, id).await, Finish::Done);
        assert_eq!(site.finish(xid, Committed, id).await, Finish::Done, "as after a takeover");
    };
    stream::iter(0..rounds).for_each_concurrent(if rounds > 16 { 32 } else { 2 }, hand_over).await;
    assert_eq!((site.rows().len(), site.db.is_locked("t")), (rounds, false));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_unknown_xid_is_no_success_while_its_connection_holds_it() {
    let site = Site::new().await;
    let (mut connection, xid) = site.plain("INSERT INTO t VALUES (1)").await;
    let Vote::Yes(id) = site.node.look(xid).await else { panic!("it is prepared") };
    for outcome in [Committed, Aborted] {
        assert_says(format!("{:?}", site.node.finish(xid, outcome, id).await), "Failed(\"another");
    }
    connection.query_drop(format!("XA ROLLBACK '{xid}'")).await.unwrap();
    assert_says(format!("{:?}", site.finish(xid, Committed, id).await), "cannot tell how");
    site.assert_untouched();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_commit_that_the_server_loses_is_noticed_and_made_after_a_restart() {
    let mut server = MariaDb::start();
    let site = Site::on(&server).await;
    let (mut connection, xid) = site.application("INSERT INTO t VALUES (1)").await;
    let mark = format!("INSERT INTO betroth_branches (xid) VALUES ('{xid}')");
    connection.query_drop(format!("{mark}; XA END '{xid}'; XA PREPARE '{xid}'")).await.unwrap();
    let Vote::Yes(id) = site.node.look(xid).await else { panic!("it is prepared") };
    // This leaves the branch half loose for as long as the connection lasts.
    connection.reset().await.unwrap();

    for _ in 0..2 {
        assert_says(format!("{:?}", site.node.finish(xid, Committed, id).await), "lost track");
    }
    assert!(site.db.prepared(&site.prefix).is_empty() && site.db.is_locked("t"));
    server.restart();
    assert_eq!(site.node.prepared(&site.prefix).await.unwrap(), [xid]);
    assert_eq!(site.finish(xid, Committed, id).await, Finish::Done);
    assert_eq!(site.rows(), ["1"]);
}

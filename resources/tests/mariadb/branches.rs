//! Preparing and finishing, and what the server's answers really mean.

use std::time::Duration;

use betroth_commit::Outcome::{Aborted, Committed};
use betroth_commit::{Finish, OnePhase, Vote};
use betroth_harness::relay::Relay;
use betroth_harness::wait_until;
use betroth_resources::application::Failure;
use betroth_resources::mariadb::{Database, application};
use mysql_async::prelude::Queryable;

use crate::site::{Site, assert_says};

#[tokio::test(flavor = "multi_thread")]
async fn a_vanished_branch_is_judged_by_its_mark() {
    let site = Site::new().await;
    let (mut connection, committed, id) = site.prepared(1).await;
    let (_, rolled_back, _) = site.prepared(2).await;
    for (xid, outcome) in [(committed, Committed), (rolled_back, Aborted)] {
        assert_eq!(application::finish(&mut connection, xid, outcome).await, Ok(Finish::Done));
        assert_eq!(site.node.finish(xid, outcome, id).await, Finish::Done);
        let again = application::finish(&mut connection, xid, outcome).await;
        assert!(matches!(again, Ok(Finish::Failed(_))), "{again:?}");
    }
    assert!(matches!(site.node.finish(committed, Aborted, id).await, Finish::Damaged(_)));
    assert!(matches!(site.node.finish(rolled_back, Committed, id).await, Finish::Hazard(_)));
}

#[tokio::test(flavor = "multi_thread")]
async fn node_and_application_finish_one_branch_at_once() {
    let site = Site::new().await;
    for n in 0..50 {
        let (mut connection, xid, id) = site.prepared(n).await;
        let own = application::finish(&mut connection, xid, Committed);
        let both =
            tokio::join!(site.finish(xid, Committed, id), site.finish(xid, Committed, id), own);
        assert_eq!((both.0, both.1, both.2.is_ok()), (Finish::Done, Finish::Done, true));
    }
    assert_eq!((site.rows().len(), site.db.is_locked("t")), (50, false));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_plain_branch_that_only_read_is_no_damage_and_an_unprepared_one_is_a_no() {
    let site = Site::new().await;
    let (connection, xid) = site.plain("SELECT * FROM t").await;
    let Vote::Yes(id) = site.node.look(xid).await else { panic!("it is prepared") };
    connection.disconnect().await.unwrap();
    assert_eq!(site.finish(xid, Committed, id).await, Finish::Done);

    let (_open, xid) = site.application("INSERT INTO t VALUES (1)").await;
    assert_says(format!("{:?}", site.node.look(xid).await), "is not prepared");
}

#[tokio::test(flavor = "multi_thread")]
async fn prepared_work_of_others_is_not_listed() {
    let site = Site::new().await;
    let (ours, twin) = (site.prepared(1).await.1, site.xid().to_string());
    let (head, tail) = twin.split_at(30);
    let others = ["'a stranger'".into(), "X'ff00fe'".into(), format!("'{head}','{tail}'")];
    for (n, xid) in (2..).zip(others) {
        site.db.sql(&format!(
            "XA START {xid}; INSERT INTO t VALUES ({n}); XA END {xid}; \
            SET pseudo_slave_mode=1; XA PREPARE {xid}"
        ));
        assert_eq!(site.node.prepared(&site.prefix).await.unwrap(), [ours]);
        site.db.sql(&format!("XA ROLLBACK {xid}"));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_swallowed_deadlock_neither_prepares_nor_commits_nor_lets_a_statement_autocommit() {
    let site = Site::new().await;
    for one_phase in [false, true] {
        let mut first = site.application("INSERT INTO t VALUES (1)").await;
        let mut second = site.application("INSERT INTO t VALUES (2)").await;
        let results = tokio::join!(
            first.0.query_drop("INSERT INTO t VALUES (2)"),
            second.0.query_drop("INSERT INTO t VALUES (1)")
        );
        let (mut lost, mut won) =
            if results.0.is_err() { (first, second) } else { (second, first) };
        assert!(lost.0.query_drop("INSERT INTO t VALUES (3)").await.is_err());
        let result = match one_phase {
            true => application::commit(&mut lost.0, lost.1).await,
            false => application::prepare(&mut lost.0, lost.1, &site.identity).await.map(drop),
        };
        assert_says(format!("{result:?}"), "RolledBack(\"an earlier statement");
        application::roll_back(&mut won.0, won.1).await.unwrap();
        application::begin(&mut lost.0, site.xid(), false, None).await.unwrap();
        site.assert_untouched();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_failed_statement_undoes_only_itself_and_a_commit_is_refused() {
    let site = Site::new().await;
    let (mut connection, xid) = site.application("INSERT INTO t VALUES (1)").await;
    for sql in ["INSERT INTO t VALUES (2), (1)", "COMMIT", "ROLLBACK", "DROP TABLE t"] {
        assert!(connection.query_drop(sql).await.is_err(), "{sql}");
    }
    assert!(site.rows().is_empty());
    application::commit(&mut connection, xid).await.unwrap();
    assert_eq!(site.rows(), ["1"]);

    let (mut connection, xid) = site.application("INSERT INTO t VALUES (3)").await;
    connection.reset().await.unwrap();
    let prepared = application::prepare(&mut connection, xid, &site.identity).await;
    assert_eq!(prepared, Err(Failure::Ended));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_session_gets_its_settings_back_however_its_branch_ends() {
    let site = Site::new().await;
    let connection = &mut site.db.connect().await.unwrap();
    connection.query_drop("SET autocommit=0, innodb_lock_wait_timeout=40").await.unwrap();
    let identity = application::identify(connection).await.unwrap();
    assert_eq!(identity.lock_timeout, Some(Duration::from_secs(40)));
    for way in 0..5 {
        let xid = site.xid();
        application::begin(connection, xid, way == 4, Some(Duration::from_secs(2))).await.unwrap();
        let wrote = connection.query_drop(format!("INSERT INTO t VALUES ({way})")).await;
        assert_eq!(wrote.is_ok(), way != 4);
        match way {
            0 => application::commit(connection, xid).await.unwrap(),
            1 => application::roll_back(connection, xid).await.unwrap(),
            2 | 3 => {
                application::prepare(connection, xid, &identity.database).await.unwrap();
                let outcome = if way == 2 { Committed } else { Aborted };
                assert_eq!(application::finish(connection, xid, outcome).await, Ok(Finish::Done));
            }
            _ => {
                application::confirm_read_only(connection, xid).await.unwrap();
                application::commit(connection, xid).await.unwrap();
            }
        }
        let settings = format!(
            "SELECT CONCAT_WS(' ', @@autocommit + 0, @@innodb_lock_wait_timeout, \
             @@pseudo_slave_mode + 0, @@in_transaction, IS_FREE_LOCK('{xid}'))"
        );
        let found: Option<String> = connection.query_first(settings).await.unwrap();
        assert_eq!(found.unwrap(), "0 40 0 0 1", "way {way}");
    }
    assert_eq!(site.rows(), ["0", "2"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_commit_in_one_phase_whose_answer_is_lost_is_unknown() {
    let site = Site::new().await;
    let relay = Relay::to(site.db.address);
    let node = Database::new(&site.db.via(relay.address).url(), &site.identity).unwrap();
    let mut branch = node.begin(site.xid()).await.unwrap();
    branch.execute("INSERT INTO t VALUES (1)", &[]).await.unwrap();
    let hold = relay.hold_answers_to("ONE PHASE");
    let commit = tokio::spawn(branch.commit_one_phase());
    wait_until("it has committed", || site.rows() == ["1"]);
    hold.wait();
    relay.cut();
    hold.cut();
    assert!(matches!(commit.await.unwrap(), OnePhase::Unknown(_)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_branch_is_finished_though_branches_hold_every_connection() {
    let site = Site::new().await;
    let (_, xid, id) = site.prepared(1).await;
    let _all = futures::future::join_all((0..16).map(|_| site.branch(&[]))).await;
    assert_eq!(site.node.finish(xid, Committed, id).await, Finish::Done);
}

#[tokio::test(flavor = "multi_thread")]
async fn marks_are_pruned_when_old_and_not_needed_without_waiting_for_a_prepared_one() {
    let site = Site::new().await;
    let xids: Vec<_> = (0..2500).map(|_| site.xid()).collect();
    let values: Vec<_> = xids.iter().map(|xid| format!("('{xid}')")).collect();
    site.db.sql(&format!("INSERT INTO betroth_branches (xid) VALUES ('bt2'),{}", values.join(",")));
    let (_, prepared, id) = site.prepared(1).await;
    let needed = [xids[7].tid].into();
    site.node.prune(&site.prefix, Duration::from_secs(600), &needed).await.unwrap();
    assert_eq!(site.db.number("SELECT count(*) FROM betroth_branches"), 2501);
    site.node.prune(&site.prefix, Duration::ZERO, &needed).await.unwrap();
    assert_eq!(site.node.finish(prepared, Committed, id).await, Finish::Done);
    let left = site.db.sql("SELECT xid FROM betroth_branches ORDER BY xid");
    assert_eq!(left, [xids[7].to_string(), prepared.to_string(), "bt2".into()]);
    for kept in [1, 1, 0] {
        site.node.prune(&site.prefix, Duration::ZERO, &[].into()).await.unwrap();
        let marks = format!("SELECT count(*) FROM betroth_branches WHERE xid = '{}'", xids[7]);
        assert_eq!(site.db.number(&marks), kept);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_with_no_connection_to_spare_is_a_failure_that_passes() {
    let site = Site::new().await;
    site.db.sql("CREATE USER crowded WITH MAX_USER_CONNECTIONS -1; GRANT ALL ON * TO crowded");
    let node = Database::new(&site.db.url_as("crowded"), &site.identity).unwrap();
    let (_, xid, id) = site.prepared(1).await;
    let full = node.finish(xid, Committed, id).await;
    assert!(matches!(&full, Finish::Failed(why) if why.contains("max_user_conn")), "{full:?}");
    site.db.sql("ALTER USER crowded WITH MAX_USER_CONNECTIONS 0");
    assert_eq!(node.finish(xid, Committed, id).await, Finish::Done);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_plain_branch_is_marked_only_once_it_has_committed() {
    let site = Site::new().await;
    let relay = Relay::to(site.db.address);
    let node = Database::new(&site.db.via(relay.address).url(), &site.identity).unwrap();
    let (mut connection, xid) = site.plain("INSERT INTO t VALUES (1)").await;
    let Vote::Yes(id) = site.node.look(xid).await else { panic!("it is prepared") };
    let hold = relay.hold_requests("XA COMMIT");
    let commit = tokio::spawn(async move { node.finish(xid, Committed, id).await });
    hold.wait();
    relay.cut();
    hold.cut();
    assert!(matches!(commit.await.unwrap(), Finish::Failed(_)));
    connection.query_drop(format!("XA ROLLBACK '{xid}'")).await.unwrap();
    assert!(matches!(site.finish(xid, Committed, id).await, Finish::Hazard(_)));

    let (connection, xid) = site.plain("INSERT INTO t VALUES (2)").await;
    connection.disconnect().await.unwrap();
    for _ in 0..2 {
        assert_eq!(site.finish(xid, Committed, id).await, Finish::Done);
    }
    assert_eq!(site.rows(), ["2"]);
}

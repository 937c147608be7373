//! Transactions over PostgreSQL and MariaDB, and the failures that each server brings to them.

use std::time::Duration;

use betroth_client::mariadb::mysql_async::prelude::Queryable;
use betroth_client::{Error, State, mariadb};
use betroth_harness::wait_until;
use futures::future::join_all;
use serde_json::json;

use crate::databases_app::{COMMIT, NAMES, PREPARE, Shop, insert};
use crate::sdk_app::{assert_aborted, assert_refused};

#[tokio::test(flavor = "multi_thread")]
async fn each_way_to_run_a_mariadb_branch_commits_and_aborts_beside_postgresql() {
    let shop = Shop::open();
    let (app, _relays) = shop.app().await;
    for by_node in [false, true] {
        for ending in ["commit", "abort", "drop"] {
            let id = format!("{by_node} {ending}");
            let tx =
                if by_node { app.transfer_by_node(&id).await } else { app.transfer(&id).await };
            match ending {
                "commit" => assert_eq!(tx.commit().await.unwrap().pending, []),
                "abort" => tx.abort().await.unwrap(),
                _ => drop(tx),
            }
            app.run(1, &insert(&format!("after {id}"))).await.unwrap();
            assert_eq!(shop.has(&format!("after {id}")), [false, true], "it autocommits again");
            assert_eq!(shop.settled(&id), ending == "commit");
        }
    }

    for root_commits in [true, false] {
        let (root, id) = (app.begin().await, format!("tree {root_commits}"));
        let context = root.context().await.unwrap();
        let (own, mut by_node) = (
            app.client.attach(&context).await.unwrap(),
            app.client.attach(&context).await.unwrap(),
        );
        app.write(&root, 0, &id).await;
        app.write(&own, 1, &id).await;
        by_node
            .execute("my", "INSERT INTO moves VALUES (?)", &[format!("{id}!").into()])
            .await
            .unwrap();
        own.done().await.unwrap();
        by_node.done().await.unwrap();
        match root_commits {
            true => drop(root.commit().await.unwrap()),
            false => root.abort().await.unwrap(),
        }
        assert_eq!(
            (shop.settled(&id), shop.has(&format!("{id}!"))[1]),
            (root_commits, root_commits)
        );
    }

    let tx = app.begin().await;
    tx.enlist_read_only("my", &app.my).await.unwrap();
    assert!(app.run(1, &insert("read-only")).await.is_err());
    app.write(&tx, 0, "read-only").await;
    tx.commit().await.unwrap();
    assert_eq!(shop.has("read-only"), [true, false]);
    wait_until("nothing is unfinished or damaged", || shop.unfinished().is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_caller_that_keeps_its_connection_is_pending_until_it_closes() {
    let shop = Shop::open();
    let http = shop.cluster.nodes[0].http();
    let tid = http.begin();
    let steps = json!({"steps": [{"resource": "pg", "sql": insert("kept")}]});
    assert_eq!(http.call(&tid, "execute", steps).status, 200);
    let xid = http.call(&tid, "branches", json!({"resource": "my"})).field("xid");
    let mut connection = shop.my.connect().await.unwrap();
    let sql = format!("XA START '{xid}'; {}; XA END '{xid}'; XA PREPARE '{xid}'", insert("kept"));
    connection.query_drop(sql).await.unwrap();

    let answer = http.call(&tid, "commit", json!({"prepared": [xid]}));
    assert_eq!(
        (answer.field("outcome"), &answer.body["pending"]),
        ("committed".into(), &json!([xid]))
    );
    let refusal = shop.cluster.run(&["resource", "remove", "my"]);
    assert!(String::from_utf8_lossy(&refusal.stderr).contains(&tid), "{refusal:?}");
    connection.disconnect().await.unwrap();
    assert!(shop.settled("kept"));
    wait_until("it can be removed", || {
        shop.cluster.run(&["resource", "remove", "my"]).status.success()
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn a_slow_vote_outlasts_many_sweeps() {
    let shop = Shop::open();
    let mut commits = Vec::new();
    for slow in 0..2 {
        let (app, relays) = shop.app().await;
        let tx = app.transfer(NAMES[slow]).await;
        let hold = relays[slow].hold_requests(PREPARE[slow]);
        commits.push((tokio::spawn(tx.commit()), hold, app, relays));
    }
    wait_until("the quick sides are prepared", || shop.prepared().map(|xids| xids.len()) == [1, 1]);
    for _ in 0..4 {
        let sweeps = [(0, "pg_prepared_xacts"), (1, "XA RECOVER")];
        let sweeps = sweeps.map(|(side, text)| shop.relays[side].hold_answers_to(text));
        // A session that closes hurries the sweeps.
        let (other, _relays) = shop.app().await;
        drop(other.begin().await);
        other.client.close().await;
        sweeps.into_iter().for_each(|sweep| sweep.wait());
    }
    for (commit, hold, _app, _relays) in commits {
        hold.release();
        commit.await.unwrap().unwrap();
    }
    assert!(shop.settled("pg") && shop.settled("my"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_commit_at_the_moment_of_its_timeout_is_told_truly() {
    let shop = Shop::open();
    let (mut app, _relays) = shop.app().await;
    // It homes in on the timeout at which a commit only just makes it.
    let (mut timeout, mut told) = (Duration::from_millis(20), Vec::new());
    while [true, false].iter().any(|&end| told.iter().filter(|&&was| was == end).count() < 25) {
        let (id, mut tx) =
            (told.len().to_string(), app.client.begin_with_timeout(timeout).await.unwrap());
        let (own, sql) = (told.len() % 2, insert(&id));
        let worked = app.enlist(&tx, own).await.is_ok()
            && app.run(own, &sql).await.is_ok()
            && tx.execute(NAMES[1 - own], &sql, &[]).await.is_ok();
        let committed = worked
            && match tx.commit().await {
                Ok(_) => true,
                Err(Error::Aborted { .. }) => false,
                Err(error) => panic!("{error}"),
            };
        timeout = timeout.mul_f64(if committed { 0.85 } else { 1.18 });
        told.push(committed);
        if app.my.lock().await.is_err() {
            app.my = mariadb::Connection::connect(&shop.my.url()).await.unwrap();
        }
    }
    shop.wait_until_free();
    let expected: Vec<_> = (0..told.len()).filter(|&n| told[n]).map(|n| n.to_string()).collect();
    for side in 0..2 {
        assert_eq!(shop.sql(side, "SELECT id FROM moves ORDER BY length(id), id"), expected);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_node_finishes_a_branch_whose_application_is_slow_or_cut_off() {
    let shop = Shop::open();
    let round = async |side: usize, step: &str| {
        let ((app, relays), id) = (shop.app().await, format!("{side} {step}"));
        let tx = app.transfer(&id).await;
        let hold = match step {
            "prepared" => relays[side].hold_answers_to(PREPARE[side]),
            _ => relays[side].hold_requests(COMMIT[side]),
        };
        let commit = tokio::spawn(tx.commit());
        hold.wait();
        if step == "slow" {
            wait_until("the node has stepped in", || shop.has(&id) == [true; 2]);
            hold.release();
        } else {
            relays[side].cut();
            hold.cut();
        }
        match commit.await.unwrap() {
            Ok(committed) if step != "prepared" => assert!(committed.damage.is_empty()),
            result => assert_aborted(result, NAMES[side]),
        }
        assert_eq!(shop.settled(&id), step != "prepared");
    };
    for (side, step) in [(0, "slow"), (1, "slow"), (1, "decided"), (1, "prepared")] {
        round(side, step).await;
    }
    wait_until("nothing is unfinished or damaged", || shop.unfinished().is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_swallowed_deadlock_aborts_every_branch() {
    let shop = Shop::open();
    for side in 0..2 {
        let apps = [shop.app().await, shop.app().await];
        let ids = [0, 1].map(|n| format!("{side} {n}"));
        let txs = [apps[0].0.transfer(&ids[0]).await, apps[1].0.transfer(&ids[1]).await];
        let (apps, ids) = (&apps, &ids);
        let ends = txs.into_iter().enumerate().map(|(n, tx)| async move {
            let lost = apps[n].0.run(side, &insert(&ids[1 - n])).await.is_err();
            _ = apps[n].0.run(side, &insert(&format!("after {}", ids[n]))).await;
            let result = tx.commit().await;
            assert_eq!(result.is_err(), lost);
            lost.then(|| (assert_aborted(result, "an earlier statement"), n).1)
        });
        let [lost] = join_all(ends).await.into_iter().flatten().collect::<Vec<_>>()[..] else {
            panic!("one of the two is the victim");
        };
        shop.wait_until_free();
        assert_eq!(shop.has(&format!("after {}", ids[lost])), [false; 2]);
        assert!(!shop.has(&ids[lost])[1 - side]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_statement_after_the_timeout_does_not_autocommit() {
    let shop = Shop::open();
    let (app, _relays) = shop.app().await;
    app.transfer("warm").await.commit().await.unwrap();
    let mut tx = app.client.begin_with_timeout(Duration::from_secs(2)).await.unwrap();
    tokio::join!(app.write(&tx, 0, "early"), app.write(&tx, 1, "early"));
    while app.client.state(tx.tid()).await.unwrap() != State::Aborted {
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    for (side, name) in NAMES.into_iter().enumerate() {
        app.run(side, &insert("late")).await.unwrap();
        assert_aborted(tx.execute(name, &insert("later"), &[]).await, "timeout");
    }
    assert_aborted(tx.commit().await, "timeout");
    assert_eq!(["early", "late", "later"].map(|id| shop.settled(id)), [false; 3]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_mariadb_commit_in_one_phase_whose_answer_is_lost_is_unknown() {
    let shop = Shop::open();
    let (app, relays) = shop.app().await;
    let tx = app.begin().await;
    app.write(&tx, 1, "alone").await;
    let hold = relays[1].hold_answers_to("ONE PHASE");
    let commit = tokio::spawn(tx.commit());
    wait_until("it has committed", || shop.has("alone")[1]);
    hold.wait();
    hold.cut();
    assert!(matches!(commit.await.unwrap(), Err(Error::Unknown { .. })));
    assert!(matches!(app.my.lock().await.err(), Some(Error::Unavailable(_))));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_deadlock_across_databases_ends_at_the_timeout_and_says_so() {
    let shop = Shop::open();
    let barrier = tokio::sync::Barrier::new(4);
    let party = async |by_node: bool, first: usize| {
        let (app, _relays) = shop.app().await;
        let sql = insert(&by_node.to_string());
        let mut tx = app.client.begin_with_timeout(Duration::from_secs(4)).await.unwrap();
        for side in [first, 1 - first] {
            if by_node {
                tx.execute(NAMES[side], &sql, &[]).await?;
            } else {
                app.enlist(&tx, side).await?;
                _ = app.run(side, &sql).await;
            }
            if side == first {
                barrier.wait().await;
            }
        }
        tx.commit().await
    };
    let ends = join_all([party(false, 0), party(false, 1), party(true, 0), party(true, 1)]).await;
    for (pair, id) in ends.chunks(2).zip(["false", "true"]) {
        let explained = |end| format!("{end:?}").contains("suspect a deadlock across databases");
        assert!(pair.iter().any(explained), "{pair:?}");
        assert_eq!(shop.settled(id), pair.iter().any(Result::is_ok));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_databases_own_timeout_is_not_blamed_on_a_deadlock() {
    let shop = Shop::open();
    let (app, _relays) = shop.app().await;
    let (mut tx, sql) = (app.begin().await, "DO $$ BEGIN RAISE 'it timed out'; END $$");
    let error = tx.execute(NAMES[0], sql, &[]).await.unwrap_err().to_string();
    assert!(error.contains("it timed out") && !error.contains("deadlock"), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pool_of_one_gets_its_connection_back_clean_or_a_new_one() {
    use mariadb::mysql_async::{Opts, OptsBuilder, Pool, PoolConstraints, PoolOpts};
    let shop = Shop::open();
    let (app, _relays) = shop.app().await;
    let one = PoolOpts::new().with_constraints(PoolConstraints::new(1, 1).unwrap());
    let options = OptsBuilder::from_opts(Opts::from_url(&shop.my.url()).unwrap());
    let pool = Pool::new(options.prefer_socket(false).pool_opts(one));
    for ending in ["commit", "drop", "cancel", "handed over", "commit again"] {
        let connection = mariadb::Connection::new(pool.get_conn().await.unwrap());
        let tx = app.begin().await;
        app.write(&tx, 0, ending).await;
        if ending == "handed over" {
            let part = app.client.attach(&tx.context().await.unwrap()).await.unwrap();
            part.enlist("my", &connection).await.unwrap();
            connection.lock().await.unwrap().query_drop(insert(ending)).await.unwrap();
            part.done().await.unwrap();
        } else {
            tx.enlist("my", &connection).await.unwrap();
            connection.lock().await.unwrap().query_drop(insert(ending)).await.unwrap();
        }
        if ending == "cancel" {
            let mut lent = connection.lock().await.unwrap();
            let cut_short =
                tokio::time::timeout(Duration::from_millis(10), lent.query_drop("DO SLEEP(1)"));
            assert!(cut_short.await.is_err());
        }
        drop(connection);
        match ending {
            "drop" => drop(tx),
            "cancel" => assert_aborted(tx.commit().await, "closed"),
            _ => drop(tx.commit().await.unwrap()),
        }
        assert_eq!(shop.settled(ending), !["drop", "cancel"].contains(&ending));
    }
    assert_refused(app.begin().await.enlist("pg", &app.my).await, "but the resource is");
}

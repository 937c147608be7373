//! The SDK's transactions when nothing fails but the application's own work.

use std::collections::BTreeSet;
use std::time::Duration;

use betroth_client::{Client, Error, State, Step, Value};
use betroth_harness::postgres::Postgres;
use betroth_harness::{PATIENCE, wait_until};
use futures::future::{join_all, try_join_all};
use futures::poll;

use crate::bank::Bank;
use crate::sdk_app::{App, INSERT, Store, assert_aborted, assert_refused, commit_records, execute};

#[tokio::test(flavor = "multi_thread")]
async fn each_way_to_run_a_branch_commits_and_aborts_alone_and_mixed() {
    let bank = Bank::open(1);
    let app = App::start(&bank).await;
    let (store, manager) = Store::declare(&app.client, "store").await;
    let runners = ["nobody", "application", "node"];
    let mixes = runners.iter().flat_map(|a| runners.map(|b| [*a, b]));
    for (sides, stored) in mixes.flat_map(|sides| [(sides, false), (sides, true)]) {
        for commit in [false, true] {
            let (id, before) =
                (format!("{}-{stored}-{commit}", sides.join("-")), commit_records(&bank));
            let mut tx = app.begin().await;
            for (side, runner) in sides.into_iter().enumerate() {
                match runner {
                    "application" => app.write(&tx, side, &id).await,
                    "node" => execute(&mut tx, side, &id).await,
                    _ => {}
                }
            }
            if stored {
                store.write(&manager, &tx, &id).await;
            }
            let written = sides.map(|runner| runner != "nobody");
            let logged = commit && written.iter().chain([&stored]).filter(|w| **w).count() > 1;
            if commit {
                let committed = tx.commit().await.unwrap();
                assert_eq!(committed.pending, [], "{id}");
                if logged {
                    assert_eq!(app.client.state(committed.tid).await, Ok(State::Committed));
                }
            } else {
                tx.abort().await.unwrap();
            }
            assert_eq!(bank.has(&id), written.map(|written| written && commit), "{id}");
            assert_eq!(store.has(&id), stored && commit, "{id}");
            assert_eq!(commit_records(&bank) - before, u64::from(logged), "{id}");
        }
    }
    assert!(bank.is_quiet() && store.is_idle());
    assert!(bank.databases.iter().all(|database| database.prepared().is_empty()));
    let node = bank.cluster.nodes[0].http();
    wait_until("each commit has its end", || node.records("end") == node.records("commit"));
}

#[tokio::test(flavor = "multi_thread")]
async fn branches_that_only_read_cost_no_record() {
    let bank = Bank::open(1);
    let app = App::start(&bank).await;
    let [a, b] = &app.connections;
    let (_store, manager) = Store::declare(&app.client, "store").await;
    let read = "SELECT count(*) FROM moves";

    let mut tx = app.begin().await;
    tx.enlist_read_only("a", a).await.unwrap();
    a.execute(read, &[]).await.unwrap();
    assert_eq!(tx.execute("b", read, &[]).await.unwrap().rows, [[Value::Int(0)]]);
    manager.join(tx.tid()).await.unwrap();
    tx.commit().await.unwrap();

    let tx = app.begin().await;
    tokio::try_join!(tx.enlist("a", a), tx.enlist("b", b)).unwrap();
    tokio::try_join!(a.execute(read, &[]), b.execute(read, &[])).unwrap();
    tx.commit().await.unwrap();

    let tx = app.begin().await;
    tx.enlist_read_only("a", a).await.unwrap();
    app.write(&tx, 1, "beside a reader").await;
    let tid = tx.commit().await.unwrap().tid;
    assert_eq!(bank.has("beside a reader"), [false, true]);
    assert_eq!(app.client.state(tid).await, Ok(State::Unknown));
    assert_eq!(commit_records(&bank), 0);

    let tx = app.begin().await;
    tx.enlist_read_only("a", a).await.unwrap();
    a.batch_execute("SET TRANSACTION READ WRITE; INSERT INTO moves VALUES ('sly')").await.unwrap();
    app.write(&tx, 1, "sly").await;
    assert_aborted(tx.commit().await, "enlisted as read-only, but wrote");
    assert!(!bank.settled("sly"));

    app.transfer("counted").await.commit().await.unwrap();
    assert_eq!(commit_records(&bank), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_error_that_the_application_swallows_aborts_every_branch() {
    let bank = Bank::open(1);
    let app = App::start(&bank).await;
    let [a, b] = &app.connections;

    let tx = app.transfer("own").await;
    b.execute(INSERT, &[&"own"]).await.unwrap_err();
    assert_aborted(tx.commit().await, "b: an earlier statement");
    assert!(!bank.settled("own"));

    let tx = app.begin().await;
    app.write(&tx, 0, "alone").await;
    a.execute(INSERT, &[&"alone"]).await.unwrap_err();
    assert_aborted(tx.commit().await, "a: an earlier statement");
    assert!(!bank.settled("alone"));

    for (resource, sql, why) in [
        ("b", "SELECT 1/0", "division by zero"),
        ("b", "COMMIT", "not allowed"),
        ("absent", "SELECT 1", "absent"),
    ] {
        let mut tx = app.begin().await;
        app.write(&tx, 0, "node").await;
        execute(&mut tx, 1, "node").await;
        tx.execute(resource, sql, &[]).await.unwrap_err();
        assert_aborted(tx.commit().await, why);
        assert!(!bank.settled("node"));
    }

    let tx = app.transfer("early").await;
    a.batch_execute("COMMIT").await.unwrap();
    assert!(matches!(tx.commit().await, Err(Error::Damaged { .. })));
    assert_eq!(bank.has("early"), [true, false]);

    assert_eq!(commit_records(&bank), 0);
    app.transfer("after").await.commit().await.unwrap();
    assert!(bank.settled("after"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wrong_enlistment_or_request_is_refused_and_the_session_lives_on() {
    let bank = Bank::open(1);
    let app = App::start(&bank).await;
    let [a, b] = &app.connections;
    let spare = Postgres::shared()[0].new_database();
    bank.cluster.json(&["resource", "add", "quiet", &spare.url()]);

    let (tx, other) = (app.begin().await, app.begin().await);
    assert_refused(tx.enlist("a", b).await, "but the resource is database");
    assert_refused(tx.enlist("quiet", a).await, "but the resource is database");
    assert_refused(tx.enlist("absent", a).await, "absent");
    app.write(&tx, 0, "right").await;
    assert_refused(other.enlist("a", a).await, "enlisted already");

    assert_refused(app.begin().await.execute("quiet", "SELECT 1", &[]).await, "--allow-sql");
    let huge = [Value::Bytes(vec![0; 5 << 20])];
    assert_refused(app.begin().await.execute("b", "SELECT $1", &huge).await, "4 MiB");
    let half = Step::new("b", "SELECT repeat('x', 9000000)", &[]);
    assert_aborted(app.begin().await.execute_steps([half.clone(), half]).await, "select less");
    let large = app.begin().await.execute("b", "SELECT repeat('x', 9000000)", &[]).await.unwrap();
    assert!(large.rows == [[Value::Text("x".repeat(9_000_000))]]);

    app.write(&tx, 1, "right").await;
    tx.commit().await.unwrap();
    assert!(bank.settled("right"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_transaction_aborts_at_its_timeout_wherever_it_stands() {
    let bank = Bank::open(1);
    let (idle, voting) = (App::start(&bank).await, App::start(&bank).await);
    idle.transfer("warm").await.commit().await.unwrap();
    voting.transfer("warmer").await.commit().await.unwrap();
    let begin = async || idle.client.begin_with_timeout(Duration::from_secs(4)).await.unwrap();
    let mut holder = idle.client.begin_with_timeout(PATIENCE).await.unwrap();
    execute(&mut holder, 0, "contested").await;

    let (alone, mut mixed) = (begin().await, begin().await);
    idle.write(&alone, 0, "alone").await;
    idle.write(&mixed, 1, "mixed").await;
    execute(&mut mixed, 0, "mixed").await;
    let slow = begin().await;
    tokio::join!(voting.write(&slow, 0, "slow"), voting.write(&slow, 1, "slow"));
    let late_prepare = voting.relays[1].hold_requests("PREPARE TRANSACTION");
    let (mut blocked, contested) = (begin().await, ["contested".into()]);
    let (slow, blocked) = tokio::join!(slow.commit(), blocked.execute("a", INSERT, &contested));
    assert_aborted(slow, "timeout");
    assert_aborted(blocked, "timed out");

    // The node lets go of its own branch without a word from the application.
    bank.databases[0].sql("BEGIN; INSERT INTO moves VALUES ('mixed'); ROLLBACK");
    assert_eq!(idle.client.state(mixed.tid()).await, Ok(State::Aborted));
    assert_aborted(mixed.commit().await, "timeout");
    assert_aborted(alone.commit().await, "timeout");
    late_prepare.release();
    voting.transfer("after").await.commit().await.unwrap();
    holder.commit().await.unwrap();
    for id in ["alone", "mixed", "slow"] {
        assert!(!bank.settled(id));
    }
    assert_eq!(bank.has("contested"), [true, false]);
}

#[tokio::test(flavor = "multi_thread")]
async fn what_is_dropped_midway_leaves_no_branch_open() {
    let bank = Bank::open(1);
    let app = App::start(&bank).await;
    let (store, manager) = Store::declare(&app.client, "store").await;
    let begin = async || app.client.begin_with_timeout(10 * PATIENCE).await.unwrap();
    let [a, _] = &app.connections;

    let mut tx = begin().await;
    app.write(&tx, 0, "dropped").await;
    execute(&mut tx, 1, "dropped").await;
    store.write(&manager, &tx, "dropped").await;
    let tid = tx.tid();
    drop(tx);
    a.execute(INSERT, &[&"by itself"]).await.unwrap();
    assert_eq!(bank.has("by itself"), [true, false]);
    wait_until("every branch is rolled back", || bank.is_quiet() && store.is_idle());
    assert_eq!(app.client.state(tid).await, Ok(State::Aborted));
    assert!(!bank.settled("dropped") && !store.has("dropped"));

    let (tx, answer) = (begin().await, app.relays[0].hold_answers_to("BEGIN"));
    assert!(poll!(Box::pin(tx.enlist("a", a))).is_pending());
    answer.wait();
    drop((tx, answer));
    a.execute(INSERT, &[&"after enlist"]).await.unwrap();
    assert_eq!(bank.has("after enlist"), [true, false]);

    let mut tx = begin().await;
    execute(&mut tx, 1, "asleep").await;
    assert!(poll!(Box::pin(tx.execute("b", "SELECT pg_sleep(600)", &[]))).is_pending());
    let asleep = "SELECT count(*) FROM pg_stat_activity \
                  WHERE datname = current_database() AND wait_event = 'PgSleep'";
    wait_until("the statement runs", || bank.databases[1].number(asleep) == 1);
    assert_aborted(tx.commit().await, "given up");
    wait_until("the statement is cancelled", || bank.is_quiet());
    assert!(!bank.settled("asleep"));

    let tx = app.transfer("carried on").await;
    let answer = app.relays[1].hold_answers_to("PREPARE TRANSACTION");
    assert!(poll!(Box::pin(tx.commit())).is_pending());
    answer.wait();
    let next = async { app.transfer("next").await.commit().await.unwrap() };
    tokio::join!(biased; next, async { answer.release() });
    assert!(bank.settled("carried on") && bank.settled("next"));
}

#[tokio::test(flavor = "multi_thread")]
async fn one_session_carries_many_transactions_at_once() {
    const WORKERS: usize = 16;
    // Between them, more than one lease of TIDs.
    const EACH: usize = 70;
    let bank = Bank::open(1);
    let client = Client::connect(bank.cluster.endpoints()).await.unwrap();
    let apps = join_all((0..WORKERS).map(|_| App::with(&bank, client.clone()))).await;
    let work = |(worker, app): (usize, App)| {
        tokio::spawn(async move {
            let mut committed = Vec::new();
            for round in 0..EACH {
                let (id, mut tx) = (format!("{worker}-{round}"), app.begin().await);
                app.write(&tx, 0, &id).await;
                match (worker + round) % 3 {
                    0 => execute(&mut tx, 1, &id).await,
                    _ => app.write(&tx, 1, &id).await,
                }
                match (worker + round) % 10 {
                    0 => tx.abort().await.unwrap(),
                    1 => drop(tx),
                    _ => committed.push((tx.commit().await.unwrap().tid, id)),
                }
            }
            committed
        })
    };
    let done = join_all(apps.into_iter().enumerate().map(work)).await;
    let (tids, ids): (BTreeSet<_>, BTreeSet<_>) = done.into_iter().flat_map(Result::unwrap).unzip();

    assert_eq!((tids.len(), ids.len()), (WORKERS * EACH * 8 / 10, WORKERS * EACH * 8 / 10));
    assert!(bank.settled("0-2"));
    for database in &bank.databases {
        assert_eq!(BTreeSet::from_iter(database.sql("SELECT id FROM moves")), ids);
    }
    assert_eq!(commit_records(&bank), ids.len() as u64);
    let states = join_all(tids.iter().map(|tid| client.state(*tid))).await;
    assert!(states.iter().all(|state| *state == Ok(State::Committed)));
}

#[tokio::test(flavor = "multi_thread")]
async fn requests_that_name_resources_in_opposite_orders_do_not_deadlock_on_connections() {
    let bank = Bank::open(1);
    let client = Client::connect(bank.cluster.endpoints()).await.unwrap();
    // Twice as many in each order as a pool has connections.
    let run = async |index: usize| {
        let order = if index.is_multiple_of(2) { ["a", "b"] } else { ["b", "a"] };
        let mut tx = client.begin().await?;
        tx.execute_steps(order.map(|on| Step::new(on, INSERT, &[index.to_string().into()])))
            .await?;
        tx.commit().await
    };
    try_join_all((0..64).map(run)).await.unwrap();
    assert_eq!(bank.databases.each_ref().map(|db| db.sql("SELECT id FROM moves").len()), [64; 2]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_connection_is_checked_again_once_its_resource_has_gone() {
    let bank = Bank::open(1);
    let app = App::start(&bank).await;
    let tx = app.transfer("removed").await;
    bank.cluster.json(&["resource", "remove", "b", "--force"]);
    assert_aborted(tx.commit().await, "\"b\"");
    assert!(!bank.settled("removed"));

    bank.cluster.add_resource("b", &Postgres::shared()[1].new_database());
    assert_refused(app.begin().await.enlist("b", &app.connections[1]).await, "but the resource is");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_admitted_connection_does_not_outlive_its_resource() {
    let bank = Bank::open(1);
    let app = App::start(&bank).await;
    app.transfer("admitted").await.commit().await.unwrap();
    bank.cluster.json(&["resource", "remove", "b", "--force"]);
    bank.cluster.add_resource("b", &Postgres::shared()[1].new_database());
    // Only a node that has heard of the new database can run this.
    let mut probe = app.begin().await;
    probe.execute("b", "CREATE TABLE moves (id text)", &[]).await.unwrap();

    assert_aborted(app.transfer("stale").await.commit().await, "no longer the database");
    assert!(!bank.settled("stale"));
}

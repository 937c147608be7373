//! Phase one: a yes vote means prepared, whatever the server leaves unsaid.

use betroth_commit::{Finish, Outcome, Vote};
use betroth_harness::relay::Relay;
use betroth_resources::postgres::application::{self, Failure};
use betroth_resources::{OnePhase, Value};

use crate::site::{Site, assert_says, new_role, new_xid, registered};

const INSERT: &str = "INSERT INTO t VALUES (1)";

#[track_caller]
fn assert_rolled_back<T: std::fmt::Debug>(result: Result<T, Failure>, why: &str) {
    let Err(Failure::RolledBack(reason)) = result else { panic!("{result:?}") };
    assert_says(reason, why);
}

#[track_caller]
fn assert_no(vote: Vote, why: &str) {
    let Vote::No(reason) = vote else { panic!("{vote:?}") };
    assert_says(reason, why);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_callers_prepare_that_silently_rolled_back_is_a_no() {
    let site = Site::new().await;
    for failed in [true, false] {
        let (client, xid) = (site.db.connect().await.unwrap(), new_xid());
        if failed {
            client.batch_execute("BEGIN; INSERT INTO t VALUES (1); SELECT 1/0").await.unwrap_err();
        }
        client.batch_execute(&format!("PREPARE TRANSACTION '{xid}'")).await.unwrap();
        assert_no(site.node.look(xid).await, "not prepared");
    }
    let (_, xid, id) = site.prepared(1).await;
    assert_eq!(site.node.look(xid).await, Vote::Yes(id));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_failed_transaction_neither_prepares_nor_commits() {
    let site = Site::new().await;
    for one_phase in [false, true] {
        let (client, xid) = site.application(INSERT).await;
        client.batch_execute("SELECT 1/0").await.unwrap_err();
        let result = match one_phase {
            true => application::commit(&client, xid).await,
            false => application::prepare(&client, xid, "postgres").await.map(drop),
        };
        assert_rolled_back(result, "25P02");
        client.batch_execute("SELECT 1").await.unwrap();
    }

    let mut branch = site.branch(&[INSERT]).await;
    assert_eq!(branch.execute("SELECT 1/0", &[]).await.unwrap_err().code(), Some("22012"));
    assert_no(branch.prepare(new_xid()).await, "division by zero");
    assert!(matches!(branch.commit_one_phase().await, OnePhase::Aborted(_)));
    site.assert_untouched();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_transaction_that_the_application_ended_is_not_prepared_empty() {
    let site = Site::new().await;
    for ending in ["COMMIT", "ROLLBACK", "COMMIT AND CHAIN", "ROLLBACK; BEGIN"] {
        let (client, xid) = site.application(ending).await;
        let result = application::prepare(&client, xid, "postgres").await;
        assert_eq!(result, Err(Failure::Ended), "{ending}");
        let (client, xid) = site.application(ending).await;
        assert_eq!(application::commit(&client, xid).await, Err(Failure::Ended), "{ending}");
        let (client, xid) = site.application(ending).await;
        assert_eq!(application::roll_back(&client, xid).await, Err(Failure::Ended), "{ending}");
    }
    let (client, xid) = site.application("COMMIT").await;
    client.batch_execute("BEGIN; SELECT 1/0").await.unwrap_err();
    assert_eq!(application::prepare(&client, xid, "postgres").await, Err(Failure::Ended));
    site.assert_untouched();
}

#[tokio::test(flavor = "multi_thread")]
async fn savepoints_and_isolation_levels_are_the_applications_to_use() {
    let site = Site::new().await;
    let start = "SET TRANSACTION ISOLATION LEVEL SERIALIZABLE; SAVEPOINT s";
    let (client, xid) = site.application(start).await;
    client.batch_execute("INSERT INTO t VALUES (2); SELECT 1/0").await.unwrap_err();
    client.batch_execute("ROLLBACK TO s; INSERT INTO t VALUES (1)").await.unwrap();
    let id = application::prepare(&client, xid, "postgres").await.unwrap();
    assert_eq!(application::finish(&client, xid, Outcome::Committed, id).await, Finish::Done);
    assert_eq!(site.rows(), ["1"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn what_cannot_be_prepared_is_a_no_with_the_servers_reason() {
    let site = Site::new().await;
    for (sql, why) in [
        (INSERT, "23505"),
        ("CREATE TEMPORARY TABLE scratch (n int)", "temporary"),
        ("NOTIFY news", "NOTIFY"),
        ("DECLARE c CURSOR WITH HOLD FOR SELECT 1", "WITH HOLD"),
    ] {
        let (client, xid) = site.application(&format!("{INSERT}; {sql}")).await;
        assert_rolled_back(application::prepare(&client, xid, "postgres").await, why);
        assert_no(site.branch(&[INSERT, sql]).await.prepare(new_xid()).await, why);
        assert_eq!(site.sessions("state LIKE 'idle in%'"), 0);
    }
    let (client, xid) = site.application("INSERT INTO t VALUES (1), (1)").await;
    assert_rolled_back(application::commit(&client, xid).await, "23505");
    let result = site.branch(&[INSERT, INSERT]).await.commit_one_phase().await;
    assert!(matches!(&result, OnePhase::Aborted(why) if why.contains("23505")), "{result:?}");
    site.assert_untouched();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_branch_with_no_id_keeps_its_locks_and_notifications_until_the_outcome() {
    let site = Site::new().await;
    let (listener, mut news) =
        tokio_postgres::connect(&site.db.url(), tokio_postgres::NoTls).await.unwrap();
    let first = tokio::spawn(std::future::poll_fn(move |cx| {
        news.poll_message(cx).map(|message| match message {
            Some(Ok(tokio_postgres::AsyncMessage::Notification(n))) => n.payload().to_owned(),
            other => panic!("{other:?}"),
        })
    }));
    listener.batch_execute("LISTEN news").await.unwrap();
    let free = || site.db.sql("SELECT pg_try_advisory_xact_lock(7)") == ["t"];

    for outcome in [Outcome::Aborted, Outcome::Committed] {
        let notify = format!("NOTIFY news, '{outcome}'");
        let steps = ["SELECT pg_advisory_xact_lock(7)", "LOCK t IN SHARE MODE", &notify];
        let mut branch = site.branch(&steps).await;
        assert_eq!(branch.prepare(new_xid()).await, Vote::ReadOnly);
        assert!(!free());
        branch.end(outcome).await.unwrap();
        assert!(free());
    }
    assert_eq!(first.await.unwrap(), "committed");
    site.assert_untouched();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_that_looks_like_a_read_is_prepared() {
    let site = Site::new().await;
    let hidden = "WITH w AS (INSERT INTO t VALUES (1)) SELECT 1";
    let xid = new_xid();
    let vote = site.branch(&[hidden]).await.prepare(xid).await;
    assert!(matches!(vote, Vote::Yes(Some(_))), "{vote:?}");
    assert_eq!(site.node.look(xid).await, vote);
    assert_eq!(site.node.finish(xid, Outcome::Aborted, None).await, Finish::Done);

    let client = site.db.connect().await.unwrap();
    application::begin(&client, xid, true).await.unwrap();
    client.batch_execute(&format!("SET TRANSACTION READ WRITE; {hidden}")).await.unwrap();
    assert_rolled_back(application::confirm_read_only(&client, xid).await, "but wrote");
    site.assert_untouched();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_branch_is_not_prepared_under_a_role_that_was_not_admitted() {
    let site = Site::new().await;
    let (client, xid) = site.application(&format!("SET ROLE {}; {INSERT}", new_role())).await;
    assert_rolled_back(application::prepare(&client, xid, "postgres").await, "role");
    site.assert_untouched();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_commit_in_one_phase_waits_for_the_disk_whatever_the_session_says() {
    let site = Site::new().await;
    // A deferred trigger sees the settings that the commit runs under.
    site.db.sql(
        "CREATE TABLE seen (setting text); \
         CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN \
         INSERT INTO seen VALUES (current_setting('synchronous_commit')); RETURN NULL; END $$; \
         CREATE CONSTRAINT TRIGGER note AFTER INSERT ON t INITIALLY DEFERRED \
         FOR EACH ROW EXECUTE FUNCTION note()",
    );
    let lazy = "SET synchronous_commit = off";
    assert_eq!(site.branch(&[lazy, INSERT]).await.commit_one_phase().await, OnePhase::Committed);
    let (client, xid) = site.application(&format!("{lazy}; INSERT INTO t VALUES (2)")).await;
    application::commit(&client, xid).await.unwrap();
    assert_eq!(site.db.sql("SELECT * FROM seen"), ["on", "on"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_commit_in_one_phase_whose_answer_is_lost_is_unknown() {
    let site = Site::new().await;
    let relay = Relay::to(site.db.address);
    let mut branch = registered(&site.db.via(relay.address).url()).await.begin().await.unwrap();
    branch.execute("INSERT INTO t VALUES ($1)", &[Value::Int(1)]).await.unwrap();
    let answer = relay.hold_answers_to("COMMIT");
    let commit = tokio::spawn(branch.commit_one_phase());
    answer.wait();
    answer.cut();
    assert!(matches!(commit.await.unwrap(), OnePhase::Unknown(_)));
    assert_eq!(site.rows(), ["1"]);
}

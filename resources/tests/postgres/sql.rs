//! SQL that a node runs.

use betroth_commit::{Finish, Outcome, Vote};
use betroth_harness::wait_until;
use betroth_resources::{Error, MAX_RESULT_BYTES, OnePhase, Value};

use crate::site::{Site, assert_says, new_role, new_xid};

const INSERT: &str = "INSERT INTO t VALUES (1)";

#[tokio::test(flavor = "multi_thread")]
async fn parameters_are_bound_and_come_back_as_they_went() {
    let site = Site::new().await;
    let table = "CREATE TABLE v (a bool, b int8, c float8, d text, e bytea, f numeric, g int)";
    let mut branch = site.branch(&[table]).await;
    let row = [
        Value::Bool(true),
        Value::Int(i64::MIN),
        Value::Float(0.1 + 0.2),
        "'); COMMIT; -- $2 \\ é".into(),
        Value::Bytes((0..=255).collect()),
        "12345678901234567890.0123456789".into(),
        Value::Null,
    ];
    let insert = "INSERT INTO v VALUES ($1, $2, $3, $4, $5, $6, $7)";
    assert_eq!(branch.execute(insert, &row).await.unwrap().affected, 1);
    for format in ["hex", "escape"] {
        branch.execute(&format!("SET bytea_output = {format}"), &[]).await.unwrap();
        let found = branch.execute("SELECT * FROM v", &[]).await.unwrap();
        assert_eq!(found.columns, ["a", "b", "c", "d", "e", "f", "g"]);
        assert_eq!(found.rows, [&row]);
    }
    for float in [f64::INFINITY, f64::NEG_INFINITY, f64::MAX, f64::MIN_POSITIVE] {
        let found = branch.execute("SELECT $1::float8", &[float.into()]).await.unwrap();
        assert_eq!(found.rows, [[Value::Float(float)]]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_column_with_no_variant_of_its_own_is_text() {
    let site = Site::new().await;
    site.db.sql(&format!("ALTER DATABASE {} SET DateStyle = German", site.db.name));
    let mut branch = site.branch(&[]).await;
    let uuid = "00000000-0000-0000-0000-00000000000a";
    for (expression, value) in [
        ("1::int2", Value::Int(1)),
        ("0.5::float4", Value::Float(0.5)),
        ("1.50", "1.50".into()),
        ("timestamp '2001-02-03 04:05:06'", "2001-02-03 04:05:06".into()),
        (&format!("'{uuid}'::uuid"), uuid.into()),
        (r#"'{"a":1}'::jsonb"#, r#"{"a": 1}"#.into()),
        ("ARRAY[1, NULL]", "{1,NULL}".into()),
        ("ROW(1, 'a')", "(1,a)".into()),
        ("pg_sleep(0)", "".into()),
        ("NULL::date", Value::Null),
    ] {
        let found = branch.execute(&format!("SELECT {expression}"), &[]).await.unwrap();
        assert_eq!(found.rows, [[value]]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn ending_the_transaction_is_refused_before_it_takes_effect() {
    let site = Site::new().await;
    site.db.sql("CREATE PROCEDURE leave() LANGUAGE plpgsql AS $$ BEGIN COMMIT; END $$");
    site.db.sql("CREATE FUNCTION hide() RETURNS void LANGUAGE sql AS 'CALL leave()'");
    site.db.sql("BEGIN; INSERT INTO t VALUES (2); PREPARE TRANSACTION 'bystander'");
    for (sql, why) in [
        ("COMMIT", "not allowed"),
        ("end work", "not allowed"),
        ("COMMIT AND CHAIN", "not allowed"),
        ("ROLLBACK AND CHAIN", "not allowed"),
        ("/* a /* b */ */ -- c\n ;cOmMiT", "not allowed"),
        ("PREPARE/**/TRANSACTION 'mine'", "not allowed"),
        ("COMMIT PREPARED 'bystander'", "not allowed"),
        ("ROLLBACK PREPARED 'bystander'", "not allowed"),
        ("SELECT 1; COMMIT", "several statements"),
        // These pass the node's own reading of the text, and the server refuses them.
        ("CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT 1; END; COMMIT", "multiple commands"),
        (r"SELECT '\''; COMMIT; --'", "multiple commands"),
        ("DO $$ BEGIN COMMIT; END $$", "2D000"),
        ("DO $$ BEGIN COMMIT AND CHAIN; END $$", "2D000"),
        ("DO $$ BEGIN EXECUTE 'COMMIT'; END $$", "0A000"),
        ("CALL leave()", "2D000"),
        ("SELECT hide()", "2D000"),
        ("PREPARE p AS COMMIT", "42601"),
        ("VACUUM t", "25001"),
        ("CREATE INDEX CONCURRENTLY ON t (n)", "25001"),
    ] {
        let mut branch = site.branch(&["SET standard_conforming_strings = off", INSERT]).await;
        assert_says(branch.execute(sql, &[]).await.expect_err(sql), why);
        assert!(matches!(branch.commit_one_phase().await, OnePhase::Aborted(_)), "{sql}");
    }
    assert_eq!((site.rows(), site.db.prepared()), (vec![], vec!["bystander".to_owned()]));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_step_that_cannot_be_carried_rolls_the_branch_back_and_harms_no_other() {
    let site = Site::new().await;
    let too_many = vec![Value::Null; 70_000];
    for (sql, params, why) in [
        ("SELECT $1::int", &[][..], "08P01"),
        ("SELECT $1::int", &["one".into()], "22P02"),
        ("SELECT $1::text", &["a\0b".into()], "22021"),
        ("SELECT 1", &too_many, "too many parameters"),
        ("COPY t FROM STDIN", &[], "COPY cannot"),
        ("COPY t TO STDOUT", &[], "COPY cannot"),
        ("SET client_encoding = LATIN1", &[], "UTF8"),
        ("SELECT pg_terminate_backend(pg_backend_pid())", &[], "57P01"),
        ("SELECT repeat('é', 100000)::int", &[], "22P02"),
    ] {
        let error = site.branch(&[INSERT]).await.execute(sql, params).await.expect_err(sql);
        assert_says(&error, why);
        assert!(error.to_string().len() < 4096);
    }
    assert_eq!(site.branch(&[INSERT]).await.commit_one_phase().await, OnePhase::Committed);
    assert_eq!(site.rows(), ["1"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_result_is_capped_however_it_is_shaped() {
    let site = Site::new().await;
    let text = |bytes| format!("SELECT repeat('x', {bytes})");
    let largest = site.branch(&[]).await.execute(&text(MAX_RESULT_BYTES - 100), &[]).await;
    assert!(largest.unwrap().size_bytes() > MAX_RESULT_BYTES - 100);
    let endless = "SELECT repeat('x', 1000), generate_series(1, 1e15)".to_owned();
    for sql in [text(MAX_RESULT_BYTES), text(3 * MAX_RESULT_BYTES), endless] {
        let error = site.branch(&[INSERT]).await.execute(&sql, &[]).await.unwrap_err();
        assert!(matches!(&error, Error::Refused(why) if why.contains("16 MiB")), "{error:?}");
    }
    wait_until("the server has stopped", || site.sessions("xact_start IS NOT NULL") == 0);
    site.assert_untouched();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_branch_leaves_nothing_on_its_connection_for_the_next() {
    let site = Site::new().await;
    let look = "SELECT pg_backend_pid(), current_user, current_setting('search_path'), \
                (SELECT count(*) FROM pg_prepared_statements), \
                (SELECT count(*) FROM pg_locks WHERE pid = pg_backend_pid() AND locktype = 'advisory')";
    let mut branch = site.branch(&[]).await;
    let clean = branch.execute(look, &[]).await.unwrap();
    let role = format!("SET ROLE {}", new_role());
    for sql in [
        INSERT,
        "SELECT pg_advisory_lock(1)",
        "PREPARE p AS SELECT 1",
        "SET search_path = ''",
        &role,
    ] {
        branch.execute(sql, &[]).await.unwrap();
    }
    let xid = new_xid();
    let Vote::Yes(id) = branch.prepare(xid).await else { panic!("it wrote") };
    assert_eq!(site.branch(&[]).await.execute(look, &[]).await.unwrap(), clean);
    assert_eq!(site.node.finish(xid, Outcome::Committed, id).await, Finish::Done);
    assert_eq!(site.rows(), ["1"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_statement_that_is_given_up_is_cancelled_and_frees_its_locks() {
    let site = Site::new().await;
    let _holder = site.branch(&["SELECT pg_advisory_xact_lock(1)"]).await;
    let mut branch = site.branch(&[INSERT]).await;
    let waiter =
        tokio::spawn(async move { branch.execute("SELECT pg_advisory_xact_lock(1)", &[]).await });
    wait_until("it waits for the lock", || site.sessions("wait_event = 'advisory'") == 1);
    waiter.abort();
    wait_until("it is rolled back", || site.sessions("backend_xid IS NOT NULL") == 0);
    site.assert_untouched();
}

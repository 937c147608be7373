//! SQL that the node runs.

use betroth_commit::{Finish, OnePhase, Outcome, Vote};
use betroth_harness::wait_until;
use betroth_resources::Value;

use crate::site::{Site, assert_says};

#[tokio::test(flavor = "multi_thread")]
async fn each_type_of_column_comes_back_as_it_went() {
    let site = Site::new().await;
    let cases: [(&str, Value); 17] = [
        ("bigint", i64::MIN.into()),
        ("bigint unsigned", "18446744073709551615".into()),
        ("decimal(40,20)", "12345678901234567890.12345678901234567890".into()),
        ("float", 0.1.into()),
        ("double", (0.1 + 0.2).into()),
        ("date", "2024-02-29".into()),
        ("datetime", "2024-02-29 00:00:00".into()),
        ("timestamp(3)", "2024-02-29 23:59:58.120".into()),
        ("time(6)", "-838:00:01.000001".into()),
        ("year", 2024.into()),
        ("uuid", "123e4567-e89b-12d3-a456-426614174000".into()),
        ("json", r#"{"a": [1.10, null]}"#.into()),
        ("text", "é'\\ :name ? 🎉".into()),
        ("enum('a','b')", "b".into()),
        ("blob", vec![0, 255, 39].into()),
        ("varbinary(9)", b"text".to_vec().into()),
        ("int", Value::Null),
    ];
    let columns = (0..).zip(&cases).map(|(n, (kind, _))| format!("c{n} {kind}"));
    site.db.sql(&format!("CREATE TABLE v ({})", columns.collect::<Vec<_>>().join(",")));
    let values = cases.map(|(_, value)| value);
    let (mut branch, _) = site.branch(&[]).await;
    let insert = format!("INSERT INTO v VALUES ({})", ["?"; 17].join(","));
    assert_eq!(branch.execute(&insert, &values).await.unwrap().affected, 1);
    assert_eq!(branch.execute("UPDATE v SET c0 = c0", &[]).await.unwrap().affected, 1);
    let rows = branch.execute("SELECT * FROM v WHERE ':a' <> ?", &["b".into()]).await.unwrap();
    assert_eq!((&rows.columns[16], &rows.rows[..]), (&"c16".into(), &[values.to_vec()][..]));
    let none = branch.execute("SELECT n FROM t", &[]).await.unwrap();
    assert_eq!((none.columns, none.rows.len()), (vec!["n".into()], 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_step_that_fails_or_would_end_the_transaction_rolls_the_branch_back() {
    let site = Site::new().await;
    for (sql, why) in [
        ("INSERT INTO t VALUES (1)", "Duplicate"),
        ("COMMIT", "cannot start with"),
        ("/* */ xa end 'a'", "cannot start with"),
        ("IF 1 THEN XA END 'x'; XA COMMIT 'x' ONE PHASE; XA START 'x'; END IF", "cannot start"),
        ("CASE 1 WHEN 1 THEN DO 1; END CASE", "cannot start with"),
        ("REPEAT DO 1; UNTIL 1 END REPEAT", "cannot start with"),
        ("WHILE 0 DO DO 1; END WHILE", "cannot start with"),
        ("FOR i IN 1..2 DO DO 1; END FOR", "cannot start with"),
        ("do /**/ : LOOP LEAVE do; END LOOP", "cannot start with"),
        ("SET STATEMENT sql_mode='' FOR XA END 'x'", "cannot start with"),
        ("SET /*!STATEMENT*/ sql_mode='' FOR XA END 'x'", "cannot start with"),
        ("CALL p()", "cannot start with"),
        ("SELECT 1; COMMIT", "syntax"),
        ("CREATE TABLE u (n int)", "XAE07"),
        ("SELECT ?", "1 placeholders"),
        ("SELECT :a, ?", "as ?"),
        ("SELECT REPEAT('x', 1000000) FROM seq_1_to_100000", "larger than 16 MiB"),
        ("SELECT REPEAT('x', 15e6), REPEAT('y', 15e6), REPEAT('z', 15e6)", "larger than 16 MiB"),
    ] {
        let (mut branch, _) = site.branch(&["INSERT INTO t VALUES (1)"]).await;
        assert_says(branch.execute(sql, &[]).await.unwrap_err(), why);
        assert!(matches!(branch.prepare().await, Vote::No(_)), "{sql}");
        site.assert_untouched();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_that_looks_like_a_read_is_prepared_and_a_read_is_not() {
    let site = Site::new().await;
    site.db.sql("CREATE FUNCTION f() RETURNS int BEGIN INSERT INTO t VALUES (1); RETURN 1; END");
    let (mut branch, xid) = site.branch(&["SELECT f()"]).await;
    let (examined, vote) = (branch.examine().await, branch.prepare().await);
    let Vote::Yes(id) = vote else { panic!("{vote:?}") };
    assert_eq!(
        (examined, site.node.finish(xid, Outcome::Committed, id).await),
        (vote, Finish::Done)
    );

    for _ in 0..3 {
        let (mut branch, _) = site.branch(&["SELECT * FROM t FOR UPDATE"]).await;
        assert_eq!(branch.prepare().await, Vote::ReadOnly);
        assert!(site.db.is_locked("t"));
        branch.end(Outcome::Committed).await.unwrap();
        assert!(!site.db.is_locked("t"));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_branch_leaves_nothing_on_its_connection_for_the_next() {
    let site = Site::new().await;
    let look = "SELECT CONNECTION_ID(), @left, DATABASE(), @@sql_mode, @@collation_connection";
    let mut seen = Vec::<Vec<Value>>::new();
    loop {
        let (mut branch, _) = site.branch(&[]).await;
        let found = branch.execute(look, &[]).await.unwrap().rows.remove(0);
        for sql in ["SET @left = 1, sql_mode = 'ANSI'", "SET NAMES latin1", "USE mysql"] {
            branch.execute(sql, &[]).await.unwrap();
        }
        assert_eq!(branch.commit_one_phase().await, OnePhase::Committed);
        if let Some(earlier) = seen.iter().find(|earlier| earlier[0] == found[0]) {
            return assert_eq!(*earlier, found);
        }
        seen.push(found);
        assert!(seen.len() <= 16, "no connection is used again");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_statement_that_is_given_up_is_killed_and_frees_its_locks() {
    let site = Site::new().await;
    site.db.sql("CREATE TABLE u (n int PRIMARY KEY)");
    let _blocker = site.application("INSERT INTO u VALUES (1)").await;
    let steps = ["SET innodb_lock_wait_timeout = 1000", "INSERT INTO t VALUES (1)"];
    let (mut branch, _) = site.branch(&steps).await;
    let waiting =
        tokio::spawn(async move { branch.execute("INSERT INTO u VALUES (1)", &[]).await });
    let running = "SELECT count(*) FROM information_schema.processlist \
                   WHERE db = DATABASE() AND info LIKE 'INSERT INTO u%'";
    wait_until("it waits for the lock", || site.db.number(running) == 1);
    waiting.abort();
    site.assert_untouched();
}

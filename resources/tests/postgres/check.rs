//! What `resource add` finds wrong, and whether its advice works.

use std::fs;

use betroth_harness::postgres::Postgres;
use betroth_harness::{fresh_address, wait_until};
use betroth_resources::Error;
use betroth_resources::postgres::check;

use crate::site::{assert_says, new_role, server};

#[tokio::test(flavor = "multi_thread")]
async fn a_database_that_cannot_be_reached_is_named_with_the_cause() {
    let db = server().new_database();
    let nowhere = fresh_address();
    for (url, cause) in [
        (db.via(nowhere).url_as("postgres:hush"), "refused"),
        (server().database("absent").url(), r#"database "absent" does not exist"#),
        (db.url_as("absent:hush"), r#"role "absent" does not exist"#),
    ] {
        let error = check(&url).await.unwrap_err().to_string();
        assert_says(&error, cause);
        assert_says(&error, "check the URL");
        assert!(!error.contains("hush"));
    }

    let second_host = format!("postgres://postgres@{nowhere},{}/{}", db.address, db.name);
    let (folder, port) = (server().data_dir(), db.address.port());
    let folder = folder.parent().unwrap().display();
    let socket = format!("postgres:///{}?user=postgres&host={folder}&port={port}", db.name);
    let identity = check(&db.url()).await.unwrap();
    assert_eq!(check(&second_host).await.unwrap(), identity);
    assert_eq!(check(&socket).await.unwrap(), identity);
    assert_eq!(db.prepared(), [""; 0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_role_without_the_rights_of_recovery_is_told_what_to_grant() {
    let (db, role) = (server().new_database(), new_role());
    for (right, object) in [
        ("SELECT ON", "pg_prepared_xacts"),
        ("EXECUTE ON FUNCTION", "pg_control_system"),
        ("EXECUTE ON FUNCTION", "pg_xact_status"),
    ] {
        db.sql(&format!("REVOKE {right} {object} FROM PUBLIC"));
        let error = check(&db.url_as(&role)).await.unwrap_err();
        assert!(matches!(error, Error::Refused(_)));
        assert_says(&error, object);
        assert_says(&error, "GRANT");
        db.sql(&format!("GRANT {right} {object} TO {role}"));
        check(&db.url_as(&role)).await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_with_no_room_for_prepared_transactions_is_told_how_to_make_some() {
    let server = Postgres::start_with(fresh_address(), &["max_prepared_transactions=0"]);
    let error = check(&server.database("postgres").url()).await.unwrap_err();
    assert!(matches!(error, Error::Refused(_)));
    assert_says(error, "`ALTER SYSTEM SET max_prepared_transactions = 300` and restart");

    let server = Postgres::start_with(fresh_address(), &["max_prepared_transactions=1"]);
    let db = server.database("postgres");
    check(&db.url()).await.unwrap();
    db.sql("BEGIN; PREPARE TRANSACTION 'theirs'");
    assert_says(check(&db.url()).await.unwrap_err(), "Increase max_prepared_transactions");
    assert_eq!(db.prepared(), ["theirs"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn each_kind_of_password_logs_in() {
    let server = Postgres::start();
    let db = server.database("postgres");
    db.sql(
        "CREATE ROLE scram LOGIN PASSWORD 'hu@sh'; CREATE ROLE clear LOGIN PASSWORD 'hu@sh'; \
         SET password_encryption = md5; CREATE ROLE md5 LOGIN PASSWORD 'hu@sh'",
    );
    let rules = "host all scram all scram-sha-256\nhost all clear all password\n\
                 host all md5 all md5\nhost all postgres all trust\n";
    fs::write(server.data_dir().join("pg_hba.conf"), rules).unwrap();
    let loaded = || db.sql("SELECT pg_conf_load_time()");
    let before = loaded();
    db.sql("SELECT pg_reload_conf()");
    wait_until("the server has the new rules", || loaded() != before);

    for role in ["scram", "clear", "md5"] {
        check(&db.url_as(&format!("{role}:hu%40sh"))).await.unwrap();
        assert_says(check(&db.url_as(&format!("{role}:wrong"))).await.unwrap_err(), "28P01");
        assert_says(check(&db.url_as(role)).await.unwrap_err(), "the URL has none");
    }
}

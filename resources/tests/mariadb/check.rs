//! Registering a database, logging in, and telling it from others.

use betroth_commit::{Finish, Outcome, Vote};
use betroth_harness::fresh_address;
use betroth_harness::mariadb::MariaDb;
use betroth_resources::mariadb::{Database, application, check};
use betroth_resources::{Error, with_password};
use mysql_async::prelude::Queryable;

use crate::site::{Site, assert_says};

#[tokio::test(flavor = "multi_thread")]
async fn the_least_rights_are_enough_and_what_is_missing_is_named() {
    let db = MariaDb::shared().new_database();
    db.sql("CREATE TABLE t (n int); CREATE USER node IDENTIFIED BY 'hu@sh/é'; CREATE USER app");
    db.sql("GRANT SELECT ON * TO node; GRANT INSERT ON t TO app");
    let wrong = check(&db.url_as("node:hush")).await.unwrap_err().to_string();
    assert!(wrong.contains("Access denied") && !wrong.contains("hush"), "{wrong}");
    let url = with_password(&db.url_as("node"), "hu@sh/é").unwrap();
    assert_says(check(&url).await.unwrap_err(), "GRANT the user CREATE");
    db.sql("GRANT CREATE ON * TO node");
    assert_says(check(&url).await.unwrap_err(), "needs SELECT, INSERT and DELETE");
    db.sql("GRANT INSERT, DELETE ON betroth_branches TO node");
    let node = Database::new(&url, &check(&url).await.unwrap()).unwrap();

    let app = &mut application::connect(&db.url_as("app")).await.unwrap();
    assert_says(application::identify(app).await.unwrap_err(), "GRANT the user INSERT");
    db.sql("GRANT INSERT ON betroth_branches TO app");
    let identity = application::identify(app).await.unwrap();
    node.admit(&identity.database, &identity.server).await.unwrap();
    let xid = Site::new().await.xid();
    application::begin(app, xid, false, None).await.unwrap();
    app.query_drop("INSERT INTO t VALUES (1)").await.unwrap();
    let id = application::prepare(app, xid, &identity.database).await.unwrap();
    assert_eq!(node.finish(xid, Outcome::Committed, Some(id)).await, Finish::Done);
    assert_eq!(db.sql("SELECT n FROM t"), ["1"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_database_with_an_odd_name_is_reached_through_a_unix_socket() {
    let (server, name) = (MariaDb::shared(), format!("é/`'{}", "n".repeat(60)));
    server.database("mysql").sql(&format!("CREATE DATABASE `{}`", name.replace('`', "``")));
    let path: String = name.bytes().map(|byte| format!("%{byte:02x}")).collect();
    let url = format!("mariadb://root@localhost/{path}?socket={}", server.socket().display());
    let node = Database::new(&url, &check(&url).await.unwrap()).unwrap();
    let xid = Site::new().await.xid();
    let mut branch = node.begin(xid).await.unwrap();
    branch.execute("INSERT INTO betroth_branches (xid) VALUES ('work')", &[]).await.unwrap();
    let Vote::Yes(id) = branch.prepare().await else { panic!("it wrote") };
    assert_eq!(node.finish(xid, Outcome::Committed, id).await, Finish::Done);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_neighbour_a_copy_a_namesake_and_a_replica_are_not_the_database() {
    let (site, neighbour) = (Site::new().await, Site::new().await);
    let identify = async |url: String| {
        application::identify(&mut application::connect(&url).await.unwrap()).await.unwrap()
    };
    let other = identify(neighbour.db.url()).await;
    assert!(matches!(
        site.node.admit(&other.database, &other.server).await,
        Err(Error::Refused(_))
    ));

    let server = MariaDb::start();
    server.database("mysql").sql(&format!("CREATE DATABASE {}", site.db.name));
    let twin = server.database(&site.db.name);
    let misled = Database::new(&twin.url(), &site.identity).unwrap();
    assert_says(misled.prepared("").await.unwrap_err(), "was registered");
    twin.sql(&site.db.sql("SHOW CREATE TABLE betroth_branches").concat());
    let copy = identify(twin.url()).await;
    assert_says(site.node.admit(&copy.database, &copy.server).await.unwrap_err(), "or a copy");

    twin.sql("SET GLOBAL read_only=1");
    assert_says(misled.prepared("").await.unwrap_err(), "read-only");
    assert_says(check(&twin.url()).await.unwrap_err(), "read-only");
    twin.sql("SET GLOBAL read_only=0, GLOBAL innodb_flush_log_at_trx_commit=2");
    assert_says(check(&twin.url()).await.unwrap_err(), "set it to 1");
    let nowhere = twin.via(fresh_address()).url();
    assert_says(check(&nowhere).await.unwrap_err(), "refused");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_user_logs_in_with_ed25519() {
    let db = MariaDb::shared().new_database();
    db.sql("INSTALL SONAME 'auth_ed25519'");
    db.sql("CREATE USER edwards IDENTIFIED VIA ed25519 USING PASSWORD('hush')");
    db.sql("GRANT ALL ON * TO edwards");
    assert_says(check(&db.url_as("edwards:wrong")).await.unwrap_err(), "Access denied");
    check(&db.url_as("edwards:hush")).await.unwrap();
}

//! Resources that are away, shared, moved or replaced, and what an operator does about them.

use std::path::Path;
use std::process::Command;

use betroth_client::mariadb::mysql_async::Pool;
use betroth_client::mariadb::mysql_async::prelude::Queryable;
use betroth_client::{Client, mariadb};
use betroth_harness::mariadb::MariaDb;
use betroth_harness::postgres::Postgres;
use betroth_harness::relay::Relay;
use betroth_harness::wait_until;
use futures::FutureExt;

use crate::databases_app::{App, COMMIT, MOVES, NAMES, Shop, insert};
use crate::sdk_app::assert_aborted;

fn exec(shop: &Shop, name: &str, id: &str) -> bool {
    shop.cluster.run(&["exec", "--on", name, &insert(id)]).status.success()
}

/// Commits a move whose branch on `side` stays prepared, since the node has lost that database.
async fn strand(shop: &Shop, side: usize, id: &str) -> String {
    let (app, _relays) = shop.app().await;
    let tx = app.transfer_by_node(id).await;
    let hold = shop.relays[side].hold_requests(COMMIT[side]);
    let commit = tokio::spawn(tx.commit());
    hold.wait();
    shop.relays[side].cut();
    hold.cut();
    let committed = commit.await.unwrap().unwrap();
    assert_eq!(committed.pending.len(), 1);
    committed.tid.to_string()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_resource_that_is_down_hung_or_refusing_holds_up_nothing_else_and_is_shown() {
    let mut shop = Shop::open();
    for side in 0..2 {
        let id = NAMES[side];
        strand(&shop, side, id).await;
        let shown = |shop: &Shop, cause: &str| {
            wait_until(cause, || shop.problem(side).contains(cause));
            assert!(exec(shop, NAMES[1 - side], &format!("{id} {cause}")));
            assert_eq!((shop.unfinished().len(), shop.problem(1 - side)), (1, String::new()));
        };
        shown(&shop, "cannot connect");

        let hung = shop.relays[side].hold_requests("");
        shop.relays[side].mend();
        shop.cluster.nodes[0].kill();
        shop.cluster.start_all();
        shown(&shop, "answer within");

        let user = format!("refused{}", shop.pg.name);
        let (host, db) = (shop.relays[side].address, [&shop.pg.name, &shop.my.name][side]);
        let url = format!("{}://{user}@{host}/{db}", ["postgres", "mysql"][side]);
        let (create, lock, unlock) = [
            ("CREATE ROLE ? SUPERUSER LOGIN", "ALTER ROLE ? NOLOGIN", "ALTER ROLE ? LOGIN"),
            (
                "CREATE USER ?; GRANT ALL ON * TO ?",
                "ALTER USER ? ACCOUNT LOCK",
                "ALTER USER ? ACCOUNT UNLOCK",
            ),
        ][side];
        let administer = |sql: &str| shop.sql(side, &sql.replace('?', &user));
        let stuck = shop.relays[side].hold_requests(COMMIT[side]);
        hung.cut();
        administer(create);
        shop.cluster.json(&["resource", "update", id, &url]);
        administer(lock);
        shop.relays[side].cut();
        shop.relays[side].mend();
        shown(&shop, ["not permitted to log in", "account is locked"][side]);
        stuck.cut();
        administer(unlock);
        assert!(shop.settled(id));
        wait_until("all is well", || shop.problem(side).is_empty() && shop.unfinished().is_empty());
    }
}

fn copy(from: &Path, to: &Path) {
    _ = std::fs::remove_dir_all(to);
    assert!(Command::new("cp").arg("-a").args([from, to]).status().unwrap().success());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restart_loses_nothing_and_a_restore_from_a_backup_is_a_hazard() {
    let (mut pg, mut my) = (Postgres::start(), MariaDb::start());
    let (shop, backups) = (Shop::on(&pg, &my), tempfile::tempdir().unwrap());
    for side in 0..2 {
        let (data, backup) = ([pg.data_dir(), my.data_dir()], backups.path().join(NAMES[side]));
        let mut while_down = |job: &dyn Fn()| {
            if side == 0 {
                pg.crash()
            } else {
                my.crash()
            }
            job();
            if side == 0 {
                pg.restart()
            } else {
                my.restart()
            }
            shop.relays[side].mend();
        };
        let (kept, lost) = (format!("kept {side}"), format!("lost {side}"));
        strand(&shop, side, &kept).await;
        while_down(&|| copy(&data[side], &backup));
        assert!(shop.settled(&kept));

        let tid = strand(&shop, side, &lost).await;
        while_down(&|| copy(&backup, &data[side]));
        let shown = || shop.cluster.json(&["txn", "show", &tid]).to_string();
        wait_until("it is reported", || shown().contains("from a backup"));
        assert!(shown().contains("hazard"), "{}", shown());
        assert!(shop.settled(&kept), "it came back as prepared, and is committed again");
        wait_until("it is forgotten", || {
            shop.cluster.run(&["txn", "forget", &tid]).status.success()
        });
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn databases_of_one_server_and_one_resource_twice_commit_together_under_any_name() {
    let shop = Shop::open();
    let (pg, my) = (Postgres::shared()[0].new_database(), MariaDb::shared().new_database());
    let (names, urls) = (["é".repeat(64), "🎉".repeat(64)], [pg.url(), my.url()]);
    pg.sql(MOVES);
    my.sql(MOVES);
    for (name, url) in names.iter().zip(&urls) {
        shop.cluster.json(&["resource", "add", name, url]);
    }
    let client = Client::connect(shop.cluster.endpoints()).await.unwrap();
    let neighbours = App::new(client.clone(), &urls).await;
    let (first, second) =
        (App::new(client.clone(), &shop.urls()).await, App::new(client, &shop.urls()).await);

    let mut tx = first.transfer("first").await;
    tx.enlist(&names[0], &neighbours.pg).await.unwrap();
    tx.enlist(&names[1], &neighbours.my).await.unwrap();
    for (side, name) in NAMES.into_iter().enumerate() {
        first.enlist(&tx, side).await.unwrap();
        second.write(&tx, side, "second").await;
        neighbours.run(side, &insert("next door")).await.unwrap();
        tx.execute(name, &insert("by node"), &[]).await.unwrap();
    }
    assert_eq!(tx.commit().await.unwrap().pending, []);
    assert_eq!(["first", "second", "by node"].map(|id| shop.settled(id)), [true; 3]);
    assert_eq!([pg.sql("TABLE moves"), my.sql("SELECT * FROM moves")], [["next door"]; 2]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_resource_moves_and_changes_its_password_which_never_shows() {
    let server = Postgres::start();
    let shop = Shop::on(&server, MariaDb::shared());
    let rules = "host all postgres all trust\nhost all all all scram-sha-256\n";
    std::fs::write(server.data_dir().join("pg_hba.conf"), rules).unwrap();
    shop.pg.sql("SELECT pg_reload_conf(); CREATE ROLE mover SUPERUSER LOGIN PASSWORD 'hush@1/'");
    shop.my.sql("CREATE USER mover IDENTIFIED BY 'hush@1/'; GRANT ALL ON * TO mover");
    let file = shop.cluster.dir().join("password");
    std::fs::write(&file, "hush@1/\n").unwrap();
    let mut said = String::new();
    let mut run = |arguments: &[&str]| {
        let output =
            shop.cluster.command().env("SECRET", "hush 2").args(arguments).output().unwrap();
        said += &String::from_utf8_lossy(&[output.stdout, output.stderr].concat());
        output.status.code().unwrap()
    };
    let elsewhere = [server.new_database().url(), MariaDb::shared().new_database().url()];
    for (side, name) in NAMES.into_iter().enumerate() {
        strand(&shop, side, name).await;
        assert_eq!(run(&["resource", "remove", name]), 1);
        assert_eq!(run(&["resource", "update", name, &elsewhere[side]]), 1);
        assert_eq!(run(&["resource", "update", name]), 2);

        let relay = Relay::to([shop.pg.address, shop.my.address][side]);
        let urls = [
            shop.pg.via(relay.address).url_as("mover"),
            shop.my.via(relay.address).url_as("mover"),
        ];
        let (url, file) = (&urls[side], file.to_str().unwrap());
        assert_eq!(run(&["resource", "update", name, url, "--password-env", "SECRET"]), 1);
        assert_eq!(run(&["resource", "update", name, url, "--password-file", file]), 0);
        assert_eq!(run(&["resource", "add", &format!("{name}2"), url, "--password-file", file]), 0);
        assert!(shop.settled(name));

        shop.sql(
            side,
            ["ALTER ROLE mover PASSWORD 'hush 2'", "ALTER USER mover IDENTIFIED BY 'hush 2'"][side],
        );
        relay.cut();
        relay.mend();
        assert!(!exec(&shop, name, "old password"));
        assert_eq!(run(&["resource", "update", name, "--password-env", "SECRET"]), 0);
        wait_until("the new password is used", || exec(&shop, name, "new password"));
        assert_eq!(run(&["status"]) + run(&["resource", "list", "--json"]), 0);
        assert_eq!(run(&["resource", "update", name, "--allow-sql=false"]), 0);
        wait_until("SQL is refused", || run(&["exec", "--on", name, "SELECT 1"]) == 1);
        assert_eq!(run(&["resource", "update", name, &shop.urls()[side], "--allow-sql"]), 0);
    }
    assert_eq!(run(&["log", "dump", "--volume", shop.cluster.volume().to_str().unwrap()]), 0);
    said += &shop.cluster.nodes[0].output();
    assert!(said.contains("mysql://mover@") && !said.contains("hush"), "{said}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_name_that_is_still_needed_goes_only_to_the_database_with_its_branches() {
    let shop = Shop::open();
    let other = Postgres::shared()[1].new_database().url();
    let tid = strand(&shop, 0, "kept").await;
    shop.cluster.json(&["resource", "remove", "pg", "--force"]);
    let refusal = shop.cluster.run(&["resource", "add", "pg", &other]);
    assert!(String::from_utf8_lossy(&refusal.stderr).contains(&format!("txn forget {tid}")));
    shop.cluster.json(&["resource", "add", "pg", &shop.pg.url(), "--allow-sql"]);
    assert!(shop.settled("kept"));

    let tid = strand(&shop, 1, "by hand").await;
    shop.cluster.json(&["resource", "remove", "my", "--force"]);
    shop.my.sql(&format!("XA COMMIT '{}'", shop.prepared()[1][0]));
    assert!(!shop.cluster.run(&["resource", "add", "my", &other]).status.success());
    shop.cluster.json(&["txn", "forget", &tid]);
    shop.cluster.json(&["resource", "add", "my", &other]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_connection_is_checked_again_once_its_resource_has_moved() {
    let shop = Shop::open();
    let (app, _relays) = shop.app().await;
    app.transfer("before").await.commit().await.unwrap();
    shop.cluster.json(&["resource", "update", "my", &shop.my.url()]);
    shop.relays[1].cut();
    wait_until("the node uses the new URL", || exec(&shop, "my", "probe"));
    assert_aborted(app.transfer("stale").await.commit().await, "has changed");
    app.transfer("after").await.commit().await.unwrap();
    assert_eq!(["stale", "after"].map(|id| shop.settled(id)), [false, true]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_connection_whose_enlistment_was_dropped_dooms_the_transaction() {
    let shop = Shop::open();
    for (side, begin) in ["BEGIN", "XA START"].into_iter().enumerate() {
        let (app, relays) = shop.app().await;
        app.transfer(begin).await.commit().await.unwrap();
        let tx = app.begin().await;
        app.write(&tx, 1 - side, "half").await;
        let _hold = relays[side].hold_requests(begin);
        assert!(app.enlist(&tx, side).now_or_never().is_none());
        assert_aborted(app.enlist(&tx, side).await, "given up midway");
        drop(tx);
        assert!(!shop.settled("half"));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_connection_that_is_lost_does_not_go_back_to_its_pool() {
    let shop = Shop::open();
    let (app, relays) = shop.app().await;
    let url = shop.my.via(relays[1].address).url().replace("mariadb://", "mysql://");
    let glue = if url.contains('?') { '&' } else { '?' };
    let options = "pool_min=1&pool_max=1&reset_connection=false&prefer_socket=false";
    let pool = Pool::from_url(format!("{url}{glue}{options}")).unwrap();
    let pooled = pool.get_conn().await.unwrap();
    let (id, connection) = (pooled.id(), mariadb::Connection::new(pooled));
    let tx = app.begin().await;
    tx.enlist("my", &connection).await.unwrap();
    let given_up = connection.lock().await.unwrap().query_drop("DO SLEEP(0.5)").now_or_never();
    assert!(given_up.is_none());
    tx.abort().await.unwrap();
    assert_ne!(pool.get_conn().await.unwrap().id(), id);
}

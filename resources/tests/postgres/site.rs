//! A registered database with one table, `t`.

use std::fmt::Display;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};

use betroth_commit::{LocalId, Xid};
use betroth_harness::postgres::{self as harness, Postgres};
use betroth_resources::postgres::{Database, NodeBranch, application, check};
use tokio_postgres::Client;

pub const PREFIX: &str = "bt1-00000000000000aa-0001-";

pub fn server() -> &'static Postgres {
    static SERVER: OnceLock<Postgres> = OnceLock::new();
    SERVER.get_or_init(Postgres::start)
}

fn unique() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

pub fn new_xid() -> Xid {
    format!("{PREFIX}000100000001-{:012x}o-0000", unique()).parse().unwrap()
}

pub fn new_role() -> String {
    let role = format!("role{}", unique());
    server().database("postgres").sql(&format!("CREATE ROLE {role} LOGIN"));
    role
}

pub async fn registered(url: &str) -> Database {
    Database::new(url, &check(url).await.unwrap()).unwrap()
}

#[track_caller]
pub fn assert_says(message: impl Display, part: &str) {
    assert!(message.to_string().contains(part), "{part:?} is not in: {message}");
}

pub struct Site {
    pub db: harness::Database,
    pub node: Database,
}

impl Site {
    pub async fn new() -> Site {
        Site::on(server()).await
    }

    pub async fn on(server: &Postgres) -> Site {
        let db = server.new_database();
        db.sql(
            "CREATE TABLE t (n int UNIQUE DEFERRABLE INITIALLY DEFERRED); GRANT ALL ON t TO PUBLIC",
        );
        Site { node: registered(&db.url()).await, db }
    }

    pub fn rows(&self) -> Vec<String> {
        self.db.sql("SELECT n FROM t ORDER BY n")
    }

    #[track_caller]
    pub fn assert_untouched(&self) {
        assert_eq!((self.rows(), self.db.prepared()), (vec![], vec![]));
    }

    /// A branch on the application's connection, which has run `sql`.
    pub async fn application(&self, sql: &str) -> (Client, Xid) {
        let (client, xid) = (self.db.connect().await.unwrap(), new_xid());
        application::begin(&client, xid, false).await.unwrap();
        client.batch_execute(sql).await.unwrap();
        (client, xid)
    }

    /// A branch that inserted `n` and is prepared.
    pub async fn prepared(&self, n: i32) -> (Client, Xid, Option<LocalId>) {
        let (client, xid) = self.application(&format!("INSERT INTO t VALUES ({n})")).await;
        let id = application::prepare(&client, xid, "postgres").await.unwrap();
        assert!(id.is_some());
        (client, xid, id)
    }

    /// A branch on the node's connection, which has run `steps`.
    pub async fn branch(&self, steps: &[&str]) -> NodeBranch {
        let mut branch = self.node.begin().await.unwrap();
        for sql in steps {
            branch.execute(sql, &[]).await.unwrap();
        }
        branch
    }

    /// How many of the database's sessions fit a condition on `pg_stat_activity`.
    pub fn sessions(&self, condition: &str) -> i64 {
        self.db.number(&format!(
            "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() \
             AND pid <> pg_backend_pid() AND {condition}"
        ))
    }
}

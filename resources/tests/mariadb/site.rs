//! A registered database with one table, `t`.

use std::fmt::Display;
use std::sync::atomic::{AtomicU16, AtomicU64, Ordering};

use betroth_commit::{Finish, LocalId, Outcome, Xid};
use betroth_harness::PATIENCE;
use betroth_harness::mariadb::{self as harness, MariaDb};
use betroth_resources::mariadb::{Database, NodeBranch, application, check};
use mysql_async::Conn;
use mysql_async::prelude::Queryable;

#[track_caller]
pub fn assert_says(message: impl Display, part: &str) {
    assert!(message.to_string().contains(part), "{part:?} is not in: {message}");
}

pub struct Site {
    pub db: harness::Database,
    pub node: Database,
    pub identity: String,
    /// Of its XIDs, since the server lists those of all its databases together.
    pub prefix: String,
    next: AtomicU64,
}

impl Site {
    pub async fn new() -> Site {
        Site::on(MariaDb::shared()).await
    }

    pub async fn on(server: &MariaDb) -> Site {
        static NEXT_LOG: AtomicU16 = AtomicU16::new(1);
        let db = server.new_database();
        db.sql("CREATE TABLE t (n int PRIMARY KEY)");
        let identity = check(&db.url()).await.unwrap();
        let node = Database::new(&db.url(), &identity).unwrap();
        let log = NEXT_LOG.fetch_add(1, Ordering::Relaxed);
        let prefix = format!("bt1-00000000000000aa-{log:04x}-");
        Site { db, node, identity, prefix, next: AtomicU64::new(1) }
    }

    pub fn xid(&self) -> Xid {
        let sequence = self.next.fetch_add(1, Ordering::Relaxed);
        format!("{}000100000001-{sequence:012x}o-0000", self.prefix).parse().unwrap()
    }

    pub fn rows(&self) -> Vec<String> {
        self.db.sql("SELECT n FROM t ORDER BY n")
    }

    #[track_caller]
    pub fn assert_untouched(&self) {
        betroth_harness::wait_until("no row is locked", || !self.db.is_locked("t"));
        assert_eq!((self.rows(), self.db.prepared(&self.prefix)), (vec![], vec![]));
    }

    /// A branch on the application's connection, which has run `sql`.
    pub async fn application(&self, sql: &str) -> (Conn, Xid) {
        let (mut connection, xid) = (self.db.connect().await.unwrap(), self.xid());
        application::begin(&mut connection, xid, false, None).await.unwrap();
        connection.query_drop(sql).await.unwrap();
        (connection, xid)
    }

    /// A branch that inserted `n` and is prepared.
    pub async fn prepared(&self, n: usize) -> (Conn, Xid, Option<LocalId>) {
        let (mut connection, xid) = self.application(&format!("INSERT INTO t VALUES ({n})")).await;
        let id = application::prepare(&mut connection, xid, &self.identity).await.unwrap();
        (connection, xid, Some(id))
    }

    /// A branch that is prepared with XA alone, and is still its connection's.
    pub async fn plain(&self, sql: &str) -> (Conn, Xid) {
        let (mut connection, xid) = self.application(sql).await;
        connection.query_drop(format!("XA END '{xid}'; XA PREPARE '{xid}'")).await.unwrap();
        (connection, xid)
    }

    /// A branch on the node's connection, which has run `steps`.
    pub async fn branch(&self, steps: &[&str]) -> (NodeBranch, Xid) {
        let xid = self.xid();
        let mut branch = self.node.begin(xid).await.unwrap();
        for sql in steps {
            branch.execute(sql, &[]).await.unwrap();
        }
        (branch, xid)
    }

    /// Tries until the answer is final, as a node does.
    pub async fn finish(&self, xid: Xid, outcome: Outcome, id: Option<LocalId>) -> Finish {
        let began = std::time::Instant::now();
        loop {
            match self.node.finish(xid, outcome, id).await {
                Finish::Failed(why) => assert!(began.elapsed() < PATIENCE, "{why}"),
                result => return result,
            }
        }
    }
}

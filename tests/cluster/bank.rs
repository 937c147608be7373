//! A cluster, and two databases on two servers, between which tests move money.

use betroth_harness::http::Http;
use betroth_harness::nodes::{Cluster, Node};
use betroth_harness::postgres::{Database, Postgres};
use betroth_harness::relay::Relay;
use betroth_harness::wait_until;
use serde_json::{Value, json};

pub const RESOURCES: [&str; 2] = ["a", "b"];

pub struct Bank {
    pub cluster: Cluster,
    pub databases: [Database; 2],
    /// The nodes reach each database through one.
    pub relays: [Relay; 2],
}

impl Bank {
    pub fn open(nodes: usize) -> Bank {
        Bank::on(Cluster::start(crate::BETROTH, nodes))
    }

    pub fn on(cluster: Cluster) -> Bank {
        let databases = Postgres::shared().each_ref().map(Postgres::new_database);
        let relays = databases.each_ref().map(|database| Relay::to(database.address));
        for ((name, database), relay) in RESOURCES.iter().zip(&databases).zip(&relays) {
            database.sql("CREATE TABLE moves (id text PRIMARY KEY)");
            cluster.add_resource(name, &database.via(relay.address));
        }
        Bank { cluster, databases, relays }
    }

    /// Waits until nothing is prepared, and says whether both databases have the move, or neither.
    #[track_caller]
    pub fn settled(&self, id: &str) -> bool {
        wait_until("nothing is prepared", || {
            self.databases.iter().all(|database| database.prepared().is_empty())
        });
        let [a, b] = self.has(id);
        assert_eq!(a, b, "move {id} is split");
        a
    }

    /// Whether no session is in a transaction, so that nothing more can get prepared.
    pub fn is_quiet(&self) -> bool {
        let busy = "SELECT count(*) FROM pg_stat_activity \
                    WHERE datname = current_database() AND backend_xid IS NOT NULL";
        self.databases.iter().all(|database| database.number(busy) == 0)
    }

    #[track_caller]
    pub fn wait_until_idle(&self) {
        let listed = || self.cluster.run(&["txn", "list"]).stdout;
        wait_until("no transaction is left", || listed().starts_with(b"No unfinished"));
    }

    pub fn has(&self, id: &str) -> [bool; 2] {
        let count = format!("SELECT count(*) FROM moves WHERE id = '{id}'");
        self.databases.each_ref().map(|database| database.number(&count) == 1)
    }

    /// Does one side of a move by hand, as an HTTP caller does.
    pub fn prepare(&self, side: usize, id: &str, xid: &str) {
        let sql = format!("BEGIN; INSERT INTO moves VALUES ('{id}'); PREPARE TRANSACTION '{xid}'");
        self.databases[side].sql(&sql);
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Kill,
    Pause,
}

impl Fault {
    pub fn strike(self, node: &mut Node) {
        match self {
            Fault::Kill => node.kill(),
            Fault::Pause => node.pause(),
        }
    }

    /// Brings the node back, and waits until it has been handed its log.
    #[track_caller]
    pub fn undo(self, cluster: &mut Cluster, node: usize) {
        if self == Fault::Pause {
            cluster.nodes[node].resume();
        }
        cluster.start_all();
    }
}

/// The body that has a node run both sides of a move.
pub fn steps(id: &str) -> Value {
    let step =
        |name| json!({"resource": name, "sql": "INSERT INTO moves VALUES ($1)", "params": [id]});
    json!({ "steps": RESOURCES.map(step) })
}

/// Has a node insert `id` in one resource.
#[track_caller]
pub fn insert(node: &Http, tid: &str, resource: &str, id: &str) {
    let step =
        json!({"resource": resource, "sql": "INSERT INTO moves VALUES ($1)", "params": [id]});
    let answer = node.call(tid, "execute", json!({ "steps": [step] }));
    assert_eq!(answer.status, 200, "{answer:?}");
}

/// Says that a subordinate's work is done.
#[track_caller]
pub fn done(node: &Http, tid: &str) {
    let answer = node.call(tid, "commit", json!({}));
    assert_eq!((answer.status, answer.body.get("outcome")), (202, None), "{answer:?}");
}

/// What a node has done for trees: its records, those forced, and its two-phase commit messages.
pub fn costs(node: &Http) -> [u64; 3] {
    let sent = |kind| node.metric(&format!("betroth_tree_messages_total{{kind=\"{kind}\"}}"));
    [
        ["prepare", "commit", "end", "other"].map(|kind| node.records(kind)).iter().sum(),
        node.metric("betroth_forced_log_records_total"),
        ["prepare", "vote", "commit", "acknowledgement", "abort"].map(sent).iter().sum(),
    ]
}

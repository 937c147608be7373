//! A cluster with a PostgreSQL and a MariaDB, and an application that treats them alike.

use betroth_client::mariadb::mysql_async::prelude::Queryable;
use betroth_client::{Client, Error, Transaction, mariadb, postgres};
use betroth_harness::mariadb::MariaDb;
use betroth_harness::nodes::Cluster;
use betroth_harness::postgres::Postgres;
use betroth_harness::relay::Relay;
use betroth_harness::{self as harness, wait_until};

/// A side is an index into this.
pub const NAMES: [&str; 2] = ["pg", "my"];
/// What the requests of each side have in them.
pub const PREPARE: [&str; 2] = ["PREPARE TRANSACTION", "XA PREPARE"];
pub const COMMIT: [&str; 2] = ["COMMIT PREPARED", "XA COMMIT"];
pub const MOVES: &str = "CREATE TABLE moves (id varchar(64) PRIMARY KEY)";

pub fn insert(id: &str) -> String {
    format!("INSERT INTO moves VALUES ('{id}')")
}

pub struct Shop {
    pub cluster: Cluster,
    pub pg: harness::postgres::Database,
    pub my: harness::mariadb::Database,
    /// The node reaches each database through one.
    pub relays: [Relay; 2],
    /// Of the cluster's XIDs.
    prefix: String,
}

impl Shop {
    pub fn open() -> Shop {
        Shop::on(&Postgres::shared()[0], MariaDb::shared())
    }

    pub fn on(pg: &Postgres, my: &MariaDb) -> Shop {
        let cluster = Cluster::start(crate::BETROTH, 1);
        let (pg, my) = (pg.new_database(), my.new_database());
        pg.sql(MOVES);
        my.sql(MOVES);
        let relays = [pg.address, my.address].map(Relay::to);
        let urls = [pg.via(relays[0].address).url(), my.via(relays[1].address).url()];
        for (name, url) in NAMES.iter().zip(&urls) {
            cluster.json(&["resource", "add", name, url, "--allow-sql"]);
        }
        let prefix = format!("bt1-{}", cluster.json(&["status"])["cluster"].as_str().unwrap());
        Shop { cluster, pg, my, relays, prefix }
    }

    pub fn urls(&self) -> [String; 2] {
        [self.pg.url(), self.my.url()]
    }

    #[track_caller]
    pub fn sql(&self, side: usize, sql: &str) -> Vec<String> {
        if side == 0 { self.pg.sql(sql) } else { self.my.sql(sql) }
    }

    pub fn prepared(&self) -> [Vec<String>; 2] {
        [self.pg.prepared(), self.my.prepared(&self.prefix)]
    }

    pub fn has(&self, id: &str) -> [bool; 2] {
        [0, 1].map(|side| {
            !self.sql(side, &format!("SELECT 1 FROM moves WHERE id = '{id}'")).is_empty()
        })
    }

    #[track_caller]
    pub fn wait_until_free(&self) {
        wait_until("nothing is prepared or locked", || {
            self.prepared().concat().is_empty()
                && !self.my.is_locked("moves")
                && self.pg.try_sql("BEGIN; LOCK moves NOWAIT; ROLLBACK").is_ok()
        });
    }

    /// Waits until no row is held, and says whether both databases have the move, or neither.
    #[track_caller]
    pub fn settled(&self, id: &str) -> bool {
        self.wait_until_free();
        let [pg, my] = self.has(id);
        assert_eq!(pg, my, "move {id} is split");
        pg
    }

    /// What `status` says is wrong with a side.
    pub fn problem(&self, side: usize) -> String {
        let status = self.cluster.json(&["status"]);
        let mut resources = status["resources"].as_array().unwrap().iter();
        let resource = resources.find(|resource| resource["name"] == NAMES[side]).unwrap();
        resource["problem"].as_str().unwrap_or_default().to_owned()
    }

    pub fn unfinished(&self) -> Vec<serde_json::Value> {
        self.cluster.json(&["txn", "list"])["transactions"].as_array().unwrap().clone()
    }

    /// An application, and the relays through which it reaches each database.
    pub async fn app(&self) -> (App, [Relay; 2]) {
        let relays = [self.pg.address, self.my.address].map(Relay::to);
        let urls = [self.pg.via(relays[0].address).url(), self.my.via(relays[1].address).url()];
        let client = Client::builder(self.cluster.endpoints()).timeout(harness::PATIENCE);
        (App::new(client.connect().await.unwrap(), &urls).await, relays)
    }
}

pub struct App {
    pub client: Client,
    pub pg: postgres::Connection,
    pub my: mariadb::Connection,
}

impl App {
    pub async fn new(client: Client, [pg, my]: &[String; 2]) -> App {
        let (pg, my) = (postgres::Connection::connect(pg), mariadb::Connection::connect(my));
        App { client, pg: pg.await.unwrap(), my: my.await.unwrap() }
    }

    pub async fn begin(&self) -> Transaction {
        self.client.begin().await.unwrap()
    }

    pub async fn enlist(&self, tx: &Transaction, side: usize) -> Result<(), Error> {
        match side {
            0 => tx.enlist(NAMES[0], &self.pg).await,
            _ => tx.enlist(NAMES[1], &self.my).await,
        }
    }

    pub async fn run(&self, side: usize, sql: &str) -> anyhow::Result<()> {
        match side {
            0 => self.pg.batch_execute(sql).await?,
            _ => self.my.lock().await?.query_drop(sql).await?,
        }
        Ok(())
    }

    pub async fn write(&self, tx: &Transaction, side: usize, id: &str) {
        self.enlist(tx, side).await.unwrap();
        self.run(side, &insert(id)).await.unwrap();
    }

    /// Both sides of a move, ready to commit.
    pub async fn transfer(&self, id: &str) -> Transaction {
        let tx = self.begin().await;
        tokio::join!(self.write(&tx, 0, id), self.write(&tx, 1, id));
        tx
    }

    /// The same, run by the node.
    pub async fn transfer_by_node(&self, id: &str) -> Transaction {
        let mut tx = self.begin().await;
        for name in NAMES {
            tx.execute(name, &insert(id), &[]).await.unwrap();
        }
        tx
    }
}

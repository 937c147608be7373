//! An application written on the SDK, and a store for it to declare as a resource manager.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;
use std::sync::{Arc, Mutex, MutexGuard};

use betroth_client::postgres::Connection;
use betroth_client::{Client, Error, Manager, ResourceManager, StoreError, Transaction, Vote, Xid};
use betroth_harness::relay::Relay;

use crate::bank::{Bank, RESOURCES};

pub const INSERT: &str = "INSERT INTO moves VALUES ($1)";

pub struct App {
    pub client: Client,
    pub connections: [Connection; 2],
    /// The application reaches each database through one.
    pub relays: [Relay; 2],
}

impl App {
    pub async fn start(bank: &Bank) -> App {
        App::with(bank, Client::connect(bank.cluster.endpoints()).await.unwrap()).await
    }

    pub async fn with(bank: &Bank, client: Client) -> App {
        let relays = bank.databases.each_ref().map(|database| Relay::to(database.address));
        let connect = async |side: usize| {
            let url = bank.databases[side].via(relays[side].address).url();
            Connection::connect(&url).await.unwrap()
        };
        App { client, connections: [connect(0).await, connect(1).await], relays }
    }

    pub async fn begin(&self) -> Transaction {
        self.client.begin().await.unwrap()
    }

    /// Does one side of a move on the application's own connection.
    pub async fn write(&self, tx: &Transaction, side: usize, id: &str) {
        tx.enlist(RESOURCES[side], &self.connections[side]).await.unwrap();
        self.connections[side].execute(INSERT, &[&id]).await.unwrap();
    }

    /// Both sides of a move, ready to commit.
    pub async fn transfer(&self, id: &str) -> Transaction {
        let tx = self.begin().await;
        tokio::join!(self.write(&tx, 0, id), self.write(&tx, 1, id));
        tx
    }
}

/// Has the node do one side of a move.
pub async fn execute(tx: &mut Transaction, side: usize, id: &str) {
    assert_eq!(tx.execute(RESOURCES[side], INSERT, &[id.into()]).await.unwrap().affected, 1);
}

pub fn commit_records(bank: &Bank) -> u64 {
    bank.cluster.nodes[0].http().records("commit")
}

#[track_caller]
pub fn assert_aborted<T: Debug>(result: Result<T, Error>, why: &str) {
    let fits = matches!(&result, Err(Error::Aborted { reason, .. }) if reason.contains(why));
    assert!(fits, "expected an abort with {why:?}: {result:?}");
}

#[track_caller]
pub fn assert_refused<T: Debug>(result: Result<T, Error>, why: &str) {
    let fits = matches!(&result, Err(Error::Refused(reason)) if reason.contains(why));
    assert!(fits, "expected a refusal with {why:?}: {result:?}");
}

/// A set of moves. It outlives its managers, as a disk would.
#[derive(Default)]
pub struct Store(Mutex<Contents>);

#[derive(Default)]
pub struct Contents {
    pub working: BTreeMap<Xid, String>,
    pub prepared: BTreeMap<Xid, String>,
    pub committed: BTreeSet<String>,
    pub failing_commits: u32,
    /// How many listings come too early to show what is prepared.
    pub stale_listings: u32,
}

impl Store {
    pub async fn declare(client: &Client, name: &str) -> (Arc<Store>, Manager) {
        let store = Arc::<Store>::default();
        (store.clone(), client.declare(name, store).await.unwrap())
    }

    pub fn contents(&self) -> MutexGuard<'_, Contents> {
        self.0.lock().unwrap()
    }

    pub fn has(&self, id: &str) -> bool {
        self.contents().committed.contains(id)
    }

    pub fn is_idle(&self) -> bool {
        let contents = self.contents();
        contents.working.is_empty() && contents.prepared.is_empty()
    }

    /// The ids "veto" and "panic" do just that when they are prepared.
    pub async fn write(&self, manager: &Manager, tx: &Transaction, id: &str) -> Xid {
        let xid = manager.join(tx.tid()).await.unwrap();
        let work = async { self.contents().working.insert(xid, id.to_owned()) };
        manager.stage(xid, work).await.unwrap();
        xid
    }
}

fn count_down(left: &mut u32) -> bool {
    left.checked_sub(1).map(|fewer| *left = fewer).is_some()
}

impl ResourceManager for Store {
    async fn prepare(&self, xid: Xid) -> Vote {
        let Some(id) = self.contents().working.get(&xid).cloned() else { return Vote::ReadOnly };
        assert_ne!(id, "panic", "the test asked for it");
        if id == "veto" {
            return Vote::No("the store vetoes it".into());
        }
        let mut contents = self.contents();
        contents.working.remove(&xid);
        contents.prepared.insert(xid, id);
        Vote::Yes
    }

    async fn commit(&self, xid: Xid) -> Result<(), StoreError> {
        let mut contents = self.contents();
        if count_down(&mut contents.failing_commits) {
            return Err("the store's disk is busy".into());
        }
        let id = contents.prepared.remove(&xid);
        contents.committed.extend(id);
        Ok(())
    }

    async fn abort(&self, xid: Xid) -> Result<(), StoreError> {
        let mut contents = self.contents();
        contents.working.remove(&xid);
        contents.prepared.remove(&xid);
        Ok(())
    }

    async fn recover(&self) -> Result<Vec<Xid>, StoreError> {
        let mut contents = self.contents();
        let stale = count_down(&mut contents.stale_listings);
        Ok(contents.prepared.keys().copied().filter(|_| !stale).collect())
    }
}

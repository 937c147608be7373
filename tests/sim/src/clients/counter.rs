//! Transactions that add to one counter under a lock of their own, and use no token.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use betroth_commit::{Lock, Outcome, Reply, Request, Runner, Tid, Vote, Xid};
use betroth_lockmgr::Mode;

use super::{Client, http};
use crate::cluster::Cluster;
use crate::dice::spread;
use crate::journal::{self, Invariant, detail};
use crate::resource::{Connection, Resource};
use crate::tally::Sight;
use crate::tasks::{MS, sleep, spawn};
use crate::world::world;

/// Its value is the number of its branches that have committed in the first database.
#[derive(Default)]
pub struct Counter {
    /// Each branch, and the value that it read.
    additions: RefCell<BTreeMap<Xid, usize>>,
}

pub fn start_counting(cluster: &Rc<Cluster>) {
    for _ in 0..3 {
        let (cluster, busy) = (cluster.clone(), world().busy.clone());
        spawn(async move {
            while world().is_stormy() {
                add(&Client::of(&cluster)).await;
                sleep(spread(MS, 32 * MS)).await;
            }
            drop(busy);
        });
    }
}

pub async fn count_twice(cluster: &Rc<Cluster>) {
    for _ in 0..2 {
        add(&Client::of(cluster)).await;
    }
}

async fn add(client: &Client) -> Option<()> {
    let tid =
        http::begin(client, Request::Begin { timeout_ms: Some(3000), one_phase: false }).await?;
    match work(client, tid).await {
        Some(xid) => drop(http::commit(client, tid, vec![xid]).await),
        None => drop(client.ask(tid, Request::Abort { tid, prepared: false }).await),
    }
    Some(())
}

async fn work(client: &Client, tid: Tid) -> Option<Xid> {
    let world = world();
    let database = Counter::database();
    let enlist = Request::Enlist { tid, resource: database.name.to_owned() };
    let Ok(Reply::Branches(xids)) = client.ask(tid, enlist).await else { return None };
    let (xid, lock) = (xids[0], Lock { path: vec!["counter".to_owned()], mode: Mode::EX });
    let granted = client.ask(tid, Request::Lock { tid, lock, wait_ms: Some(700) }).await;
    let Ok(Reply::Lock(Some(_))) = granted else { return None };
    let value = world.counter.committed().len();
    detail!("{tid} has the counter's lock, and reads {value}");
    world.counter.additions.borrow_mut().insert(xid, value);
    while database.is_away() {
        sleep(10 * MS).await;
    }
    let connection = Connection::new(&database, xid);
    (database.work(xid, Runner::Caller, true) && matches!(connection.prepare().await, Vote::Yes(_)))
        .then_some(xid)
}

impl Counter {
    pub fn database() -> Rc<Resource> {
        world().resources[0].clone()
    }

    pub fn has(&self, xid: Xid) -> bool {
        self.additions.borrow().contains_key(&xid)
    }

    fn committed(&self) -> Vec<(Xid, usize)> {
        let (database, additions) = (Counter::database(), self.additions.borrow());
        let all = additions.iter().map(|(&xid, &read)| (xid, read));
        all.filter(|&(xid, _)| database.outcome(xid) == Some(Outcome::Committed)).collect()
    }

    /// A rebuild has no grace period, so an update may be lost across one.
    pub fn check(&self) {
        let mut readers = BTreeMap::new();
        for (Xid { tid, .. }, read) in self.committed() {
            journal::saw(Sight::CounterRaised);
            if let Some(other) = readers.insert((tid.tenure.epoch, read), tid) {
                let what =
                    format!("{other} and {tid} both read {read} under one lock, and committed");
                journal::violate(Invariant::Locks, Some(tid), what);
            }
        }
    }
}

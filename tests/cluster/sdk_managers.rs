//! Resource managers of the user's own.

use std::sync::Arc;
use std::time::Duration;

use betroth_client::{
    Client, Error, Manager, ResourceManager, State, StoreError, Transaction, Vote, Xid,
};
use betroth_harness::{PATIENCE, wait_until};
use tokio::sync::Notify;

use crate::bank::Bank;
use crate::sdk_app::{App, Store, assert_aborted, assert_refused, execute};

async fn attached_to(bank: &Bank, first: usize) -> Client {
    let mut endpoints = bank.cluster.endpoints();
    endpoints.rotate_left(first);
    Client::builder(endpoints).search_timeout(PATIENCE).connect().await.unwrap()
}

fn wait_for_vote(bank: &Bank, xid: Xid) {
    wait_until("the node has the store's vote", || {
        let shown = bank.cluster.json(&["txn", "show", &xid.tid.to_string()]);
        let mut branches = shown["branches"].as_array().into_iter().flatten();
        branches.any(|branch| branch["xid"] == xid.to_string() && branch["state"] == "prepared")
    });
}

/// Leaves "kept" and "undone" prepared in a store that was down when the first committed and the
/// second aborted.
async fn missed_outcomes(bank: &Bank, client: &Client, name: &str) -> Arc<Store> {
    let (store, manager) = Store::declare(client, name).await;
    let mut commits = Vec::new();
    for (side, id) in ["kept", "undone"].into_iter().enumerate() {
        let mut tx = client.begin().await.unwrap();
        let xid = store.write(&manager, &tx, id).await;
        execute(&mut tx, side, name).await;
        let other_vote = bank.relays[side].hold_requests("PREPARE TRANSACTION");
        commits.push((other_vote, tokio::spawn(tx.commit())));
        wait_for_vote(bank, xid);
    }
    manager.close().await;

    let (other_vote, commit) = commits.remove(0);
    other_vote.release();
    assert_eq!(commit.await.unwrap().unwrap().pending.len(), 1);
    let (other_vote, commit) = commits.remove(0);
    other_vote.wait();
    other_vote.cut();
    assert_aborted(commit.await.unwrap(), "b did not prepare");
    assert_eq!(store.contents().prepared.len(), 2);
    store
}

#[tokio::test(flavor = "multi_thread")]
async fn a_store_that_restarts_learns_its_outcomes_from_a_survivor() {
    let mut bank = Bank::open(3);
    let store = missed_outcomes(&bank, &attached_to(&bank, 0).await, "store").await;
    bank.cluster.nodes[0].kill();

    let _manager = attached_to(&bank, 1).await.declare("store", store.clone()).await.unwrap();
    wait_until("the store has both outcomes", || store.is_idle());
    assert!(store.has("kept") && !store.has("undone"));
    wait_until("the transaction is finished", || {
        bank.cluster.json(&["txn", "list"])["transactions"].as_array().is_some_and(Vec::is_empty)
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn a_branch_that_was_prepared_after_the_store_was_listed_is_not_lost() {
    let bank = Bank::open(1);
    let client = attached_to(&bank, 0).await;

    let store = missed_outcomes(&bank, &client, "relisted").await;
    store.contents().stale_listings = 1;
    let _manager = client.declare("relisted", store.clone()).await.unwrap();
    wait_until("the store has both outcomes", || store.is_idle());
    assert!(store.has("kept") && !store.has("undone"));

    let store = missed_outcomes(&bank, &client, "called").await;
    store.contents().stale_listings = u32::MAX;
    let _manager = client.declare("called", store.clone()).await.unwrap();
    wait_until("the node's call reaches the store", || store.has("kept"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_store_is_reached_through_any_node_and_outlives_the_one_it_used() {
    let mut bank = Bank::open(3);
    let app = App::with(&bank, attached_to(&bank, 0).await).await;
    let (store, manager) = Store::declare(&attached_to(&bank, 1).await, "store").await;
    let rival = attached_to(&bank, 2).await.declare("store", store.clone()).await;
    assert_refused(rival, "another process");
    for id in ["before", "after"] {
        let tx = app.transfer(id).await;
        store.write(&manager, &tx, id).await;
        if id == "after" {
            bank.cluster.nodes[1].kill();
            bank.cluster.host_of(1);
            let third = Some(bank.cluster.nodes[2].address.to_string());
            wait_until("the store has moved", || manager.endpoint() == third);
        }
        tx.commit().await.unwrap();
        wait_until("the store has it", || store.has(id));
        assert!(bank.settled(id));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_store_that_refuses_panics_fails_or_leaves_splits_nothing() {
    let bank = Bank::open(1);
    let app = App::start(&bank).await;
    let (store, manager) = Store::declare(&app.client, "store").await;
    assert_refused(app.client.declare("a", store.clone()).await, "already");

    for (id, why) in [("veto", "vetoes"), ("panic", "panicked")] {
        let tx = app.transfer(id).await;
        let xid = store.write(&manager, &tx, id).await;
        assert_aborted(tx.commit().await, why);
        assert!(!bank.settled(id) && store.is_idle());
        assert_aborted(manager.stage(xid, async {}).await, "ended");
        assert_aborted(manager.join(xid.tid).await, why);
    }

    store.contents().failing_commits = 3;
    let tx = app.transfer("stubborn").await;
    store.write(&manager, &tx, "stubborn").await;
    tx.commit().await.unwrap();
    wait_until("the commit is repeated", || store.has("stubborn"));

    // A commit in one phase that fails halfway has no record, so what it prepared is aborted.
    store.contents().failing_commits = 1;
    let tx = app.begin().await;
    store.write(&manager, &tx, "alone").await;
    assert!(matches!(tx.commit().await, Err(Error::Unknown { .. })));
    wait_until("the store lets go of it", || store.is_idle());

    let tx = app.transfer("left").await;
    let tid = store.write(&manager, &tx, "left").await.tid;
    manager.close().await;
    assert!(store.is_idle());
    assert_aborted(tx.commit().await, "store did not prepare");
    assert_eq!(app.client.state(tid).await, Ok(State::Aborted));
    assert!(!bank.settled("left"));
    assert_eq!(Vec::from_iter(store.contents().committed.clone()), ["stubborn"]);
}

async fn enlist(store: &Store, manager: &Manager, tx: &Transaction, id: &str) -> Xid {
    let xid = manager.enlist(tx).unwrap();
    manager.stage(xid, async { store.contents().working.insert(xid, id.into()) }).await.unwrap();
    xid
}

#[tokio::test(flavor = "multi_thread")]
async fn an_enlisted_store_ends_as_its_transaction_does() {
    let bank = Bank::open(1);
    let (client, node) = (attached_to(&bank, 0).await, bank.cluster.nodes[0].http());
    let (store, manager) = Store::declare(&client, "store").await;
    let begin = async |ids: &[&str]| {
        let tx = client.begin().await.unwrap();
        for id in ids {
            enlist(&store, &manager, &tx, id).await;
        }
        tx
    };
    begin(&["alone"]).await.commit().await.unwrap();
    assert_eq!(node.records("commit"), 1);
    assert_eq!(begin(&["one", "two"]).await.commit().await.unwrap().pending, []);
    assert_eq!(node.records("commit"), 2);
    assert_aborted(begin(&["veto"]).await.commit().await, "vetoes");
    assert_aborted(begin(&["three", "veto"]).await.commit().await, "vetoes");
    assert_aborted(begin(&["four", "panic"]).await.commit().await, "panicked");
    drop(begin(&["dropped"]).await);

    store.contents().failing_commits = 1;
    assert_eq!(begin(&["five", "six"]).await.commit().await.unwrap().pending.len(), 1);
    wait_until("the store is idle", || store.is_idle());
    let committed = Vec::from_iter(store.contents().committed.clone());
    assert_eq!(committed, ["alone", "five", "one", "six", "two"]);

    let stranger = attached_to(&bank, 0).await.begin().await.unwrap();
    assert_refused(manager.enlist(&stranger), "another client");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_enlisted_store_is_finished_by_the_cluster_when_it_is_a_subordinates() {
    let mut bank = Bank::open(3);
    let (root, service) = (attached_to(&bank, 0).await, attached_to(&bank, 1).await);
    let (store, manager) = Store::declare(&service, "store").await;
    for (id, commits) in [("kept", true), ("lost", false)] {
        let mut tx = root.begin().await.unwrap();
        execute(&mut tx, 0, id).await;
        let part = service.attach(&tx.context().await.unwrap()).await.unwrap();
        enlist(&store, &manager, &part, id).await;
        part.done().await.unwrap();
        if !commits {
            bank.cluster.nodes[1].kill();
        }
        assert_eq!(tx.commit().await.is_ok(), commits);
        wait_until("the store is idle", || store.is_idle());
        assert_eq!(store.has(id), commits);
    }
}

/// Its prepare, once begun, lands when the test says, whether or not anyone still waits for it.
struct SlowStore(Arc<Store>, Arc<Notify>);

impl ResourceManager for SlowStore {
    async fn prepare(&self, xid: Xid) -> Vote {
        let (store, go) = (self.0.clone(), self.1.clone());
        let lands = tokio::spawn(async move {
            go.notified().await;
            let mut contents = store.contents();
            contents.prepared.insert(xid, "late".into());
            contents.committed.insert("landed".into());
        });
        lands.await.unwrap();
        Vote::Yes
    }

    async fn commit(&self, xid: Xid) -> Result<(), StoreError> {
        self.0.commit(xid).await
    }

    async fn abort(&self, xid: Xid) -> Result<(), StoreError> {
        self.0.abort(xid).await
    }

    async fn recover(&self) -> Result<Vec<Xid>, StoreError> {
        self.0.recover().await
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_abort_never_overtakes_an_enlisted_stores_prepare() {
    let cluster = betroth_harness::nodes::Cluster::start(crate::BETROTH, 1);
    let client = Client::builder(cluster.endpoints()).search_timeout(Duration::from_secs(3));
    let client = client.connect().await.unwrap();
    let (store, go) = (Arc::<Store>::default(), Arc::new(Notify::new()));
    let slow = Arc::new(SlowStore(store.clone(), go.clone()));
    let manager = client.declare("slow", slow).await.unwrap();
    let tx = client.begin_with_timeout(Duration::from_secs(1)).await.unwrap();
    manager.enlist(&tx).unwrap();
    assert_aborted(tx.commit().await, "timeout");
    go.notify_one();
    wait_until("it is rolled back", || store.has("landed") && store.is_idle());
}

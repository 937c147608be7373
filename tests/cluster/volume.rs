//! Nodes on block devices, with writes that land late, and on a volume that fills up.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;

use betroth_client::{Client, ResourceManager, StoreError, Vote, Xid};
use betroth_harness::disk::LoopDevice;
use betroth_harness::nodes::Cluster;
use betroth_harness::wait_until;
use nix::sys::signal::Signal;
use serde_json::json;

use crate::BETROTH;
use crate::bank::{Bank, steps};

/// Three nodes, each with its own device over the one file, as three hosts would have.
fn on_devices(sector_bytes: u32, io: &str) -> Option<(Bank, Vec<LoopDevice>)> {
    let mut cluster = Cluster::formatted(BETROTH, "64MiB");
    let (volume, sector) = (cluster.volume(), sector_bytes.to_string());
    let path = volume.to_str().unwrap();
    cluster.json(&["volume", "format", path, "--force", "--sector-size", &sector]);
    let devices: Option<Vec<_>> =
        (0..3).map(|_| LoopDevice::attach(&volume, sector_bytes)).collect();
    for (index, device) in devices.as_ref()?.iter().enumerate() {
        cluster.add();
        cluster.nodes[index].volume = device.path().into();
        cluster.nodes[index].options.extend(["--io".to_owned(), io.to_owned()]);
    }
    cluster.start_all();
    Some((Bank::on(cluster), devices?))
}

fn on_the_smallest_volume() -> Bank {
    let mut cluster = Cluster::formatted(BETROTH, "4MiB");
    (0..3).for_each(|_| cluster.add());
    cluster.start_all();
    Bank::on(cluster)
}

fn quarantined(cluster: &Cluster, asked: usize) -> u64 {
    cluster.nodes[asked].http().metric("betroth_quarantined_extents")
}

/// The step that no relay can stop at: the commit record is on its way to the disk.
fn a_commit_record_lands_after_the_takeover(signal: Signal, sector_bytes: u32, io: &str) {
    let Some((mut bank, devices)) = on_devices(sector_bytes, io) else { return };
    let node = bank.cluster.nodes[0].http();
    let before = node.post("/v1/execute", steps("before")).field("tid");
    let tid = node.begin();
    assert_eq!(node.call(&tid, "execute", steps("late")).status, 200);
    let Some(held) = devices[0].hold_writes(bank.cluster.nodes[0].pid()) else { return };
    let told = thread::spawn({
        let (node, tid) = (node.clone(), tid.clone());
        move || node.call(&tid, "commit", json!({}))
    });
    wait_until("the record is written", || node.records("commit") == 2 && held.count() > 0);

    bank.cluster.nodes[0].signal(signal);
    let host = bank.cluster.host_of(0);
    assert!(!bank.settled("late"));
    assert!(quarantined(&bank.cluster, host) > 0);
    for round in 0..20 {
        let answer = bank.cluster.nodes[host].http().post("/v1/execute", steps(&round.to_string()));
        assert_eq!(answer.field("outcome"), "committed");
    }
    assert!(quarantined(&bank.cluster, host) > 0, "the write has not landed yet");

    held.release();
    match signal {
        Signal::SIGSTOP => bank.cluster.nodes[0].resume(),
        _ => bank.cluster.nodes[0].kill(),
    }
    bank.cluster.start_all();
    assert_ne!(told.join().unwrap().body["outcome"], "committed");
    wait_until("the quarantine ends", || quarantined(&bank.cluster, host) == 0);

    // The record is on the disk now, past the cut, where no later reader may find it.
    bank.cluster.nodes.iter_mut().for_each(|node| node.kill());
    bank.cluster.start_all();
    assert_eq!((node.state(&before), node.state(&tid)), ("committed".into(), "aborted".into()));
    assert!(!bank.settled("late"));
}

#[test]
fn a_killed_coordinators_record_lands_after_the_takeover() {
    a_commit_record_lands_after_the_takeover(Signal::SIGKILL, 512, "auto");
}

#[test]
fn a_paused_coordinators_record_lands_after_the_takeover() {
    a_commit_record_lands_after_the_takeover(Signal::SIGSTOP, 4096, "auto");
}

#[test]
fn a_record_written_with_pwrite_lands_after_the_takeover() {
    a_commit_record_lands_after_the_takeover(Signal::SIGKILL, 4096, "pwrite");
}

#[test]
fn a_node_whose_disk_hangs_gives_its_log_to_one_that_can_write() {
    let Some((bank, devices)) = on_devices(4096, "auto") else { return };
    let Some(held) = devices[1].hold_writes(bank.cluster.nodes[1].pid()) else { return };
    let answer = bank.cluster.nodes[1].http().post("/v1/execute", steps("hung"));
    assert_eq!(answer.field("outcome"), "aborted");
    assert!(!bank.settled("hung"));
    held.release();
    bank.cluster.settle();
    let answer = bank.cluster.nodes[1].http().post("/v1/execute", steps("well"));
    assert_eq!(answer.field("outcome"), "committed");
}

#[test]
fn a_crash_loop_does_not_fill_the_volume_and_extents_are_reused() {
    let mut bank = on_the_smallest_volume();
    let mut tids = Vec::new();
    // Each round takes four or more of the 31 extents.
    for round in 0..12 {
        let node = bank.cluster.nodes[2].http();
        tids.push(node.post("/v1/execute", steps(&round.to_string())).field("tid"));
        bank.cluster.nodes[2].kill();
        bank.cluster.host_of(2);
        bank.cluster.start_all();
    }
    wait_until("the quarantine ends", || quarantined(&bank.cluster, 0) == 0);
    for tid in tids {
        assert_eq!(bank.cluster.nodes[0].http().state(&tid), "committed");
    }
}

/// A store that cannot commit until it is repaired.
#[derive(Default)]
struct Jammed {
    repaired: AtomicBool,
    prepared: Mutex<BTreeSet<Xid>>,
    committed: Mutex<BTreeSet<Xid>>,
}

impl ResourceManager for Jammed {
    async fn prepare(&self, xid: Xid) -> Vote {
        self.prepared.lock().unwrap().insert(xid);
        Vote::Yes
    }

    async fn commit(&self, xid: Xid) -> Result<(), StoreError> {
        if !self.repaired.load(Ordering::SeqCst) {
            return Err("jammed".into());
        }
        self.committed.lock().unwrap().extend(self.prepared.lock().unwrap().take(&xid));
        Ok(())
    }

    async fn abort(&self, xid: Xid) -> Result<(), StoreError> {
        self.prepared.lock().unwrap().remove(&xid);
        Ok(())
    }

    async fn recover(&self) -> Result<Vec<Xid>, StoreError> {
        Ok(self.prepared.lock().unwrap().iter().copied().collect())
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_volume_refuses_new_work_and_still_recovers() {
    let mut bank = on_the_smallest_volume();
    let node = bank.cluster.nodes[1].http();
    let store = Arc::new(Jammed::default());
    let client = Client::connect(bank.cluster.endpoints()).await.unwrap();
    let manager = client.declare(&"long".repeat(15), store.clone()).await.unwrap();
    let hold = bank.relays[1].hold_requests("COMMIT PREPARED");
    assert_eq!(node.post("/v1/execute", steps("stuck")).field("outcome"), "committed");
    hold.stop_catching();

    // A commit that cannot finish pins its record, which names every branch.
    let mut owed = BTreeSet::new();
    let refusal = loop {
        let begun = node.post("/v1/transactions", json!({}));
        if begun.status != 200 {
            break begun;
        }
        let tid = begun.field("tid");
        let joins = (0..100).map(|_| manager.join(tid.parse().unwrap()));
        let xids = futures::future::try_join_all(joins).await.unwrap();
        if node.call(&tid, "commit", json!({})).field("outcome") == "committed" {
            owed.extend(xids);
        }
        assert!(owed.len() < 100_000, "a volume of 4 MiB cannot hold so much");
    };
    assert_eq!((refusal.status, &refusal.body["error"]["code"]), (507, &json!("volume_full")));
    assert!(bank.cluster.json(&["status"])["logs"].to_string().contains("full"));

    bank.cluster.nodes[1].kill();
    bank.cluster.host_of(1);
    assert!(bank.settled("stuck"));
    bank.cluster.nodes.iter_mut().for_each(|node| node.kill());
    bank.cluster.start_all();
    store.repaired.store(true, Ordering::SeqCst);
    wait_until("every branch is finished", || store.prepared.lock().unwrap().is_empty());
    assert_eq!(*store.committed.lock().unwrap(), owed);
    wait_until("work is taken again", || {
        node.post("/v1/execute", steps("again")).body["outcome"] == "committed"
    });
}

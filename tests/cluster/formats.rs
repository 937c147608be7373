//! What a release stored opens whole in every later one.
//!
//! Each archive in `fixtures/` is the volume and data directory of a node that was killed, as
//! `leave_work` made them. Never change one. To add one for a new format, run this file's tests
//! with `BETROTH_NEW_FIXTURE` set to its path.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use betroth_client::locks::Mode;
use betroth_client::services::{Progress, Submission, Submitted};
use betroth_client::{Client, Xid};
use betroth_harness::nodes::Cluster;
use betroth_harness::wait_until;
use serde_json::{Value, json};

use crate::BETROTH;
use crate::locks::queue;
use crate::sdk_app::Store;

const SCHEMA: &str = r#"{"type":"object"}"#;

fn request() -> Submission {
    Submission::new("billing", "order-7", "{}")
}

fn one_node() -> Cluster {
    let mut cluster = Cluster::formatted(BETROTH, "8MiB");
    cluster.add();
    cluster
}

fn tar(cluster: &Cluster, options: &str, archive: &Path, more: &[&str]) {
    let mut tar = Command::new("tar");
    tar.arg(options).arg(archive).arg("-C").arg(cluster.dir()).args(more);
    assert!(tar.status().unwrap().success());
}

/// A queue with settings, in a topic; a service with a request that waits; and a commit that has
/// reached that queue and not a store.
async fn leave_work(archive: &Path) {
    let mut cluster = one_node();
    cluster.start_all();
    cluster.json(&["queue", "create", "dead"]);
    cluster.json(&["queue", "create", "work", "--max-attempts", "3", "--dead-letter", "dead"]);
    cluster.json(&["topic", "set", "news", "work"]);
    cluster.json(&["queue", "put", "work", "inherited", "--priority", "7", "--header", "a=b"]);
    // So that the last tenures have opening records with something in them.
    cluster.nodes[0].start();
    cluster.settle();

    let client = Client::connect(cluster.endpoints()).await.unwrap();
    client.offer("billing", Some(SCHEMA)).await.unwrap();
    assert_eq!(client.submit(request()).await.unwrap(), Submitted::Queued);
    let (store, manager) = Store::declare(&client, "store").await;
    store.contents().failing_commits = u32::MAX;
    let tx = client.begin().await.unwrap();
    tx.lock(&["row"], Mode::EX).await.unwrap();
    tx.queue("work").enqueue("committed").await.unwrap();
    let xid = store.write(&manager, &tx, "pending").await;
    assert_eq!(tx.commit().await.unwrap().pending, [xid]);
    let unfinished = client.begin().await.unwrap();
    unfinished.queue("work").enqueue("aborted").await.unwrap();
    cluster.nodes[0].kill();

    fs::write(cluster.dir().join("xid"), xid.to_string()).unwrap();
    tar(&cluster, "-czf", archive, &["--numeric-owner", "volume", "n1", "xid"]);
}

/// A copy of a data directory is refused, so this erases both counts of the node's starts.
fn pass_for_the_original(cluster: &mut Cluster) {
    const PROBES: u64 = 16_384;
    let info = cluster.json(&["volume", "info", cluster.volume().to_str().unwrap()]);
    let (sector, node) = (info["sector_bytes"].as_u64().unwrap(), &mut cluster.nodes[0]);
    node.start();
    assert_eq!(node.wait(), 1);
    assert!(node.output().contains("is a copy"), "{}", node.output());
    fs::remove_file(node.data_dir.join("last-start")).unwrap();
    let volume = fs::File::options().write(true).open(&node.volume).unwrap();
    volume.write_all_at(&vec![0; sector as usize], PROBES + sector).unwrap();
    volume.sync_all().unwrap();
}

async fn finish_work(archive: &Path) {
    let mut cluster = one_node();
    tar(&cluster, "-xzf", archive, &["--no-same-owner"]);
    let xid: Xid = fs::read_to_string(cluster.dir().join("xid")).unwrap().parse().unwrap();
    cluster.json(&["volume", "check", cluster.volume().to_str().unwrap()]);
    pass_for_the_original(&mut cluster);
    cluster.start_all();
    let node = cluster.nodes[0].http();
    assert_eq!(node.state(&xid.tid.to_string()), "committed");
    wait_until("its lock is restored", || queue(&cluster, "row") == "ex/-");

    let store = std::sync::Arc::<Store>::default();
    store.contents().prepared.insert(xid, "pending".into());
    let client = Client::connect(cluster.endpoints()).await.unwrap();
    let _manager = client.declare("store", store.clone()).await.unwrap();
    wait_until("the store commits", || store.has("pending") && queue(&cluster, "row").is_empty());

    assert_eq!(cluster.json(&["queue", "show", "work"])["settings"]["dead_letter"], "dead");
    cluster.json(&["topic", "publish", "news", "new"]);
    let taken = node.post("/v1/queues/work/dequeue", json!({"max": 10})).body["messages"].take();
    let bodies: Value = taken.as_array().unwrap().iter().map(|it| it["body"].clone()).collect();
    assert_eq!(bodies, json!(["inherited", "committed", "new"]));
    assert_eq!((&taken[0]["priority"], &taken[0]["headers"]), (&json!(7), &json!({"a": "b"})));
    assert!(cluster.json(&["audit"]).to_string().contains("queue create"));

    assert_eq!(client.list_services().await.unwrap()[0].schema.as_deref(), Some(SCHEMA));
    let progress = client.reply("billing", "order-7", Duration::ZERO).await.unwrap();
    assert_eq!(progress, Progress::Pending);
    assert_eq!(client.submit(request()).await.unwrap(), Submitted::Duplicate);
}

#[tokio::test(flavor = "multi_thread")]
async fn what_this_build_stores_opens_elsewhere() {
    let dir = tempfile::tempdir().unwrap();
    let kept = std::env::var_os("BETROTH_NEW_FIXTURE").map(PathBuf::from);
    let archive = kept.unwrap_or_else(|| dir.path().join("new.tar.gz"));
    leave_work(&archive).await;
    finish_work(&archive).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn what_each_release_stored_opens_whole() {
    let dir = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/cluster/fixtures");
    let archives = Vec::from_iter(fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()));
    assert!(!archives.is_empty());
    for archive in archives {
        finish_work(&archive).await;
    }
}

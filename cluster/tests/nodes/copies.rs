//! Data directories on cloned disks, whose files pass for the originals.

use std::fs;
use std::path::{Path, PathBuf};

use betroth_cluster::{Cluster, Config, FirstStart, StartError};

use crate::rig::*;

/// Hard links keep their inodes and times of birth, as the files of a cloned disk do.
fn clone_disk(dir: &Path) -> PathBuf {
    let clone = dir.with_extension("clone");
    fs::create_dir(&clone).unwrap();
    fs::hard_link(dir.join("identity"), clone.join("identity")).unwrap();
    for name in ["last-start", "raft-log"] {
        fs::copy(dir.join(name), clone.join(name)).unwrap();
    }
    clone
}

#[tokio::test]
async fn a_clone_that_advertises_the_running_originals_address_is_refused() {
    let rig = Rig::new();
    let nodes = rig.cluster(1).await;
    let mut config = rig.config("n1", FirstStart::Neither);
    config.data_dir = clone_disk(&config.data_dir);
    config.peer_advertise = Some(nodes[0].peer_address().to_owned());
    let error = rig.start(config).await.err().unwrap();
    assert!(matches!(&error, StartError::Copy { sign, .. } if sign.contains("running")), "{error}");
    commit(&nodes[0], "unharmed").await;
}

#[tokio::test]
async fn a_witness_that_was_rolled_back_is_refused_however_often_it_tries() {
    let rig = Rig::new();
    let nodes = rig.cluster(2).await;
    let config = rig.joiner("w", &nodes[0]);
    let start = async |data_dir: &Path| {
        let writer = rig.joiner("w", &nodes[0]).writer;
        let config = Config { data_dir: data_dir.into(), writer, ..config.clone() };
        Cluster::start_witness(config, rig.echo.clone()).await.unwrap()
    };
    let serve = async |news: &str| {
        let witness = start(&config.data_dir).await;
        commit(&nodes[0], news).await;
        sees(&witness, news).await;
        witness.shutdown().await;
    };
    serve("first").await;
    let snapshot = clone_disk(&config.data_dir);
    serve("second").await;

    for _ in 0..3 {
        let clone = start(&snapshot).await;
        let refusal = soon(clone.stopped()).await.unwrap_err();
        assert!(refusal.contains("has been started since"), "{refusal}");
        assert!(!clone.state().catalog.resources.contains_key("second"));
    }
    serve("third").await;
}

//! What a node refuses to start on, and what it makes of garbage on its ports.

use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use betroth_harness::nodes::Cluster;
use betroth_harness::{PATIENCE, wait_for};
use nix::sys::signal::Signal;
use serde_json::json;

use crate::BETROTH;
use crate::bank::{Bank, steps};

/// Starts one more node, changed by `spoil`, which must stop by itself and say `words`.
#[track_caller]
fn refused(cluster: &mut Cluster, words: &str, spoil: impl FnOnce(&mut Cluster, usize)) {
    cluster.add();
    let last = cluster.nodes.len() - 1;
    spoil(cluster, last);
    let mut node = cluster.nodes.remove(last);
    let before = node.output().len();
    node.start();
    let code = wait_for("the node gives up", || node.exit_code());
    let said = &node.output()[before..];
    assert!(code == 1 && said.contains(words), "exit {code}, and no {words:?} in: {said}");
}

#[test]
fn a_node_that_is_set_up_wrongly_says_why_and_harms_nothing() {
    let mut bank = Bank::open(2);
    let tid = bank.cluster.nodes[0].http().post("/v1/execute", steps("kept")).field("tid");
    let cluster = &mut bank.cluster;
    let other = Cluster::formatted(BETROTH, "4MiB");
    let with_volume = |bytes: Vec<u8>| {
        move |cluster: &mut Cluster, node: usize| {
            cluster.nodes[node].volume = cluster.dir().join("wrong");
            fs::write(&cluster.nodes[node].volume, bytes).unwrap();
        }
    };

    refused(cluster, "does not exist", |cluster, node| {
        cluster.nodes[node].volume = cluster.dir().join("missing")
    });
    refused(cluster, "is not formatted", with_volume(vec![0; 4 << 20]));
    refused(cluster, "not a Betroth volume", with_volume(vec![7; 4 << 20]));
    let mut newer = fs::read(other.volume()).unwrap();
    for superblock in [0, 4096] {
        newer[superblock + 12] = 2;
        let checksum = crc32c::crc32c(&newer[superblock + 12..superblock + 64]);
        newer[superblock + 8..superblock + 12].copy_from_slice(&checksum.to_le_bytes());
    }
    refused(cluster, "newer release", with_volume(newer));
    refused(cluster, "cluster", with_volume(fs::read(other.volume()).unwrap()));
    let copy = fs::read(cluster.volume()).unwrap();
    refused(cluster, "copy", with_volume(copy));

    refused(cluster, "n2", |cluster, node| cluster.nodes[node].name = "n2".into());
    refused(cluster, "in use by another process", |cluster, node| {
        cluster.nodes[node].data_dir = cluster.nodes[1].data_dir.clone();
    });
    refused(cluster, "cannot listen", |cluster, node| {
        cluster.nodes[node].address = cluster.nodes[0].address;
    });
    refused(cluster, "--bootstrap", |cluster, node| cluster.nodes[node].options.clear());
    refused(cluster, "already belongs to a cluster", |cluster, node| {
        cluster.nodes[node].options = vec!["--bootstrap".into()];
    });
    // With the first node's probe sector lost, only the logs show that the volume is taken.
    let mut garbled = fs::read(cluster.volume()).unwrap();
    garbled[16384..16384 + 4 * 4096].fill(7);
    refused(cluster, "already belongs to a cluster", |cluster, node| {
        with_volume(garbled)(cluster, node);
        cluster.nodes[node].options = vec!["--bootstrap".into()];
    });
    let volume = cluster.volume();
    for force in [&[][..], &["--force"]] {
        let format = [&["volume", "format", volume.to_str().unwrap()], force].concat();
        assert_eq!(cluster.run(&format).status.code(), Some(1));
    }

    // The data directory of all those tries is as good as new.
    cluster.add();
    cluster.start_all();
    assert_eq!(cluster.nodes[2].http().state(&tid), "committed");
}

#[test]
fn a_node_logs_its_io_and_stops_cleanly_on_sigterm() {
    let mut cluster = Cluster::formatted(BETROTH, "4MiB");
    cluster.add();
    cluster.nodes[0].options.extend(["--io".into(), "pwrite".into()]);
    cluster.start_all();
    assert!(cluster.nodes[0].output().contains("io=pwrite"), "{}", cluster.nodes[0].output());
    cluster.nodes[0].signal(Signal::SIGTERM);
    assert_eq!(wait_for("it stops", || cluster.nodes[0].exit_code()), 0);
    cluster.start_all();
}

/// Sends `bytes`, and waits for the node to hang up.
fn offend(address: SocketAddr, bytes: &[u8]) {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let _ = stream.write_all(bytes);
    if let Err(error) = stream.read_to_end(&mut Vec::new()) {
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    }
}

#[test]
fn garbage_on_either_port_costs_only_its_own_connection() {
    let mut bank = Bank::open(2);
    let node = bank.cluster.nodes[0].http();
    let tid = node.begin();
    assert_eq!(node.call(&tid, "execute", steps("kept")).status, 200);

    let mut random = fastrand::Rng::with_seed(1991);
    let noise: Vec<u8> = (0..70_000).map(|_| random.u8(..)).collect();
    let frame = |length: u32, kind: u8, payload: &[u8]| {
        [&length.to_le_bytes()[..], &[kind], &1u64.to_le_bytes(), payload].concat()
    };
    for bytes in [
        frame(u32::MAX, 1, b""),
        frame(4, 200, b"what"),
        frame(64, 1, &noise[..64]),
        frame(64, 4, &noise[..64]),
        b"GET /healthz HTTP/1.1\r\nHost: node\r\n\r\n".to_vec(),
        noise.clone(),
    ] {
        offend(bank.cluster.nodes[0].peer_address, &bytes);
    }
    offend(bank.cluster.nodes[0].address, &noise);
    offend(
        bank.cluster.nodes[0].address,
        &[b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", &noise[..]].concat(),
    );

    assert_eq!(bank.cluster.nodes[0].exit_code(), None);
    assert_eq!(node.call(&tid, "commit", json!({})).field("outcome"), "committed");
    assert!(bank.settled("kept"));
}

//! TLS: who may start, join and speak, and replacing certificates.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::sync::Arc;

use betroth_client::{Client, Error};
use betroth_cluster::frame::{Frame, Kind};
use betroth_harness::http::Http;
use betroth_harness::nodes::Cluster;
use betroth_harness::{PATIENCE, wait_until};
use serde_json::json;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use super::{complaint, denied, refused, trail, trusting};
use crate::bank::{Bank, done, insert};

/// Makes another CA in a folder of that name, and a certificate for each node under it.
fn another_ca(cluster: &Cluster, name: &str) -> std::path::PathBuf {
    let dir = cluster.dir().join(name);
    let at = dir.to_str().unwrap();
    cluster.json(&["cert", "ca", "--dir", at]);
    for node in &cluster.nodes {
        let host = node.address.ip().to_string();
        cluster.json(&["cert", "node", &node.name, "--host", &host, "--dir", at]);
    }
    dir
}

#[test]
fn a_node_does_not_start_exposed_or_with_files_that_do_not_fit() {
    let mut cluster = Cluster::formatted(crate::BETROTH, "64MiB");
    cluster.add_secure();
    let (certs, other) = (cluster.certs(), another_ca(&cluster, "other"));
    cluster.json(&["cert", "node", "far", "--host", "far.test", "--dir", certs.to_str().unwrap()]);
    let node = &mut cluster.nodes[0];
    let with = |cert: &Path, key: &Path| {
        let [ca, cert, key] =
            [&certs.join("ca.crt"), cert, key].map(|it| it.to_str().unwrap().to_owned());
        ["--bootstrap", "--tls-ca", &ca, "--tls-cert", &cert, "--tls-key", &key].map(String::from)
    };
    for (options, why) in [
        (with(&other.join("n1.crt"), &other.join("n1.key")), "signed by"),
        (with(&certs.join("n1.crt"), &other.join("n1.key")), "is not the key of"),
        (with(&certs.join("far.crt"), &certs.join("far.key")), "does not name the host"),
        (with(&certs.join("n1.crt"), &certs.join("n1.crt")), "chmod 600"),
    ] {
        node.options = options.into();
        let said = complaint(&mut node.command());
        assert!(said.contains(why), "{said}");
    }
    node.options.truncate(5);
    assert!(complaint(&mut node.command()).contains("needs all of"));

    // In a network namespace with no interface, so that nothing could be exposed.
    node.options.truncate(1);
    node.wrapper = ["unshare", "--net"].map(String::from).into();
    let loopback = std::mem::replace(&mut node.address, ([0, 0, 0, 0], 7401).into());
    assert!(complaint(&mut node.command()).contains("0.0.0.0:7401 is not a loopback address"));
    (node.address, node.peer_address) = (loopback, ([192, 0, 2, 1], 7501).into());
    assert!(complaint(&mut node.command()).contains("192.0.2.1:7501 is not a loopback address"));
    (node.address, node.peer_address) = (([0, 0, 0, 0], 7401).into(), ([0, 0, 0, 0], 7501).into());
    node.options.extend(["--peer-advertise", "192.0.2.1:7501"].map(String::from));
    node.wrapper.extend(["env", "BETROTH_INSECURE=true"].map(String::from));
    node.start();
    wait_until("it has started", || node.output().contains("started"));
    assert!(node.output().contains("can do anything"));
}

/// Whether the peer port answers a greeting, to a caller with the certificate in `dir`.
fn is_heard(cluster: &Cluster, dir: Option<&Path>) -> bool {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(cluster.certs().join("ca.crt")).unwrap()).unwrap();
    #[allow(deprecated)]
    let provider = tokio_rustls::rustls::crypto::ring::default_provider();
    let config = ClientConfig::builder_with_provider(provider.into());
    let config =
        config.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots);
    let config = match dir {
        Some(dir) => {
            let cert = CertificateDer::from_pem_file(dir.join("n1.crt")).unwrap();
            let key = PrivateKeyDer::from_pem_file(dir.join("n1.key")).unwrap();
            config.with_client_auth_cert(vec![cert], key).unwrap()
        }
        None => config.with_no_client_auth(),
    };
    let address = cluster.nodes[0].peer_address;
    let tls = ClientConnection::new(Arc::new(config), address.ip().into()).unwrap();
    let mut stream = StreamOwned::new(tls, TcpStream::connect(address).unwrap());
    stream.sock.set_read_timeout(Some(PATIENCE)).unwrap();
    // A node tells any version that it does not speak which ones it does.
    let greeting = Frame::empty(Kind::Greeting, 999).header();
    stream.write_all(&greeting).and_then(|()| stream.read_exact(&mut [0])).is_ok()
}

#[test]
fn joining_takes_a_certificate_and_a_join_token() {
    let mut cluster = Cluster::start_secure(crate::BETROTH, 1);
    let other = another_ca(&cluster, "other");
    let heard = [Some(&*cluster.certs()), Some(&other), None].map(|dir| is_heard(&cluster, dir));
    assert_eq!(heard, [true, false, false]);

    cluster.add_secure();
    let file = cluster.certs().join("n2.token");
    let good = fs::read(&file).unwrap();
    for (token, why) in [
        (cluster.token("old", "join", &["--ttl", "1ms"]), "expired"),
        (cluster.token("boss", "operator", &[]), "of another role"),
    ] {
        fs::write(&file, token).unwrap();
        let said = complaint(&mut cluster.nodes[1].command());
        assert!(said.contains(why), "{said}");
    }
    fs::write(&file, good).unwrap();
    cluster.start_all();
    wait_until("it is audited", || trail(&cluster).contains(&"join-n2: node join n2".to_owned()));

    cluster.add_secure();
    cluster.nodes[2].options.push("--witness".into());
    cluster.nodes[2].start();
    wait_until("the witness votes", || {
        cluster.nodes[0].status().is_some_and(|status| status["nodes"][2]["voter"] == true)
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn the_ca_and_every_certificate_are_replaced_with_no_restart() {
    let mut cluster = Cluster::start_secure(crate::BETROTH, 2);
    let (certs, new) = (cluster.certs(), another_ca(&cluster, "new"));
    let (old_trust, tid) = (trusting(&cluster), cluster.nodes[0].http().begin());
    let copy = |name: &str| fs::copy(new.join(name), certs.join(name)).map(drop).unwrap();

    copy("n1.crt");
    wait_until("it complains", || cluster.nodes[0].output().contains("keeping the certificates"));
    assert!(cluster.nodes[0].http().is_ready());
    ["ca.crt", "n1.key", "n2.crt", "n2.key"].into_iter().for_each(copy);
    for node in &cluster.nodes {
        wait_until("it shows the new one", || {
            Http::secure(node.address, &new.join("ca.crt")).is_ready()
        });
    }
    assert_eq!(
        cluster.nodes[1].http().call(&tid, "commit", json!({})).field("outcome"),
        "committed"
    );
    let stale = Client::builder(cluster.endpoints()).credentials(old_trust).connect().await;
    assert!(
        matches!(&stale, Err(Error::Denied(why)) if why.contains("not from the CA")),
        "{stale:?}"
    );

    // Its new connections to the other node need the new certificates, and no join token.
    fs::remove_file(certs.join("n2.token")).unwrap();
    cluster.nodes[1].start();
    cluster.settle();
}

#[test]
fn two_clusters_trust_each_other_by_their_cas() {
    let [east, west] = [(); 2].map(|()| {
        let mut cluster = Cluster::formatted(crate::BETROTH, "64MiB");
        cluster.add_secure();
        let remote = cluster.certs().join("remote.crt");
        fs::copy(cluster.certs().join("ca.crt"), &remote).unwrap();
        cluster.nodes[0]
            .options
            .extend(["--tls-remote-ca".into(), remote.to_str().unwrap().into()]);
        cluster.start_all();
        Bank::on(cluster)
    });
    let trust = |one: &Bank, other: &Bank| {
        fs::copy(other.cluster.certs().join("ca.crt"), one.cluster.certs().join("remote.crt"))
            .unwrap();
        wait_until("it has reloaded", || one.cluster.nodes[0].output().contains("reloaded"));
    };
    let add = |one: &Bank, other: &Bank| {
        one.cluster.run(&["peer", "add", "other", &other.cluster.endpoints()[0]]).status.success()
    };
    trust(&east, &west);
    assert!(!add(&east, &west) && !add(&west, &east));
    trust(&west, &east);
    assert!(add(&east, &west) && add(&west, &east));

    let [here, there] = [&east, &west].map(|bank| bank.cluster.nodes[0].http());
    let begun = here.post("/v1/transactions", json!({}));
    let tid = begun.field("tid");
    insert(&here, &tid, "a", "order");
    refused(there.post("/v1/transactions", json!({"superior": tid})), 400, "context_malformed");
    let part = there.attach(&begun.field("context"));
    insert(&there, &part, "b", "order");
    done(&there, &part);
    let stranger = there.with_token(&west.cluster.token("app", "application", &[]));
    denied(stranger.call(&part, "abort", json!({})));
    assert_eq!(here.call(&tid, "commit", json!({})).field("outcome"), "committed");
    wait_until("both have it", || east.has("order")[0] && west.has("order")[1]);
}

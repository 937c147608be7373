//! Nodes of different releases. A relay makes each end seem to be of another to the other.

use std::io;
use std::ops::RangeInclusive;

use betroth_cluster::frame::{self, Kind};
use betroth_cluster::{Cluster, FirstStart, MAX_PAYLOAD_BYTES};
use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};

use crate::rig::*;

/// A first node that is reached only through such a relay.
async fn founder(rig: &Rig, versions: RangeInclusive<u64>) -> Cluster {
    let id = (versions.end() - versions.start()) << 32 | versions.end();
    let mut config = rig.config("n1", FirstStart::Bootstrap);
    let relay = TcpListener::bind(config.peer_listen).await.unwrap();
    config.peer_advertise = Some(relay.local_addr().unwrap().to_string());
    config.peer_listen = TcpListener::bind(config.peer_listen).await.unwrap().local_addr().unwrap();
    let target = config.peer_listen;
    tokio::spawn(async move {
        while let Ok((mut near, _)) = relay.accept().await {
            tokio::spawn(async move {
                let mut far = TcpStream::connect(target).await?;
                let ((from_near, to_near), (from_far, to_far)) = (near.split(), far.split());
                tokio::try_join!(pass(from_near, to_far, id), pass(from_far, to_near, id))
            });
        }
    });
    rig.start(config).await.unwrap()
}

async fn pass(mut from: ReadHalf<'_>, mut to: WriteHalf<'_>, versions: u64) -> io::Result<()> {
    let mut buffer = BytesMut::new();
    while from.read_buf(&mut buffer).await? > 0 {
        while let Some(mut frame) = frame::decode(&mut buffer, MAX_PAYLOAD_BYTES).unwrap() {
            if frame.kind == Kind::Greeting {
                frame.id = versions;
            }
            to.write_all(&[&frame.header()[..], &frame.payload].concat()).await?;
        }
    }
    to.shutdown().await
}

#[tokio::test]
async fn releases_that_share_a_version_make_one_cluster() {
    let rig = Rig::new();
    let first = founder(&rig, 1..=2).await;
    let second = rig.start(rig.joiner("n2", &first)).await.unwrap();
    settled(&[first.clone(), second.clone()]).await;
    commit(&second, "shared").await;
    sees(&first, "shared").await;
    soon(async { while second.call(first.node(), "echo".into()).await.is_err() {} }).await;
}

#[tokio::test]
async fn releases_that_share_none_are_refused_with_both_ranges() {
    let rig = Rig::new();
    let first = founder(&rig, 2..=3).await;
    settled(std::slice::from_ref(&first)).await;
    let error = rig.start(rig.joiner("n2", &first)).await.err().unwrap().to_string();
    assert!(error.contains("version 2 to 3 of the peer protocol, and this node 1"), "{error}");
    assert_eq!(first.state().catalog.nodes.len(), 1);
}

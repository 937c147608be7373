//! Messages, calls, and bytes that are neither.

use betroth_cluster::frame::{Frame, Kind};
use betroth_cluster::{CallError, Cluster, MAX_PAYLOAD_BYTES};
use betroth_types::NodeId;
use bytes::Bytes;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::rig::*;

#[tokio::test]
async fn messages_arrive_in_order_at_a_peer_and_at_the_sender_itself() {
    let rig = Rig::new();
    let nodes = rig.cluster(2).await;
    for to in [NodeId(1), NodeId(2)] {
        let sent: Vec<_> = (0..2000).map(|n| (NodeId(1), Bytes::from(n.to_string()))).collect();
        sent.iter().for_each(|(_, payload)| nodes[0].send(to, payload.clone()));
        soon(rig.echo.0.subscribe().wait_for(|seen| seen.len() == sent.len())).await.unwrap();
        assert_eq!(rig.echo.0.send_replace(Vec::new()), sent);
        assert_eq!(nodes[0].call(to, "echo".into()).await, Ok("echo".into()));
    }
}

#[tokio::test]
async fn a_payload_may_reach_the_limit_but_not_pass_it() {
    let rig = Rig::new();
    let nodes = rig.cluster(2).await;
    let call = |request| soon(nodes[0].call(NodeId(2), request));
    let too_large = Bytes::from(vec![7; MAX_PAYLOAD_BYTES + 1]);
    assert!(matches!(call(too_large.clone()).await, Err(CallError::NotSent(_))));
    assert!(matches!(call("flood".into()).await, Err(CallError::Unanswered(_))));
    assert!(call(too_large.slice(1..)).await == Ok(too_large.slice(1..)));
}

#[tokio::test]
async fn a_failed_call_says_whether_it_can_have_been_sent() {
    let rig = Rig::new();
    let nodes = rig.cluster(3).await;
    let stop_midway = async {
        soon(rig.echo.0.subscribe().wait_for(|seen| !seen.is_empty())).await.unwrap();
        nodes[2].shutdown().await;
    };
    let (hung, ()) = tokio::join!(soon(nodes[0].call(NodeId(3), "hang".into())), stop_midway);
    assert!(hung.unwrap_err().may_have_been_sent());

    settled(&nodes[..2]).await;
    for (from, to) in [(0, 3), (0, 9), (2, 1)] {
        let error = soon(nodes[from].call(NodeId(to), "x".into())).await.unwrap_err();
        assert!(!error.may_have_been_sent(), "{error}");
    }
}

/// Sends bytes, and returns what the node says before it hangs up.
async fn provoke(node: &Cluster, bytes: &[u8]) -> Vec<u8> {
    let mut stream = TcpStream::connect(node.peer_address()).await.unwrap();
    stream.write_all(bytes).await.unwrap();
    let mut answer = Vec::new();
    let _ = soon(stream.read_to_end(&mut answer)).await;
    answer
}

fn framed(kind: Kind, id: u64, payload: &[u8]) -> Vec<u8> {
    let frame = Frame { kind, id, payload: Bytes::copy_from_slice(payload) };
    [&frame.header(), payload].concat()
}

#[tokio::test]
async fn garbage_closes_its_own_connection_and_nothing_else() {
    let rig = Rig::new();
    let nodes = rig.cluster(2).await;
    let garbage = [
        b"GET / HTTP/1.1\r\n\r\n".to_vec(),
        vec![0; 64],
        vec![0xff; 64],
        vec![1],
        framed(Kind::Greeting, 1, &[0; 5000]),
        framed(Kind::Greeting, 1, &[0xff; 40]),
        framed(Kind::Message, 0, b"before any handshake"),
    ];
    for bytes in garbage {
        assert_eq!(provoke(&nodes[0], &bytes).await, b"");
    }
    let newer = provoke(&nodes[0], &framed(Kind::Greeting, 2, b"")).await;
    assert_eq!(newer, framed(Kind::Greeting, 1, b""));
    assert_eq!(*rig.echo.0.borrow(), []);
    commit(&nodes[1], "still-working").await;
}

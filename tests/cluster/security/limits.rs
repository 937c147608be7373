//! Each limit refuses clearly, and lets go. `betroth bench overload` measures the memory.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;

use betroth_api::v1::transactions_client::TransactionsClient;
use betroth_api::v1::{self, request};
use betroth_harness::nodes::{Cluster, Node};
use betroth_harness::{PATIENCE, wait_until};
use futures::StreamExt;
use serde_json::json;

use super::refused;

fn start(options: &[&str]) -> Cluster {
    let mut cluster = Cluster::formatted(crate::BETROTH, "64MiB");
    cluster.add();
    cluster.nodes[0].options.extend(options.iter().map(ToString::to_string));
    cluster.start_all();
    cluster
}

fn dial(node: &Node) -> TcpStream {
    let stream = TcpStream::connect(node.address).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

#[test]
fn connections_and_transactions_are_limited_and_an_operator_still_gets_in() {
    let cluster = start(&["--max-connections", "2", "--max-transactions", "3"]);
    let node = &cluster.nodes[0];
    let [first, second] = [(); 2].map(|()| {
        let http = node.http();
        wait_until("it has a seat", || http.get("/v1/transactions/x").status == 400);
        http
    });
    refused(node.http().post("/v1/transactions", json!({})), 503, "overloaded");
    assert!(node.http().is_ready() && node.status().is_some());
    drop(second);

    // Connections that say nothing are closed to make room, the oldest first.
    let mut silent = Vec::from_iter((0..600).map(|_| dial(node)));
    let closed = silent[0].read(&mut [0]).map_err(|error| error.kind());
    assert!(matches!(closed, Ok(0) | Err(ErrorKind::ConnectionReset)), "{closed:?}");
    let third = node.http();
    let tids = [first.begin(), first.begin(), third.begin()];

    let crowded = first.post("/v1/transactions", json!({}));
    assert!(crowded.status >= 429 && crowded.text.contains("too many unfinished"), "{crowded:?}");
    assert_eq!(third.call(&tids[0], "commit", json!({})).field("outcome"), "committed");
    first.begin();
}

#[test]
fn large_requests_wait_their_turn_and_small_ones_pass() {
    let cluster = start(&[]);
    let (node, large) = (&cluster.nodes[0], vec![b' '; 1 << 20]);
    let head = format!("POST /v1/transactions HTTP/1.1\r\ncontent-length: {}\r\n\r\n", 4 << 20);
    let slow = Vec::from_iter((0..16).map(|_| {
        let mut stream = dial(node);
        stream.write_all(head.as_bytes()).unwrap();
        stream
    }));
    let http = node.http();
    wait_until("there is no room", || {
        http.post_bytes("/v1/transactions", &large).body["error"]["code"] == "overloaded"
    });
    http.begin();
    drop(slow);
    wait_until("there is room", || http.post_bytes("/v1/transactions", &large).status == 200);

    let mut chunked = dial(node);
    chunked
        .write_all(b"POST /v1/transactions HTTP/1.1\r\ntransfer-encoding: chunked\r\n\r\n")
        .unwrap();
    let chunk = [b"100000\r\n", &large[..], b"\r\n"].concat();
    chunked.write_all(&[&chunk.repeat(5)[..], b"0\r\n\r\n"].concat()).unwrap();
    let mut status = [0; 12];
    chunked.read_exact(&mut status).unwrap();
    assert_eq!(&status, b"HTTP/1.1 413");
}

#[tokio::test(flavor = "multi_thread")]
async fn sessions_that_do_not_read_stop_new_work_and_not_commits() {
    let cluster = start(&[]);
    let http = cluster.nodes[0].http();
    let tid = http.post("/v1/transactions", json!({"timeout_ms": 600_000})).field("tid");
    let mut deaf = Vec::new();
    for _ in 0..4 {
        let endpoint =
            tonic::transport::Endpoint::try_from(format!("http://{}", cluster.endpoints()[0]));
        let channel = endpoint.unwrap().initial_stream_window_size(1).connect().await.unwrap();
        let kind = Some(request::Kind::Finished(v1::Finished { tid: "x".repeat(1000) }));
        let frame = v1::ClientFrame {
            requests: vec![v1::Request { id: 1, kind }; 64],
            answers: Vec::new(),
        };
        let flood = futures::stream::repeat(frame).take(200).chain(futures::stream::pending());
        deaf.push(TransactionsClient::new(channel).session(flood).await.unwrap());
    }
    let begin = || http.post("/v1/transactions", json!({"timeout_ms": 1}));
    wait_until("it is overloaded", || begin().body["error"]["code"] == "overloaded");
    assert_eq!(http.call(&tid, "commit", json!({})).field("outcome"), "committed");
    drop(deaf);
    wait_until("it has recovered", || begin().status == 200);
}

//! Consumers that wait, and those that stop waiting.

use std::io::Write;
use std::net::TcpStream;
use std::thread;
use std::time::Duration;

use betroth_api::v1::queue_answer::Kind as Said;
use betroth_api::v1::queue_call::{Dequeue, Kind};
use betroth_api::v1::transactions_client::TransactionsClient;
use betroth_api::v1::{self, reply, request};
use betroth_client::Client;
use betroth_harness::PATIENCE;
use betroth_harness::nodes::Node;
use nix::sys::signal::Signal;
use serde_json::json;
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;

use super::{drain, host, put, take, take_all, texts, wait_for_count, with_queues};

/// A session as an SDK in another language would open it.
struct Session {
    requests: mpsc::UnboundedSender<v1::ClientFrame>,
    frames: tonic::Streaming<v1::NodeFrame>,
}

impl Session {
    async fn open(node: &Node) -> Session {
        let mut client =
            TransactionsClient::connect(format!("http://{}", node.address)).await.unwrap();
        let (requests, outgoing) = mpsc::unbounded_channel();
        let frames = client.session(UnboundedReceiverStream::new(outgoing)).await.unwrap();
        Session { requests, frames: frames.into_inner() }
    }

    fn send(&self, id: u64, kind: Option<Kind>) {
        let call = v1::QueueCall { name: "q".into(), tid: String::new(), kind };
        let requests = vec![v1::Request { id, kind: Some(request::Kind::Queue(call)) }];
        self.requests.send(v1::ClientFrame { requests, answers: Vec::new() }).unwrap();
    }

    fn dequeue(&self, id: u64) {
        self.send(id, Some(Kind::Dequeue(Dequeue { wait_ms: u64::MAX, ..Default::default() })));
    }

    async fn reply(&mut self) -> Option<reply::Kind> {
        let next = async {
            loop {
                if let Some(reply) = self.frames.message().await.unwrap().unwrap().replies.pop() {
                    return reply.kind;
                }
            }
        };
        tokio::time::timeout(PATIENCE, next).await.unwrap()
    }

    async fn taken(&mut self) -> usize {
        match self.reply().await {
            Some(reply::Kind::Queue(v1::QueueAnswer { kind: Some(Said::Messages(taken)) })) => {
                taken.messages.len()
            }
            other => panic!("{other:?}"),
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dequeue_whose_caller_has_gone_takes_nothing() {
    let cluster = with_queues(3, &["q"]);
    let serving = host(&cluster, "q");
    let (near, far) = (&cluster.nodes[serving], &cluster.nodes[(serving + 1) % 3]);
    let mut sessions = [Session::open(near).await, Session::open(far).await];
    let mut sockets = [near, far].map(|node| TcpStream::connect(node.address).unwrap());
    let client = Client::connect([far.address.to_string()]).await.unwrap();

    sessions[1].send(1, None);
    assert!(matches!(sessions[1].reply().await, Some(reply::Kind::Error(_))));
    for session in &mut sessions {
        session.dequeue(2);
        session.send(0, Some(Kind::Cancel(2)));
        assert_eq!(session.taken().await, 0);
        session.dequeue(3);
        put(&near.http(), "q", &["wanted"]);
        assert_eq!(session.taken().await, 1);
    }
    wait_for_count(&near.http(), "q", "waiting", 0);

    sessions.iter().for_each(|session| session.dequeue(4));
    for socket in &mut sockets {
        let head = "POST /v1/queues/q/dequeue HTTP/1.1\r\nhost: localhost\r\ncontent-length: 18";
        write!(socket, "{head}\r\n\r\n{{\"wait_ms\":600000}}").unwrap();
    }
    let waiting = tokio::spawn(async move { client.queue("q").dequeue(PATIENCE * 10).await });
    wait_for_count(&near.http(), "q", "waiting", 5);
    drop((sessions, sockets));
    waiting.abort();
    wait_for_count(&near.http(), "q", "waiting", 0);
    put(&near.http(), "q", &["kept"]);
    assert_eq!(take_all(&far.http(), "q"), ["kept"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn consumers_wait_through_the_death_of_the_host() {
    let mut cluster = with_queues(3, &["q"]);
    let victim = host(&cluster, "q");
    let survivor = cluster.nodes[(victim + 1) % 3].http();
    let mut endpoints = cluster.endpoints();
    endpoints.rotate_left(victim);
    let client = Client::builder(endpoints).search_timeout(PATIENCE).connect().await.unwrap();
    let by_sdk = tokio::spawn(async move { client.queue("q").dequeue_batch(1, PATIENCE).await });
    let node = survivor.clone();
    let by_http = thread::spawn(move || take(&node, "q", json!({ "wait_ms": 60_000 })));
    wait_for_count(&survivor, "q", "waiting", 2);

    cluster.nodes[victim].kill();
    host(&cluster, "q");
    put(&survivor, "q", &["one", "two"]);
    let mut got = [texts(&by_sdk.await.unwrap().unwrap()), by_http.join().unwrap()].concat();
    got.sort();
    assert_eq!(got, ["one", "two"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_host_that_is_drained_leaves_no_call_in_doubt() {
    let mut cluster = with_queues(3, &["q", "idle"]);
    let leaver = host(&cluster, "q");
    let mut endpoints = cluster.endpoints();
    endpoints.rotate_left(leaver);
    let client = Client::builder(endpoints).search_timeout(PATIENCE).connect().await.unwrap();
    let node = cluster.nodes[leaver].http();
    let idle = thread::spawn(move || take(&node, "idle", json!({ "wait_ms": 60_000 })));
    wait_for_count(&cluster.nodes[leaver].http(), "idle", "waiting", 1);

    let mut sent = 0;
    while cluster.nodes[leaver].exit_code().is_none() {
        let body = sent.to_string();
        client.queue("q").enqueue(body.clone()).await.unwrap();
        assert_eq!(drain(client.queue("q")).await, [body]);
        sent += 1;
        if sent == 5 {
            cluster.nodes[leaver].signal(Signal::SIGTERM);
        }
    }
    assert!(idle.join().unwrap().is_empty());
    assert_eq!(client.queue("q").dequeue(Duration::ZERO).await, Ok(None));
}

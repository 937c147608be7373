//! How long the SDK bears a node that has fallen silent.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use betroth_api::v1::transactions_server::{Transactions, TransactionsServer};
use betroth_api::v1::{ClientFrame, NodeFrame};
use betroth_client::Client;
use betroth_harness::wait_until;
use futures::stream::{self, BoxStream, StreamExt};
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Status, Streaming};

/// Greets each session, and says no more.
struct Mute {
    slack_ms: u32,
    sessions: Arc<AtomicU32>,
}

#[tonic::async_trait]
impl Transactions for Mute {
    type SessionStream = BoxStream<'static, Result<NodeFrame, Status>>;

    async fn session(
        &self,
        request: Request<Streaming<ClientFrame>>,
    ) -> Result<Response<Self::SessionStream>, Status> {
        self.sessions.fetch_add(1, SeqCst);
        let greeting = NodeFrame { slack_ms: self.slack_ms, ..Default::default() };
        let silence = request.into_inner().filter_map(|_| async { None });
        Ok(Response::new(stream::iter([Ok(greeting)]).chain(silence).boxed()))
    }
}

async fn attend(slack_ms: u32) -> (Client, Arc<AtomicU32>) {
    let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
    let (address, sessions) = (incoming.local_addr().unwrap(), Arc::<AtomicU32>::default());
    let node = TransactionsServer::new(Mute { slack_ms, sessions: sessions.clone() });
    tokio::spawn(Server::builder().serve_with_incoming(node, incoming));
    (Client::connect([address.to_string()]).await.unwrap(), sessions)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_crowded_node_gets_the_slack_that_it_asks_for() {
    let (_patient, crowded) = attend(600_000).await;
    let before = crowded.load(SeqCst);
    let (_impatient, ordinary) = attend(0).await;
    wait_until("the ordinary node is given up twice", || ordinary.load(SeqCst) >= 3);
    assert_eq!(crowded.load(SeqCst), before);
}

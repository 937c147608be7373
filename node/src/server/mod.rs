//! The client port: gRPC and HTTP side by side.

mod admin;
pub(crate) mod clusters;
pub(crate) mod envelopes;
pub(crate) mod http;
pub(crate) mod json;
mod link;
mod locks;
mod locks_http;
pub(crate) mod metrics;
pub(crate) mod proto;
pub(crate) mod queues;
mod resources;
mod session;
pub(crate) mod status;
pub(crate) mod transactions;

use std::sync::Arc;
use std::time::Duration;

use betroth_api::v1::admin_server::AdminServer;
use betroth_api::v1::peers_server::PeersServer;
use betroth_api::v1::transactions_server::TransactionsServer;
use betroth_api::{MAX_REQUEST_BYTES, MAX_RESPONSE_BYTES};
pub use json::results as results_to_json;
pub(crate) use link::Link;
pub(crate) use session::Ticket;
use tokio::net::TcpListener;
use tonic::service::Routes;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;

use crate::node::Node;

/// An application that is silent for the sum of these has gone away.
const PING_INTERVAL: Duration = Duration::from_secs(2);
const PING_TIMEOUT: Duration = Duration::from_secs(8);

pub(crate) async fn serve(
    node: Arc<Node>,
    listener: TcpListener,
    closing: impl Future<Output = ()>,
) -> Result<(), tonic::transport::Error> {
    let transactions = TransactionsServer::new(session::Sessions::new(node.clone()))
        .max_decoding_message_size(MAX_REQUEST_BYTES)
        .max_encoding_message_size(MAX_RESPONSE_BYTES);
    let admin = AdminServer::new(admin::Operator(node.clone()))
        .max_decoding_message_size(MAX_REQUEST_BYTES)
        .max_encoding_message_size(MAX_RESPONSE_BYTES);
    let peers = PeersServer::new(clusters::Gateway(node.clone()))
        .max_decoding_message_size(MAX_REQUEST_BYTES)
        .max_encoding_message_size(MAX_RESPONSE_BYTES);
    let routes = queues::add_rpcs(Routes::from(http::router(node.clone())), &node);
    let routes = crate::services::add_rpcs(routes, &node);
    let routes = crate::monitoring::add_rpcs(routes, &node).add_service(locks::service(node));
    Server::builder()
        .accept_http1(true)
        .http2_keepalive_interval(Some(PING_INTERVAL))
        .http2_keepalive_timeout(Some(PING_TIMEOUT))
        .add_routes(routes.add_service(transactions).add_service(admin).add_service(peers))
        .serve_with_incoming_shutdown(TcpIncoming::from(listener).with_nodelay(Some(true)), closing)
        .await
}

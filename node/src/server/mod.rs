//! The client port: gRPC and HTTP side by side.

mod access;
mod admin;
mod bodies;
pub(crate) mod clusters;
mod connections;
pub(crate) mod envelopes;
mod gate;
pub(crate) mod http;
pub(crate) mod json;
mod link;
mod load;
mod locks;
mod locks_http;
pub(crate) mod metrics;
pub(crate) mod proto;
pub(crate) mod queues;
mod resources;
mod session;
pub(crate) mod status;
pub(crate) mod transactions;
mod transactions_http;

use std::sync::Arc;

use axum::middleware::from_fn_with_state;
use betroth_api::v1::access_server::AccessServer;
use betroth_api::v1::admin_server::AdminServer;
use betroth_api::v1::peers_server::PeersServer;
use betroth_api::v1::transactions_server::TransactionsServer;
use betroth_api::{MAX_REQUEST_BYTES, MAX_RESPONSE_BYTES};
pub use json::{or_null, results as results_to_json, transaction as transaction_to_json};
pub(crate) use link::Link;
pub(crate) use load::Load;
pub(crate) use session::Ticket;
use tokio::net::TcpListener;
use tonic::service::Routes;

use crate::access::browsers::Names;
use crate::node::Node;

pub(crate) async fn serve(
    node: Arc<Node>,
    listener: TcpListener,
    names: Names,
    max_connections: usize,
    closing: impl Future<Output = ()>,
) {
    let transactions = TransactionsServer::new(session::Sessions::new(node.clone()))
        .max_decoding_message_size(MAX_REQUEST_BYTES)
        .max_encoding_message_size(MAX_RESPONSE_BYTES);
    let admin = AdminServer::new(admin::Operator(node.clone()))
        .max_decoding_message_size(MAX_REQUEST_BYTES)
        .max_encoding_message_size(MAX_RESPONSE_BYTES);
    let peers = PeersServer::new(clusters::Gateway(node.clone()))
        .max_decoding_message_size(MAX_REQUEST_BYTES)
        .max_encoding_message_size(MAX_RESPONSE_BYTES);
    let routes = Routes::from(http::router(node.clone()));
    let routes = crate::monitoring::add_rpcs(routes, &node)
        .add_service(locks::service(node.clone()))
        .add_service(AccessServer::new(access::Service(node.clone())))
        .add_service(transactions)
        .add_service(admin)
        .add_service(peers);
    let (tls, gate) = (node.access.tls.clone(), Arc::new(gate::Gate { node, names }));
    let router = routes.into_axum_router().layer(from_fn_with_state(gate, gate::pass));
    connections::serve(listener, router.with_state(()), tls, max_connections, closing).await;
}

//! Transactional services.

use std::sync::Arc;

use crate::node::Node;

#[derive(Default)]
pub(crate) struct Services {}

#[derive(utoipa::OpenApi)]
pub(crate) struct Api;

pub(crate) fn routes() -> axum::Router<Arc<Node>> {
    axum::Router::new()
}

pub(crate) fn add_rpcs(routes: tonic::service::Routes, _: &Arc<Node>) -> tonic::service::Routes {
    routes
}

pub(crate) async fn run(_: Arc<Node>) {}

#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub(crate) enum PeerCall {}

pub(crate) async fn answer(_: &Arc<Node>, call: PeerCall) -> bytes::Bytes {
    match call {}
}

pub(crate) fn dispatch(
    _: &Arc<Node>,
    _: &crate::access::Caller,
    _: betroth_api::v1::ServiceCall,
    ticket: crate::server::Ticket,
) {
    ticket.answer(Err(betroth_commit::Refusal::Invalid(
        "this node does not know that request".into(),
    )));
}

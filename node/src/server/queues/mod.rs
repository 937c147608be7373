//! Serves the queue calls.

use std::sync::Arc;

use crate::node::Node;

#[derive(utoipa::OpenApi)]
pub(crate) struct Api;

pub(crate) fn routes() -> axum::Router<Arc<Node>> {
    axum::Router::new()
}

pub(crate) fn add_rpcs(routes: tonic::service::Routes, _: &Arc<Node>) -> tonic::service::Routes {
    routes
}

#[derive(Default)]
pub(crate) struct SessionCalls {}

impl SessionCalls {
    pub(crate) fn dispatch(
        &self,
        _: &Arc<Node>,
        _: &crate::access::Caller,
        _: betroth_api::v1::QueueCall,
        ticket: crate::server::Ticket,
    ) {
        ticket.answer(Err(betroth_commit::Refusal::Invalid(
            "this node does not know that request".into(),
        )));
    }
}

//! What other tools read: health, reflection and the OpenAPI document.

use std::sync::Arc;

use crate::node::Node;

pub(crate) fn routes() -> axum::Router<Arc<Node>> {
    axum::Router::new()
}

pub(crate) fn add_rpcs(routes: tonic::service::Routes, _: &Arc<Node>) -> tonic::service::Routes {
    routes
}

pub(crate) async fn run(_: Arc<Node>) {}

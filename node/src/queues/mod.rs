//! Takes requests to the nodes that host queues.

use std::sync::Arc;

use crate::node::Node;

#[derive(Default)]
pub(crate) struct Queues {}

pub(crate) async fn run(_: Arc<Node>) {}

#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub(crate) enum PeerCall {}

pub(crate) async fn answer(_: &Arc<Node>, call: PeerCall) -> bytes::Bytes {
    match call {}
}

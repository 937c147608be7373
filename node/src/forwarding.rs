//! Forwards messages to queues in peer clusters.

use std::sync::Arc;

use crate::node::Node;

pub(crate) async fn run(_: Arc<Node>) {}

//! What nodes ask of each other, beside Raft.

use std::sync::{Arc, OnceLock};

use betroth_api::v1;
use betroth_cluster::{CallError, Handler};
use betroth_commit::{Request, Tid, Xid};
use betroth_hosting::Report;
use betroth_types::{LogId, NodeId, codec};
use bytes::Bytes;
use futures::future::BoxFuture;
use prost::Message;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tracing::warn;

use crate::engine::Engine;
use crate::node::Node;
use crate::sql;

/// Each names the type of its answer.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum PeerCall {
    /// `Result<Reply, Refusal>`
    Request {
        log: LogId,
        request: Request,
    },
    /// `Result<Bytes, Refusal>`. The bytes are a `v1::Execute`, and a `v1::Results`.
    Execute {
        tid: Tid,
        steps: Bytes,
    },
    /// `Option<u64>`: the instance of the resource manager, if it is connected there.
    Locate {
        name: String,
    },
    /// `Delivery`
    Deliver {
        name: String,
        verb: i32,
        xid: Xid,
    },
    /// [`NodeReport`]
    Report,
    /// `Option<Vec<Listed>>`: the locks of the sessions there.
    ListLocks {
        path: Vec<String>,
        limit: usize,
    },
    /// `Result<(), Refusal>`: whether the token with that name may act on the transaction.
    CheckOwner {
        name: String,
        tid: Tid,
    },
    Queue(crate::queues::PeerCall),
    Service(crate::services::PeerCall),
    Console(crate::console::PeerCall),
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct NodeReport {
    pub pid: u32,
    pub resident_bytes: u64,
    pub host: Report,
}

pub(crate) fn encode(value: &impl Serialize) -> Bytes {
    codec::encode(value).into()
}

impl Node {
    pub async fn call<T: DeserializeOwned>(
        &self,
        to: NodeId,
        call: &PeerCall,
    ) -> Result<T, CallError> {
        let answer = self.cluster.call(to, encode(call)).await?;
        codec::decode(&answer).map_err(|_| CallError::Unanswered("the peer could not serve it"))
    }

    pub async fn report(&self) -> NodeReport {
        let host = self.engine.report().await;
        NodeReport { pid: std::process::id(), resident_bytes: resident_bytes().unwrap_or(0), host }
    }
}

fn resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    line.split_whitespace().next()?.parse().ok().map(|kib: u64| kib * 1024)
}

pub(crate) struct PeerHandler {
    engine: Engine,
    node: OnceLock<Arc<Node>>,
}

impl PeerHandler {
    pub fn new(engine: Engine) -> PeerHandler {
        PeerHandler { engine, node: OnceLock::new() }
    }

    /// Until this, calls get an empty answer, which no caller can decode.
    pub fn serve(&self, node: Arc<Node>) {
        self.node.get_or_init(|| node);
    }
}

impl Handler for PeerHandler {
    fn message(&self, from: NodeId, payload: Bytes) {
        match codec::decode::<betroth_lockmgr::Message>(&payload) {
            Ok(message) if message.is_for_applications() => {
                if let Some(node) = self.node.get() {
                    node.locks.give(crate::locks::Input::Message(from, message));
                }
            }
            Ok(message) => self.engine.lock_message(from, message),
            Err(error) => warn!(%from, "dropped a peer's message: {error}"),
        }
    }

    fn call(&self, from: NodeId, request: Bytes) -> BoxFuture<'static, Bytes> {
        let call = codec::decode(&request);
        let call = call.inspect_err(|error| warn!(%from, "dropped a peer's call: {error}"));
        let node = self.node.get().cloned();
        Box::pin(async move {
            match (node, call) {
                (Some(node), Ok(call)) => answer(&node, call).await,
                _ => Bytes::new(),
            }
        })
    }
}

async fn answer(node: &Arc<Node>, call: PeerCall) -> Bytes {
    match call {
        PeerCall::Request { log, request } => encode(&node.ask_here(log, request).await),
        PeerCall::Execute { tid, steps } => {
            let Ok(execute) = v1::Execute::decode(steps) else { return Bytes::new() };
            let results = sql::execute(node, tid, execute.steps).await;
            encode(&results.map(|results| Bytes::from(results.encode_to_vec())))
        }
        PeerCall::Locate { name } => encode(&node.managers.instance(&name)),
        PeerCall::Deliver { name, verb, xid } => {
            encode(&node.managers.deliver_here(&name, verb, xid).await)
        }
        PeerCall::ListLocks { path, limit } => encode(&node.locks.list_here(path, limit).await),
        PeerCall::CheckOwner { name, tid } => encode(&node.check_owner_here(&name, tid).await),
        PeerCall::Queue(call) => crate::queues::answer(node, call).await,
        PeerCall::Service(call) => crate::services::answer(node, call).await,
        PeerCall::Console(call) => crate::console::answer(node, call).await,
        PeerCall::Report => encode(&node.report().await),
    }
}

//! Transactional services: named classes of server processes, called inside a transaction or
//! through a queue. `docs/services.md` is their manual.

mod balancing;
mod calls;
mod hold;
mod http;
mod queued;
mod registry;
mod runner;
mod schema;
mod session;
mod workers;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use betroth_cluster::CallError;
use betroth_commit::{Refusal, Tid};
use betroth_types::NodeId;
use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::sleep;

pub(crate) use self::http::{Api, routes};
pub(crate) use self::queued::SERVICE_QUEUES;
pub(crate) use self::session::dispatch;
use crate::access::Caller;
use crate::node::Node;
use crate::peers;

/// Of a request or a reply. Either may have to fit in a queue.
const MAX_BODY_BYTES: usize = betroth_queue::MAX_BODY_BYTES;
/// What the calls under way at one node may hold, each counting for its body and a little more.
const ROOM_BYTES: usize = 128 << 20;
const BYTES_PER_CALL: usize = 16 << 10;
const TICK: Duration = Duration::from_millis(250);

pub(crate) struct Services {
    workers: workers::Workers,
    directory: balancing::Directory,
    schemas: schema::Schemas,
    room: Semaphore,
}

impl Default for Services {
    fn default() -> Services {
        Services {
            workers: Default::default(),
            directory: Default::default(),
            schemas: Default::default(),
            room: Semaphore::new(ROOM_BYTES),
        }
    }
}

impl Services {
    fn admit(&self, body: &[u8]) -> Result<SemaphorePermit<'_>, Refusal> {
        check_size(body).map_err(Refusal::Invalid)?;
        self.room.try_acquire_many((body.len() + BYTES_PER_CALL) as u32).map_err(|_| {
            let why = "too many calls wait for services at this node; try again, or add servers";
            Refusal::Limit(why.to_owned())
        })
    }
}

fn check_size(body: &[u8]) -> Result<(), String> {
    if body.len() > MAX_BODY_BYTES {
        return Err(format!("a body may have {MAX_BODY_BYTES} bytes (1 MiB), not {}", body.len()));
    }
    Ok(())
}

/// Each names the type of its answer.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum PeerCall {
    /// `BTreeMap<String, Load>`
    Loads,
    /// `Option<Response>`
    Deliver { work: workers::Work, waited: Duration, patience: Duration },
    /// `Result<Done, Refusal>`. It is for the host of `tid`, to which `owner` may add work.
    Perform { owner: Caller, tid: Tid, task: calls::Task },
}

pub(crate) async fn answer(node: &Arc<Node>, call: PeerCall) -> Bytes {
    let workers = &node.services.workers;
    match call {
        PeerCall::Loads => peers::encode(&workers.loads()),
        PeerCall::Deliver { work, waited, patience } => {
            peers::encode(&workers.deliver(work, waited, patience).await)
        }
        PeerCall::Perform { owner, tid, task } => {
            peers::encode(&calls::perform(node, &owner, tid, task).await)
        }
    }
}

async fn call_peer<T: DeserializeOwned>(
    node: &Node,
    at: NodeId,
    call: PeerCall,
) -> Result<T, CallError> {
    node.call(at, &peers::PeerCall::Service(call)).await
}

/// Tends the workers here, and the services' queues that are hosted here.
pub(crate) async fn run(node: Arc<Node>) {
    let mut tasks = HashMap::new();
    loop {
        let catalog = node.cluster.state().catalog;
        node.services.workers.tidy(node.engine.is_draining());
        node.services.schemas.retain(|service| catalog.services.contains_key(service));
        runner::start_missing(&node, &catalog, &mut tasks);
        sleep(TICK).await;
    }
}

//! Gathers the locks of every node's sessions.

use betroth_api::v1::{ListLocksResponse, list_locks_response::Lock};
use betroth_client::locks::wire::mode_to_wire;
use betroth_lockmgr::sessions::{Census, Listed, Owner, Refusal};
use futures::future::try_join_all;
use tokio::sync::oneshot;

use super::{Input, Locks};
use crate::node::Node;
use crate::peers::PeerCall;

const MAX_LISTED: usize = 10_000;

impl Locks {
    pub async fn census(&self) -> Census {
        let (to, census) = oneshot::channel();
        self.give(Input::Census(to));
        census.await.unwrap_or_default()
    }

    /// `None` if this node is not a member.
    pub async fn list_here(&self, path: Vec<String>, limit: usize) -> Option<Vec<Listed>> {
        let (to, listed) = oneshot::channel();
        self.give(Input::List { path, limit: limit.min(MAX_LISTED + 1), to });
        listed.await.ok()
    }
}

pub(crate) async fn list(
    node: &Node,
    path: Vec<String>,
    limit: usize,
) -> Result<ListLocksResponse, Refusal> {
    if !(1..=MAX_LISTED).contains(&limit) {
        return Err(Refusal::Invalid(format!("the limit is from 1 to {MAX_LISTED}")));
    }
    let state = node.cluster.state();
    let catalog = state.me.map(|_| state.catalog).ok_or(Refusal::Unavailable)?;
    let call = &PeerCall::ListLocks { path, limit: limit + 1 };
    let lists = catalog.members().into_iter().map(|member| async move {
        let list = node.call::<Option<Vec<Listed>>>(member.node, call).await;
        list.ok().flatten().ok_or(Refusal::Unavailable)
    });
    let mut listed = try_join_all(lists).await?.concat();
    Listed::sort(&mut listed);
    let truncated = listed.len() > limit;
    let locks = listed.into_iter().take(limit).map(|lock| Lock {
        path: lock.path,
        session: if let Owner::Session(id) = lock.owner { id.0 } else { 0 },
        tid: if let Owner::Transaction(tid) = lock.owner { tid.to_string() } else { String::new() },
        node: catalog.nodes.get(&lock.node).map(|node| node.name.clone()).unwrap_or_default(),
        held: lock.held.map_or(0, mode_to_wire),
        wanted: lock.wanted.map_or(0, mode_to_wire),
    });
    let unclaimed = catalog.lock_sessions.values().filter(|it| !catalog.is_up(it.home)).count();
    Ok(ListLocksResponse {
        locks: locks.collect(),
        truncated,
        unclaimed_sessions: unclaimed as u32,
    })
}

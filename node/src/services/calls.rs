//! What a caller asks of a service inside a transaction.

use std::sync::Arc;

use betroth_commit::{Committer, Outcome, Refusal, Reply, Request, Standing, State, Tid};
use betroth_hosting::route;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::queued::{self, Submission};
use super::workers::Work;
use super::{PeerCall, balancing, call_peer, hold, registry};
use crate::access::Caller;
use crate::node::Node;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Task {
    Call { caller: Caller, service: String, body: Bytes },
    Submit { caller: Caller, submission: Submission },
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Done {
    Returned(Bytes),
    Submitted { duplicate: bool },
}

/// Starts a task in a transaction that is hosted here, as [`hold::within`] does.
pub(super) fn perform(
    node: &Arc<Node>,
    owner: &Caller,
    tid: Tid,
    task: Task,
) -> impl Future<Output = Result<Done, Refusal>> + use<> {
    hold::within(node, owner, tid, carry_out(node.clone(), tid, task))
}

async fn carry_out(node: Arc<Node>, tid: Tid, task: Task) -> Result<Done, Refusal> {
    match task {
        Task::Call { caller, service, body } => {
            let _room = node.services.admit(&body)?;
            registry::vet(&node, &caller, &service, &body).await?;
            let (context, caller) = (node.context(tid), caller.name().to_owned());
            let work = Work { service, context, caller, body, request_id: String::new() };
            balancing::deliver(&node, work).await.map(Done::Returned)
        }
        Task::Submit { caller, submission } => {
            let duplicate = queued::submit(&node, &caller, Some(tid), submission).await?;
            Ok(Done::Submitted { duplicate })
        }
    }
}

/// Takes a task to the host of its transaction, once.
pub(super) async fn perform_at_host(
    node: &Arc<Node>,
    owner: Caller,
    tid: Tid,
    task: Task,
) -> Result<Done, Refusal> {
    node.check_owner(&owner, tid).await?;
    // Waits out a takeover, and brings the catalog up to the TID.
    node.ask(tid, Request::Inquire { tid, prepared: false }).await?;
    let host = route(&node.cluster.state().catalog, tid)?;
    let answer = match host {
        Some(host) => call_peer(node, host, PeerCall::Perform { owner, tid, task }).await.ok(),
        None => None,
    };
    match answer {
        None | Some(Err(Refusal::NotHere)) => {}
        Some(answer) => return answer,
    }
    let lost = "the node that was making its call stopped answering";
    match node.ask(tid, Request::Abort { tid, prepared: false }).await {
        Ok(Reply::Standing(standing)) if standing.state == State::Decided(Outcome::Aborted) => {
            Err(Refusal::Aborted(lost.to_owned()))
        }
        _ => Err(Refusal::Refused(format!("{lost}, and the call may have run; do not commit"))),
    }
}

/// Begins a transaction of this node's own. Its outcome can always be looked up.
pub(super) async fn begin(node: &Node, timeout_ms: Option<u64>) -> Result<Tid, Refusal> {
    let own = node.own_tenure(super::TICK).await?;
    match node.engine.ask(own.log, Request::Begin { timeout_ms, one_phase: false }).await? {
        Reply::Begun(tid) => Ok(tid),
        _ => Err(Refusal::NotHere),
    }
}

/// Commits what [`begin`] began. Only [`Refusal::Aborted`] says that it did not commit.
pub(super) async fn commit(node: &Node, tid: Tid) -> Result<(), Refusal> {
    let by = Committer::Caller { prepared: Vec::new() };
    match node.ask(tid, Request::Commit { tid, by }).await? {
        Reply::Standing(Standing { state, reason, .. }) => match state {
            State::Decided(Outcome::Committed) => Ok(()),
            State::Decided(Outcome::Aborted) => Err(Refusal::Aborted(reason.unwrap_or_default())),
            _ => Err(Refusal::Unavailable(reason.unwrap_or_default())),
        },
        _ => Err(Refusal::NotHere),
    }
}

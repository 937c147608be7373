//! Serves the call that takes a lock for a transaction.

use std::sync::Arc;

use axum::extract::{Path, State};
use axum::routing::post;
use axum::{Json, Router};
use betroth_api::v1::{self, lock_reply, reply};
use betroth_client::locks::wire::{mode_from_wire, mode_to_wire};
use betroth_commit::{Lock, LockGrant, Refusal, Reply, Request};
use betroth_lockmgr::{Mode, sessions};
use serde::{Deserialize, Serialize};

use crate::access::{Caller, Need};
use crate::node::Node;
use crate::server::Ticket;
use crate::server::http::{Body, Failure};

#[derive(utoipa::OpenApi)]
#[openapi(paths(lock_over_http))]
pub(crate) struct Api;

pub(crate) fn routes() -> Router<Arc<Node>> {
    Router::new().route("/v1/transactions/{tid}/locks", post(lock_over_http))
}

async fn take(
    node: &Node,
    caller: &Caller,
    tid: &str,
    lock: Lock,
    wait_ms: Option<u64>,
) -> Result<Option<LockGrant>, Refusal> {
    caller.may(Need::Lock(lock.path.first().map_or("", String::as_str)))?;
    let (caller, tid) = node.invited(caller, tid)?;
    match node.ask_as(&caller, tid, Request::Lock { tid, lock, wait_ms }).await? {
        Reply::Lock(grant) => Ok(grant),
        _ => Err(Refusal::NotHere),
    }
}

pub(crate) fn dispatch(
    node: &Arc<Node>,
    caller: &Caller,
    call: v1::TransactionLock,
    ticket: Ticket,
) {
    let v1::TransactionLock { tid, path, mode, wait_ms } = call;
    let Some(mode) = mode_from_wire(mode) else {
        return ticket.answer(Err(Refusal::Invalid("a lock needs a mode".to_owned())));
    };
    let (node, caller) = (node.clone(), caller.clone());
    tokio::spawn(async move {
        let answer = take(&node, &caller, &tid, Lock { path, mode }, wait_ms).await;
        ticket.answer(answer.map(|grant| {
            let granted = grant.map(|LockGrant { mode, token, value }| lock_reply::Granted {
                mode: mode_to_wire(mode),
                token,
                value,
            });
            Some(reply::Kind::Lock(v1::TransactionLockAnswer { granted }))
        }));
    });
}

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
struct TransactionLock {
    /// The names from the root down.
    path: Vec<String>,
    /// One of nl, cr, cw, pr, pw and ex.
    mode: String,
    /// Without it, the wait lasts as long as the transaction.
    wait_ms: Option<u64>,
}

#[derive(Serialize, utoipa::ToSchema)]
struct TransactionLockGrant {
    mode: String,
    /// The fencing token, in decimal.
    token: String,
    /// The value block in hexadecimal, or null if it is invalid.
    value: Option<String>,
}

/// Take a lock until the transaction ends
#[utoipa::path(
    post,
    path = "/v1/transactions/{tid}/locks",
    tag = "locks",
    params(("tid" = String, Path)),
    request_body = TransactionLock,
    responses((status = 200, description = "Granted", body = TransactionLockGrant)),
)]
async fn lock_over_http(
    State(node): State<Arc<Node>>,
    caller: Caller,
    tid: Result<Path<String>, axum::extract::rejection::PathRejection>,
    Body(TransactionLock { path, mode, wait_ms }): Body<TransactionLock>,
) -> Result<Json<TransactionLockGrant>, Failure> {
    let Path(tid) = tid.map_err(|rejection| Refusal::Invalid(rejection.body_text()))?;
    let mode: Mode = mode.parse().map_err(|why: &str| Refusal::Invalid(why.to_owned()))?;
    match take(&node, &caller, &tid, Lock { path, mode }, wait_ms).await? {
        Some(LockGrant { mode, token, value }) => Ok(Json(TransactionLockGrant {
            mode: mode.to_string().to_lowercase(),
            token: token.to_string(),
            value: value.map(|bytes| bytes.iter().map(|byte| format!("{byte:02x}")).collect()),
        })),
        None if wait_ms == Some(0) => Err(sessions::Refusal::Busy.into()),
        None => Err(sessions::Refusal::TimedOut.into()),
    }
}

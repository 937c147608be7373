//! Serves transactions over HTTP.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{FromRequestParts, Path, State};
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::routing::{get, post};
use axum::{Json, Router};
use betroth_api::v1;
use betroth_commit::{
    self as commit, Committer, Finding, Refusal, Reply, Request, Standing, Tid, Xid,
};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::http::{Body, ErrorBody, Failure};
use super::json::{self, StepResult};
use super::proto;
use crate::access::{Caller, Need};
use crate::node::Node;
use crate::sql;

const READY_PATIENCE: Duration = Duration::from_secs(3);

type Shared = State<Arc<Node>>;
type Decision = Result<(StatusCode, Json<TransactionStanding>), Failure>;

#[derive(utoipa::OpenApi)]
#[openapi(paths(
    begin,
    inquire,
    enlist,
    execute,
    commit,
    abort,
    mark_rollback_only,
    execute_whole
))]
pub(super) struct Api;

pub(super) fn routes() -> Router<Arc<Node>> {
    Router::new()
        .route("/v1/transactions", post(begin))
        .route("/v1/transactions/{tid}", get(inquire))
        .route("/v1/transactions/{tid}/branches", post(enlist))
        .route("/v1/transactions/{tid}/execute", post(execute))
        .route("/v1/transactions/{tid}/commit", post(commit))
        .route("/v1/transactions/{tid}/abort", post(abort))
        .route("/v1/transactions/{tid}/rollback-only", post(mark_rollback_only))
        .route("/v1/execute", post(execute_whole))
}

struct TidInPath(Tid);

impl<S: Send + Sync> FromRequestParts<S> for TidInPath {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Failure> {
        let path = Path::<String>::from_request_parts(parts, state).await;
        let Path(text) = path.map_err(|rejection| Refusal::Invalid(rejection.body_text()))?;
        Ok(TidInPath(proto::parse_tid(&text)?))
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Begin {
    /// It aborts unless it has committed by then. The default is 30,000.
    timeout_ms: Option<u64>,
    /// Lets a single participant commit with no log write. A lost reply may then stay unknown.
    #[serde(default)]
    one_phase: bool,
    /// A context, to begin a subordinate of that transaction.
    superior: Option<String>,
    /// Tells the superior that this part expects only to read.
    #[serde(default)]
    read_only: bool,
}

#[derive(Serialize, ToSchema)]
struct Begun {
    tid: String,
    /// What another service gives as `superior`.
    context: String,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Enlist {
    resource: String,
}

#[derive(Serialize, ToSchema)]
struct Enlisted {
    /// The name to prepare the branch under.
    xid: String,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Execute {
    steps: Vec<json::Step>,
}

#[derive(Serialize, ToSchema)]
struct Executed {
    results: Vec<StepResult>,
}

/// The steps, and the options of a begin.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct ExecuteWhole {
    steps: Vec<json::Step>,
    timeout_ms: Option<u64>,
    #[serde(default)]
    one_phase: bool,
    superior: Option<String>,
    #[serde(default)]
    read_only: bool,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Commit {
    /// The XIDs that the caller has prepared.
    prepared: Option<Vec<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Nothing {}

#[derive(Default, Serialize, ToSchema)]
struct TransactionStanding {
    tid: String,
    /// From a call that has ended it: committed or aborted.
    #[serde(skip_serializing_if = "Option::is_none")]
    outcome: Option<String>,
    /// From any other: active, preparing, prepared, committed, aborted or unknown.
    #[serde(skip_serializing_if = "Option::is_none")]
    state: Option<String>,
    /// The branches that the cluster has yet to finish.
    pending: Vec<String>,
    /// Why it aborted, or is unknown.
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<String>,
    /// The branches that have ended the wrong way.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    damage: Vec<BranchDamage>,
    /// From `/v1/execute` alone.
    #[serde(skip_serializing_if = "Option::is_none")]
    results: Option<Vec<StepResult>>,
}

#[derive(Serialize, ToSchema)]
struct BranchDamage {
    /// The part of the tree that it is in.
    tid: String,
    /// Its outcome cannot be told. Otherwise it is known to be wrong.
    hazard: bool,
    text: String,
}

/// Begin a transaction
#[utoipa::path(post, path = "/v1/transactions", tag = "transactions", request_body = Begin,
    responses((status = 200, body = Begun), (status = "default", body = ErrorBody)))]
async fn begin(
    State(node): Shared,
    caller: Caller,
    Body(begin): Body<Begin>,
) -> Result<Json<Begun>, Failure> {
    let tid = begin_here(node.clone(), caller, begin).await?.keep();
    Ok(Json(Begun { tid: tid.to_string(), context: node.context(tid) }))
}

/// Runs to its end even if the caller hangs up, since a superior would wait for a lost subordinate.
async fn begin_here(node: Arc<Node>, caller: Caller, begin: Begin) -> Result<AbortOnDrop, Refusal> {
    let task = tokio::spawn(async move {
        let tid = begin_or_attach(&node, &caller, begin).await?;
        Ok(AbortOnDrop(Some(node), tid))
    });
    task.await.unwrap_or_else(|error| Err(Refusal::Unavailable(error.to_string())))
}

async fn begin_or_attach(node: &Node, caller: &Caller, begin: Begin) -> Result<Tid, Refusal> {
    let Begin { timeout_ms, one_phase, superior, read_only } = begin;
    let own = node.own_tenure(READY_PATIENCE).await?;
    if let Some(context) = superior {
        return Ok(node.attach_as(caller, own.log, &context, timeout_ms, read_only, None).await?.0);
    }
    if read_only {
        return Err(Refusal::Invalid("`read_only` is a hint to a `superior`; give both".into()));
    }
    let Reply::Begun(tid) =
        node.engine.ask(own.log, Request::Begin { timeout_ms, one_phase }).await?
    else {
        return Err(Refusal::NotHere);
    };
    node.access.owners.add(caller, tid, &node.engine);
    Ok(tid)
}

/// Add a branch that the caller runs and prepares itself
#[utoipa::path(post, path = "/v1/transactions/{tid}/branches", tag = "transactions",
    params(("tid" = String, Path)), request_body = Enlist,
    responses((status = 200, body = Enlisted), (status = "default", body = ErrorBody)))]
async fn enlist(
    State(node): Shared,
    caller: Caller,
    TidInPath(tid): TidInPath,
    Body(Enlist { resource }): Body<Enlist>,
) -> Result<Json<Enlisted>, Failure> {
    caller.may(Need::Resource(&resource))?;
    match node.ask_as(&caller, tid, Request::Enlist { tid, resource }).await? {
        Reply::Branches(xids) if let [xid] = xids[..] => {
            Ok(Json(Enlisted { xid: xid.to_string() }))
        }
        _ => Err(Refusal::NotHere.into()),
    }
}

/// Have the node run SQL in a transaction
#[utoipa::path(post, path = "/v1/transactions/{tid}/execute", tag = "transactions",
    params(("tid" = String, Path)), request_body = Execute,
    responses((status = 200, body = Executed), (status = "default", body = ErrorBody)))]
async fn execute(
    State(node): Shared,
    caller: Caller,
    TidInPath(tid): TidInPath,
    Body(body): Body<Execute>,
) -> Result<Json<Executed>, Failure> {
    let steps = body.steps.into_iter().map(Into::into).collect();
    let results = node.execute_as(&caller, tid, steps).await?;
    Ok(Json(Executed { results: json::step_results(results) }))
}

/// Commit a transaction, or say that a subordinate's work is done
#[utoipa::path(post, path = "/v1/transactions/{tid}/commit", tag = "transactions",
    params(("tid" = String, Path)), request_body = Commit, responses(
    (status = 200, description = "Committed or aborted", body = TransactionStanding),
    (status = 202, description = "A subordinate, left to its root", body = TransactionStanding),
    (status = 504, description = "The outcome is unknown; repeat the call", body = ErrorBody),
    (status = "default", body = ErrorBody),
))]
async fn commit(
    State(node): Shared,
    caller: Caller,
    TidInPath(tid): TidInPath,
    Body(body): Body<Commit>,
) -> Decision {
    let parse = |text: String| {
        text.parse::<Xid>().map_err(|error| Refusal::Invalid(format!("{text:.80} is {error}")))
    };
    let prepared = body.prepared.into_iter().flatten().map(parse).collect::<Result<_, _>>()?;
    decide(&node, &caller, tid, Request::Commit { tid, by: Committer::Caller { prepared } }).await
}

/// Abort a transaction, unless it is too late
#[utoipa::path(post, path = "/v1/transactions/{tid}/abort", tag = "transactions",
    params(("tid" = String, Path)), responses(
    (status = 200, description = "Aborted, or committed before", body = TransactionStanding),
    (status = 504, description = "The outcome is unknown; repeat the call", body = ErrorBody),
    (status = "default", body = ErrorBody),
))]
async fn abort(
    State(node): Shared,
    caller: Caller,
    TidInPath(tid): TidInPath,
    _: Body<Nothing>,
) -> Decision {
    match decide(&node, &caller, tid, Request::Abort { tid, prepared: false }).await? {
        (StatusCode::ACCEPTED, _) => {
            Err(Refusal::Refused("it has voted, so only its root can abort it".into()).into())
        }
        answer => Ok(answer),
    }
}

/// Rule out a commit, and let the work go on
#[utoipa::path(post, path = "/v1/transactions/{tid}/rollback-only", tag = "transactions",
    params(("tid" = String, Path)),
    responses((status = 200, body = TransactionStanding), (status = "default", body = ErrorBody)))]
async fn mark_rollback_only(
    State(node): Shared,
    caller: Caller,
    TidInPath(tid): TidInPath,
    _: Body<Nothing>,
) -> Result<Json<TransactionStanding>, Failure> {
    tell_state(tid, node.ask_as(&caller, tid, Request::MarkRollbackOnly { tid }).await?)
}

async fn decide(node: &Node, caller: &Caller, tid: Tid, request: Request) -> Decision {
    match node.ask_as(caller, tid, request).await {
        Ok(Reply::Standing(standing)) => match standing.state {
            commit::State::Decided(_) => {
                let mut described = describe(tid, standing);
                described.outcome = described.state.take();
                Ok((StatusCode::OK, Json(described)))
            }
            commit::State::Unknown => {
                Err(Failure::unknown(tid, standing.reason.unwrap_or_default()))
            }
            // A subordinate, whose outcome is its root's to decide.
            _ => Ok((StatusCode::ACCEPTED, Json(describe(tid, standing)))),
        },
        Err(Refusal::Unavailable(why)) => Err(Failure::unknown(tid, why)),
        Err(Refusal::NotHere) | Ok(_) => Err(Failure::unknown(tid, Refusal::NotHere)),
        Err(refusal) => Err(refusal.into()),
    }
}

/// Ask how a transaction stands
#[utoipa::path(get, path = "/v1/transactions/{tid}", tag = "transactions",
    params(("tid" = String, Path)),
    responses((status = 200, body = TransactionStanding), (status = "default", body = ErrorBody)))]
async fn inquire(
    State(node): Shared,
    TidInPath(tid): TidInPath,
) -> Result<Json<TransactionStanding>, Failure> {
    tell_state(tid, node.ask(tid, Request::Inquire { tid, prepared: false }).await?)
}

fn tell_state(tid: Tid, reply: Reply) -> Result<Json<TransactionStanding>, Failure> {
    match reply {
        Reply::Standing(standing) => Ok(Json(describe(tid, standing))),
        _ => Err(Refusal::NotHere.into()),
    }
}

fn describe(tid: Tid, standing: Standing) -> TransactionStanding {
    let Standing { state, reason, pending, damage } = standing;
    let finding = |Finding { at, hazard, text }| BranchDamage { tid: at.to_string(), hazard, text };
    TransactionStanding {
        tid: tid.to_string(),
        state: Some(state.to_string()),
        pending: pending.iter().map(Xid::to_string).collect(),
        reason,
        damage: damage.into_iter().map(finding).collect(),
        ..Default::default()
    }
}

/// Run SQL on several databases in a transaction of its own, and commit it
#[utoipa::path(post, path = "/v1/execute", tag = "transactions", request_body = ExecuteWhole,
    responses(
    (status = 200, description = "Committed or aborted", body = TransactionStanding),
    (status = 202, description = "A subordinate, left to its root", body = TransactionStanding),
    (status = 504, description = "The outcome is unknown; ask about the TID", body = ErrorBody),
    (status = "default", body = ErrorBody),
))]
async fn execute_whole(
    State(node): Shared,
    caller: Caller,
    Body(body): Body<ExecuteWhole>,
) -> Decision {
    let ExecuteWhole { steps, timeout_ms, one_phase, superior, read_only } = body;
    let steps: Vec<v1::Step> = steps.into_iter().map(Into::into).collect();
    steps.iter().try_for_each(|step| caller.may(Need::Resource(&step.resource)))?;
    sql::vet(&node, &steps)?;
    let begin = Begin { timeout_ms, one_phase, superior, read_only };
    let unwanted = begin_here(node.clone(), caller.clone(), begin).await?;
    let tid = unwanted.1;
    let results = match node.execute(tid, steps).await {
        Ok(results) => results,
        Err(Refusal::Aborted(reason)) => {
            let aborted = TransactionStanding {
                tid: tid.to_string(),
                outcome: Some(commit::Outcome::Aborted.to_string()),
                reason: Some(reason),
                results: Some(Vec::new()),
                ..Default::default()
            };
            return Ok((StatusCode::OK, Json(aborted)));
        }
        Err(refusal) => return Err(refusal.into()),
    };
    unwanted.keep();
    let by = Committer::Caller { prepared: Vec::new() };
    let mut answer = decide(&node, &caller, tid, Request::Commit { tid, by }).await?;
    answer.1.results = Some(json::step_results(results));
    Ok(answer)
}

/// No one else knows the TID, so if the caller hangs up, nothing would end it before its timeout.
struct AbortOnDrop(Option<Arc<Node>>, Tid);

impl AbortOnDrop {
    fn keep(mut self) -> Tid {
        self.0 = None;
        self.1
    }
}

impl Drop for AbortOnDrop {
    fn drop(&mut self) {
        if let Some(node) = &self.0 {
            node.engine.tell(self.1.log, Request::Abort { tid: self.1, prepared: false });
        }
    }
}

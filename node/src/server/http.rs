//! Serves the HTTP calls.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, FromRequest, FromRequestParts, Path, State};
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use betroth_api::MAX_REQUEST_BYTES;
use betroth_api::v1::error::Code;
use betroth_commit::{
    self as commit, Committer, Finding, Refusal, Reply, Request, Standing, Tid, Xid,
};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::{json, metrics, proto};
use crate::node::Node;
use crate::sql;

const READY_PATIENCE: Duration = Duration::from_secs(3);

type Shared = State<Arc<Node>>;
type Answer = Result<(StatusCode, Json<Value>), Failure>;

fn ok(body: Value) -> Answer {
    Ok((StatusCode::OK, Json(body)))
}

#[derive(utoipa::OpenApi)]
pub(crate) struct Api;

pub(super) fn router(node: Arc<Node>) -> Router {
    Router::new()
        .route("/v1/transactions", post(begin))
        .route("/v1/transactions/{tid}", get(inquire))
        .route("/v1/transactions/{tid}/branches", post(enlist))
        .route("/v1/transactions/{tid}/execute", post(execute))
        .route("/v1/transactions/{tid}/commit", post(commit))
        .route("/v1/transactions/{tid}/abort", post(abort))
        .route("/v1/transactions/{tid}/rollback-only", post(mark_rollback_only))
        .route("/v1/execute", post(execute_whole))
        .merge(super::locks_http::routes())
        .merge(super::queues::routes())
        .merge(crate::locks::routes())
        .merge(crate::services::routes())
        .merge(crate::console::routes())
        .merge(crate::monitoring::routes())
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics))
        .fallback(async || Failure::new(StatusCode::NOT_FOUND, "not_found", "no such route"))
        .method_not_allowed_fallback(async || {
            Failure::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "invalid",
                "this route takes another method",
            )
        })
        .layer(DefaultBodyLimit::max(MAX_REQUEST_BYTES))
        .with_state(node)
}

pub(crate) struct Failure {
    status: StatusCode,
    body: Value,
}

impl Failure {
    pub(crate) fn new(status: StatusCode, code: &str, message: impl ToString) -> Failure {
        Failure {
            status,
            body: json!({ "error": { "code": code, "message": message.to_string() } }),
        }
    }

    pub(crate) fn unknown(tid: Tid, why: impl std::fmt::Display) -> Failure {
        let message = format!("the outcome of {tid} is unknown: {why}");
        let mut failure = Failure::new(StatusCode::GATEWAY_TIMEOUT, "outcome_unknown", message);
        failure.body["tid"] = tid.to_string().into();
        failure.body["outcome"] = "unknown".into();
        failure
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Failure {
        let (status, code) = match proto::code(&refusal) {
            Code::Invalid | Code::Unspecified => (StatusCode::BAD_REQUEST, "invalid"),
            Code::NotFound => (StatusCode::NOT_FOUND, "not_found"),
            Code::Refused => (StatusCode::CONFLICT, "refused"),
            Code::Aborted => (StatusCode::CONFLICT, "aborted"),
            Code::Full => (StatusCode::INSUFFICIENT_STORAGE, "volume_full"),
            Code::Denied => (StatusCode::FORBIDDEN, "denied"),
            Code::Limit => (StatusCode::TOO_MANY_REQUESTS, "limit"),
            Code::Unavailable => (StatusCode::SERVICE_UNAVAILABLE, "unavailable"),
            Code::ContextMalformed => (StatusCode::BAD_REQUEST, "context_malformed"),
            Code::ContextExpired => (StatusCode::CONFLICT, "context_expired"),
            Code::ContextFinished => (StatusCode::CONFLICT, "context_finished"),
            Code::ContextUnknownCluster => (StatusCode::NOT_FOUND, "context_unknown_cluster"),
        };
        Failure::new(status, code, refusal)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (self.status, Json(self.body)).into_response()
    }
}

/// A JSON object. An empty body stands for `{}`.
pub(crate) struct Body<T>(pub T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequest<S> for Body<T> {
    type Rejection = Failure;

    async fn from_request(request: axum::extract::Request, state: &S) -> Result<Self, Failure> {
        let bytes =
            Bytes::from_request(request, state).await.map_err(|rejection| {
                match rejection.status() {
                    status @ StatusCode::PAYLOAD_TOO_LARGE => Failure::new(
                        status,
                        "too_large",
                        format!("a body may have {MAX_REQUEST_BYTES} bytes"),
                    ),
                    status => Failure::new(status, "invalid", rejection.body_text()),
                }
            })?;
        let text = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).trim_ascii();
        let invalid =
            |why| Refusal::Invalid(format!("the body is not what this call takes: {why}"));
        match text.first() {
            None => serde_json::from_slice(b"{}"),
            Some(b'{') => serde_json::from_slice(text),
            Some(_) => return Err(invalid("expected a JSON object, in UTF-8".to_owned()).into()),
        }
        .map(Body)
        .map_err(|error| invalid(error.to_string()).into())
    }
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

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Begin {
    timeout_ms: Option<u64>,
    #[serde(default)]
    one_phase: bool,
    superior: Option<String>,
    #[serde(default)]
    read_only: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Enlist {
    resource: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Execute {
    steps: Vec<json::Step>,
}

#[derive(Deserialize)]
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

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Commit {
    prepared: Option<Vec<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Nothing {}

async fn begin(State(node): Shared, Body(begin): Body<Begin>) -> Answer {
    let tid = begin_here(node, begin).await?.keep().to_string();
    ok(json!({ "tid": tid, "context": tid }))
}

/// Runs to its end even if the caller hangs up, since a superior would wait for a lost subordinate.
async fn begin_here(node: Arc<Node>, begin: Begin) -> Result<AbortOnDrop, Refusal> {
    let task = tokio::spawn(async move {
        let tid = begin_or_attach(&node, begin).await?;
        Ok(AbortOnDrop(Some(node), tid))
    });
    task.await.unwrap_or_else(|error| Err(Refusal::Unavailable(error.to_string())))
}

async fn begin_or_attach(node: &Node, begin: Begin) -> Result<Tid, Refusal> {
    let Begin { timeout_ms, one_phase, superior, read_only } = begin;
    let own = node.own_tenure(READY_PATIENCE).await?;
    if let Some(context) = superior {
        return Ok(node.attach(own.log, &context, timeout_ms, read_only, None).await?.0);
    }
    if read_only {
        return Err(Refusal::Invalid("`read_only` is a hint to a `superior`; give both".into()));
    }
    match node.engine.ask(own.log, Request::Begin { timeout_ms, one_phase }).await? {
        Reply::Begun(tid) => Ok(tid),
        _ => Err(Refusal::NotHere),
    }
}

async fn enlist(
    State(node): Shared,
    TidInPath(tid): TidInPath,
    Body(body): Body<Enlist>,
) -> Answer {
    match node.ask(tid, Request::Enlist { tid, resource: body.resource }).await? {
        Reply::Branches(xids) if let [xid] = xids[..] => ok(json!({ "xid": xid.to_string() })),
        _ => Err(Refusal::NotHere.into()),
    }
}

async fn execute(
    State(node): Shared,
    TidInPath(tid): TidInPath,
    Body(body): Body<Execute>,
) -> Answer {
    let results = node.execute(tid, body.steps.into_iter().map(Into::into).collect()).await?;
    ok(json!({ "results": json::results(results) }))
}

async fn commit(
    State(node): Shared,
    TidInPath(tid): TidInPath,
    Body(body): Body<Commit>,
) -> Answer {
    let parse = |text: String| {
        text.parse::<Xid>().map_err(|error| Refusal::Invalid(format!("{text:.80} is {error}")))
    };
    let prepared = body.prepared.into_iter().flatten().map(parse).collect::<Result<_, _>>()?;
    decide(&node, tid, Request::Commit { tid, by: Committer::Caller { prepared } }).await
}

async fn abort(State(node): Shared, TidInPath(tid): TidInPath, _: Body<Nothing>) -> Answer {
    match decide(&node, tid, Request::Abort { tid, prepared: false }).await? {
        (StatusCode::ACCEPTED, _) => {
            Err(Refusal::Refused("it has voted, so only its root can abort it".into()).into())
        }
        answer => Ok(answer),
    }
}

async fn mark_rollback_only(
    State(node): Shared,
    TidInPath(tid): TidInPath,
    _: Body<Nothing>,
) -> Answer {
    tell_state(&node, tid, Request::MarkRollbackOnly { tid }).await
}

async fn decide(node: &Node, tid: Tid, request: Request) -> Answer {
    match node.ask(tid, request).await {
        Ok(Reply::Standing(standing)) => match standing.state {
            commit::State::Decided(_) => ok(describe(tid, "outcome", standing)),
            commit::State::Unknown => {
                Err(Failure::unknown(tid, standing.reason.unwrap_or_default()))
            }
            // A subordinate, whose outcome is its root's to decide.
            _ => Ok((StatusCode::ACCEPTED, Json(describe(tid, "state", standing)))),
        },
        Err(Refusal::Unavailable(why)) => Err(Failure::unknown(tid, why)),
        Err(Refusal::NotHere) | Ok(_) => Err(Failure::unknown(tid, Refusal::NotHere)),
        Err(refusal) => Err(refusal.into()),
    }
}

async fn inquire(State(node): Shared, TidInPath(tid): TidInPath) -> Answer {
    tell_state(&node, tid, Request::Inquire { tid, prepared: false }).await
}

async fn tell_state(node: &Node, tid: Tid, request: Request) -> Answer {
    match node.ask(tid, request).await? {
        Reply::Standing(standing) => ok(describe(tid, "state", standing)),
        _ => Err(Refusal::NotHere.into()),
    }
}

fn describe(tid: Tid, state_key: &str, standing: Standing) -> Value {
    let Standing { state, reason, pending, damage } = standing;
    let pending: Vec<_> = pending.iter().map(Xid::to_string).collect();
    let mut body =
        json!({ "tid": tid.to_string(), state_key: state.to_string(), "pending": pending });
    if let Some(reason) = reason {
        body["reason"] = reason.into();
    }
    if !damage.is_empty() {
        let finding =
            |f: Finding| json!({ "tid": f.at.to_string(), "hazard": f.hazard, "text": f.text });
        body["damage"] = damage.into_iter().map(finding).collect();
    }
    body
}

async fn execute_whole(State(node): Shared, Body(body): Body<ExecuteWhole>) -> Answer {
    let ExecuteWhole { steps, timeout_ms, one_phase, superior, read_only } = body;
    let steps: Vec<_> = steps.into_iter().map(Into::into).collect();
    sql::vet(&node, &steps)?;
    let begin = Begin { timeout_ms, one_phase, superior, read_only };
    let unwanted = begin_here(node.clone(), begin).await?;
    let tid = unwanted.1;
    let results = match node.execute(tid, steps).await {
        Ok(results) => results,
        Err(Refusal::Aborted(reason)) => {
            let tid = tid.to_string();
            let body = json!({
                "tid": tid, "outcome": "aborted", "pending": [], "reason": reason, "results": []
            });
            return ok(body);
        }
        Err(refusal) => return Err(refusal.into()),
    };
    unwanted.keep();
    let by = Committer::Caller { prepared: Vec::new() };
    let mut answer = decide(&node, tid, Request::Commit { tid, by }).await?;
    answer.1["results"] = json::results(results);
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

async fn ready(State(node): Shared) -> Result<&'static str, Failure> {
    node.own_tenure(Duration::ZERO).await?;
    Ok("ready\n")
}

async fn metrics(State(node): Shared) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4")], metrics::render(&node).await)
}

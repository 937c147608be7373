//! Services over HTTP.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::routing::{get, post};
use axum::{Json, Router};
use base64::prelude::{BASE64_STANDARD, Engine};
use betroth_commit::Refusal;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::{IntoParams, ToSchema};

use super::calls::{self, Done, Task};
use super::queued::{self, Progress, Submission};
use super::registry;
use crate::access::Caller;
use crate::node::Node;
use crate::server::http::{Body, Failure};

#[derive(utoipa::OpenApi)]
#[openapi(paths(list_services, remove_service, call_service, submit_request, fetch_reply))]
pub(crate) struct Api;

pub(crate) fn routes() -> Router<Arc<Node>> {
    Router::new()
        .route("/v1/services", get(list_services))
        .route("/v1/services/{name}/remove", post(remove_service))
        .route("/v1/services/{name}/call", post(call_service))
        .route("/v1/services/{name}/submit", post(submit_request))
        .route("/v1/services/{name}/replies/{id}", get(fetch_reply))
}

type Shared = State<Arc<Node>>;
type InPath<T> = Result<Path<T>, PathRejection>;
type Answer<T> = Result<Json<T>, Failure>;

fn in_path<T>(path: InPath<T>) -> Result<T, Refusal> {
    path.map(|Path(parts)| parts).map_err(|rejection| Refusal::Invalid(rejection.body_text()))
}

#[derive(Serialize, ToSchema)]
struct ServiceList {
    services: Vec<ServiceSummary>,
}

#[derive(Serialize, ToSchema)]
struct ServiceSummary {
    name: String,
    /// The JSON Schema of its requests, or null.
    schema: Option<Value>,
    servers: u32,
    workers: u32,
    /// The workers that are in a call.
    busy: u32,
    /// Submitted requests with no reply yet. Null if their queue is out of reach.
    queued: Option<u64>,
}

/// List the services
#[utoipa::path(
    get, path = "/v1/services", tag = "services",
    responses((status = 200, description = "Every service", body = ServiceList)),
)]
async fn list_services(State(node): Shared, caller: Caller) -> Answer<ServiceList> {
    let listed = registry::list(&node, &caller).await?.into_iter().map(|service| ServiceSummary {
        name: service.name,
        schema: serde_json::from_str(&service.schema).ok(),
        servers: service.servers,
        workers: service.workers,
        busy: service.busy,
        queued: service.queued,
    });
    Ok(Json(ServiceList { services: listed.collect() }))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Nothing {}

/// Forget a service and its replies
#[utoipa::path(
    post, path = "/v1/services/{name}/remove", tag = "services",
    params(("name" = String, Path)),
    responses(
        (status = 200, description = "It is gone"),
        (status = 404, description = "No such service"),
        (status = 409, description = "It has a server, or a queued request"),
    ),
)]
async fn remove_service(
    State(node): Shared,
    caller: Caller,
    name: InPath<String>,
    _: Body<Nothing>,
) -> Answer<Value> {
    registry::remove(&node, &caller, &in_path(name)?).await?;
    Ok(Json(json!({})))
}

/// A request's bytes, from whichever of its two fields was given.
fn request_body(body: Option<Value>, base64: Option<String>) -> Result<Bytes, Refusal> {
    match (body, base64) {
        (None, None) => Ok(Bytes::new()),
        (Some(Value::String(text)), None) => Ok(text.into()),
        (Some(value), None) => Ok(value.to_string().into()),
        (None, Some(encoded)) => match BASE64_STANDARD.decode(encoded) {
            Ok(bytes) => Ok(bytes.into()),
            Err(why) => Err(Refusal::Invalid(format!("`body_base64` is not base64: {why}"))),
        },
        (Some(_), Some(_)) => {
            Err(Refusal::Invalid("give `body` or `body_base64`, not both".into()))
        }
    }
}

/// A service's reply, or why there is none.
#[derive(Default, Serialize, ToSchema)]
struct ServiceReply {
    /// The reply, if it is UTF-8.
    #[serde(skip_serializing_if = "Option::is_none")]
    body: Option<String>,
    /// The reply, if it is not.
    #[serde(skip_serializing_if = "Option::is_none")]
    body_base64: Option<String>,
    /// Why it aborted or failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<String>,
}

impl ServiceReply {
    fn of(body: &[u8]) -> ServiceReply {
        let text = str::from_utf8(body).ok().map(str::to_owned);
        let body_base64 = text.is_none().then(|| BASE64_STANDARD.encode(body));
        ServiceReply { body: text, body_base64, reason: None }
    }

    fn none(reason: String) -> ServiceReply {
        ServiceReply { reason: Some(reason), ..ServiceReply::default() }
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct ServiceCall {
    /// A string is sent as its text, and any other value as JSON.
    body: Option<Value>,
    body_base64: Option<String>,
    /// The transaction to call in, or its context. Without one, the call has its own.
    tid: Option<String>,
    /// The timeout of a transaction of its own.
    timeout_ms: Option<u64>,
}

#[derive(Serialize, ToSchema)]
struct ServiceCalled {
    tid: String,
    /// `committed` or `aborted`, for a transaction of its own.
    #[serde(skip_serializing_if = "Option::is_none")]
    outcome: Option<String>,
    #[serde(flatten)]
    reply: ServiceReply,
}

/// Call a service, and wait for its reply
///
/// A call that fails aborts its transaction.
#[utoipa::path(
    post, path = "/v1/services/{name}/call", tag = "services",
    params(("name" = String, Path)),
    request_body = ServiceCall,
    responses(
        (status = 200, description = "The reply, or a known outcome", body = ServiceCalled),
        (status = 400, description = "The service's schema refuses the body"),
        (status = 404, description = "No such service or transaction"),
        (status = 409, description = "The transaction in `tid` has aborted, or takes no work"),
        (status = 503, description = "The service has no server"),
        (status = 504, description = "The outcome of its own transaction is unknown"),
    ),
)]
async fn call_service(
    State(node): Shared,
    caller: Caller,
    name: InPath<String>,
    Body(call): Body<ServiceCall>,
) -> Answer<ServiceCalled> {
    let (service, body) = (in_path(name)?, request_body(call.body, call.body_base64)?);
    let task = Task::Call { caller: caller.clone(), service, body };
    let Some(tid) = call.tid else {
        // It is seen through even if the caller hangs up, since nobody else would end it.
        let alone = tokio::spawn(call_alone(node, task, call.timeout_ms)).await;
        return alone.map_err(|error| Refusal::Unavailable(error.to_string()))?;
    };
    if call.timeout_ms.is_some() {
        let why = "a call in a transaction has that one's timeout; give `tid` or `timeout_ms`";
        return Err(Refusal::Invalid(why.to_owned()).into());
    }
    let (owner, tid) = node.invited(&caller, &tid)?;
    let reply = returned(calls::perform_at_host(&node, owner, tid, task).await?);
    Ok(Json(ServiceCalled { tid: tid.to_string(), outcome: None, reply }))
}

fn returned(done: Done) -> ServiceReply {
    match done {
        Done::Returned(body) => ServiceReply::of(&body),
        Done::Submitted { .. } => ServiceReply::default(),
    }
}

async fn call_alone(node: Arc<Node>, task: Task, timeout_ms: Option<u64>) -> Answer<ServiceCalled> {
    let tid = calls::begin(&node, timeout_ms).await?;
    let (outcome, reply) = match calls::perform(&node, &Caller::node(), tid, task).await {
        Ok(done) => match calls::commit(&node, tid).await {
            Ok(()) => ("committed", returned(done)),
            Err(Refusal::Aborted(why)) => ("aborted", ServiceReply::none(why)),
            Err(doubt) => return Err(Failure::unknown(tid, doubt)),
        },
        Err(Refusal::Aborted(why)) => ("aborted", ServiceReply::none(why)),
        Err(refusal) => return Err(refusal.into()),
    };
    Ok(Json(ServiceCalled { tid: tid.to_string(), outcome: Some(outcome.to_owned()), reply }))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct ServiceSubmit {
    /// A string is sent as its text, and any other value as JSON.
    body: Option<Value>,
    body_base64: Option<String>,
    /// Unique within the service. Give one, so that the call is safe to repeat.
    request_id: Option<String>,
    /// Queue it only if this transaction commits.
    tid: Option<String>,
    /// From 1 to 100. The default is 5.
    max_attempts: Option<u32>,
    /// The timeout of each attempt.
    timeout_ms: Option<u64>,
    /// How long the reply is kept, and the id stays taken. The default is a day.
    keep_ms: Option<u64>,
}

#[derive(Serialize, ToSchema)]
struct ServiceSubmitted {
    request_id: String,
    /// The id was taken already, so nothing was queued.
    duplicate: bool,
}

/// Queue a request, which will run in a transaction of its own
#[utoipa::path(
    post, path = "/v1/services/{name}/submit", tag = "services",
    params(("name" = String, Path)),
    request_body = ServiceSubmit,
    responses(
        (status = 200, description = "It is queued, or was before", body = ServiceSubmitted),
        (status = 400, description = "The service's schema refuses the body"),
        (status = 404, description = "No such service or transaction"),
        (status = 503, description = "It may or may not be queued; repeat it with the same id"),
    ),
)]
async fn submit_request(
    State(node): Shared,
    caller: Caller,
    name: InPath<String>,
    Body(submit): Body<ServiceSubmit>,
) -> Answer<ServiceSubmitted> {
    let ServiceSubmit { body, body_base64, request_id, tid, max_attempts, timeout_ms, keep_ms } =
        submit;
    let request_id = request_id.unwrap_or_else(|| format!("{:032x}", fastrand::u128(..)));
    let submission = Submission {
        service: in_path(name)?,
        request_id: request_id.clone(),
        body: request_body(body, body_base64)?,
        max_attempts,
        timeout_ms,
        keep_ms,
    };
    let duplicate = match tid {
        None => queued::submit(&node, &caller, None, submission).await?,
        Some(tid) => {
            let (owner, tid) = node.invited(&caller, &tid)?;
            let task = Task::Submit { caller, submission };
            let done = calls::perform_at_host(&node, owner, tid, task).await?;
            matches!(done, Done::Submitted { duplicate: true })
        }
    };
    Ok(Json(ServiceSubmitted { request_id, duplicate }))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Wait {
    /// How long to wait while the request is pending, up to 60,000.
    wait_ms: Option<u64>,
}

#[derive(Serialize, ToSchema)]
struct ServiceFetched {
    request_id: String,
    /// `pending`, `done` or `failed`.
    state: String,
    #[serde(flatten)]
    reply: ServiceReply,
}

/// Read a queued request's reply, and leave it there
#[utoipa::path(
    get, path = "/v1/services/{name}/replies/{id}", tag = "services",
    params(("name" = String, Path), ("id" = String, Path), Wait),
    responses(
        (status = 200, description = "How the request stands", body = ServiceFetched),
        (status = 404, description = "It was never submitted, or its reply has expired"),
    ),
)]
async fn fetch_reply(
    State(node): Shared,
    caller: Caller,
    path: InPath<(String, String)>,
    wait: Result<Query<Wait>, QueryRejection>,
) -> Answer<ServiceFetched> {
    let (service, request_id) = in_path(path)?;
    let Query(wait) = wait.map_err(|rejection| Refusal::Invalid(rejection.body_text()))?;
    let wait = Duration::from_millis(wait.wait_ms.unwrap_or(0));
    let (state, reply) = match queued::fetch(&node, &caller, &service, &request_id, wait).await? {
        Progress::Pending => ("pending", ServiceReply::default()),
        Progress::Answered(Ok(body)) => ("done", ServiceReply::of(&body)),
        Progress::Answered(Err(why)) => ("failed", ServiceReply::none(why)),
        Progress::Unknown => {
            let why = format!("request {request_id} was never submitted, or its reply has expired");
            return Err(Failure::new(StatusCode::NOT_FOUND, "not_found", why));
        }
    };
    Ok(Json(ServiceFetched { request_id, state: state.to_owned(), reply }))
}

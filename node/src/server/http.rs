//! Serves the HTTP calls.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, FromRequest, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use betroth_api::MAX_REQUEST_BYTES;
use betroth_api::v1::error::Code;
use betroth_commit::{Refusal, Tid};
use serde::Serialize;
use serde::de::DeserializeOwned;
use utoipa::{OpenApi, ToSchema};

use super::{locks_http, metrics, proto, transactions_http};
use crate::node::Node;

type Shared = State<Arc<Node>>;

/// The OpenAPI description of the routes in this module's care.
pub(crate) struct Api;

impl OpenApi for Api {
    fn openapi() -> utoipa::openapi::OpenApi {
        #[derive(OpenApi)]
        #[openapi(paths(alive, ready, metrics), components(schemas(ErrorBody)))]
        struct Own;
        let transactions = transactions_http::Api::openapi();
        Own::openapi().merge_from(transactions).merge_from(locks_http::Api::openapi())
    }
}

pub(super) fn router(node: Arc<Node>) -> Router {
    Router::new()
        .merge(transactions_http::routes())
        .merge(locks_http::routes())
        .merge(super::queues::routes())
        .merge(crate::locks::routes())
        .merge(crate::services::routes())
        .merge(crate::console::routes())
        .merge(crate::monitoring::routes())
        .route("/healthz", get(alive))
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
    body: Box<ErrorBody>,
}

/// The body of every error.
#[derive(Serialize, ToSchema)]
pub(crate) struct ErrorBody {
    error: ErrorDetail,
    /// With `outcome_unknown`, the transaction to ask about.
    #[serde(skip_serializing_if = "Option::is_none")]
    tid: Option<String>,
    /// With `outcome_unknown`, `unknown`.
    #[serde(skip_serializing_if = "Option::is_none")]
    outcome: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct ErrorDetail {
    /// For programs, such as `invalid`, `denied` or `unavailable`.
    code: String,
    /// For people: what happened, and what to do next.
    message: String,
}

impl Failure {
    pub(crate) fn new(status: StatusCode, code: &str, message: impl ToString) -> Failure {
        let error = ErrorDetail { code: code.to_owned(), message: message.to_string() };
        Failure { status, body: ErrorBody { error, tid: None, outcome: None }.into() }
    }

    pub(crate) fn unknown(tid: Tid, why: impl std::fmt::Display) -> Failure {
        let message = format!("the outcome of {tid} is unknown: {why}");
        let mut failure = Failure::new(StatusCode::GATEWAY_TIMEOUT, "outcome_unknown", message);
        (failure.body.tid, failure.body.outcome) = (Some(tid.to_string()), Some("unknown".into()));
        failure
    }

    pub(super) fn into_status_and_message(self) -> (StatusCode, String) {
        (self.status, self.body.error.message)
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
        let bytes = Bytes::from_request(request, state).await;
        let bytes = bytes.map_err(|why| Failure::new(why.status(), "invalid", why.body_text()))?;
        let text = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).trim_ascii();
        let invalid =
            |why| Refusal::Invalid(format!("the body is not what this call takes: {why}"));
        if count_values(text) > MAX_VALUES {
            return Err(invalid(format!("it has more than {MAX_VALUES} values")).into());
        }
        match text.first() {
            None => serde_json::from_slice(b"{}"),
            Some(b'{') => serde_json::from_slice(text),
            Some(_) => return Err(invalid("expected a JSON object, in UTF-8".to_owned()).into()),
        }
        .map(Body)
        .map_err(|error| invalid(error.to_string()).into())
    }
}

/// A decoded value takes far more memory than the two bytes that can spell it.
const MAX_VALUES: usize = 1 << 17;

fn count_values(json: &[u8]) -> usize {
    let (mut quoted, mut escaped, mut values) = (false, false, 0);
    for &byte in json {
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = true,
            b'"' => quoted = !quoted,
            b',' | b'[' | b'{' if !quoted => values += 1,
            _ => {}
        }
    }
    values
}

/// Whether the process is alive
#[utoipa::path(get, path = "/healthz", tag = "node", responses((status = 200, body = String)))]
async fn alive() -> &'static str {
    "ok\n"
}

/// Whether the node is a full member that takes work
#[utoipa::path(get, path = "/readyz", tag = "node", responses(
    (status = 200, body = String),
    (status = 503, description = "Why it is not", body = ErrorBody),
))]
async fn ready(State(node): Shared) -> Result<&'static str, Failure> {
    if !node.access.is_ready() {
        return Err(Refusal::Unavailable(format!("node {} is starting", node.name)).into());
    }
    node.own_tenure(Duration::ZERO).await?;
    Ok("ready\n")
}

/// This node's figures, as Prometheus text
#[utoipa::path(get, path = "/metrics", tag = "node", responses((status = 200, body = String)))]
async fn metrics(State(node): Shared) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4")], metrics::render(&node).await)
}

#[cfg(test)]
mod tests {
    #[test]
    fn values_are_counted_outside_strings_only() {
        assert_eq!(super::count_values(br#"{"a": [1, 2, "x,\",[{"], "b\\": 3}"#), 5);
    }
}

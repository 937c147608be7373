//! Serves the lock manager over HTTP.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{FromRequestParts, RawPathParams, State};
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use axum::{Json, Router};
use betroth_lockmgr::sessions::{Call, Held, Refusal, Reply};
use betroth_lockmgr::{Mode, Value as Block};
use betroth_types::LockSessionId;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
use tokio::time::timeout;
use utoipa::ToSchema;

use super::http::{Body, ErrorBody, Failure};
use super::locks::check_scope;
use crate::access;
use crate::access::secrets::hex;
use crate::locks::{self, Caller, Input, Listener};
use crate::node::Node;

const DEFAULT_TTL_MS: u64 = 10_000;
/// How long opening or reclaiming may wait for the catalog.
const PATIENCE: Duration = Duration::from_secs(10);
/// A third of the shortest time to live.
const KEEP_ALIVE_WHILE_WAITING: Duration = Duration::from_millis(333);

type Answer = Result<Response, Failure>;

#[derive(utoipa::OpenApi)]
#[openapi(paths(open, reclaim, keep_alive, close, acquire, convert, cancel, release))]
pub(super) struct Api;

pub(super) fn routes() -> Router<Arc<Node>> {
    Router::new()
        .route("/v1/lock-sessions", post(open))
        .route("/v1/lock-sessions/{session}/reclaim", post(reclaim))
        .route("/v1/lock-sessions/{session}/keep-alive", post(keep_alive))
        .route("/v1/lock-sessions/{session}/close", post(close))
        .route("/v1/lock-sessions/{session}/acquire", post(acquire))
        .route("/v1/lock-sessions/{session}/convert", post(convert))
        .route("/v1/lock-sessions/{session}/cancel", post(cancel))
        .route("/v1/lock-sessions/{session}/release", post(release))
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Failure {
        let (status, code) = match refusal {
            Refusal::Invalid(_) => (StatusCode::BAD_REQUEST, "invalid"),
            Refusal::Busy => (StatusCode::CONFLICT, "busy"),
            Refusal::TimedOut => (StatusCode::CONFLICT, "timed_out"),
            Refusal::Deadlock => (StatusCode::CONFLICT, "deadlock"),
            Refusal::Cancelled => (StatusCode::CONFLICT, "cancelled"),
            Refusal::Expired => (StatusCode::GONE, "expired"),
            Refusal::NotHere => (StatusCode::CONFLICT, "reclaim"),
            Refusal::Unavailable => (StatusCode::SERVICE_UNAVAILABLE, "unavailable"),
            Refusal::Full(_) => (StatusCode::TOO_MANY_REQUESTS, "limit"),
        };
        Failure::new(status, code, refusal)
    }
}

struct SessionInPath(LockSessionId);

impl<S: Send + Sync> FromRequestParts<S> for SessionInPath {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Failure> {
        let params = RawPathParams::from_request_parts(parts, state).await.ok();
        let text = params.as_ref().and_then(|params| params.iter().next()).map(|(_, text)| text);
        let id =
            text.filter(|text| text.len() == 16).and_then(|it| u64::from_str_radix(it, 16).ok());
        let invalid = || Refusal::Invalid("a lock session's id has 16 hexadecimal digits".into());
        let id = LockSessionId(id.ok_or_else(invalid)?);
        let Ok(who) = access::Caller::from_request_parts(parts, state).await;
        who.check_lock_session(id)?;
        Ok(SessionInPath(id))
    }
}

/// A session whose home is this node. Any other node redirects to the home.
struct AtHome(Arc<Node>, LockSessionId);

impl FromRequestParts<Arc<Node>> for AtHome {
    type Rejection = Response;

    async fn from_request_parts(parts: &mut Parts, node: &Arc<Node>) -> Result<Self, Response> {
        let refuse = |refusal: Refusal| Failure::from(refusal).into_response();
        let path = SessionInPath::from_request_parts(parts, node).await;
        let SessionInPath(id) = path.map_err(IntoResponse::into_response)?;
        let mut state = node.cluster.state();
        if state.catalog.lock_sessions.get(&id).is_none_or(|entry| Some(entry.home) != state.me) {
            node.cluster.catch_up().await.map_err(|_| refuse(Refusal::Unavailable))?;
            state = node.cluster.state();
        }
        let catalog = &state.catalog;
        let home = catalog.lock_sessions.get(&id).ok_or_else(|| refuse(Refusal::Expired))?.home;
        match catalog.nodes.get(&home.node).filter(|_| catalog.is_up(home)) {
            None => Err(refuse(Refusal::NotHere)),
            Some(_) if Some(home) == state.me => Ok(AtHome(node.clone(), id)),
            Some(other) => {
                let scheme = if node.access.is_secure() { "https" } else { "http" };
                let to = format!("{scheme}://{}{}", other.address, parts.uri.path());
                Err((StatusCode::TEMPORARY_REDIRECT, [(header::LOCATION, to)]).into_response())
            }
        }
    }
}

impl AtHome {
    async fn call(&self, call: Call) -> Answer {
        let ask = |caller| Input::Call { session: self.1, attempt: None, call, caller };
        Ok(match self.0.locks.ask(ask).await? {
            Reply::Done => Json(Nothing {}).into_response(),
            Reply::Granted { lock, mode, token, value } => {
                let (mode, token, value) = (name(mode), token.to_string(), value.bytes().map(hex));
                Json(LockGranted { lock, mode, token, value }).into_response()
            }
        })
    }

    fn tell(&self, call: Call) {
        let caller = Caller::Once(oneshot::channel().0);
        self.0.locks.give(Input::Call { session: self.1, attempt: None, call, caller });
    }

    /// Keeps the session alive meanwhile. If the client hangs up, `undo` is called.
    async fn wait_for(&self, call: Call, undo: Call) -> Answer {
        struct Undo<'a>(&'a AtHome, Option<Call>);
        impl Drop for Undo<'_> {
            fn drop(&mut self) {
                self.1.take().into_iter().for_each(|call| self.0.tell(call));
            }
        }
        let (mut answer, mut undo) = (pin!(self.call(call)), Undo(self, Some(undo)));
        loop {
            if let Ok(answer) = timeout(KEEP_ALIVE_WHILE_WAITING, &mut answer).await {
                undo.1 = None;
                return answer;
            }
            self.tell(Call::KeepAlive);
        }
    }
}

fn name(mode: Mode) -> String {
    mode.to_string().to_lowercase()
}

fn mode(text: &str) -> Result<Mode, Refusal> {
    text.parse().map_err(|why: &str| Refusal::Invalid(why.into()))
}

fn block(text: Option<String>) -> Result<Option<Block>, Refusal> {
    let digit = |digit: &u8| char::from(*digit).to_digit(16);
    let byte = |pair: &[u8]| Some((digit(pair.first()?)? << 4 | digit(pair.get(1)?)?) as u8);
    let bytes = text.map(|text| text.as_bytes().chunks(2).map(byte).collect::<Option<_>>());
    let invalid = || Refusal::Invalid("a value is pairs of hexadecimal digits".into());
    super::locks::block(bytes.map(|bytes| bytes.ok_or_else(invalid)).transpose()?)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = LockSessionOpen)]
struct Open {
    ttl_ms: Option<u64>,
}

/// Open a lock session
#[utoipa::path(post, path = "/v1/lock-sessions", tag = "locks",
    operation_id = "lock_session_open",
    request_body = Open,
    responses((status = 200, body = LockSessionOpened), (status = "default", body = ErrorBody)))]
async fn open(
    State(node): State<Arc<Node>>,
    who: access::Caller,
    Body(body): Body<Open>,
) -> Answer {
    let (session, ttl_ms) =
        (who.brand(locks::new_session_id()?), body.ttl_ms.unwrap_or(DEFAULT_TTL_MS));
    let listener = Listener::Mailbox(Default::default());
    let opened = node.locks.ask(|caller| Input::Open { session, ttl_ms, listener, caller });
    timeout(PATIENCE, opened).await.map_err(|_| Refusal::Unavailable)??;
    Ok(Json(LockSessionOpened { session: session.to_string(), ttl_ms }).into_response())
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = LockSessionReclaim)]
struct Reclaim {
    attempt: u32,
    locks: Vec<Reclaimed>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = LockReclaimed)]
struct Reclaimed {
    lock: u64,
    parent: Option<u64>,
    name: String,
    mode: String,
    value: Option<String>,
}

/// Move a lock session to this node, with the locks that it holds
#[utoipa::path(post, path = "/v1/lock-sessions/{session}/reclaim", tag = "locks",
    operation_id = "lock_session_reclaim",
    params(("session" = String, Path)), request_body = Reclaim,
    responses((status = 200, description = "Done"), (status = "default", body = ErrorBody)))]
async fn reclaim(
    State(node): State<Arc<Node>>,
    who: access::Caller,
    SessionInPath(session): SessionInPath,
    Body(Reclaim { attempt, locks }): Body<Reclaim>,
) -> Answer {
    locks.iter().try_for_each(|lock| check_scope(&who, lock.parent, &lock.name))?;
    let held = locks.into_iter().map(|Reclaimed { lock, parent, name, mode: text, value }| {
        let value = block(value)?.unwrap_or_else(Block::invalid);
        Ok(Held { lock, parent, name, mode: mode(&text)?, value })
    });
    let held = held.collect::<Result<_, Refusal>>()?;
    node.cluster.catch_up().await.map_err(|_| Refusal::Unavailable)?;
    let listener = Listener::Mailbox(Default::default());
    let moved =
        node.locks.ask(|caller| Input::Reclaim { session, attempt, held, listener, caller });
    timeout(PATIENCE, moved).await.map_err(|_| Refusal::Unavailable)??;
    Ok(Json(Nothing {}).into_response())
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct Nothing {}

#[derive(Serialize, ToSchema)]
struct LockSessionOpened {
    session: String,
    ttl_ms: u64,
}

#[derive(Serialize, ToSchema)]
struct LockGranted {
    lock: u64,
    mode: String,
    /// The fencing token, in decimal. As a number, JavaScript would round it.
    token: String,
    /// The value block in hexadecimal, or null if it is invalid.
    value: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct LockNotices {
    blocking: Vec<LockBlocking>,
}

/// The lock keeps out a request for this mode.
#[derive(Serialize, ToSchema)]
struct LockBlocking {
    lock: u64,
    mode: String,
}

/// Keep a lock session alive, and hear which of its locks keep others out
#[utoipa::path(post, path = "/v1/lock-sessions/{session}/keep-alive", tag = "locks",
    operation_id = "lock_session_keep_alive",
    params(("session" = String, Path)),
    responses((status = 200, body = LockNotices), (status = "default", body = ErrorBody)))]
async fn keep_alive(home: AtHome, _: Body<Nothing>) -> Answer {
    let _ = home.call(Call::KeepAlive).await?;
    let (to, mail) = oneshot::channel();
    home.0.locks.give(Input::TakeMail(home.1, to));
    let mail = mail.await.unwrap_or_default().into_iter();
    let blocking = mail.map(|(lock, mode)| LockBlocking { lock, mode: name(mode) });
    Ok(Json(LockNotices { blocking: blocking.collect() }).into_response())
}

/// Release every lock of a session, and end it
#[utoipa::path(post, path = "/v1/lock-sessions/{session}/close", tag = "locks",
    operation_id = "lock_session_close",
    params(("session" = String, Path)),
    responses((status = 200, description = "Done"), (status = "default", body = ErrorBody)))]
async fn close(home: AtHome, _: Body<Nothing>) -> Answer {
    home.call(Call::Close).await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = LockAcquire)]
struct Acquire {
    lock: u64,
    parent: Option<u64>,
    name: String,
    mode: String,
    wait_ms: Option<u64>,
}

/// Take a lock
#[utoipa::path(post, path = "/v1/lock-sessions/{session}/acquire", tag = "locks",
    operation_id = "lock_session_acquire",
    params(("session" = String, Path)), request_body = Acquire,
    responses((status = 200, body = LockGranted), (status = "default", body = ErrorBody)))]
async fn acquire(home: AtHome, who: access::Caller, Body(body): Body<Acquire>) -> Answer {
    let Acquire { lock, parent, name, mode: text, wait_ms } = body;
    check_scope(&who, parent, &name)?;
    let call = Call::Acquire { lock, parent, name, mode: mode(&text)?, wait_ms };
    home.wait_for(call, Call::Cancel { lock }).await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = LockConvert)]
struct Convert {
    lock: u64,
    mode: String,
    wait_ms: Option<u64>,
    value: Option<String>,
}

/// Change a lock's mode
#[utoipa::path(post, path = "/v1/lock-sessions/{session}/convert", tag = "locks",
    operation_id = "lock_session_convert",
    params(("session" = String, Path)), request_body = Convert,
    responses((status = 200, body = LockGranted), (status = "default", body = ErrorBody)))]
async fn convert(home: AtHome, Body(body): Body<Convert>) -> Answer {
    let Convert { lock, mode: text, wait_ms, value } = body;
    let call = Call::Convert { lock, mode: mode(&text)?, wait_ms, write: block(value)? };
    home.wait_for(call, Call::Cancel { lock }).await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = LockCancel)]
struct Cancel {
    lock: u64,
}

/// Withdraw a request or a conversion that waits
#[utoipa::path(post, path = "/v1/lock-sessions/{session}/cancel", tag = "locks",
    operation_id = "lock_session_cancel",
    params(("session" = String, Path)), request_body = Cancel,
    responses((status = 200, description = "Done"), (status = "default", body = ErrorBody)))]
async fn cancel(home: AtHome, Body(Cancel { lock }): Body<Cancel>) -> Answer {
    home.call(Call::Cancel { lock }).await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = LockRelease)]
struct Release {
    lock: u64,
    value: Option<String>,
}

/// Release a lock and its children
#[utoipa::path(post, path = "/v1/lock-sessions/{session}/release", tag = "locks",
    operation_id = "lock_session_release",
    params(("session" = String, Path)), request_body = Release,
    responses((status = 200, description = "Done"), (status = "default", body = ErrorBody)))]
async fn release(home: AtHome, Body(Release { lock, value }): Body<Release>) -> Answer {
    home.call(Call::Release { lock, write: block(value)? }).await
}

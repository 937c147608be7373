//! The one layer that every call on the client port passes: who is calling, whether that is
//! allowed, and whether there is room.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{MatchedPath, Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode, Version, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use betroth_cluster::catalog::Role;
use futures::FutureExt;
use futures::future::OptionFuture;
use tonic::{Code, Status};

use super::bodies::{self, Call, Lapse};
use super::connections::Connection;
use super::http::Failure;
use super::load::Overloaded;
use crate::access::browsers::{self, Names};
use crate::access::rules::{self, Rule};
use crate::access::{Caller, Unauthenticated};
use crate::node::Node;

/// The last words of the routes that end work, or keep it alive. Refusing them would add load.
const FINISHING: [&str; 7] =
    ["commit", "abort", "release", "cancel", "close", "keep-alive", "reclaim"];
/// Those of the routes that may wait for ever, and whose wait a hang-up withdraws.
const ENDLESS: [&str; 3] = ["acquire", "convert", "dequeue"];
/// What must get through to an overloaded node.
const CONTROL: [&str; 7] = [
    "/healthz",
    "/readyz",
    "/metrics",
    "/grpc.health.",
    "/betroth.v1.Admin/",
    "/betroth.v1.Access/",
    "/betroth.v1.Peers/",
];
pub(super) const LAPSED: &str = "the token has been revoked, or has expired";

pub(super) struct Gate {
    pub node: Arc<Node>,
    pub names: Names,
}

pub(super) async fn pass(State(gate): State<Arc<Gate>>, request: Request, next: Next) -> Response {
    let (mut parts, body) = request.into_parts();
    let is_rpc = is_rpc(parts.uri.path());
    // A browser cannot read gRPC's trailers, and neither can anyone else over HTTP/1.
    let speaks_grpc = is_rpc && parts.version == Version::HTTP_2;
    let refuse = |failure| if speaks_grpc { as_grpc(failure) } else { as_http(failure) };
    let call = match gate.admit(&mut parts).await {
        Ok(call) => Arc::new(call),
        Err(failure) => {
            if !is_rpc && parts.version < Version::HTTP_2 {
                bodies::discard(&parts.headers, body).await;
            }
            return refuse(failure);
        }
    };
    // Any other call runs on, since a refusal must mean that nothing was done.
    let lapse = call.lapse.clone().filter(|_| ENDLESS.contains(&last_word(parts.uri.path())));
    let answer = async {
        let body = match is_rpc {
            true => bodies::messages(body, call.clone()),
            false => bodies::whole(&parts.headers, body, &call).await?,
        };
        Ok(next.run(Request::from_parts(parts, body)).await)
    };
    let answer = tokio::select! {
        biased;
        answer = answer => answer,
        Some(()) = OptionFuture::from(lapse) => Err(unauthenticated(LAPSED)),
    };
    match answer {
        Ok(response) => response.map(|body| bodies::reply(body, call, speaks_grpc)),
        Err(failure) => refuse(failure),
    }
}

fn is_rpc(path: &str) -> bool {
    path.starts_with("/betroth.v1.") || path.starts_with("/grpc.")
}

fn last_word(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

fn rule(parts: &Parts) -> Option<Rule> {
    match parts.extensions.get::<MatchedPath>() {
        _ if is_rpc(parts.uri.path()) => rules::for_rpc(parts.uri.path()),
        Some(route) => rules::for_route(parts.method.as_str(), route.as_str()),
        None => None,
    }
}

impl Gate {
    async fn admit(&self, parts: &mut Parts) -> Result<Call, Failure> {
        let (node, connection) = (&self.node, parts.extensions.remove::<Arc<Connection>>());
        let connection = connection.ok_or_else(|| denied("the call came by no connection"))?;
        let (caller, lapse) = if node.access.is_secure() {
            self.identify(parts, &connection).await?
        } else {
            // No browser speaks HTTP/2 without TLS.
            if parts.version < Version::HTTP_2 {
                let public = || matches!(rule(parts), Some(Rule::Public | Rule::Probe));
                browsers::check(&self.names, &parts.method, &parts.headers, public)?;
            }
            (Some(Caller::anyone()), None)
        };
        let path = parts.uri.path();
        let share = if caller.is_some() {
            let is_urgent = CONTROL.iter().any(|start| path.starts_with(start))
                || FINISHING.contains(&last_word(path))
                || rule(parts) == Some(Rule::Token(Role::Operator));
            if !connection.take_seat() && !is_urgent {
                return Err(node.load.refuse("connections").into());
            }
            node.load.start_call(is_urgent)?
        } else {
            node.load.start_strangers_call(matches!(path, "/healthz" | "/readyz"))?
        };
        let is_stranger = caller.is_none();
        parts.extensions.insert(caller.unwrap_or_default());
        Ok(Call::new(node.clone(), connection, share, lapse, is_stranger))
    }

    /// Gives no caller for a call that needs none.
    async fn identify(
        &self,
        parts: &Parts,
        connection: &Connection,
    ) -> Result<(Option<Caller>, Option<Lapse>), Failure> {
        let least = match rule(parts) {
            Some(Rule::Probe) => return Ok((None, None)),
            _ if !connection.has_tls() => {
                return Err(unauthenticated(
                    "this node takes only TLS; use https, or give its CA, as with --tls-ca",
                ));
            }
            Some(Rule::Public) => return Ok((None, None)),
            Some(Rule::Cluster) if connection.is_certified() => {
                return Ok((Some(Caller::cluster()), None));
            }
            Some(Rule::Cluster) => {
                return Err(unauthenticated("this call is for clusters, which show a certificate"));
            }
            Some(Rule::Token(least)) => Some(least),
            None => None,
        };
        let secret = bearer(parts).ok_or_else(|| {
            unauthenticated(
                "this node needs a token; send `authorization: Bearer TOKEN`, as with --token-file",
            )
        })?;
        let (caller, lapse) = self.node.authenticate(secret).await.map_err(|why| match why {
            Unauthenticated::Invalid(why) => unauthenticated(why),
            Unauthenticated::OutOfTouch => {
                let why = "this node cannot check the token now; try again, or try another node";
                Failure::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", why)
            }
        })?;
        match least {
            Some(least) => caller.has_role(least)?,
            None if parts.extensions.get::<MatchedPath>().is_none() => {
                return Err(Failure::new(StatusCode::NOT_FOUND, "not_found", "no such route"));
            }
            None => return Err(denied("no token may make this call; check its method and path")),
        }
        Ok((Some(caller), Some(lapse.shared())))
    }
}

fn bearer(parts: &Parts) -> Option<&str> {
    let value = parts.headers.get(header::AUTHORIZATION)?.to_str().ok()?;
    let (scheme, secret) = value.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| secret.trim())
}

fn unauthenticated(why: &str) -> Failure {
    Failure::new(StatusCode::UNAUTHORIZED, "unauthenticated", why)
}

fn denied(why: &str) -> Failure {
    Failure::new(StatusCode::FORBIDDEN, "denied", why)
}

impl From<Overloaded> for Failure {
    fn from(overloaded: Overloaded) -> Failure {
        Failure::new(StatusCode::SERVICE_UNAVAILABLE, "overloaded", overloaded)
    }
}

fn as_http(failure: Failure) -> Response {
    let mut response = failure.into_response();
    let (name, value) = match response.status() {
        StatusCode::UNAUTHORIZED => (header::WWW_AUTHENTICATE, "Bearer"),
        StatusCode::SERVICE_UNAVAILABLE => (header::RETRY_AFTER, "1"),
        _ => return response,
    };
    response.headers_mut().insert(name, HeaderValue::from_static(value));
    response
}

fn as_grpc(failure: Failure) -> Response {
    let (status, message) = failure.into_status_and_message();
    let code = match status {
        StatusCode::UNAUTHORIZED => Code::Unauthenticated,
        StatusCode::FORBIDDEN => Code::PermissionDenied,
        StatusCode::NOT_FOUND => Code::Unimplemented,
        _ => Code::Unavailable,
    };
    Status::new(code, message).into_http::<Body>()
}

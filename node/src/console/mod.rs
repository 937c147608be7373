//! The console: its files, and the JSON that they ask for. The files are in `node/console/`.

mod concerns;
mod files;
mod locks;
mod past;
mod status;
mod timeline;
mod transactions;

use std::sync::{Arc, Mutex, MutexGuard};

use axum::extract::{FromRequestParts, Query};
use axum::http::request::Parts;
use axum::routing::{get, post};
use axum::{Json, Router};
use betroth_commit::Refusal;
use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub(crate) use self::concerns::survey;
pub(crate) use self::past::run;
use self::past::{Past, Vitals};
use crate::monitoring::doctor;
use crate::node::Node;
use crate::peers::encode;
use crate::server::http::Failure;
use crate::server::or_null;

type Shared = axum::extract::State<Arc<Node>>;
type Answer = Result<Json<Value>, Failure>;

#[derive(Default)]
pub(crate) struct Console {
    past: Mutex<Past>,
}

impl Console {
    fn past(&self) -> MutexGuard<'_, Past> {
        self.past.lock().expect("a panic ends the process")
    }
}

pub(crate) fn routes() -> Router<Arc<Node>> {
    Router::new()
        .route("/", get(files::index))
        .route("/console/{file}", get(files::named))
        .route("/console/api/status", get(status::cluster))
        .route("/console/api/peers", get(status::peers))
        .route("/console/api/past", get(past::serve))
        .route("/console/api/locks", get(locks::list))
        .route("/console/api/transactions", get(transactions::list))
        .route("/console/api/transactions/{tid}", get(transactions::show))
        .route("/console/api/transactions/{tid}/resolve", post(transactions::resolve))
        .route("/console/api/transactions/{tid}/forget", post(transactions::forget))
}

/// Each names the type of its answer.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum PeerCall {
    /// [`Vitals`]
    Vitals,
    /// [`Past`]
    Past,
    Doctor(doctor::PeerCall),
}

pub(crate) async fn answer(node: &Arc<Node>, call: PeerCall) -> Bytes {
    match call {
        PeerCall::Vitals => encode(&Vitals::of(node).await),
        PeerCall::Past => encode(&*node.console.past()),
        PeerCall::Doctor(call) => doctor::answer(node, call).await,
    }
}

/// The query string, refused in the form that every error has.
struct Options<T>(T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequestParts<S> for Options<T> {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Failure> {
        let query = Query::try_from_uri(&parts.uri);
        Ok(Options(query.map_err(|rejection| Refusal::Invalid(rejection.body_text()))?.0))
    }
}

//! Transactions, for the console.

use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use betroth_api::v1;
use betroth_commit::{self as commit, Filter, Refusal, Tid, Xid};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Answer, Options, Shared};
use crate::access::{Caller, Need};
use crate::server::http::Body;
use crate::server::{proto, transaction_to_json, transactions};

const LISTED: usize = 200;

type InPath = Result<Path<String>, PathRejection>;

/// A branch's id, as a database shows it, serves too.
fn tid_in(path: InPath) -> Result<Tid, Refusal> {
    let Path(text) = path.map_err(|rejection| Refusal::Invalid(rejection.body_text()))?;
    text.parse().map(|xid: Xid| xid.tid).or_else(|_| proto::parse_tid(&text))
}

#[derive(Deserialize)]
pub(super) struct Listing {
    only: Option<Only>,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Only {
    InDoubt,
    Damaged,
}

pub(super) async fn list(
    State(node): Shared,
    caller: Caller,
    Options(asked): Options<Listing>,
) -> Answer {
    caller.may(Need::Read)?;
    let filter = match asked.only {
        None => Filter::default(),
        Some(Only::InDoubt) => {
            Filter { states: vec![commit::State::Prepared], ..Filter::default() }
        }
        Some(Only::Damaged) => Filter { damaged: true, ..Filter::default() },
    };
    let listed = transactions::gather(&node, &filter, None).await;
    let shown = listed.transactions.iter().take(LISTED).map(transaction_to_json);
    Ok(Json(json!({
        "transactions": shown.collect::<Value>(),
        "omitted": listed.omitted + listed.transactions.len().saturating_sub(LISTED) as u64,
        "unreachable": listed.unreachable,
    })))
}

pub(super) async fn show(State(node): Shared, caller: Caller, path: InPath) -> Answer {
    caller.may(Need::Read)?;
    let tree = transactions::show(&node, tid_in(path)?, transactions::ALL_LEVELS).await?;
    Ok(Json(transaction_to_json(&tree)))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, tag = "outcome", rename_all = "snake_case")]
pub(super) enum Resolve {
    Committed,
    Aborted,
}

pub(super) async fn resolve(
    State(node): Shared,
    caller: Caller,
    path: InPath,
    Body(asked): Body<Resolve>,
) -> Answer {
    caller.may(Need::Operate)?;
    let tid = tid_in(path)?.to_string();
    let (outcome, word) = match asked {
        Resolve::Committed => (v1::State::Committed, "committed"),
        Resolve::Aborted => (v1::State::Aborted, "aborted"),
    };
    let asked = v1::ResolveTransactionRequest { tid: tid.clone(), outcome: outcome.into() };
    let at = node.clone();
    let resolve = async move { transactions::resolve(&at, asked).await };
    let resolved = node.audited(caller, "txn resolve", format!("{tid} as {word}"), resolve).await?;
    Ok(Json(transaction_to_json(&resolved)))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Forget {}

pub(super) async fn forget(
    State(node): Shared,
    caller: Caller,
    path: InPath,
    _: Body<Forget>,
) -> Answer {
    caller.may(Need::Operate)?;
    let tid = tid_in(path)?.to_string();
    let (at, subject) = (node.clone(), tid.clone());
    let forget = async move { transactions::forget(&at, &tid).await };
    node.audited(caller, "txn forget", subject, forget).await?;
    Ok(Json(json!({})))
}

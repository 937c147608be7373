//! Transactions, for the console.

use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use betroth_api::v1;
use betroth_commit::{self as commit, Filter, Refusal, Tid, Xid};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Answer, Options, Shared, or_null};
use crate::access::{Caller, Need};
use crate::server::http::Body;
use crate::server::{proto, transactions};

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
    Ok(Json(json!({
        "transactions": listed.transactions.iter().take(LISTED).map(object).collect::<Value>(),
        "omitted": listed.omitted + listed.transactions.len().saturating_sub(LISTED) as u64,
        "unreachable": listed.unreachable,
    })))
}

pub(super) async fn show(State(node): Shared, caller: Caller, path: InPath) -> Answer {
    caller.may(Need::Read)?;
    Ok(Json(object(&transactions::show(&node, tid_in(path)?, transactions::ALL_LEVELS).await?)))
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
    Ok(Json(object(&resolved)))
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

fn object(part: &v1::Transaction) -> Value {
    let branches = part.branches.iter().map(|branch| {
        json!({
            "xid": branch.xid,
            "resource": or_null(&branch.resource),
            "run_by": branch.run_by,
            "state": branch.state,
            "problem": or_null(&branch.problem),
            "subordinate": branch.subordinate.as_ref().map(object),
        })
    });
    let damage =
        part.damage.iter().map(|it| json!({ "tid": it.tid, "hazard": it.hazard, "text": it.text }));
    json!({
        "tid": part.tid,
        "state": proto::state_of(part.state()).map(|state| state.to_string()),
        "reason": or_null(&part.reason),
        "host": or_null(&part.host),
        "peer": or_null(&part.peer),
        "age_ms": part.age_ms,
        "ancestors": part.ancestors,
        "waiting": or_null(&part.waiting),
        "forced": part.forced,
        "damage": damage.collect::<Value>(),
        "branches": branches.collect::<Value>(),
    })
}

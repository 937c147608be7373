//! SQL steps, their results, and transactions, as JSON.

use betroth_api::v1;
use betroth_api::v1::value::Kind;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::proto;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Step {
    resource: String,
    /// One statement, with `$1`, `$2` and so on for its parameters, or on MariaDB `?`.
    sql: String,
    #[serde(default)]
    params: Option<Vec<Value>>,
}

impl From<Step> for v1::Step {
    fn from(Step { resource, sql, params }: Step) -> v1::Step {
        v1::Step { resource, sql, params: params.into_iter().flatten().map(param).collect() }
    }
}

fn param(value: Value) -> v1::Value {
    let kind = match value {
        Value::Null => None,
        Value::Bool(boolean) => Some(Kind::Boolean(boolean)),
        Value::Number(number) if let Some(integer) = number.as_i64() => {
            Some(Kind::Integer(integer))
        }
        Value::String(text) => Some(Kind::Text(text)),
        // As text, an amount keeps every digit that it was written with.
        other => Some(Kind::Text(other.to_string())),
    };
    v1::Value { kind }
}

#[derive(Serialize, ToSchema)]
pub(super) struct StepResult {
    columns: Vec<String>,
    /// Each is a list of values, in the order of the columns.
    rows: Vec<Value>,
    rows_affected: u64,
}

pub(super) fn step_results(results: v1::Results) -> Vec<StepResult> {
    let result = |v1::StepResult { columns, rows, rows_affected }| StepResult {
        columns,
        rows: rows.into_iter().map(row).collect(),
        rows_affected,
    };
    results.results.into_iter().map(result).collect()
}

pub fn results(results: v1::Results) -> Value {
    json!(step_results(results))
}

fn row(row: v1::Row) -> Value {
    let cell = |value: v1::Value| match value.kind {
        None => Value::Null,
        Some(Kind::Boolean(boolean)) => boolean.into(),
        Some(Kind::Integer(integer)) => integer.into(),
        Some(Kind::Float(float)) if float.is_finite() => float.into(),
        Some(Kind::Float(float)) => float.to_string().replace("inf", "Infinity").into(),
        Some(Kind::Text(text)) => text.into(),
        Some(Kind::Binary(bytes)) => {
            let digits = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]);
            let hex = digits.filter_map(|digit| char::from_digit(digit.into(), 16));
            "\\x".chars().chain(hex).collect::<String>().into()
        }
    };
    row.values.into_iter().map(cell).collect()
}

/// A transaction and its subordinates.
pub fn transaction(part: &v1::Transaction) -> Value {
    let branches = part.branches.iter().map(|branch| {
        json!({
            "xid": branch.xid,
            "resource": or_null(&branch.resource),
            "run_by": branch.run_by,
            "state": branch.state,
            "problem": or_null(&branch.problem),
            "subordinate": branch.subordinate.as_ref().map(transaction),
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

/// The API's empty text means "none".
pub fn or_null(text: &str) -> Option<&str> {
    Some(text).filter(|text| !text.is_empty())
}

//! Values and results, to and from their gRPC form.

use betroth_api::v1;
use betroth_api::v1::error::Code;
use betroth_api::v1::value::Kind;
use betroth_resources::WireValue;

use crate::{ContextProblem, Rows, Value};

pub fn value_to_proto(value: Value) -> v1::Value {
    let kind = match value.into_wire() {
        WireValue::Null => None,
        WireValue::Bool(value) => Some(Kind::Boolean(value)),
        WireValue::Int(value) => Some(Kind::Integer(value)),
        WireValue::Float(value) => Some(Kind::Float(value)),
        WireValue::Text(value) => Some(Kind::Text(value)),
        WireValue::Bytes(value) => Some(Kind::Binary(value)),
    };
    v1::Value { kind }
}

pub fn value_from_proto(value: v1::Value) -> Value {
    match value.kind {
        None => Value::Null,
        Some(Kind::Boolean(value)) => Value::Bool(value),
        Some(Kind::Integer(value)) => Value::Int(value),
        Some(Kind::Float(value)) => Value::Float(value),
        Some(Kind::Text(value)) => Value::Text(value),
        Some(Kind::Binary(value)) => Value::Bytes(value),
    }
}

pub fn rows_to_proto(rows: Rows) -> v1::StepResult {
    let row = |row: Vec<Value>| v1::Row { values: row.into_iter().map(value_to_proto).collect() };
    v1::StepResult {
        columns: rows.columns,
        rows: rows.rows.into_iter().map(row).collect(),
        rows_affected: rows.affected,
    }
}

pub fn rows_from_proto(result: v1::StepResult) -> Rows {
    let row = |row: v1::Row| row.values.into_iter().map(value_from_proto).collect();
    Rows::new(result.columns, result.rows.into_iter().map(row).collect(), result.rows_affected)
}

const CONTEXT_CODES: [(ContextProblem, Code); 4] = [
    (ContextProblem::Malformed, Code::ContextMalformed),
    (ContextProblem::Expired, Code::ContextExpired),
    (ContextProblem::Finished, Code::ContextFinished),
    (ContextProblem::UnknownCluster, Code::ContextUnknownCluster),
];

pub fn context_code(problem: ContextProblem) -> Code {
    CONTEXT_CODES.iter().find(|pair| pair.0 == problem).map_or(Code::Refused, |pair| pair.1)
}

pub fn context_problem(code: Code) -> Option<ContextProblem> {
    CONTEXT_CODES.iter().find(|pair| pair.1 == code).map(|pair| pair.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_of_value_survives_the_trip() {
        let row =
            vec![Value::Null, true.into(), (-1).into(), 0.5.into(), "".into(), vec![0].into()];
        let rows = Rows::new(vec!["a".into(); 6], vec![row], 3);
        assert_eq!(rows_from_proto(rows_to_proto(rows.clone())), rows);
    }
}

//! A step's parameters and its result, to and from the driver's values.

use mysql_async::consts::ColumnType;
use mysql_async::prelude::Queryable;
use mysql_async::{Column, Conn, Params, Value as Raw};

use super::wire::explain;
use crate::error::too_large;
use crate::value::row_bytes;
use crate::{Error, MAX_RESULT_BYTES, Rows, Value};

const BINARY_CHARSET: u16 = 63;

/// Runs one statement, since the server prepares no more than one. Of a procedure's results, it
/// gives the last that has columns. After any error but [`Error::Sql`], drop the connection.
pub(super) async fn query(wire: &mut Conn, sql: &str, params: &[Value]) -> Result<Rows, Error> {
    let statement = wire.prep(sql).await.map_err(unsendable)?;
    if usize::from(statement.num_params()) != params.len() {
        return Err(Error::Refused(format!(
            "the statement has {} placeholders, and {} parameters were given; write each as ?",
            statement.num_params(),
            params.len()
        )));
    }
    let params = match params {
        [] => Params::Empty,
        _ => Params::Positional(params.iter().map(encode).collect()),
    };
    let mut results = wire.exec_iter(&statement, params).await.map_err(unsendable)?;
    let (mut rows, mut size_bytes) = (Rows::default(), 0);
    rows.affected = results.affected_rows();
    while !results.is_empty() {
        let columns = results.columns().unwrap_or_default();
        let mut found = Vec::new();
        while let Some(row) = results.next().await.map_err(unsendable)? {
            let cells = row.unwrap_raw().into_iter().flatten().zip(&*columns);
            let row: Vec<_> = cells.map(|(raw, column)| decode(raw, column)).collect();
            size_bytes += row_bytes(&row);
            if size_bytes > MAX_RESULT_BYTES {
                return Err(too_large());
            }
            found.push(row);
        }
        if !columns.is_empty() {
            let columns = columns.iter().map(|column| column.name_str().into()).collect();
            rows = Rows { columns, affected: found.len() as u64, rows: found };
        }
    }
    results.drop_result().await.map_err(unsendable)?;
    wire.close(statement).await.map_err(explain)?;
    Ok(rows)
}

fn unsendable(error: mysql_async::Error) -> Error {
    match error {
        mysql_async::Error::Driver(mysql_async::DriverError::MixedParams) => {
            Error::Refused("write each placeholder as ?".into())
        }
        mysql_async::Error::Io(error) if error.to_string().contains("max_allowed_packet") => {
            too_large()
        }
        error => explain(error),
    }
}

fn encode(value: &Value) -> Raw {
    match value {
        Value::Null => Raw::NULL,
        Value::Bool(value) => Raw::Int((*value).into()),
        Value::Int(value) => Raw::Int(*value),
        Value::Float(value) => Raw::Double(*value),
        Value::Text(text) => Raw::Bytes(text.clone().into()),
        Value::Bytes(bytes) => Raw::Bytes(bytes.clone()),
    }
}

fn decode(raw: Raw, column: &Column) -> Value {
    use ColumnType::{MYSQL_TYPE_DATE, MYSQL_TYPE_DECIMAL, MYSQL_TYPE_JSON, MYSQL_TYPE_NEWDECIMAL};
    let kind = column.column_type();
    // As many digits as the column has, which is how the server spells it.
    let fraction = |micros: u32| match usize::from(column.decimals()) {
        0 => String::new(),
        digits => format!(".{}", &format!("{micros:06}")[..digits.min(6)]),
    };
    match raw {
        Raw::NULL => Value::Null,
        Raw::Int(value) => Value::Int(value),
        Raw::UInt(value) => value.try_into().map_or_else(|_| value.to_string().into(), Value::Int),
        // By way of its text, so that 0.1 does not come back as 0.10000000149.
        Raw::Float(value) => Value::Float(value.to_string().parse().unwrap_or(value.into())),
        Raw::Double(value) => Value::Float(value),
        Raw::Date(year, month, day, ..) if kind == MYSQL_TYPE_DATE => {
            format!("{year:04}-{month:02}-{day:02}").into()
        }
        Raw::Date(year, month, day, hour, minute, second, micros) => {
            let time = format!("{hour:02}:{minute:02}:{second:02}{}", fraction(micros));
            format!("{year:04}-{month:02}-{day:02} {time}").into()
        }
        Raw::Time(negative, days, hours, minute, second, micros) => {
            let sign = if negative { "-" } else { "" };
            let hours = u64::from(days) * 24 + u64::from(hours);
            format!("{sign}{hours:02}:{minute:02}:{second:02}{}", fraction(micros)).into()
        }
        Raw::Bytes(bytes) => {
            let spelt =
                [MYSQL_TYPE_DECIMAL, MYSQL_TYPE_NEWDECIMAL, MYSQL_TYPE_JSON].contains(&kind);
            if column.character_set() == BINARY_CHARSET && !spelt {
                return Value::Bytes(bytes);
            }
            String::from_utf8(bytes).map_or_else(|error| error.into_bytes().into(), Value::Text)
        }
    }
}

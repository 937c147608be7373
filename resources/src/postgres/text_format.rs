//! Values as PostgreSQL spells them.

use std::io::Write;

use bytes::{BufMut, BytesMut};
use postgres_protocol::{IsNull, Oid};

use crate::Value;

const UNSPECIFIED: Oid = 0;
const BOOL: Oid = 16;
const BYTEA: Oid = 17;
const INTEGERS: [Oid; 3] = [20, 21, 23];
const FLOATS: [Oid; 2] = [700, 701];

/// A parameter's type and format code. The server infers the type of text from where it is used.
/// Bytes are declared, or a text column would take their hex spelling without complaint.
pub(super) fn declare(value: &Value) -> (Oid, i16) {
    if matches!(value, Value::Bytes(_)) { (BYTEA, 1) } else { (UNSPECIFIED, 0) }
}

pub(super) fn encode(value: &Value, out: &mut BytesMut) -> std::io::Result<IsNull> {
    match value {
        Value::Null => return Ok(IsNull::Yes),
        Value::Bool(value) => write!(out.writer(), "{value}")?,
        Value::Int(value) => write!(out.writer(), "{value}")?,
        Value::Float(value) if value.is_infinite() => {
            out.put_slice(if *value > 0.0 { b"Infinity" } else { b"-Infinity" });
        }
        Value::Float(value) => write!(out.writer(), "{value}")?,
        Value::Text(text) => out.put_slice(text.as_bytes()),
        Value::Bytes(bytes) => out.put_slice(bytes),
    }
    Ok(IsNull::No)
}

pub(super) fn decode(kind: Oid, text: &[u8]) -> Option<Value> {
    if kind == BYTEA {
        return bytea(text).map(Value::Bytes);
    }
    let text = str::from_utf8(text).ok()?;
    Some(match kind {
        BOOL => Value::Bool(text == "t"),
        _ if INTEGERS.contains(&kind) => Value::Int(text.parse().ok()?),
        _ if FLOATS.contains(&kind) => Value::Float(text.parse().ok()?),
        _ => Value::Text(text.to_owned()),
    })
}

/// Reads either setting of `bytea_output`.
fn bytea(mut text: &[u8]) -> Option<Vec<u8>> {
    let number = |digits, radix| u8::from_str_radix(str::from_utf8(digits).ok()?, radix).ok();
    if let Some(hex) = text.strip_prefix(b"\\x") {
        return hex.chunks(2).map(|pair| number(pair, 16)).collect();
    }
    let mut bytes = Vec::new();
    loop {
        let (byte, length) = match text {
            [] => return Some(bytes),
            [b'\\', b'\\', ..] => (b'\\', 2),
            [b'\\', ..] => (number(text.get(1..4)?, 8)?, 4),
            [byte, ..] => (*byte, 1),
        };
        bytes.push(byte);
        text = &text[length..];
    }
}

//! The parameters and results of SQL that a node runs.

/// The most memory that one statement's result may take.
pub const MAX_RESULT_BYTES: usize = 16 << 20;

/// A parameter, or one cell of a result.
///
/// A type with no variant of its own (numeric, timestamp, UUID, JSON, array) is [`Value::Text`], in
/// the database's own spelling.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Value {
    /// SQL's `NULL`.
    Null,
    /// A boolean.
    Bool(bool),
    /// An integer of any width.
    Int(i64),
    /// A floating-point number of either width.
    Float(f64),
    /// A string, or any other type as text.
    Text(String),
    /// A binary string.
    Bytes(Vec<u8>),
}

/// What the API can carry. Other crates can match on it with no wildcard, so a new kind of
/// [`Value`] does not compile until it has a way across.
#[doc(hidden)]
pub enum WireValue {
    Null,
    Bool(bool),
    Int(i64),
    Float(f64),
    Text(String),
    Bytes(Vec<u8>),
}

impl Value {
    #[doc(hidden)]
    pub fn into_wire(self) -> WireValue {
        match self {
            Value::Null => WireValue::Null,
            Value::Bool(value) => WireValue::Bool(value),
            Value::Int(value) => WireValue::Int(value),
            Value::Float(value) => WireValue::Float(value),
            Value::Text(value) => WireValue::Text(value),
            Value::Bytes(value) => WireValue::Bytes(value),
        }
    }

    pub(crate) fn size_bytes(&self) -> usize {
        size_of::<Value>()
            + match self {
                Value::Text(text) => text.len(),
                Value::Bytes(bytes) => bytes.len(),
                _ => 0,
            }
    }
}

macro_rules! value_from {
    ($($from:ty => $variant:ident),*) => {$(
        impl From<$from> for Value {
            fn from(value: $from) -> Value {
                Value::$variant(value.into())
            }
        }
    )*};
}

value_from!(bool => Bool, i16 => Int, i32 => Int, u32 => Int, i64 => Int, f64 => Float);
value_from!(&str => Text, String => Text, &[u8] => Bytes, Vec<u8> => Bytes);

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Value {
        value.map_or(Value::Null, Into::into)
    }
}

/// One statement's result.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Rows {
    /// The columns' names.
    pub columns: Vec<String>,
    /// Each row has one value for each column.
    pub rows: Vec<Vec<Value>>,
    /// How many rows the statement changed or returned.
    pub affected: u64,
}

impl Rows {
    #[doc(hidden)]
    pub fn new(columns: Vec<String>, rows: Vec<Vec<Value>>, affected: u64) -> Rows {
        Rows { columns, rows, affected }
    }

    /// What counts against [`MAX_RESULT_BYTES`].
    #[doc(hidden)]
    pub fn size_bytes(&self) -> usize {
        self.rows.iter().map(|row| row_bytes(row)).sum()
    }
}

pub(crate) fn row_bytes(row: &[Value]) -> usize {
    size_of::<Vec<Value>>() + row.iter().map(Value::size_bytes).sum::<usize>()
}

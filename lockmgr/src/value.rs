//! Value blocks.

use serde::{Deserialize, Serialize};

pub const MAX_VALUE_BYTES: usize = 64;

/// A name's value block. It starts empty, and lasts while the name has any lock.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Value(Option<Box<Content>>);

/// Boxed, because most of a million locks have none.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Content {
    Bytes(Vec<u8>),
    Invalid,
}

impl Value {
    /// `None` if there are over [`MAX_VALUE_BYTES`].
    pub fn new(bytes: Vec<u8>) -> Option<Value> {
        let fits = bytes.len() <= MAX_VALUE_BYTES;
        fits.then(|| Value((!bytes.is_empty()).then(|| Box::new(Content::Bytes(bytes)))))
    }

    /// What is left when a writer dies, or the latest write may have been lost.
    pub fn invalid() -> Value {
        Value(Some(Box::new(Content::Invalid)))
    }

    /// `None` if it is invalid.
    pub fn bytes(&self) -> Option<&[u8]> {
        match self.0.as_deref() {
            None => Some(&[]),
            Some(Content::Bytes(bytes)) => Some(bytes),
            Some(Content::Invalid) => None,
        }
    }
}

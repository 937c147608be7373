//! The one place that knows bincode.
//!
//! The encoding has no field names, so a stored or exchanged type may only gain enum variants at
//! its end. Any other change needs a new version of the format that holds it.

use serde::Serialize;
use serde::de::DeserializeOwned;

/// The most memory that decoding one value may claim.
const DECODE_LIMIT_BYTES: usize = 256 << 20;

/// Bytes that are not a value of the expected type.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("undecodable data: {0}")]
pub struct DecodeError(String);

pub fn encode<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    bincode::serde::encode_to_vec(value, bincode::config::standard())
        .expect("our types have known lengths, and a Vec takes any write")
}

/// Decodes a value that fills `bytes` exactly.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DecodeError> {
    let config = bincode::config::standard().with_limit::<DECODE_LIMIT_BYTES>();
    match bincode::serde::decode_from_slice(bytes, config) {
        Ok((value, used)) if used == bytes.len() => Ok(value),
        Ok((_, used)) => Err(DecodeError(format!("{} bytes left over", bytes.len() - used))),
        Err(error) => Err(DecodeError(error.to_string())),
    }
}

/// Stored bytes that this release cannot use.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum VersionedError {
    #[error("it holds data of format {0}, from a newer release; upgrade this node")]
    Newer(u8),
    #[error("it holds {0}")]
    Corrupt(#[from] DecodeError),
}

/// Encodes a value behind the version of its format.
pub fn encode_versioned<T: Serialize>(version: u8, value: &T) -> Vec<u8> {
    encode(&(version, value))
}

pub fn decode_versioned<T: DeserializeOwned>(
    version: u8,
    bytes: &[u8],
) -> Result<T, VersionedError> {
    match bytes.split_first() {
        Some((&found, body)) if found == version => Ok(decode(body)?),
        Some((&found, _)) if found > version => Err(VersionedError::Newer(found)),
        _ => Err(DecodeError("no known version".to_owned()).into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_encoding_is_fixed() {
        let value = (300_u32, "ab".to_owned(), Some(true));
        let golden = [251, 44, 1, 2, b'a', b'b', 1, 1];
        assert_eq!(encode(&value), golden);
        assert_eq!(decode(&golden), Ok(value));
    }

    #[test]
    fn a_huge_length_is_refused_before_it_is_allocated() {
        assert!(decode::<String>(&encode(&u64::MAX)).is_err());
        assert!(decode::<Vec<u64>>(&encode(&(1_u64 << 40))).is_err());
    }

    #[test]
    fn trailing_bytes_are_refused() {
        assert!(decode::<u8>(&[1, 2]).is_err());
    }
}

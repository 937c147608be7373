//! Betroth's gRPC interface, generated from the `.proto` files.

use std::error::Error;

/// The largest gRPC message or HTTP body that a node accepts.
pub const MAX_REQUEST_BYTES: usize = 4 << 20;
/// The largest gRPC message that a node sends.
pub const MAX_RESPONSE_BYTES: usize = 32 << 20;
/// The `.proto` files, as an encoded `FileDescriptorSet`.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

#[allow(clippy::large_enum_variant, reason = "generated")]
pub mod v1 {
    tonic::include_proto!("betroth.v1");
}

/// The innermost cause of a gRPC failure, since the rest says only "transport error".
pub fn root_cause(mut error: &(dyn Error + 'static)) -> String {
    while let Some(cause) = error.source() {
        error = cause;
    }
    error.to_string()
}

/// Why a call failed. A status that a node sent has no source.
pub fn describe(status: &tonic::Status) -> String {
    status.source().map_or_else(|| status.message().to_owned(), root_cause)
}

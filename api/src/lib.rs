//! Betroth's gRPC interface, generated from the `.proto` files.

/// The largest gRPC message or HTTP body that a node accepts.
pub const MAX_REQUEST_BYTES: usize = 4 << 20;
/// The largest gRPC message that a node sends.
pub const MAX_RESPONSE_BYTES: usize = 32 << 20;

pub mod v1 {
    tonic::include_proto!("betroth.v1");
}

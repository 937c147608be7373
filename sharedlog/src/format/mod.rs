//! The bytes on a volume. All functions here are pure, and the decoders take any input.

mod batch;
mod header;
mod sectors;

pub use batch::{Batch, BatchHeader, Fragment, Kind, Origin, Position};
pub(crate) use batch::{
    FRAGMENT_HEADER_BYTES, is_continuation, max_copy_sectors, payload_capacity, sectors_for,
};
pub use header::Owner;
pub use sectors::{
    Mark, Stamp, SuperblockError, VERSION, decode_epoch, decode_probe, decode_superblock,
    encode_epoch, encode_probe, encode_superblock,
};

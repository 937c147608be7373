//! Databases as resource managers.

mod error;
pub mod postgres;
mod value;

pub use error::{Error, OnePhase};
pub use value::{MAX_RESULT_BYTES, Rows, Value};

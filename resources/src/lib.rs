//! Databases as resource managers.

pub mod application;
mod database;
mod error;
pub mod mariadb;
mod pool;
pub mod postgres;
mod tls;
mod url;
mod value;

pub use betroth_commit::OnePhase;
pub use database::{Database, Kind, NodeBranch, check, redact};
pub use error::Error;
pub use url::with_password;
pub use value::{MAX_RESULT_BYTES, Rows, Value, WireValue};

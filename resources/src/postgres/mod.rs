//! PostgreSQL 13 and later, through `PREPARE TRANSACTION`.
//!
//! A node works through [`Database`] and [`NodeBranch`]. The SDK works through [`application`], on
//! connections that the application owns.

pub mod application;
mod check;
mod database;
mod login;
mod node_branch;
mod statements;
mod text_format;
mod tls;
mod url;
mod vet;
mod wire;

pub use check::check;
pub use database::Database;
pub use node_branch::NodeBranch;
pub use url::redact;
pub use vet::vet;

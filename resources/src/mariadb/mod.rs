//! MariaDB 10.5 and later, and MySQL 8.0.29 and later, through XA.
//!
//! Two things about these servers shape all of it:
//!
//! - A prepared branch stays with its connection, and whoever finishes it just as it comes loose
//!   is told OK while nothing happens. So our branches come loose within `XA PREPARE`, under a
//!   named lock, and no one finishes a branch while that lock is held.
//! - A branch that is gone leaves no trace. So each inserts its XID into a table, as its *mark*,
//!   which is there exactly if the branch committed.

pub mod application;
mod check;
mod database;
mod finishing;
mod node_branch;
mod statements;
mod url;
mod values;
mod vet;
mod wire;

pub use check::check;
pub use database::Database;
pub use node_branch::NodeBranch;
pub use url::redact;
pub use vet::vet;

//! The Rust SDK for Betroth: make changes in several databases, and have all commit or none.
//!
//! ```no_run
//! use betroth_client::{Client, postgres::Connection};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let client = Client::connect(["127.0.0.1:7401", "127.0.0.1:7402"]).await?;
//! let orders = Connection::connect("postgres://app@127.0.0.1/orders").await?;
//! let billing = Connection::connect("postgres://app@127.0.0.1/billing").await?;
//!
//! let tx = client.begin().await?;
//! tx.enlist("orders", &orders).await?;
//! tx.enlist("billing", &billing).await?;
//! orders.execute("INSERT INTO orders VALUES ($1)", &[&7]).await?;
//! billing.execute("INSERT INTO invoices VALUES ($1)", &[&7]).await?;
//! tx.commit().await?;
//! # Ok(())
//! # }
//! ```
//!
//! A transaction may mix three kinds of branch: SQL on your own connection
//! ([`Transaction::enlist`]), SQL that the node runs ([`Transaction::execute`]), and work in a store
//! of your own ([`ResourceManager`]). It spreads to other services through
//! [`Transaction::context`] and [`Client::attach`].

#![warn(missing_docs)]

mod client;
mod connection;
#[doc(hidden)]
pub mod convert;
mod ending;
mod error;
mod lease;
mod link;
pub mod locks;
mod manager;
pub mod mariadb;
pub mod postgres;
pub mod queues;
pub mod services;
mod session;
mod standing;
mod subordinate;
mod transaction;
mod transaction_locks;

pub use betroth_commit::{ContextProblem, ParseIdError, Tid, Xid};
pub use betroth_resources::{OnePhase, Rows, Value};
pub use client::*;
pub use connection::Enlistable;
pub use error::Error;
pub use manager::{Manager, ResourceManager, StoreError, Vote};
pub use standing::State;
pub use subordinate::Subordinate;
pub use transaction::{Committed, Step, Transaction};
pub use transaction_locks::Grant;

/// No lock here guards an invariant that a panic could break halfway.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}

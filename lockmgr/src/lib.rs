//! The distributed lock manager, as a state machine.
//!
//! Each incarnation of a node runs one [`LockManager`]. It asks for that node's locks, and masters
//! a share of the names for the whole cluster. Give it calls, messages, views and ticks, and after
//! each carry out what [`LockManager::poll`] returns.
//!
//! Applications' locks are in [`sessions`], which runs a second manager that shares nothing with
//! the system's.
//!
//! ```
//! use betroth_lockmgr::{Action, LockManager, LockName, Mode};
//! use betroth_types::{Epoch, Incarnation, LogId, Member, NodeId, Time};
//!
//! let me = Member { node: NodeId(1), incarnation: Incarnation(1) };
//! let now = Time::default();
//! let mut locks = LockManager::new(me, Epoch(1));
//! locks.set_view(1, &[me], now);
//! let mine = locks.request(LockName::log(LogId(1)), Mode::EX, now);
//! assert!(matches!(locks.poll(), Some(Action::Granted { lock, .. }) if lock == mine));
//! ```

mod channel;
mod deadlock;
mod early;
mod ids;
mod manager;
mod master;
mod message;
mod queues;
mod requester;
pub mod sessions;
mod value;

pub use betroth_types::Mode;
pub use ids::{LockId, LockName, Token};
pub use manager::{Action, LockManager};
pub use message::Message;
pub use value::{MAX_VALUE_BYTES, Value};

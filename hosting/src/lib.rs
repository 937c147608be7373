//! Which logs a node writes, as a state machine.
//!
//! A [`Host`] is all that one node decides. It queues for every log's lock, takes over those that
//! it is granted, and runs a transaction manager or a queue on each. The `betroth` binary and the simulator
//! both drive it, and differ only in how they carry out its [`Action`]s.

mod action;
mod catalog_copy;
mod counters;
mod departure;
mod host;
mod proposal;
mod restoration;
mod route;
mod seat;
mod served_queue;
mod space;
mod turn;

pub use action::{Action, Answer, IoTag, ProposalId, TenureId};
pub use catalog_copy::{CatalogCopy, CopiedNode, CopiedQueue, CopiedResource};
pub use counters::{Counters, Messages};
pub use host::{Config, Host, Report};
pub use restoration::{Reading, Restoration, catalog_copy, read_log, restoration};
pub use route::{route, route_queue};

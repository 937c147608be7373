//! Two-phase commit and its recovery, as a state machine.

mod branch;
mod tid;

pub use branch::{Finish, LocalId, Outcome, Vote};
pub use tid::{BranchNumber, ParseIdError, Tid, Xid};

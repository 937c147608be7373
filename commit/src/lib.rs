//! Two-phase commit and its recovery, as a state machine.
//!
//! A [`Manager`] speaks for one tenure of one log. It takes [`Request`]s, the answers of branches
//! and the time, and returns [`Action`]s. `docs/protocol.md` gives the rules.

mod action;
mod branch;
mod history;
mod leases;
mod manager;
mod record;
mod request;
mod sweeps;
mod tid;
mod transaction;

pub use action::{Action, Event, Target};
pub use branch::{Finish, LocalId, OnePhase, Outcome, ResourceKind, Runner, Vote};
pub use manager::{Config, Manager};
pub use record::{Decision, LogState, PreparedBranch, Record, ReplayError};
pub use request::{
    BranchStanding, BranchView, CallId, Committer, Refusal, Reply, Request, SessionId, Standing,
    State, TransactionView,
};
pub use tid::{BranchNumber, ParseIdError, Tid, Xid};

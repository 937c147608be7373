//! Two-phase commit and its recovery, as a state machine.
//!
//! A [`Manager`] speaks for one tenure of one log. It takes [`Request`]s, the answers of branches
//! and the time, and returns [`Action`]s. `docs/protocol.md` gives the rules.

mod action;
mod branch;
mod history;
mod leases;
mod locks;
mod manager;
mod message;
mod record;
mod request;
mod sweeps;
mod tid;
mod transaction;
mod view;

pub use action::{Action, Event, Target, Urgency};
pub use branch::{Finish, LocalId, OnePhase, Outcome, ResourceKind, Runner, Vote};
pub use locks::{Lock, LockGrant, LockOrder, LockResult};
pub use manager::{Census, Config, Manager};
pub use message::{ContextProblem, Envelope, Message, Response, Verdict};
pub use record::{Damage, Finding, LogState, Part, PreparedBranch, Promise, Record, ReplayError};
pub use request::{CallId, Committer, Refusal, Reply, Request, SessionId, Standing, State};
pub use tid::{BranchNumber, ParseIdError, Tid, Xid};
pub use transaction::TIMED_OUT;
pub use view::{BranchStanding, BranchView, Filter, TransactionView};

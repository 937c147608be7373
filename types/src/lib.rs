//! The ids, the time and the codec that Betroth's crates share.

pub mod codec;
mod ids;
mod lock_sessions;
mod mode;
mod time;

pub use ids::{ClusterId, Epoch, ExtentId, Incarnation, LogId, Member, NodeId, Tenure, WriterId};
pub use lock_sessions::{LockSession, LockSessionId, LockSessions, SessionChange};
pub use mode::Mode;
pub use time::Time;

//! The ids, the time and the codec that Betroth's crates share.

pub mod codec;
mod ids;
mod time;

pub use ids::{ClusterId, Epoch, ExtentId, Incarnation, LogId, Member, NodeId, Tenure, WriterId};
pub use time::Time;

//! Recoverable queues, as a state machine. `docs/queue-storage.md` gives the rules and the format.
//!
//! A [`Store`] is what a queue's log says. A [`Queue`] serves one in one tenure: it takes
//! [`Request`]s, news of the log and the time, and returns [`Action`]s.

mod action;
mod message;
mod queue;
mod record;
mod request;
mod store;

pub use action::{Action, Config, FetchId, Kept, Limits, Room};
pub use message::{
    Delivery, MAX_BODY_BYTES, MAX_DELAY_MS, MAX_HEADER_BYTES, MAX_HEADERS, MAX_LABEL_BYTES,
    Message, MessageId, State,
};
pub use queue::Queue;
pub use record::{Body, Record, ReplayError, Work};
pub use request::{
    Answer, Cursor, MAX_BATCH, MAX_BATCH_BYTES, MAX_WATCH_MS, Refusal, Repeat, Reply, Request,
    Selector, Stats, Step, finish, one_phase, swept, vote,
};
pub use store::Store;

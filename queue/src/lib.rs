//! Recoverable queues, as a state machine. `docs/queue-storage.md` gives the rules and the format.

mod message;
mod request;

pub use message::{
    Delivery, MAX_BODY_BYTES, MAX_DELAY_MS, MAX_HEADER_BYTES, MAX_HEADERS, MAX_LABEL_BYTES,
    Message, MessageId, State,
};
pub use request::{
    Answer, Cursor, MAX_BATCH, MAX_BATCH_BYTES, MAX_WATCH_MS, Refusal, Repeat, Reply, Request,
    Selector, Stats, Step, finish, one_phase, swept, vote,
};

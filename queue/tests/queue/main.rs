//! One queue on a log that is only a list, whose records become durable when a test says so.

mod bench;
mod delivery;
mod formats;
mod random;
mod transactions;

//! Stories about one manager, on a virtual clock.

mod bench;
mod formats;
mod history;
mod protocol;
mod recovery;
mod sessions;

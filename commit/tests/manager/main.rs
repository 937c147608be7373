//! Stories about one manager, on a virtual clock.

mod bench;
mod forest;
mod formats;
mod history;
mod locks;
mod protocol;
mod recovery;
mod sessions;
mod trees;

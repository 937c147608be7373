//! The shared volume and the logs on it. `docs/volume.md` gives the format and the rules.
//!
//! A [`Log`] is one tenure of one log, as a state machine that asks for I/O and does none. A
//! [`Disk`] carries its requests out on a [`Volume`].

mod disk;
mod dump;
mod fetch;
#[doc(hidden)]
pub mod format;
mod io;
mod layout;
mod log;
mod reader;
mod sys;
mod volume;

pub use disk::{Backend, Disk};
pub use dump::{LogDump, LogSurvey, TenureSurvey, dump, survey};
pub use fetch::{Fetch, Place};
pub use format::{Origin, Position};
pub use io::{Buffer, IoError, IoOp};
pub use layout::{Geometry, GeometryError, Layout, MIN_VOLUME_BYTES, Region};
pub use log::{Base, Config, Durability, End, Grant, IoId, Log, Lsn, Output};
pub use reader::{Contents, Damage, ReadError};
pub use volume::{FormatOptions, Site, Volume, VolumeError};

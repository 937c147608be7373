//! Whole nodes in one process, on loopback.

mod copies;
mod failures;
mod relay;
mod rig;
mod starting;
mod traffic;
mod versions;

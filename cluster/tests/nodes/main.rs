//! Whole nodes in one process, on loopback.

mod failures;
mod relay;
mod rig;
mod starting;
mod traffic;

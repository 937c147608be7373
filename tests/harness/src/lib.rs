//! Real databases, devices and nodes for tests.

pub mod disk;

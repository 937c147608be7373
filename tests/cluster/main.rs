//! Whole clusters: real nodes, real PostgreSQL servers and real devices.

mod bank;
mod http;
mod starting;
mod takeover;
mod volume;

const BETROTH: &str = env!("CARGO_BIN_EXE_betroth");

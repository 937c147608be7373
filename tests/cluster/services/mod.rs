//! Transactional services.

mod calls;
mod commands;
mod kills;
mod server;

//! Transactional services.

mod access;
mod calls;
mod commands;
mod example;
mod kills;
mod queued;
mod server;

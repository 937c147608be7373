//! Whole clusters: real nodes, real PostgreSQL servers and real devices.

mod bank;
mod bench;
mod cli;
mod databases_app;
mod databases_failures;
mod databases_resources;
mod demo;
mod formats;
mod http;
mod life;
mod life_load;
mod life_volume;
mod locks;
mod locks_faults;
mod locks_transactions;
mod mariadb_kills;
mod production;
mod queues;
mod sdk_app;
mod sdk_commits;
mod sdk_faults;
mod sdk_managers;
mod sdk_silence;
mod security;
mod services;
mod starting;
mod takeover;
mod trees;
mod trees_apart;
mod trees_takeover;
mod volume;

const BETROTH: &str = env!("CARGO_BIN_EXE_betroth");

//! Applications' sessions on several nodes, with a virtual clock, network and catalog.

mod deadlocks;
mod random;
mod rig;
mod stories;
mod transactions;

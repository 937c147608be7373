//! Whole managers, driven through their public calls on a virtual clock and network.

mod cluster;
mod hosting;
mod network;
mod queues;
mod random;
mod rebuild;

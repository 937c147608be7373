//! Membership, the catalog, and the connections between nodes.

pub mod catalog;

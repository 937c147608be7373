//! The Rust SDK for Betroth.

//! Time as an argument.

/// A reading of a node's two clocks. Neither is trusted for safety.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Time {
    /// Never goes back within a process. Timeouts run on it.
    pub steady_ms: u64,
    /// Since the Unix epoch; it may jump. For what must mean something to another process.
    pub wall_ms: u64,
}

//! What this node has seen of one peer, over the connections that it dials itself.

use betroth_types::WriterId;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Health {
    /// The last process reached.
    pub(super) process: Option<WriterId>,
    pub(super) connected: bool,
    /// Since then, its address has refused a connection, or led to a stranger.
    pub(super) refused: bool,
    pub(super) silent: bool,
}

impl Health {
    pub fn is_heard(self) -> bool {
        self.process.is_some() && !self.refused && !self.silent
    }

    /// A peer that was never reached gets the full timeout, since it may be starting too.
    pub fn is_lost(self) -> bool {
        self.silent || (self.refused && self.process.is_some())
    }

    pub fn is_connected_to(self, process: WriterId) -> bool {
        self.connected && !self.silent && self.process == Some(process)
    }

    pub(super) fn is_out_of_reach(self) -> bool {
        self.silent && !self.connected
    }

    /// Whether that process seems to have failed, or to have been replaced.
    pub fn has_lost(self, process: WriterId) -> bool {
        self.silent || if self.process == Some(process) { self.refused } else { self.connected }
    }
}

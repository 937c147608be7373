//! Modes on the wire, for the node too.

use super::Mode;

pub fn mode_to_wire(mode: Mode) -> i32 {
    mode as i32 + 1
}

pub fn mode_from_wire(wire: i32) -> Option<Mode> {
    Mode::ALL.into_iter().find(|&mode| mode_to_wire(mode) == wire)
}

//! The six lock modes.

use std::fmt;

use serde::{Deserialize, Serialize};

/// What a holder may do, and what it lets others do.
///
/// Modes are not ordered, because neither of `CW` and `PR` includes the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Mode {
    /// Null: no access, only a lock to convert later.
    NL,
    /// Concurrent read: others may write.
    CR,
    /// Concurrent write: others may write too.
    CW,
    /// Protected read: nobody writes.
    PR,
    /// Protected write: others may only read, unprotected.
    PW,
    /// Exclusive.
    EX,
}

impl Mode {
    /// Every mode, each before any that covers it.
    pub const ALL: [Mode; 6] = [Mode::NL, Mode::CR, Mode::CW, Mode::PR, Mode::PW, Mode::EX];

    /// Whether two locks on one name may be held in these modes at once.
    pub fn compatible_with(self, other: Mode) -> bool {
        self.excluded() & (1 << other as u8) == 0
    }

    /// Whether this mode keeps out all that `other` does, so that converting to `other` is a step
    /// down and never waits.
    pub fn covers(self, other: Mode) -> bool {
        other.excluded() & !self.excluded() == 0
    }

    /// Whether its holder may write the value block.
    #[doc(hidden)]
    pub fn writes(self) -> bool {
        self.covers(Mode::PW)
    }

    /// The weakest mode that covers both.
    #[doc(hidden)]
    pub fn join(self, other: Mode) -> Mode {
        match (self.covers(other), other.covers(self)) {
            (true, _) => self,
            (_, true) => other,
            _ => Mode::PW,
        }
    }

    /// One bit for each incompatible mode, with `NL` lowest.
    fn excluded(self) -> u8 {
        match self {
            Mode::NL => 0b000000,
            Mode::CR => 0b100000,
            Mode::CW => 0b111000,
            Mode::PR => 0b110100,
            Mode::PW => 0b111100,
            Mode::EX => 0b111110,
        }
    }
}

impl std::str::FromStr for Mode {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Mode, &'static str> {
        let mode = Mode::ALL.into_iter().find(|mode| mode.to_string().eq_ignore_ascii_case(text));
        mode.ok_or("a mode is one of nl, cr, cw, pr, pw and ex")
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_join_keeps_out_exactly_what_either_mode_does() {
        for a in Mode::ALL {
            for b in Mode::ALL {
                assert_eq!(a.join(b).excluded(), a.excluded() | b.excluded(), "{a} and {b}");
            }
        }
    }
}

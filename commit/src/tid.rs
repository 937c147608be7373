//! Transaction ids and branch ids, and their fixed-length text.
//!
//! ```text
//! bt1-CCCCCCCCCCCCCCCC-LLLL-EEEENNNNNNNN-SSSSSSSSSSSSk-BBBB
//!     cluster          log  tenure       sequence      branch (XIDs only)
//! ```
//!
//! Fields are lowercase hex. `k` is `o` where the transaction may commit with no record, else `r`.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use betroth_types::{ClusterId, Epoch, LogId, Tenure};
use serde::{Deserialize, Serialize};

const VERSION: &str = "bt1";

/// A transaction's id. It says which log to ask for the outcome.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Tid {
    #[doc(hidden)]
    pub cluster: ClusterId,
    #[doc(hidden)]
    pub log: LogId,
    #[doc(hidden)]
    pub tenure: Tenure,
    /// Below 2^48.
    #[doc(hidden)]
    pub sequence: u64,
    /// Whether it may commit with no record: in one phase, or wholly read-only.
    #[doc(hidden)]
    pub one_phase: bool,
}

/// A branch's number in its transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BranchNumber(pub u16);

impl BranchNumber {
    /// An SDK numbers its own branches below this, without asking. The node numbers the rest.
    pub const FIRST_GIVEN_BY_NODE: BranchNumber = BranchNumber(0x8000);
}

/// A branch's id: the name under which a resource holds it prepared.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Xid {
    /// The transaction that the branch belongs to.
    pub tid: Tid,
    #[doc(hidden)]
    pub branch: BranchNumber,
}

impl Xid {
    /// What the text of every XID of a cluster, or of one of its logs, starts with.
    #[doc(hidden)]
    pub fn prefix(cluster: ClusterId, log: Option<LogId>) -> String {
        match log {
            Some(log) => format!("{VERSION}-{cluster}-{:04x}-", log.0),
            None => format!("{VERSION}-{cluster}-"),
        }
    }
}

/// Text that is not a TID, or not an XID.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("not a Betroth {0}; pass it exactly as Betroth gave it")]
pub struct ParseIdError(&'static str);

/// A TID's text with every field zero, and where each field lies in it.
const BLANK: &[u8; 52] = b"bt1-0000000000000000-0000-000000000000-000000000000r";
const FIELDS: [Range<usize>; 5] = [4..20, 21..25, 26..30, 30..38, 39..51];
const KIND: usize = 51;

// By hand, since each commit spells and reads several ids, and `write!` pads a digit at a time.
impl fmt::Display for Tid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Tid { cluster, log, tenure, sequence, one_phase } = *self;
        let values =
            [cluster.0, log.0.into(), tenure.epoch.0.into(), tenure.number.into(), sequence];
        let mut text = *BLANK;
        for (field, mut value) in FIELDS.into_iter().zip(values) {
            for digit in text[field].iter_mut().rev() {
                *digit = b"0123456789abcdef"[value as usize % 16];
                value /= 16;
            }
        }
        if one_phase {
            text[KIND] = b'o';
        }
        f.write_str(str::from_utf8(&text).map_err(|_| fmt::Error)?)
    }
}

impl fmt::Display for Xid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{:04x}", self.tid, self.branch.0)
    }
}

impl fmt::Debug for Tid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl fmt::Debug for Xid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Only the one spelling is accepted, since a resource compares XIDs as text.
fn hex(digits: &[u8]) -> Option<u64> {
    digits.iter().try_fold(0, |value, digit| match digit {
        b'0'..=b'9' => Some(value << 4 | u64::from(digit - b'0')),
        b'a'..=b'f' => Some(value << 4 | u64::from(digit - b'a' + 10)),
        _ => None,
    })
}

fn parse_tid(text: &str) -> Option<Tid> {
    let text: &[u8; BLANK.len()] = text.as_bytes().try_into().ok()?;
    let dashed = BLANK.iter().zip(text).all(|(blank, found)| *blank != b'-' || *found == b'-');
    if !dashed || !text.starts_with(VERSION.as_bytes()) {
        return None;
    }
    let [cluster, log, epoch, number, sequence] = FIELDS.map(|field| hex(&text[field]));
    Some(Tid {
        cluster: ClusterId(cluster?),
        log: LogId(log? as u16),
        tenure: Tenure { epoch: Epoch(epoch? as u16), number: number? as u32 },
        sequence: sequence?,
        one_phase: match text[KIND] {
            b'o' => true,
            b'r' => false,
            _ => return None,
        },
    })
}

fn parse_xid(text: &str) -> Option<Xid> {
    let (tid, branch) = text.rsplit_once('-').filter(|(_, branch)| branch.len() == 4)?;
    Some(Xid { tid: parse_tid(tid)?, branch: BranchNumber(hex(branch.as_bytes())? as u16) })
}

impl FromStr for Tid {
    type Err = ParseIdError;

    fn from_str(text: &str) -> Result<Tid, ParseIdError> {
        parse_tid(text).ok_or(ParseIdError("transaction id"))
    }
}

impl FromStr for Xid {
    type Err = ParseIdError;

    fn from_str(text: &str) -> Result<Xid, ParseIdError> {
        parse_xid(text).ok_or(ParseIdError("branch id"))
    }
}

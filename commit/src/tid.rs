//! Transaction ids and branch ids, and their fixed-length text.
//!
//! ```text
//! bt1-CCCCCCCCCCCCCCCC-LLLL-EEEENNNNNNNN-SSSSSSSSSSSSk-BBBB
//!     cluster          log  tenure       sequence      branch (XIDs only)
//! ```
//!
//! Fields are lowercase hex. `k` is `o` where the transaction may commit with no record, else `r`.

use std::fmt;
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

impl fmt::Display for Tid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{VERSION}-{}-{:04x}-{:04x}{:08x}-{:012x}{}",
            self.cluster,
            self.log.0,
            self.tenure.epoch.0,
            self.tenure.number,
            self.sequence,
            if self.one_phase { 'o' } else { 'r' }
        )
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
fn hex(text: &str, digits: usize) -> Option<u64> {
    let canonical = text.bytes().all(|b| matches!(b, b'0'..=b'9' | b'a'..=b'f'));
    (canonical && text.len() == digits).then(|| u64::from_str_radix(text, 16).ok())?
}

fn parse_tid(text: &str) -> Option<Tid> {
    let mut fields = text.strip_prefix(VERSION)?.strip_prefix('-')?.splitn(4, '-');
    let cluster = ClusterId(hex(fields.next()?, 16)?);
    let log = LogId(hex(fields.next()?, 4)? as u16);
    let tenure = hex(fields.next()?, 12)?;
    let (sequence, kind) = fields.next()?.split_at_checked(12)?;
    Some(Tid {
        cluster,
        log,
        tenure: Tenure { epoch: Epoch((tenure >> 32) as u16), number: tenure as u32 },
        sequence: hex(sequence, 12)?,
        one_phase: match kind {
            "o" => true,
            "r" => false,
            _ => return None,
        },
    })
}

fn parse_xid(text: &str) -> Option<Xid> {
    let (tid, branch) = text.rsplit_once('-')?;
    Some(Xid { tid: parse_tid(tid)?, branch: BranchNumber(hex(branch, 4)? as u16) })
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

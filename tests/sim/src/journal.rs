//! What a run leaves behind: its trace, digest, tallies and verdict.

use std::cell::{Cell, RefCell};
use std::fmt;

use betroth_commit::Tid;

use crate::tally::{Fault, Sight, Tally};
use crate::tasks::now_us;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Invariant {
    OneOutcome,
    Truth,
    NothingLost,
    WholeTree,
    Damage,
    ExactlyOnce,
    Locks,
    Progress,
    Space,
    OwnExtents,
}

impl fmt::Display for Invariant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Invariant::OneOutcome => "one outcome",
            Invariant::Truth => "nothing untrue",
            Invariant::NothingLost => "nothing lost",
            Invariant::WholeTree => "whole tree",
            Invariant::Damage => "damage",
            Invariant::ExactlyOnce => "exactly once",
            Invariant::Locks => "locks",
            Invariant::Progress => "progress",
            Invariant::Space => "space",
            Invariant::OwnExtents => "own extents",
        })
    }
}

pub struct Violation {
    pub invariant: Invariant,
    pub about: Option<Tid>,
    pub what: String,
}

/// Takes each line of the trace, and whether it is a headline.
pub type Sink = Box<dyn FnMut(bool, String)>;

thread_local! {
    static DIGEST: Cell<u64> = const { Cell::new(0) };
    static SINK: RefCell<Option<Sink>> = const { RefCell::new(None) };
    static TALLY: RefCell<Tally> = RefCell::default();
    static VIOLATION: RefCell<Option<Violation>> = const { RefCell::new(None) };
}

pub fn open(sink: Option<Sink>) {
    DIGEST.set(0);
    SINK.set(sink);
    TALLY.take();
    VIOLATION.take();
}

pub fn close() -> (u64, Tally, Option<Violation>) {
    SINK.take();
    (DIGEST.get(), TALLY.take(), VIOLATION.take())
}

pub fn digest(word: u64) {
    DIGEST.set((DIGEST.get().rotate_left(23) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15));
}

pub fn write(headline: bool, line: fmt::Arguments<'_>) {
    SINK.with_borrow_mut(|sink| {
        if let Some(sink) = sink {
            let (seconds, us) = (now_us() / 1_000_000, now_us() % 1_000_000);
            sink(headline, format!("{seconds:>3}.{us:06} {}", shorten(&line.to_string())));
        }
    });
}

/// Shows a value that may hold messages, without their bodies.
pub struct Brief<'a, T>(pub &'a T);

impl<T: fmt::Debug> fmt::Display for Brief<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = format!("{:?}", self.0);
        let mut pieces = text.split("body: b\"");
        f.write_str(pieces.next().unwrap_or_default())?;
        pieces.try_for_each(|it| f.write_str(it.split_once("\", ").map_or(it, |(_, rest)| rest)))
    }
}

/// Spells each TID in `text` as cluster/log/tenure/sequence.
pub fn shorten(text: &str) -> String {
    let mut pieces = text.split("bt1-");
    let mut short = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let (fields, rest) = piece.split_at(piece.find(['o', 'r']).map_or(0, |kind| kind + 1));
        match format!("bt1-{fields}").parse() {
            Ok(Tid { cluster, log, tenure, sequence, one_phase }) => {
                let kind = if one_phase { 'o' } else { 'r' };
                short += &format!("c{}/{log}/{tenure}/{sequence}{kind}{rest}", cluster.0);
            }
            Err(_) => short += &format!("bt1-{piece}"),
        }
    }
    short
}

/// A line that every failure's trace shows: a fault, or a change of members or tenures.
macro_rules! headline {
    ($($line:tt)*) => { $crate::journal::write(true, format_args!($($line)*)) };
}

/// A line that a failure's trace shows if it names the transaction at fault.
macro_rules! detail {
    ($($line:tt)*) => { $crate::journal::write(false, format_args!($($line)*)) };
}

pub(crate) use {detail, headline};

pub fn inflicted(fault: Fault) {
    TALLY.with_borrow_mut(|tally| tally.faults[fault as usize] += 1);
}

pub fn saw(sight: Sight) {
    TALLY.with_borrow_mut(|tally| tally.sights[sight as usize] += 1);
}

pub fn recovered_in(us: u64) {
    TALLY.with_borrow_mut(|tally| tally.recovery_us = tally.recovery_us.max(us));
}

/// Ends the run. The first violation is the one reported.
pub fn violate(invariant: Invariant, about: Option<Tid>, what: String) {
    if !has_failed() {
        headline!("VIOLATION of \"{invariant}\": {what}");
        VIOLATION.set(Some(Violation { invariant, about, what }));
    }
}

pub fn has_failed() -> bool {
    VIOLATION.with_borrow(Option::is_some)
}

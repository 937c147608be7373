//! Reads one tenure back, for a takeover or a dump. It asks for reads and does none.
//!
//! It works in rounds. The first reads the head of every extent, which shows how far the writer
//! came. Later ones read whole extents from there backwards, until the newest complete snapshot
//! and all that follows it, to the end of the last extent, are in hand.
//!
//! | Where the chain of batches stops | Verdict |
//! |---|---|
//! | No header says that the place was durable | The cut: a torn or unwritten tail |
//! | A header says so, and a later read finds the batch | The writer was still writing: go on |
//! | A header says so, and a later read does not | Damage |
//! | A batch could be hiding in unreadable sectors | An I/O error |

mod chain;
mod image;

use std::collections::BTreeMap;

use betroth_types::{ExtentId, Tenure};

use self::chain::Chain;
use self::image::Image;
use crate::fetch::Place;
use crate::format::{self, Origin, Owner, Position};
use crate::io::{IoError, IoResult, whole_read};
use crate::layout::Layout;

const PIECE_BYTES: u64 = 1 << 20;
const MAX_READS_IN_FLIGHT: usize = 8;
const TRIES_PER_SECTOR: u8 = 3;
/// Past this many it is the device that has failed, and asking for each sector would take long.
const MAX_UNREADABLE_SECTORS: usize = 1024;

/// What a tenure holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Contents {
    /// From its opening record. A log's first tenure has none.
    pub origin: Option<Origin>,
    /// The newest complete opening record or checkpoint.
    pub snapshot: Vec<u8>,
    /// The records after the snapshot.
    pub records: Vec<Vec<u8>>,
    /// Where each of them lies.
    pub places: Vec<Place>,
    /// Where its batches end: the cut, for a tenure that takes over from it.
    pub end: Position,
}

/// Something that was durable is gone, or makes no sense. Trying again will not help.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Damage {
    #[error(
        "tenure {tenure} has lost both copies of its batch at position {position}, though it was \
         durable up to {durable}; the log stays stopped, since a decision may be among the lost \
         records: check the disk, and settle this log's transactions by hand"
    )]
    LostBatch { tenure: Tenure, position: Position, durable: Position },
    #[error(
        "tenure {tenure} has lost its opening record or checkpoint; the log stays stopped: check \
         that this is the cluster's live volume, and not an older copy"
    )]
    NoOpening { tenure: Tenure },
    #[error(
        "the batches of tenure {tenure} pass their checksums but do not fit together; keep a copy \
         of the volume, and report this as a bug"
    )]
    Malformed { tenure: Tenure },
    #[error("both copies of the volume's epoch are damaged; check the disk")]
    NoEpoch,
    #[error(
        "the catalog names a log or an extent that the volume does not have; check that this is \
         the cluster's volume"
    )]
    OutsideVolume,
}

/// Why a tenure could not be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ReadError {
    /// Another try, or another host, may do better.
    #[error("the log cannot be read: {0}; check this host's path to the disk")]
    Io(IoError),
    #[error(transparent)]
    Damaged(Damage),
}

/// Sectors of one extent to read.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Span {
    start: Position,
    sectors: u64,
    failures: u8,
}

pub(crate) enum Step {
    Read {
        span: Span,
        offset: u64,
        len: usize,
    },
    Wait,
    /// `None` if the tenure, by all signs, never finished its opening record.
    Done(Result<Option<Contents>, ReadError>),
}

pub(crate) struct Reader {
    layout: Layout,
    owner: Owner,
    /// By ordinal. A dump may find gaps.
    images: BTreeMap<u32, Image>,
    chain: Chain,
    /// A stack, so that halving a failed read reaches single sectors soon.
    wanted: Vec<Span>,
    in_flight: usize,
    unreadable: BTreeMap<Position, IoError>,
    /// A gap before this was read again after a header had called it durable.
    reread_upto: Position,
}

impl Reader {
    pub fn new(layout: Layout, owner: Owner, extents: &BTreeMap<u32, ExtentId>) -> Reader {
        let mut reader = Reader {
            layout,
            owner,
            images: extents.iter().map(|(&n, &id)| (n, Image::new(&layout, n, id))).collect(),
            chain: Chain::default(),
            wanted: Vec::new(),
            in_flight: 0,
            unreadable: BTreeMap::new(),
            reread_upto: Position(0),
        };
        let head = layout.data_sectors().min(2 * format::max_copy_sectors(&layout));
        for &ordinal in extents.keys() {
            reader.extend(ordinal, head);
        }
        reader
    }

    pub fn poll(&mut self) -> Step {
        loop {
            if self.unreadable.len() > MAX_UNREADABLE_SECTORS
                && let Some(&error) = self.unreadable.values().next()
            {
                return Step::Done(Err(ReadError::Io(error)));
            }
            if self.in_flight < MAX_READS_IN_FLIGHT
                && let Some(span) = self.wanted.pop()
            {
                self.in_flight += 1;
                let extent = self.images[&self.layout.ordinal_of(span.start)].extent;
                let offset = self.layout.offset_in(extent, span.start);
                return Step::Read { span, offset, len: self.len_of(span) };
            }
            if self.in_flight > 0 {
                return Step::Wait;
            }
            if let Some(verdict) = self.finish_round() {
                return Step::Done(verdict);
            }
        }
    }

    pub fn read_done(&mut self, span: Span, result: IoResult) {
        self.in_flight -= 1;
        let Span { start, sectors, failures } = span;
        match whole_read(result, self.len_of(span)) {
            Ok(bytes) => {
                self.unreadable.retain(|at, _| !(start..start.plus(sectors)).contains(at));
                if let Some(image) = self.images.get_mut(&self.layout.ordinal_of(start)) {
                    image.store(start, &bytes);
                }
            }
            Err(_) if sectors > 1 => {
                let half = sectors / 2;
                self.wanted.push(Span {
                    start: start.plus(half),
                    sectors: sectors - half,
                    failures,
                });
                self.wanted.push(Span { start, sectors: half, failures });
            }
            Err(_) if failures + 1 < TRIES_PER_SECTOR => {
                self.wanted.push(Span { failures: failures + 1, ..span });
            }
            Err(error) => {
                self.unreadable.insert(start, error);
            }
        }
    }

    /// Gives the verdict, or plans the next round.
    fn finish_round(&mut self) -> Option<Result<Option<Contents>, ReadError>> {
        for image in self.images.values_mut() {
            image.scan(self.owner, &mut self.chain);
        }
        let furthest = self.layout.ordinal_of(self.chain.furthest);
        if self.complete(furthest) {
            return None;
        }
        let snapshot = self.chain.newest_snapshot();
        let end = self.chain.end_from(snapshot.map_or(Position(0), |start| start.batch));
        let durable = self.chain.durable;
        // Damage may have wiped the head of a later extent, and left headers further in.
        let rest: Vec<u32> =
            self.images.range(self.layout.ordinal_of(end)..).map(|e| *e.0).collect();
        if snapshot.is_some() && rest.into_iter().filter(|&n| self.complete(n)).count() > 0 {
            return None;
        }
        if snapshot.is_none() || end < durable {
            // A snapshot in an extent not yet read may make the gap harmless.
            let written = self.images.range(..furthest).rev();
            let others: Vec<u32> =
                written.chain(self.images.range(furthest..)).map(|e| *e.0).collect();
            if others.into_iter().any(|ordinal| self.complete(ordinal)) {
                return None;
            }
        }
        // Reads are no snapshot: we may have passed `end` before the writer filled it, and then
        // met a later batch. Only a read issued after that meeting can prove a loss.
        if end < durable && end >= self.reread_upto {
            self.reread_upto = durable;
            self.want(end, durable);
            return None;
        }
        if let Some(error) = self.hidden_batch(end) {
            return Some(Err(ReadError::Io(error)));
        }
        let tenure = self.owner.tenure;
        let extent_at = |ordinal| Some(self.images.get(&ordinal)?.extent);
        let place = |span| Place::new(&self.layout, tenure, span, extent_at);
        let damage = match snapshot {
            Some(start) if end >= durable => match self.chain.contents(start, place) {
                Some(contents) => return Some(Ok(Some(contents))),
                None => Damage::Malformed { tenure },
            },
            Some(_) => Damage::LostBatch { tenure, position: end, durable },
            None => match self.unreadable.values().next() {
                // The snapshot of a tenure that has released extents could be anywhere.
                Some(&error) if !self.images.contains_key(&0) || end < durable => {
                    return Some(Err(ReadError::Io(error)));
                }
                _ if end >= durable => return Some(Ok(None)),
                _ => Damage::NoOpening { tenure },
            },
        };
        Some(Err(ReadError::Damaged(damage)))
    }

    /// The error that may hide a batch at `position`: there is a length at which a copy would
    /// have an unreadable sector, and nothing shows that either copy was never written.
    fn hidden_batch(&self, position: Position) -> Option<IoError> {
        let image = self.images.get(&self.layout.ordinal_of(position))?;
        let longest = (image.end().since(position) / 2).min(format::max_copy_sectors(&self.layout));
        let known_durable = position < self.chain.durable;
        (1..=longest).find_map(|sectors| {
            let (_, &error) = self.unreadable.range(position..position.plus(2 * sectors)).next()?;
            let may_begin = |copy: Position| {
                self.unreadable.contains_key(&copy)
                    || image.may_begin_copy(copy, self.owner, position, sectors)
            };
            (known_durable || may_begin(position) && may_begin(position.plus(sectors)))
                .then_some(error)
        })
    }

    /// Asks for the rest of an extent, and tells whether there was any.
    fn complete(&mut self, ordinal: u32) -> bool {
        self.extend(ordinal, self.layout.data_sectors())
    }

    fn extend(&mut self, ordinal: u32, sectors: u64) -> bool {
        let Some(added) = self.images.get_mut(&ordinal).and_then(|image| image.grow(sectors))
        else {
            return false;
        };
        self.want(added.start, added.end);
        true
    }

    fn want(&mut self, from: Position, to: Position) {
        let piece = PIECE_BYTES / u64::from(self.layout.sector_bytes);
        for image in self.images.values() {
            let end = to.min(image.end());
            for start in (from.max(image.start).0..end.0).step_by(piece as usize).map(Position) {
                self.wanted.push(Span { start, sectors: piece.min(end.since(start)), failures: 0 });
            }
        }
    }

    fn len_of(&self, span: Span) -> usize {
        span.sectors as usize * self.layout.sector_len()
    }
}

//! The intact batches of a tenure, and the records that they add up to.

use std::collections::BTreeMap;
use std::iter;
use std::ops::Range;

use super::Contents;
use crate::fetch::Place;
use crate::format::{Batch, BatchHeader, Fragment, Kind, Origin, Position};

#[derive(Default)]
pub(super) struct Chain {
    links: BTreeMap<Position, Link>,
    /// The highest position that any header calls durable.
    pub durable: Position,
    /// The highest position of any header.
    pub furthest: Position,
}

struct Link {
    fragments: Vec<Fragment>,
    start: Position,
    end: Position,
}

/// Where a snapshot's first fragment is.
#[derive(Clone, Copy)]
pub(super) struct Start {
    pub batch: Position,
    fragment: usize,
}

impl Chain {
    pub fn witness(&mut self, header: &BatchHeader) {
        self.durable = self.durable.max(header.durable);
        self.furthest = self.furthest.max(header.position);
    }

    pub fn has(&self, position: Position) -> bool {
        self.links.contains_key(&position)
    }

    pub fn insert(&mut self, batch: Batch, end: Position) {
        self.links.insert(
            batch.position,
            Link { fragments: batch.fragments, start: batch.position, end },
        );
    }

    /// A complete snapshot stands for all that was appended before it, so gaps there do no harm.
    pub fn newest_snapshot(&self) -> Option<Start> {
        let mut starts = self.links.iter().rev().flat_map(|(&batch, link)| {
            let fragments = link.fragments.iter().enumerate().rev();
            fragments
                .filter(|(_, fragment)| fragment.kind == Kind::Snapshot && fragment.first)
                .map(move |(fragment, _)| Start { batch, fragment })
        });
        starts.find(|&start| self.fragments_from(start).any(|(_, fragment)| fragment.last))
    }

    /// The first gap at or after `position`.
    pub fn end_from(&self, position: Position) -> Position {
        self.links_from(position).last().map_or(position, |link| link.end)
    }

    /// The snapshot at `start` and the whole records after it; `None` if they are malformed.
    pub fn contents(
        &self,
        start: Start,
        place: impl Fn(Range<Position>) -> Place,
    ) -> Option<Contents> {
        let (mut entries, mut spans) = (Vec::new(), Vec::new());
        let mut partial: Option<(Kind, Position, Vec<u8>)> = None;
        for (link, fragment) in self.fragments_from(start) {
            if fragment.first == partial.is_some() {
                return None;
            }
            let (kind, from, bytes) =
                partial.get_or_insert((fragment.kind, link.start, Vec::new()));
            if *kind != fragment.kind {
                return None;
            }
            bytes.extend_from_slice(&fragment.bytes);
            if fragment.last {
                spans.push(*from..link.end);
                entries.push(partial.take()?.2);
            }
        }
        let mut entries = entries.into_iter();
        let stored = entries.next()?;
        let (origin, snapshot) = Origin::split(&stored)?;
        let end = self.end_from(start.batch);
        let places = spans.into_iter().skip(1).map(place).collect();
        Some(Contents {
            origin,
            snapshot: snapshot.to_vec(),
            records: entries.collect(),
            places,
            end,
        })
    }

    fn links_from(&self, position: Position) -> impl Iterator<Item = &Link> {
        iter::successors(self.links.get(&position), |link| self.links.get(&link.end))
    }

    fn fragments_from(&self, start: Start) -> impl Iterator<Item = (&Link, &Fragment)> {
        let links = self.links_from(start.batch);
        links.flat_map(|link| link.fragments.iter().map(move |it| (link, it))).skip(start.fragment)
    }
}

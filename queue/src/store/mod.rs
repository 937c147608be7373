//! What a queue's log says.
//!
//! Invariants:
//! - A store is the replay of its records. A tenure applies each as it appends it, and a successor
//!   applies the same ones in the same way.
//! - An extent has a shelf exactly while the body of a message in the store lies in it.

mod messages;
mod shelves;
mod snapshot;
mod table;

use std::collections::{BTreeMap, BTreeSet};

use betroth_commit::Xid;
use betroth_sharedlog::{Layout, Place};
use betroth_types::ExtentId;

use self::messages::Messages;
pub(crate) use self::messages::{ID_BITS, Want, hash};
use self::shelves::{Label, Shelves};
pub(crate) use self::table::{Entry, Stage};
use crate::{Body, MessageId, Record, ReplayError, Work};

/// A tenure issues fewer ids than this beyond its durable records, and its successor skips them.
pub(crate) const ID_WINDOW: u64 = 500_000;
const ID_ROUNDING: u64 = 1_000_000;

#[derive(Debug)]
pub struct Store {
    name: String,
    pub(crate) closed: bool,
    pub(crate) next_id: u64,
    pub(crate) messages: Messages,
    pub(crate) shelves: Shelves,
    pub(crate) prepared: BTreeMap<Xid, Work>,
}

impl Store {
    pub fn new(layout: &Layout, name: &str) -> Store {
        Store {
            name: name.to_owned(),
            closed: false,
            next_id: 1,
            messages: Messages::default(),
            shelves: Shelves::new(layout, 0),
            prepared: BTreeMap::new(),
        }
    }

    /// Whether a snapshot is of a queue's log.
    pub fn owns(snapshot: &[u8]) -> bool {
        snapshot.first() == Some(&snapshot::MAGIC)
    }

    /// What a successor starts from, given a tenure's snapshot and the later records with their
    /// places. Work that was neither committed nor prepared is gone.
    pub fn replay(
        layout: &Layout,
        snapshot: &[u8],
        records: &[Vec<u8>],
        places: &[Place],
    ) -> Result<Store, ReplayError> {
        let mut store = Store::restore(layout, snapshot)?;
        for (index, bytes) in records.iter().enumerate() {
            let record = Record::decode(bytes)?;
            store.check(&record).map_err(ReplayError::Inconsistent)?;
            store.apply(&record);
            if let Record::Body(body) = record {
                let placed = places.get(index).and_then(|place| store.locate(body.id, place));
                placed.ok_or(ReplayError::Inconsistent("a body in no extent"))?;
            }
        }
        let promised: BTreeSet<u64> =
            store.prepared.values().flat_map(|work| &work.puts).copied().collect();
        for id in store.messages.ids(|entry| entry.stage == Stage::Staged) {
            if !promised.contains(&id) {
                store.remove(id);
            }
        }
        store.shelves.begin_tenure();
        store.next_id = (store.next_id + ID_WINDOW).next_multiple_of(ID_ROUNDING) + 1;
        Ok(store)
    }

    /// It shows in the next snapshot.
    pub fn rename(&mut self, name: &str) {
        name.clone_into(&mut self.name);
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether the queue has been deleted.
    pub fn is_closed(&self) -> bool {
        self.closed
    }

    /// Counts those whose enqueues have committed.
    pub fn messages(&self) -> u64 {
        self.messages.len() as u64 - self.messages.count(Stage::Staged)
    }

    pub fn bytes(&self) -> u64 {
        self.messages.bytes
    }

    pub fn prepared(&self) -> &BTreeMap<Xid, Work> {
        &self.prepared
    }

    /// Those with live bodies.
    pub fn extents(&self) -> BTreeSet<ExtentId> {
        self.shelves.by_serial.values().map(|shelf| shelf.label.extent).collect()
    }

    /// The messages whose bodies cannot be read, given a function that fetches a place's records.
    pub fn unreadable(&self, mut fetch: impl FnMut(&Place) -> Vec<Vec<u8>>) -> Vec<MessageId> {
        let mut order: Vec<_> = self.messages.from(0).map(|(id, it)| (it.address, id)).collect();
        order.sort_unstable();
        let (mut read, mut found, mut lost) = (0..0, BTreeSet::new(), Vec::new());
        for (id, entry) in
            order.into_iter().filter_map(|(_, id)| Some((id, self.messages.get(id)?)))
        {
            if !entry.lies_within(&read)
                && let Some((addresses, place)) = self.shelves.reach(entry, u32::MAX.into())
            {
                (read, found) = (addresses, bodies(&fetch(&place)).map(|body| body.id).collect());
            }
            lost.extend((!found.contains(&id)).then_some(MessageId(id)));
        }
        lost.sort_unstable();
        lost
    }

    /// No tenure writes a record that fails this.
    fn check(&self, record: &Record) -> Result<(), &'static str> {
        let is_there = |id: &u64| self.messages.get(*id).is_some();
        match record {
            Record::Body(body) if body.id >> ID_BITS != 0 => Err("an impossible message id"),
            Record::Commit(work) | Record::Prepare(_, work)
                if !work.puts.iter().chain(&work.takes).all(is_there) =>
            {
                Err("work on a message that it does not hold")
            }
            Record::Finish(xid) if !self.prepared.contains_key(xid) => {
                Err("a commit of a branch that never prepared")
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn apply(&mut self, record: &Record) {
        match record {
            Record::Body(body) if self.messages.get(body.id).is_none() => self.stage(body),
            Record::Body(_) | Record::Barrier => {}
            Record::Commit(work) => self.commit(work),
            Record::Prepare(xid, work) => drop(self.prepared.insert(*xid, work.clone())),
            Record::Finish(xid) => {
                let work = self.prepared.remove(xid).unwrap_or_default();
                self.commit(&work);
            }
            Record::Abort { prepared, returned } => {
                let work = prepared.and_then(|xid| self.prepared.remove(&xid)).unwrap_or_default();
                work.puts.iter().for_each(|&id| self.remove(id));
                for &(id, due_ms) in returned {
                    self.messages.change(id, |entry| {
                        (entry.attempts, entry.waits) =
                            (entry.attempts.saturating_add(1), due_ms > 0);
                        entry.due_ms = if entry.waits { due_ms } else { entry.due_ms };
                    });
                }
            }
            Record::Purge { spared } => {
                let spared: BTreeSet<u64> = spared.iter().copied().collect();
                for id in self.messages.ids(|entry| entry.stage != Stage::Staged) {
                    if !spared.contains(&id) {
                        self.remove(id);
                    }
                }
            }
            Record::Close => {
                (self.closed, self.messages) = (true, Messages::default());
                self.shelves.by_serial.clear();
            }
        }
    }

    fn stage(&mut self, Body { id, enqueued_ms, message }: &Body) {
        let entry = Entry {
            bytes: message.bytes() as u32,
            due_ms: enqueued_ms.saturating_add(message.delay_ms),
            waits: message.delay_ms > 0,
            correlation: message.correlation_id.as_deref().map_or(0, hash),
            priority: message.priority,
            ..Entry::default()
        };
        self.messages.insert(*id, entry);
        self.next_id = self.next_id.max(id + 1);
    }

    fn commit(&mut self, work: &Work) {
        for &id in &work.puts {
            self.messages.change(id, |entry| entry.stage = Stage::Arriving);
        }
        work.takes.iter().for_each(|&id| self.remove(id));
    }

    /// Besides what records remove, a staged message may go with no record.
    pub(crate) fn remove(&mut self, id: u64) {
        if let Some(entry) = self.messages.remove(id) {
            self.shelves.remove(&entry);
        }
    }

    /// Notes that a message's body is durable at `place`, if the message is still there.
    pub(crate) fn locate(&mut self, id: u64, place: &Place) -> Option<()> {
        let before = *self.messages.get(id)?;
        let span = self.shelves.span_of(place);
        let entry = self.messages.change(id, |entry| (entry.address, entry.sectors) = span)?;
        self.shelves.remove(&before);
        let (first, ordinal_zero) = (self.shelves.serials(&entry).start, self.shelves.first_serial);
        self.shelves.add(id, &entry, |serial| {
            let extent = *place.extents.get((serial - first) as usize)?;
            Some(Label { tenure: place.tenure, ordinal: (serial - ordinal_zero) as u32, extent })
        })
    }
}

/// The bodies among records that were fetched.
pub(crate) fn bodies(records: &[Vec<u8>]) -> impl Iterator<Item = Body> {
    records.iter().filter_map(|bytes| match Record::decode(bytes) {
        Ok(Record::Body(body)) => Some(body),
        _ => None,
    })
}

//! The messages of a queue, and the orders in which they are found.

use std::collections::BTreeSet;
use std::iter;

use siphasher::sip::SipHasher24;

use super::table::{Entry, Stage, Table};
use crate::Selector;

pub(crate) const ID_BITS: u32 = 48;
/// Set in the cursor of a message that is not ready.
const NOT_READY: u64 = 1 << (ID_BITS + 8);
const STAGES: usize = Stage::Unreadable as usize + 1;

/// A [`Selector`], as the indexes know it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Want {
    Any,
    Correlation(u64),
    Id(u64),
    Exhausted,
}

impl From<&Selector> for Want {
    fn from(selector: &Selector) -> Want {
        match selector {
            Selector::Any => Want::Any,
            Selector::Correlation(text) => Want::Correlation(hash(text)),
            Selector::Id(id) => Want::Id(id.0),
            Selector::Exhausted => Want::Exhausted,
        }
    }
}

/// Snapshots store it, so it is part of the format. It is never 0.
pub(crate) fn hash(correlation_id: &str) -> u64 {
    SipHasher24::new().hash(correlation_id.as_bytes()).max(1)
}

/// Sorts in the order of delivery.
fn key(id: u64, entry: &Entry) -> u64 {
    u64::from(!entry.priority) << ID_BITS | id
}

fn id_of(key: u64) -> u64 {
    key % (1 << ID_BITS)
}

#[derive(Debug, Default)]
pub(crate) struct Messages {
    table: Table,
    /// Keys.
    ready: BTreeSet<u64>,
    /// Due times and ids.
    delayed: BTreeSet<(u64, u64)>,
    exhausted: BTreeSet<u64>,
    pub unreadable: BTreeSet<u64>,
    /// Hashes and keys, whatever the stage.
    correlated: BTreeSet<(u64, u64)>,
    counts: [u64; STAGES],
    pub bytes: u64,
}

impl Messages {
    /// For entries that are all staged or arriving. It is much faster than inserting each.
    pub fn of(table: Table) -> Messages {
        let mut messages = Messages::default();
        let correlated = table.from(0).filter(|(_, entry)| entry.correlation != 0);
        messages.correlated = correlated.map(|(id, it)| (it.correlation, key(id, it))).collect();
        for (_, entry) in table.from(0) {
            messages.counts[entry.stage as usize] += 1;
            messages.bytes += u64::from(entry.bytes);
        }
        Messages { table, ..messages }
    }

    pub fn len(&self) -> usize {
        self.table.len()
    }

    pub fn count(&self, stage: Stage) -> u64 {
        self.counts[stage as usize]
    }

    pub fn get(&self, id: u64) -> Option<&Entry> {
        self.table.get(id)
    }

    pub fn from(&self, first: u64) -> impl Iterator<Item = (u64, &Entry)> {
        self.table.from(first)
    }

    pub fn ids(&self, chosen: impl Fn(&Entry) -> bool) -> Vec<u64> {
        self.table.from(0).filter(|(_, entry)| chosen(entry)).map(|(id, _)| id).collect()
    }

    /// For an id that is not there.
    pub fn insert(&mut self, id: u64, entry: Entry) {
        self.table.insert(id, entry);
        self.bytes += u64::from(entry.bytes);
        self.correlated
            .extend((entry.correlation != 0).then(|| (entry.correlation, key(id, &entry))));
        self.index(id, &entry);
    }

    pub fn remove(&mut self, id: u64) -> Option<Entry> {
        let entry = self.table.remove(id)?;
        self.bytes -= u64::from(entry.bytes);
        self.correlated.remove(&(entry.correlation, key(id, &entry)));
        self.unindex(id, &entry);
        Some(entry)
    }

    /// Gives the entry as it now is. Its priority, size and correlation id must stay.
    pub fn change(&mut self, id: u64, change: impl FnOnce(&mut Entry)) -> Option<Entry> {
        let entry = self.table.get_mut(id)?;
        let before = *entry;
        change(entry);
        let after = *entry;
        if (before.stage, before.due_ms) != (after.stage, after.due_ms) {
            self.unindex(id, &before);
            self.index(id, &after);
        }
        Some(after)
    }

    fn index(&mut self, id: u64, entry: &Entry) {
        self.counts[entry.stage as usize] += 1;
        match entry.stage {
            Stage::Ready => self.ready.insert(key(id, entry)),
            Stage::Delayed => self.delayed.insert((entry.due_ms, id)),
            Stage::Exhausted => self.exhausted.insert(id),
            Stage::Unreadable => self.unreadable.insert(id),
            Stage::Staged | Stage::Arriving | Stage::Held => false,
        };
    }

    fn unindex(&mut self, id: u64, entry: &Entry) {
        self.counts[entry.stage as usize] -= 1;
        match entry.stage {
            Stage::Ready => self.ready.remove(&key(id, entry)),
            Stage::Delayed => self.delayed.remove(&(entry.due_ms, id)),
            Stage::Exhausted => self.exhausted.remove(&id),
            Stage::Unreadable => self.unreadable.remove(&id),
            Stage::Staged | Stage::Arriving | Stage::Held => false,
        };
    }

    pub fn first_due(&self, wall_ms: u64) -> Option<u64> {
        self.delayed.first().filter(|(due_ms, _)| *due_ms <= wall_ms).map(|(_, id)| *id)
    }

    /// The earliest due time at the front of any priority.
    pub fn ready_since_ms(&self) -> Option<u64> {
        let next_priority =
            |key: &&u64| self.ready.range(((*key >> ID_BITS) + 1) << ID_BITS..).next();
        let fronts = iter::successors(self.ready.first(), next_priority);
        fronts.filter_map(|&key| Some(self.get(id_of(key))?.due_ms)).min()
    }

    /// If any message has this correlation id, whether one's enqueue has durably committed.
    pub fn find(&self, hash: u64) -> Option<bool> {
        let stages = self.correlated_from(hash, 0).filter_map(|key| self.stage(id_of(key)));
        let mut stages = stages.peekable();
        stages.peek()?;
        Some(stages.any(|stage| !matches!(stage, Stage::Staged | Stage::Arriving)))
    }

    /// The ids that a dequeue would take, in order.
    pub fn takeable(&self, want: Want) -> impl Iterator<Item = u64> {
        self.takeable_from(want, 0).map(id_of)
    }

    /// The cursors and ids that a peek would show, in order.
    pub fn listed(&self, want: Want, from: u64) -> impl Iterator<Item = (u64, u64)> {
        let rest =
            self.others_from(want, from.saturating_sub(NOT_READY)).map(|key| NOT_READY | key);
        self.takeable_from(want, from).chain(rest).map(|cursor| (cursor, id_of(cursor)))
    }

    fn takeable_from(&self, want: Want, from: u64) -> Box<dyn Iterator<Item = u64> + '_> {
        let is_ready = |key: &u64| self.stage(id_of(*key)) == Some(Stage::Ready);
        match want {
            Want::Any => Box::new(self.ready.range(from..).copied()),
            Want::Exhausted => Box::new(self.exhausted.range(from..).copied()),
            Want::Correlation(hash) => Box::new(self.correlated_from(hash, from).filter(is_ready)),
            Want::Id(id) => Box::new(self.only(id, from).filter(is_ready)),
        }
    }

    fn others_from(&self, want: Want, from: u64) -> Box<dyn Iterator<Item = u64> + '_> {
        const OTHERS: [Stage; 4] =
            [Stage::Delayed, Stage::Held, Stage::Exhausted, Stage::Unreadable];
        let is_other = |key: &u64| self.stage(id_of(*key)).is_some_and(|it| OTHERS.contains(&it));
        match want {
            Want::Any => {
                let count: u64 = OTHERS.iter().map(|&stage| self.count(stage)).sum();
                let others = self.table.from(from).filter(|(_, it)| OTHERS.contains(&it.stage));
                Box::new(others.map(|(id, _)| id).take(count as usize))
            }
            Want::Exhausted => Box::new(iter::empty()),
            Want::Correlation(hash) => Box::new(self.correlated_from(hash, from).filter(is_other)),
            Want::Id(id) => Box::new(self.only(id, from).filter(is_other)),
        }
    }

    fn only(&self, id: u64, from: u64) -> impl Iterator<Item = u64> {
        self.get(id).filter(|_| id >= from).map(|_| id).into_iter()
    }

    fn correlated_from(&self, hash: u64, from: u64) -> impl Iterator<Item = u64> {
        self.correlated.range((hash, from)..=(hash, u64::MAX)).map(|(_, key)| *key)
    }

    fn stage(&self, id: u64) -> Option<Stage> {
        Some(self.get(id)?.stage)
    }
}

//! Gives space back: checkpoints, moving the last bodies out of sparse extents, and telling the
//! catalog what is left.

use std::collections::BTreeMap;

use super::reading::Purpose;
use super::{Effect, Queue};
use crate::{Action, Body, Delivery, Kept};

/// An extent is sparse when its live bodies would fill less than this part of one.
const SPARSE_DIVISOR: u64 = 3;
/// Beyond this many, sparse extents are emptied without waiting to see if their messages leave.
const SPARSE_TOLERATED: usize = 4;
const SURVEY_MS: u64 = 250;

#[derive(Debug, Default)]
pub(super) struct Upkeep {
    pub wants_checkpoint: bool,
    snapshot_bytes: usize,
    snapshot_messages: usize,
    /// The log needs none of its own extents below this ordinal.
    below_ordinal: u32,
    kept: Kept,
    /// How many extents had been emptied when `kept` was worked out.
    kept_at: Option<u64>,
    /// By serial.
    sparse: BTreeMap<u64, Sparse>,
    survey_ms: u64,
    moving: Moving,
    /// The cache's serial at the last survey, and since when it has been that.
    cache_seen: (u64, u64),
}

#[derive(Clone, Copy, Debug)]
struct Sparse {
    count: u32,
    /// When it will have had that count for long enough.
    due_ms: u64,
    /// A move has left bodies in it, because they could not be read.
    was_tried: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Moving {
    #[default]
    No,
    Reading,
    /// Until this record is durable.
    Writing(u64),
}

impl Upkeep {
    pub fn new(snapshot_bytes: usize, snapshot_messages: usize) -> Upkeep {
        Upkeep { snapshot_bytes, snapshot_messages, ..Upkeep::default() }
    }
}

impl Queue {
    /// The log asks for an [`Action::Checkpoint`].
    pub fn want_checkpoint(&mut self) {
        self.upkeep.wants_checkpoint = true;
        self.checkpoint_if_due();
    }

    /// The log needs none of the tenure's extents below this ordinal for its own sake.
    pub fn released(&mut self, below_ordinal: u32) {
        (self.upkeep.below_ordinal, self.upkeep.kept_at) = (below_ordinal, None);
        self.report_kept();
    }

    /// About how many extents a successor would need, to open its tenure.
    pub fn snapshot_extents(&self) -> u32 {
        // It grows by less than half before the next checkpoint.
        (self.upkeep.snapshot_bytes * 3 / 2 + 256).div_ceil(self.extent_capacity()) as u32
    }

    pub(super) fn checkpoint_if_due(&mut self) {
        if !self.upkeep.wants_checkpoint {
            return;
        }
        if !self.intake.is_written() {
            return self.flush();
        }
        let snapshot = self.store.snapshot();
        self.upkeep.wants_checkpoint = false;
        self.upkeep.snapshot_bytes = snapshot.len();
        self.upkeep.snapshot_messages = self.store.messages.len();
        self.upkeep.kept_at = None;
        self.actions.push_back(Action::Checkpoint(snapshot));
    }

    pub(super) fn keep_up(&mut self) {
        let now_ms = self.now.steady_ms;
        // Taking messages writes little, so the log would long keep a full queue's snapshot.
        let has_shrunk = self.store.messages.len() < self.upkeep.snapshot_messages / 4;
        let was_big = self.upkeep.snapshot_bytes > self.extent_capacity() / 8;
        if has_shrunk && was_big && self.room.for_moves {
            self.want_checkpoint();
        }
        self.report_kept();
        self.compact();
        // An idle queue holds no bodies.
        if self.upkeep.cache_seen.0 != self.cache.serial {
            self.upkeep.cache_seen = (self.cache.serial, now_ms);
        } else if self.upkeep.cache_seen.1 + self.config.reread_ms <= now_ms {
            self.cache.clear();
        }
    }

    fn report_kept(&mut self) {
        let emptied = Some(self.store.shelves.emptied);
        if std::mem::replace(&mut self.upkeep.kept_at, emptied) == emptied || self.store.closed {
            return;
        }
        let shelves = self.store.shelves.by_serial.range(..self.first_working_serial());
        let kept = Kept {
            serial: self.upkeep.kept.serial.max(1),
            below_ordinal: self.upkeep.below_ordinal,
            extents: shelves.map(|(_, shelf)| shelf.label.extent).collect(),
            snapshot_extents: self.snapshot_extents(),
        };
        if kept != self.upkeep.kept {
            self.upkeep.kept = Kept { serial: self.upkeep.kept.serial + 1, ..kept };
            self.when_durable(Effect::Keep(self.upkeep.kept.clone()));
        }
    }

    /// Emptying an extent from here on would not free it.
    fn first_working_serial(&self) -> u64 {
        self.store.shelves.first_serial + u64::from(self.upkeep.below_ordinal)
    }

    /// Starts to empty one sparse extent, if that is due and none is being emptied.
    pub(super) fn compact(&mut self) {
        let now_ms = self.now.steady_ms;
        match self.upkeep.moving {
            Moving::No if self.upkeep.survey_ms <= now_ms => {}
            Moving::Writing(record) if record <= self.durable => self.upkeep.moving = Moving::No,
            _ => return,
        }
        if self.upkeep.wants_checkpoint || self.is_leaving || !self.room.for_moves {
            return;
        }
        self.upkeep.survey_ms = now_ms + SURVEY_MS;
        self.survey();
        let is_pressed = self.upkeep.sparse.len() > SPARSE_TOLERATED || self.room.extents == 0;
        let is_due = |it: &Sparse| it.due_ms <= now_ms || is_pressed && !it.was_tried;
        let due = self.upkeep.sparse.iter_mut().filter(|(_, sparse)| is_due(sparse));
        let Some((serial, sparse)) = due.min_by_key(|(_, sparse)| sparse.count) else { return };
        (sparse.was_tried, sparse.due_ms) = (true, now_ms + self.config.reread_ms);
        let shelves = &self.store.shelves;
        let ids = &shelves.by_serial[serial].ids;
        let near = self.store.messages.from(*ids.start()).take_while(|(id, _)| ids.contains(id));
        let within = near.filter(|(_, entry)| shelves.serials(entry).contains(serial));
        let chosen = within.map(|(id, entry)| (id, *entry)).collect();
        self.upkeep.moving = Moving::Reading;
        self.read(Purpose::Move, chosen);
    }

    fn survey(&mut self) {
        let limit = self.extent_capacity() as u64 / SPARSE_DIVISOR;
        let due_ms = self.now.steady_ms + self.config.compact_after_ms;
        let shelves = self.store.shelves.by_serial.range(..self.first_working_serial());
        let sparse = shelves.filter(|(_, shelf)| shelf.bytes < limit).map(|(&serial, shelf)| {
            let known = self.upkeep.sparse.get(&serial).filter(|known| known.count == shelf.count);
            (
                serial,
                known.copied().unwrap_or(Sparse { count: shelf.count, due_ms, was_tried: false }),
            )
        });
        self.upkeep.sparse = sparse.collect();
    }

    /// The old places hold until the new ones are durable.
    pub(super) fn move_bodies(&mut self, read: Vec<Delivery>) {
        let any = !read.is_empty();
        for Delivery { id, enqueued_ms, message, .. } in read {
            self.write(Body { id: id.0, enqueued_ms, message });
        }
        self.flush();
        self.upkeep.moving = if any { Moving::Writing(self.appended) } else { Moving::No };
    }
}

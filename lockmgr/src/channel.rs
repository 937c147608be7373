//! A reliable, ordered channel to one peer, for one view.
//!
//! At most `WINDOW_BATCHES` are unacknowledged, and as many held out of order. Items beyond the
//! window wait in a backlog, which the owner prunes of what no longer matters.

use std::collections::{BTreeMap, VecDeque};

use crate::message::{Batch, Item};

pub(crate) const WINDOW_BATCHES: u64 = 64;
pub(crate) const BATCH_ITEMS: usize = 256;
/// Twice the longest tick, which is how long an acknowledgement may wait for a ride.
const FIRST_RESEND_MS: u64 = 100;
const SLOWEST_RESEND_MS: u64 = 400;
const PRUNE_FLOOR_ITEMS: usize = 1024;

#[derive(Debug, Default)]
pub(crate) struct Channel {
    backlog: VecDeque<Item>,
    /// The backlog's length after it was last pruned, or any shorter length since.
    pruned_to: usize,
    /// How many batches the peer has acknowledged. `unacked` continues from there.
    acked: u64,
    unacked: VecDeque<Batch>,
    /// How many of `unacked` have gone out since the timer last fired.
    sent: usize,
    resend_after_ms: u64,
    timer_started_ms: u64,

    taken: u64,
    ahead: BTreeMap<u64, Vec<Item>>,
    ack_sent: u64,
    ack_due: bool,
}

impl Channel {
    pub fn push(&mut self, item: Item) {
        self.backlog.push_back(item);
    }

    pub fn is_backed_up(&self) -> bool {
        self.unacked.len() as u64 == WINDOW_BATCHES
    }

    /// Prunes the backlog only once it has doubled, so that each item pays a constant share.
    pub fn prune_with(&mut self, prune: impl FnOnce(&mut VecDeque<Item>)) {
        if self.backlog.len() >= PRUNE_FLOOR_ITEMS.max(2 * self.pruned_to) {
            prune(&mut self.backlog);
            self.pruned_to = self.backlog.len();
        }
    }

    /// Takes in a message, and returns the items that are now in order.
    pub fn receive(&mut self, ack: u64, batch: Option<Batch>, now_ms: u64) -> Vec<Item> {
        let newly_acked = ack.saturating_sub(self.acked);
        if (1..=self.unacked.len() as u64).contains(&newly_acked) {
            self.unacked.drain(..newly_acked as usize);
            self.sent = self.sent.saturating_sub(newly_acked as usize);
            self.acked = ack;
            self.start_timer(FIRST_RESEND_MS, now_ms);
        }

        let mut items = Vec::new();
        let Some(batch) = batch else { return items };
        if batch.sequence < self.taken {
            // The peer is repeating itself, so it missed an acknowledgement.
            self.ack_due = true;
        } else if batch.sequence - self.taken < WINDOW_BATCHES {
            self.ahead.insert(batch.sequence, batch.items);
        }
        while let Some(mut next) = self.ahead.remove(&self.taken) {
            items.append(&mut next);
            self.taken += 1;
        }
        // A full window must not have to wait for a tick.
        self.ack_due |= self.taken - self.ack_sent >= WINDOW_BATCHES / 2;
        items
    }

    pub fn tick(&mut self, now_ms: u64) {
        self.ack_due |= self.taken > self.ack_sent;
        let waited_ms = now_ms.saturating_sub(self.timer_started_ms);
        if !self.unacked.is_empty() && waited_ms >= self.resend_after_ms {
            self.sent = 0;
            self.start_timer(SLOWEST_RESEND_MS.min(2 * self.resend_after_ms), now_ms);
        }
    }

    /// The acknowledgement and batch of the next message, if one is due.
    pub fn poll(&mut self, now_ms: u64) -> Option<(u64, Option<Batch>)> {
        if self.sent == self.unacked.len() {
            self.cut_batch(now_ms);
        }
        let batch = self.unacked.get(self.sent).cloned();
        if batch.is_some() {
            self.sent += 1;
        } else if !self.ack_due {
            return None;
        }
        self.ack_due = false;
        self.ack_sent = self.taken;
        Some((self.taken, batch))
    }

    fn cut_batch(&mut self, now_ms: u64) {
        let in_flight = self.unacked.len() as u64;
        if self.backlog.is_empty() || in_flight == WINDOW_BATCHES {
            return;
        }
        if in_flight == 0 {
            self.start_timer(FIRST_RESEND_MS, now_ms);
        }
        let items = self.backlog.drain(..self.backlog.len().min(BATCH_ITEMS)).collect();
        self.pruned_to = self.pruned_to.min(self.backlog.len());
        self.unacked.push_back(Batch { sequence: self.acked + in_flight, items });
    }

    fn start_timer(&mut self, after_ms: u64, now_ms: u64) {
        self.resend_after_ms = after_ms;
        self.timer_started_ms = now_ms;
    }
}

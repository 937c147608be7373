//! The granted, converting and waiting queues of one name, at its master.
//!
//! Invariants:
//! - A holder's mode here covers whatever its requester believes it holds, whether or not that
//!   requester ever takes the grants on their way to it. So a grant only raises a mode, and only
//!   the requester's own claim lowers it.
//! - A converting lock is in `granted` too.
//! - `converting` and `waiting` are sorted by place.

use betroth_types::NodeId;

use crate::message::{ClaimId, News, Place};
use crate::{LockId, Mode};

#[derive(Debug, Default)]
pub(crate) struct Queues {
    granted: Vec<Holder>,
    converting: Vec<Waiter>,
    waiting: Vec<Waiter>,
}

#[derive(Debug)]
struct Holder {
    id: ClaimId,
    mode: Mode,
    /// It has been told of each announced waiter that this mode keeps out.
    told_as: Mode,
}

#[derive(Clone, Copy, Debug)]
struct Waiter {
    id: ClaimId,
    mode: Mode,
    place: Place,
    announced: bool,
}

impl Holder {
    fn blocks(&self, waiter: &Waiter) -> bool {
        !self.id.is_for(waiter.id.node, waiter.id.lock) && !self.mode.compatible_with(waiter.mode)
    }
}

impl Queues {
    pub fn is_empty(&self) -> bool {
        self.granted.is_empty() && self.converting.is_empty() && self.waiting.is_empty()
    }

    /// Replaces all that is known of a lock. That takes back a grant which crossed this claim:
    /// the requester ignores it, by its serial.
    pub fn claim(&mut self, id: ClaimId, held: Option<Mode>, wanted: Option<(Mode, Place)>) {
        self.release(id.node, id.lock);
        if let Some(mode) = held {
            self.granted.push(Holder { id, mode, told_as: mode });
        }
        if let Some((mode, place)) = wanted {
            let queue = if held.is_some() { &mut self.converting } else { &mut self.waiting };
            let index = queue.partition_point(|waiter| waiter.place <= place);
            queue.insert(index, Waiter { id, mode, place, announced: false });
        }
    }

    pub fn release(&mut self, node: NodeId, lock: LockId) {
        self.granted.retain(|holder| !holder.id.is_for(node, lock));
        self.converting.retain(|waiter| !waiter.id.is_for(node, lock));
        self.waiting.retain(|waiter| !waiter.id.is_for(node, lock));
    }

    /// Grants all that can be granted, then tells of what still waits.
    pub fn serve(&mut self, counter: &mut u64, mut tell: impl FnMut(ClaimId, News)) {
        let mut grant = |id| {
            *counter += 1;
            tell(id, News::Granted { counter: *counter });
        };
        self.serve_conversions(&mut grant);
        if self.converting.is_empty() {
            self.serve_requests(&mut grant);
        }
        self.announce(tell);
    }

    /// Whether news that has not been sent yet is still true.
    pub fn still_holds(&self, to: ClaimId, news: News) -> bool {
        let waits = |id| self.waiters().any(|waiter| waiter.id == id);
        match news {
            News::Granted { .. } => self.granted.iter().any(|holder| holder.id == to),
            News::Queued { .. } => waits(to),
            News::Blocking { by, .. } => {
                waits(by) && self.granted.iter().any(|holder| holder.id.is_for(to.node, to.lock))
            }
        }
    }

    /// One pass is enough, since no grant lowers a mode.
    fn serve_conversions(&mut self, grant: &mut impl FnMut(ClaimId)) {
        let mut index = 0;
        while let Some(&waiter) = self.converting.get(index) {
            let holder = self.granted.iter().position(|holder| holder.id == waiter.id);
            match holder.filter(|&at| self.may_convert(&self.granted[at], &waiter, index == 0)) {
                Some(at) => {
                    self.granted[at].mode = self.granted[at].mode.join(waiter.mode);
                    self.converting.remove(index);
                    grant(waiter.id);
                }
                None => index += 1,
            }
        }
    }

    fn may_convert(&self, holder: &Holder, waiter: &Waiter, first: bool) -> bool {
        // Say A waits for NL to EX, and then B, which holds PR, asks for EX. A waits for B, so
        // making B wait its turn behind A would be a deadlock of the queue's own making.
        let awaited = || self.converting.iter().any(|other| holder.blocks(other));
        holder.mode.covers(waiter.mode) || ((first || awaited()) && self.admits(waiter))
    }

    fn serve_requests(&mut self, grant: &mut impl FnMut(ClaimId)) {
        let mut served = 0;
        while let Some(&waiter) = self.waiting.get(served).filter(|waiter| self.admits(waiter)) {
            self.granted.push(Holder { id: waiter.id, mode: waiter.mode, told_as: Mode::NL });
            grant(waiter.id);
            served += 1;
        }
        self.waiting.drain(..served);
    }

    fn admits(&self, waiter: &Waiter) -> bool {
        !self.granted.iter().any(|holder| holder.blocks(waiter))
    }

    fn waiters(&self) -> impl Iterator<Item = &Waiter> {
        self.converting.iter().chain(&self.waiting)
    }

    /// A holder and a waiter are news to each other when the waiter is new, or when the holder
    /// has just risen to a mode that keeps it out. So no record of each pair is needed.
    fn announce(&mut self, mut tell: impl FnMut(ClaimId, News)) {
        let risen: Vec<&Holder> =
            self.granted.iter().filter(|holder| holder.mode != holder.told_as).collect();
        for waiter in self.waiters() {
            let blocking = News::Blocking { by: waiter.id, mode: waiter.mode };
            if waiter.announced {
                risen
                    .iter()
                    .filter(|it| it.blocks(waiter) && it.told_as.compatible_with(waiter.mode))
                    .for_each(|holder| tell(holder.id, blocking));
            } else {
                tell(waiter.id, News::Queued { place: waiter.place });
                self.granted
                    .iter()
                    .filter(|holder| holder.blocks(waiter))
                    .for_each(|holder| tell(holder.id, blocking));
            }
        }
        for holder in &mut self.granted {
            holder.told_as = holder.mode;
        }
        for waiter in self.converting.iter_mut().chain(&mut self.waiting) {
            waiter.announced = true;
        }
    }
}

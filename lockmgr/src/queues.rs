//! The granted, converting and waiting queues of one name, at its master.
//!
//! Invariants:
//! - A holder's mode here covers whatever its requester believes it holds, whether or not that
//!   requester ever takes the grants on their way to it. So a grant only raises a mode, and only
//!   the requester's own claim lowers it.
//! - A converting lock is in `granted` too.
//! - Conversions are sorted by place, and so are requests.

use betroth_types::NodeId;

use crate::deadlock::Wait;
use crate::message::{ClaimId, News, Place};
use crate::{LockId, Mode};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Rules {
    /// Any name may have a holder that is not known here, so no mode rises.
    pub grace: bool,
    /// A new holder hears once of each mode that waits, and not of each waiter. Otherwise a grant
    /// on a busy name would cost a notice for the whole queue.
    pub by_mode: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Queues {
    granted: Vec<Holder>,
    /// Conversions, then requests.
    waiters: Vec<Waiter>,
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
    converts: bool,
    announced: bool,
}

impl Holder {
    fn blocks(&self, waiter: &Waiter) -> bool {
        !self.id.is_for(waiter.id.node, waiter.id.lock) && !self.mode.compatible_with(waiter.mode)
    }
}

impl Queues {
    pub fn is_empty(&self) -> bool {
        self.granted.is_empty() && self.waiters.is_empty()
    }

    pub fn is_contended(&self) -> bool {
        !self.waiters.is_empty()
    }

    /// Replaces all that is known of a lock. That takes back a grant which crossed this claim:
    /// the requester ignores it, by its serial.
    pub fn claim(&mut self, id: ClaimId, held: Option<Mode>, wanted: Option<(Mode, Place)>) {
        self.release(id.node, id.lock);
        if let Some(mode) = held {
            self.hold(Holder { id, mode, told_as: mode });
        }
        if let Some((mode, place)) = wanted {
            let converts = held.is_some();
            let ahead = |other: &Waiter| (!other.converts, other.place) <= (!converts, place);
            let index = self.waiters.partition_point(ahead);
            self.waiters.insert(index, Waiter { id, mode, place, converts, announced: false });
        }
    }

    pub fn release(&mut self, node: NodeId, lock: LockId) {
        self.granted.retain(|holder| !holder.id.is_for(node, lock));
        self.waiters.retain(|waiter| !waiter.id.is_for(node, lock));
    }

    /// Grants all that can be granted, then tells of what still waits.
    pub fn serve(&mut self, rules: Rules, counter: &mut u64, mut tell: impl FnMut(ClaimId, News)) {
        let mut grant = |id| {
            *counter += 1;
            tell(id, News::Granted { counter: *counter });
        };
        self.serve_conversions(rules.grace, &mut grant);
        if !rules.grace && self.converting().is_empty() {
            self.serve_requests(&mut grant);
        }
        self.announce(rules, tell);
        if self.waiters.is_empty() {
            self.waiters = Vec::new();
        }
    }

    /// Lists what each waiter waits for. It mirrors the rules of `serve`.
    pub fn waits(&self, waits: &mut Vec<Wait>) {
        let conversions = self.converting().len();
        for (index, waiter) in self.waiters.iter().enumerate() {
            let wait = |on, holds| Wait { waiter: waiter.id, on, holds };
            let holders = self.granted.iter().filter(|holder| holder.blocks(waiter));
            waits.extend(holders.map(|holder| wait(holder.id, true)));
            let ahead = if index > conversions {
                index - 1..index
            } else if self.granted.iter().any(|it| it.id == waiter.id && self.is_awaited(it)) {
                0..0
            } else {
                0..index
            };
            waits.extend(self.waiters[ahead].iter().map(|other| wait(other.id, false)));
        }
    }

    fn hold(&mut self, holder: Holder) {
        // Most names have one holder, and a Vec would make room for four.
        if self.granted.is_empty() {
            self.granted.reserve_exact(1);
        }
        self.granted.push(holder);
    }

    fn converting(&self) -> &[Waiter] {
        &self.waiters[..self.waiters.partition_point(|waiter| waiter.converts)]
    }

    /// Whether news that has not been sent yet is still true.
    pub fn still_holds(&self, rules: Rules, to: ClaimId, news: News) -> bool {
        let waits = |id| self.waiters().any(|waiter| waiter.id == id);
        match news {
            News::Granted { .. } => self.granted.iter().any(|holder| holder.id == to),
            News::Queued { .. } => waits(to),
            News::Blocking { by, mode } => {
                (waits(by) || (rules.by_mode && self.waiters().any(|waiter| waiter.mode == mode)))
                    && self.granted.iter().any(|holder| holder.id.is_for(to.node, to.lock))
            }
        }
    }

    /// One pass is enough, since no grant lowers a mode.
    fn serve_conversions(&mut self, grace: bool, grant: &mut impl FnMut(ClaimId)) {
        let mut index = 0;
        while let Some(&waiter) = self.converting().get(index) {
            let holder = self.granted.iter().position(|holder| holder.id == waiter.id);
            let may = |holder: &Holder| {
                holder.mode.covers(waiter.mode)
                    || (!grace && (index == 0 || self.is_awaited(holder)) && self.admits(&waiter))
            };
            match holder.filter(|&at| may(&self.granted[at])) {
                Some(at) => {
                    self.granted[at].mode = self.granted[at].mode.join(waiter.mode);
                    self.waiters.remove(index);
                    grant(waiter.id);
                }
                None => index += 1,
            }
        }
    }

    /// Such a holder may convert out of turn. Say A waits for NL to EX, and then B, which holds
    /// PR, asks for EX. A waits for B, so putting B behind A would be a deadlock of our own making.
    fn is_awaited(&self, holder: &Holder) -> bool {
        self.converting().iter().any(|other| holder.blocks(other))
    }

    fn serve_requests(&mut self, grant: &mut impl FnMut(ClaimId)) {
        let mut served = 0;
        while let Some(&waiter) = self.waiters.get(served).filter(|waiter| self.admits(waiter)) {
            self.hold(Holder { id: waiter.id, mode: waiter.mode, told_as: Mode::NL });
            grant(waiter.id);
            served += 1;
        }
        self.waiters.drain(..served);
    }

    fn admits(&self, waiter: &Waiter) -> bool {
        !self.granted.iter().any(|holder| holder.blocks(waiter))
    }

    fn waiters(&self) -> impl Iterator<Item = &Waiter> {
        self.waiters.iter()
    }

    /// A holder and a waiter are news to each other when the waiter is new, or when the holder
    /// has just risen to a mode that keeps it out. So no record of each pair is needed.
    fn announce(&mut self, rules: Rules, mut tell: impl FnMut(ClaimId, News)) {
        let risen: Vec<&Holder> =
            self.granted.iter().filter(|holder| holder.mode != holder.told_as).collect();
        let mut modes_told = [false; Mode::ALL.len()];
        for waiter in self.waiters() {
            let blocking = News::Blocking { by: waiter.id, mode: waiter.mode };
            if waiter.announced {
                // A conversion is no news to its own lock, so it cannot stand for the others.
                let told = &mut modes_told[waiter.mode as usize];
                if *told {
                    continue;
                }
                *told = rules.by_mode && !waiter.converts;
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
        for waiter in &mut self.waiters {
            waiter.announced = true;
        }
    }
}

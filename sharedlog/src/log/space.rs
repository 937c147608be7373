//! A tenure's extents: when to claim more, when to checkpoint, and when to refuse work.

use std::collections::VecDeque;

use betroth_types::ExtentId;

use super::api::{Lsn, Output};
use super::batcher::Placement;
use crate::format::Position;
use crate::layout::Layout;

/// Records must take this many times a snapshot's space before the next snapshot is due.
const AMORTIZATION: u64 = 2;
const PATIENT_AMORTIZATION: u64 = 8;

pub(super) struct Space {
    layout: Layout,
    patient_sectors: u64,
    /// The ordinal of `extents[0]`.
    first: u32,
    extents: VecDeque<ExtentId>,
    /// The extents below this ordinal are stamped, and the epoch was right afterwards.
    ready_upto: u32,
    last_claim: Option<(u32, bool)>,
    /// The highest urgent claim so far.
    urgent_upto: u32,
    /// Extents that may have come from the reserve, and that no release has made up for.
    borrowed: u32,
}

impl Space {
    pub fn new(layout: Layout, patient_bytes: u64) -> Space {
        Space {
            layout,
            patient_sectors: patient_bytes / u64::from(layout.sector_bytes),
            first: 0,
            extents: VecDeque::new(),
            ready_upto: 0,
            last_claim: None,
            urgent_upto: 0,
            borrowed: 0,
        }
    }

    pub fn grant(&mut self, first_ordinal: u32, extents: &[ExtentId]) {
        let Some(known) = self.granted_upto().checked_sub(first_ordinal) else { return };
        for &extent in extents.iter().skip(known as usize) {
            // An extent that no urgent claim asked for shows that the reserve is whole.
            let urgent = self.granted_upto() < self.urgent_upto;
            self.borrowed = if urgent { self.borrowed + 1 } else { 0 };
            self.extents.push_back(extent);
        }
    }

    /// Extents are stamped in order, so that a dump finds no gap in a live tenure.
    pub fn next_to_stamp(&self) -> Option<(u32, ExtentId)> {
        Some((self.ready_upto, self.extent(self.ready_upto)?))
    }

    pub fn stamped(&mut self) {
        self.ready_upto += 1;
    }

    /// Where `position` is on the volume, if its extent is ready for use.
    pub fn offset_of(&self, position: Position) -> Option<u64> {
        let ordinal = self.layout.ordinal_of(position);
        let extent = self.extent(ordinal).filter(|_| ordinal < self.ready_upto)?;
        Some(self.layout.offset_in(extent, position))
    }

    pub fn is_granted(&self, position: Position) -> bool {
        position < self.layout.start_of(self.granted_upto())
    }

    pub fn has_room(&self, demand: Position) -> bool {
        self.borrowed == 0 && self.is_granted(demand)
    }

    /// The claim to make, if it differs from the last. `demand` is where the queue will end.
    pub fn claim(&mut self, demand: Position, snapshot: Placement) -> Option<Output> {
        // Most of two extents is time for Raft to answer at full load, and still lets a quiet
        // log hold just two.
        let lead = self.layout.data_sectors() * 7 / 4 + snapshot.end.since(snapshot.start);
        let needed = self.extents_upto(demand);
        let urgent = needed > self.granted_upto();
        let upto_ordinal = if urgent { needed } else { self.extents_upto(demand.plus(lead)) };
        if upto_ordinal <= self.granted_upto() || self.last_claim == Some((upto_ordinal, urgent)) {
            return None;
        }
        self.last_claim = Some((upto_ordinal, urgent));
        if urgent {
            self.urgent_upto = self.urgent_upto.max(upto_ordinal);
        }
        Some(Output::Claim { upto_ordinal, urgent })
    }

    /// Gives up the extents before the one in which a confirmed snapshot starts.
    pub fn release(&mut self, snapshot: Placement) -> Option<Output> {
        let below_ordinal = self.layout.ordinal_of(snapshot.start);
        let count = below_ordinal.checked_sub(self.first).filter(|&count| count > 0)?;
        self.extents.drain(..count as usize);
        self.first = below_ordinal;
        self.borrowed = self.borrowed.saturating_sub(count);
        Some(Output::Release { below_ordinal })
    }

    /// Whether a successor to `snapshot` would pay, if it were as big.
    pub fn wants_checkpoint(
        &self,
        snapshot: Placement,
        appended: Lsn,
        next: Position,
        demand: Position,
    ) -> bool {
        let frees = self.layout.ordinal_of(next) - self.first;
        let size = snapshot.end.since(snapshot.start);
        let written = next.since(snapshot.end);
        if frees == 0 {
            return false;
        }
        if written >= self.patient_sectors.clamp(AMORTIZATION * size, PATIENT_AMORTIZATION * size) {
            return true;
        }
        if self.has_room(demand) {
            // Claims are going unmet, so checkpoint while it still fits in what we hold.
            let margin = self.layout.data_sectors().div_ceil(4);
            return written >= margin && !self.is_granted(next.plus(size + margin));
        }
        if demand > next {
            return false;
        }
        // With no room no work comes, so the rules above might never fire.
        let takes = self.extents_upto(next.plus(size)).saturating_sub(self.granted_upto());
        let changed = appended > snapshot.lsn;
        let may_have_shrunk = changed && 4 * written >= size;
        let leaves_slack = self.borrowed == 0 && (changed || !snapshot.leads_extent);
        frees > takes || may_have_shrunk || leaves_slack
    }

    fn granted_upto(&self) -> u32 {
        self.first + self.extents.len() as u32
    }

    pub fn extent(&self, ordinal: u32) -> Option<ExtentId> {
        self.extents.get(ordinal.checked_sub(self.first)? as usize).copied()
    }

    /// How many ordinals it takes to hold all before `end`.
    fn extents_upto(&self, end: Position) -> u32 {
        end.0.div_ceil(self.layout.data_sectors()).try_into().unwrap_or(u32::MAX)
    }
}

//! The bytes of an opening record or a checkpoint: where each body is, and no body.
//!
//! Each message is written as its differences from the one before, so most take a byte or two.

use std::collections::BTreeMap;

use betroth_commit::Xid;
use betroth_sharedlog::Layout;
use betroth_types::codec;
use serde::{Deserialize, Serialize};

use super::Store;
use super::messages::{ID_BITS, Messages};
use super::shelves::{Label, Shelves};
use super::table::{Entry, Stage, Table};
use crate::record::VERSION;
use crate::{ReplayError, Work};

/// No other kind of log begins a snapshot with it.
pub(super) const MAGIC: u8 = b'Q';
/// Keeps the sums of what a snapshot says from overflowing.
const ADDRESS_END: u64 = 1 << 62;
const SERIAL_END: u64 = 1 << 44;

const GAP: u8 = 1;
const PLACE: u8 = 2;
const DUE: u8 = 4;
const BYTES: u8 = 8;
const RANK: u8 = 16;
const CORRELATION: u8 = 32;
const WAITS: u8 = 64;
const STAGED: u8 = 128;

#[derive(Serialize, Deserialize)]
struct Head {
    name: String,
    closed: bool,
    next_id: u64,
    first_serial: u64,
    extents: BTreeMap<u64, Label>,
    prepared: BTreeMap<Xid, Work>,
}

impl Store {
    /// Every body must have its place.
    pub fn snapshot(&self) -> Vec<u8> {
        let head = Head {
            name: self.name.clone(),
            closed: self.closed,
            next_id: self.next_id,
            first_serial: self.shelves.first_serial,
            extents: self.shelves.by_serial.iter().map(|(&n, shelf)| (n, shelf.label)).collect(),
            prepared: self.prepared.clone(),
        };
        let (head, mut out) = (codec::encode_versioned(VERSION, &head), vec![MAGIC]);
        put(&mut out, head.len() as u64);
        out.extend(head);
        let (mut next_id, mut last) = (0, &Entry::default());
        for (id, entry) in self.messages.from(0) {
            put_entry(&mut out, id - next_id, entry, last);
            (next_id, last) = (id + 1, entry);
        }
        out
    }

    pub(super) fn restore(layout: &Layout, snapshot: &[u8]) -> Result<Store, ReplayError> {
        let malformed = || ReplayError::Inconsistent("a malformed snapshot");
        let mut rest = snapshot.strip_prefix(&[MAGIC]).ok_or_else(malformed)?;
        let len = take(&mut rest).ok_or_else(malformed)?;
        let (head, entries) = rest.split_at_checked(len as usize).ok_or_else(malformed)?;
        let head: Head = codec::decode_versioned(VERSION, head)?;
        let (table, shelves) = take_entries(layout, &head, entries).ok_or_else(malformed)?;
        let Head { name, closed, next_id, prepared, .. } = head;
        Ok(Store { name, closed, next_id, prepared, messages: Messages::of(table), shelves })
    }
}

fn put_entry(out: &mut Vec<u8>, gap: u64, entry: &Entry, last: &Entry) {
    let flag = |set: bool, bit: u8| if set { bit } else { 0 };
    let flags = flag(gap > 0, GAP)
        | flag((entry.address, entry.sectors) != (last.address, last.sectors), PLACE)
        | flag(entry.due_ms != last.due_ms, DUE)
        | flag(entry.bytes != last.bytes, BYTES)
        | flag((entry.priority, entry.attempts) != (last.priority, last.attempts), RANK)
        | flag(entry.correlation != 0, CORRELATION)
        | flag(entry.waits, WAITS)
        | flag(entry.stage == Stage::Staged, STAGED);
    out.push(flags);
    if flags & GAP != 0 {
        put(out, gap);
    }
    if flags & PLACE != 0 {
        put(out, difference(entry.address, last.address));
        put(out, entry.sectors.into());
    }
    if flags & DUE != 0 {
        put(out, difference(entry.due_ms, last.due_ms));
    }
    if flags & BYTES != 0 {
        put(out, entry.bytes.into());
    }
    if flags & RANK != 0 {
        put(out, u64::from(entry.attempts) << 8 | u64::from(entry.priority));
    }
    if flags & CORRELATION != 0 {
        out.extend(entry.correlation.to_le_bytes());
    }
}

fn take_entries(layout: &Layout, head: &Head, mut rest: &[u8]) -> Option<(Table, Shelves)> {
    let mut serials = head.extents.keys().chain([&head.first_serial]);
    if head.next_id >> ID_BITS != 0 || serials.any(|&serial| serial >= SERIAL_END) {
        return None;
    }
    let (mut table, mut shelves) = (Table::default(), Shelves::new(layout, head.first_serial));
    let (mut id, mut entry) = (0_u64, Entry::default());
    while let Some(&flags) = rest.split_off_first() {
        if flags & GAP != 0 {
            id = id.checked_add(take(&mut rest)?)?;
        }
        if flags & PLACE != 0 {
            entry.address = sum(entry.address, take(&mut rest)?);
            entry.sectors = take(&mut rest)?.try_into().ok()?;
        }
        if flags & DUE != 0 {
            entry.due_ms = sum(entry.due_ms, take(&mut rest)?);
        }
        if flags & BYTES != 0 {
            entry.bytes = take(&mut rest)?.try_into().ok()?;
        }
        if flags & RANK != 0 {
            let rank = take(&mut rest)?;
            (entry.attempts, entry.priority) = ((rank >> 8).try_into().ok()?, rank as u8);
        }
        entry.correlation = match flags & CORRELATION {
            0 => 0,
            _ => u64::from_le_bytes(rest.split_off(..8)?.try_into().ok()?),
        };
        entry.waits = flags & WAITS != 0;
        entry.stage = if flags & STAGED != 0 { Stage::Staged } else { Stage::Arriving };
        if id >= head.next_id || entry.sectors == 0 || entry.address >= ADDRESS_END {
            return None;
        }
        shelves.add(id, &entry, |serial| head.extents.get(&serial).copied())?;
        table.insert(id, entry);
        id += 1;
    }
    Some((table, shelves))
}

/// With the sign in the lowest bit, so that a small step back is short too.
fn difference(value: u64, from: u64) -> u64 {
    let signed = value.wrapping_sub(from).cast_signed();
    (signed << 1 ^ signed >> 63).cast_unsigned()
}

fn sum(from: u64, difference: u64) -> u64 {
    from.wrapping_add(difference >> 1 ^ (difference & 1).wrapping_neg())
}

/// LEB128.
fn put(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

fn take(rest: &mut &[u8]) -> Option<u64> {
    let mut value = 0;
    for shift in (0..64).step_by(7) {
        let byte = *rest.split_off_first()?;
        value |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(value);
        }
    }
    None
}

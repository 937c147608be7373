//! What is kept in memory of each message, by id, in 40 bytes.

use std::collections::BTreeMap;

/// Ids are dense, so a tree's overhead is paid once for a chunk of them.
const CHUNK_BITS: u32 = 6;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Stage {
    /// Its enqueue has not committed.
    #[default]
    Staged,
    /// It has, and is not yet offered: the commit is not durable, or the queue is not yet served.
    Arriving,
    Ready,
    Delayed,
    Held,
    Exhausted,
    Unreadable,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Entry {
    /// Of the first batch with its body.
    pub address: u64,
    /// Of all such batches; 0 until they are durable.
    pub sectors: u32,
    pub bytes: u32,
    /// The wall time from which it is ready.
    pub due_ms: u64,
    /// A hash of its correlation id, or 0.
    pub correlation: u64,
    pub attempts: u16,
    pub priority: u8,
    /// Whether `due_ms` is yet to be waited for. If not, no change of the clock holds it back.
    pub waits: bool,
    pub stage: Stage,
    pub low_bits: u8,
}

#[derive(Debug, Default)]
pub(crate) struct Table {
    chunks: BTreeMap<u64, Vec<Entry>>,
    len: usize,
}

fn split(id: u64) -> (u64, u8) {
    (id >> CHUNK_BITS, (id % (1 << CHUNK_BITS)) as u8)
}

fn search(chunk: &[Entry], low_bits: u8) -> Result<usize, usize> {
    chunk.binary_search_by_key(&low_bits, |entry| entry.low_bits)
}

impl Table {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn get(&self, id: u64) -> Option<&Entry> {
        let (high, low) = split(id);
        let chunk = self.chunks.get(&high)?;
        chunk.get(search(chunk, low).ok()?)
    }

    pub fn get_mut(&mut self, id: u64) -> Option<&mut Entry> {
        let (high, low) = split(id);
        let chunk = self.chunks.get_mut(&high)?;
        search(chunk, low).ok().map(|index| &mut chunk[index])
    }

    /// Does nothing if the id is there.
    pub fn insert(&mut self, id: u64, entry: Entry) {
        let (high, low_bits) = split(id);
        let chunk = self.chunks.entry(high).or_default();
        if let Err(index) = search(chunk, low_bits) {
            chunk.insert(index, Entry { low_bits, ..entry });
            self.len += 1;
        }
    }

    pub fn remove(&mut self, id: u64) -> Option<Entry> {
        let (high, low) = split(id);
        let chunk = self.chunks.get_mut(&high)?;
        let entry = chunk.remove(search(chunk, low).ok()?);
        if chunk.is_empty() {
            self.chunks.remove(&high);
        } else if chunk.len() * 4 <= chunk.capacity() {
            chunk.shrink_to(chunk.len() * 2);
        }
        self.len -= 1;
        Some(entry)
    }

    /// In order of id.
    pub fn from(&self, first: u64) -> impl Iterator<Item = (u64, &Entry)> {
        let chunks = self.chunks.range(first >> CHUNK_BITS..);
        let entries = chunks.flat_map(|(high, chunk)| {
            chunk.iter().map(move |entry| (high << CHUNK_BITS | u64::from(entry.low_bits), entry))
        });
        entries.skip_while(move |(id, _)| *id < first)
    }
}

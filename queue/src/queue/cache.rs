//! The bodies that were lately written or read.

use std::collections::BTreeMap;

use crate::Body;

/// What a body costs here, beyond what it counts for in its queue.
const OVERHEAD_BYTES: usize = 256;

/// The oldest goes first. A body never changes and its id is never used again, so none is stale.
#[derive(Debug, Default)]
pub(super) struct Cache {
    bodies: BTreeMap<u64, (u64, Box<Body>)>,
    /// Ids, by the serial of their arrival.
    arrivals: BTreeMap<u64, u64>,
    pub serial: u64,
    bytes: usize,
}

impl Cache {
    pub fn get(&self, id: u64) -> Option<&Body> {
        self.bodies.get(&id).map(|(_, body)| &**body)
    }

    pub fn insert(&mut self, body: Body, max_bytes: usize) {
        self.remove(body.id);
        self.serial += 1;
        self.bytes += body.message.bytes() + OVERHEAD_BYTES;
        self.arrivals.insert(self.serial, body.id);
        self.bodies.insert(body.id, (self.serial, Box::new(body)));
        while self.bytes > max_bytes
            && let Some((_, &oldest)) = self.arrivals.first_key_value()
        {
            self.remove(oldest);
        }
    }

    pub fn remove(&mut self, id: u64) {
        if let Some((serial, body)) = self.bodies.remove(&id) {
            self.arrivals.remove(&serial);
            self.bytes -= body.message.bytes() + OVERHEAD_BYTES;
        }
    }

    pub fn clear(&mut self) {
        *self = Cache { serial: self.serial, ..Cache::default() };
    }
}

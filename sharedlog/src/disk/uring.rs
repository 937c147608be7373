//! The io_uring backend: a ring, and a backlog for when it is full.

use std::collections::VecDeque;
use std::fs::File;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::{io, mem, thread};

use nix::sys::eventfd::EventFd;

use super::signal;
use crate::io::{IoOp, IoResult};
use crate::sys::Ring;

pub(super) struct Uring {
    /// Taken only by `drop`.
    ring: Option<Ring>,
    wake: Arc<EventFd>,
    backlog: VecDeque<(u64, IoOp)>,
    done: Vec<(u64, IoResult)>,
}

impl Uring {
    pub fn new(file: Arc<File>, wake: Arc<EventFd>) -> io::Result<Uring> {
        let ring = Some(Ring::new(file, wake.as_fd())?);
        Ok(Uring { ring, wake, backlog: VecDeque::new(), done: Vec::new() })
    }

    pub fn submit(&mut self, id: u64, op: IoOp) {
        self.backlog.push_back((id, op));
        self.feed();
    }

    pub fn reap(&mut self) -> Vec<(u64, IoResult)> {
        if let Some(ring) = &mut self.ring {
            ring.reap(&mut self.done);
        }
        self.feed();
        mem::take(&mut self.done)
    }

    fn feed(&mut self) {
        let Some(ring) = &mut self.ring else { return };
        while !ring.is_full()
            && let Some((id, op)) = self.backlog.pop_front()
        {
            if let Err(error) = ring.push(id, op) {
                self.done.push((id, Err(error)));
                signal(&self.wake);
            }
        }
        if !ring.submit() {
            // The kernel is short of memory, or was interrupted. The next `reap` tries again.
            signal(&self.wake);
        }
    }
}

impl Drop for Uring {
    fn drop(&mut self) {
        if let Some(ring) = self.ring.take().filter(|ring| !ring.is_idle()) {
            // A write can hang for any time. If no thread can be had, the ring leaks its buffers.
            let _ = thread::Builder::new().name("volume-drain".into()).spawn(|| ring.drain());
        }
    }
}

//! An SDK's session: an ordered stream to one tenure of one process.

use std::cell::Cell;
use std::rc::Rc;

use betroth_commit::{Request, SessionId};
use betroth_hosting::TenureId;
use futures::channel::oneshot;

use super::{Input, Process, Replied};
use crate::network::hop_us;
use crate::tally::Fault;
use crate::tasks::{now_us, serial, sleep, sleep_until};
use crate::world::world;

/// The node's end.
pub(super) struct Stream {
    id: SessionId,
    tenure: TenureId,
    pub closed: Cell<bool>,
}

/// The SDK's end. Dropping it hangs up.
pub struct Session {
    pub id: SessionId,
    process: Rc<Process>,
    stream: Rc<Stream>,
    /// When the last request that was sent arrives.
    arrival_us: Cell<u64>,
}

impl Session {
    /// `None` if the process takes no work.
    pub fn open(process: Rc<Process>) -> Option<Session> {
        let (id, tenure) = (SessionId(serial()), process.ready.get()?);
        let stream = Rc::new(Stream { id, tenure, closed: Cell::new(false) });
        process.streams.borrow_mut().push(stream.clone());
        Some(Session { id, process, stream, arrival_us: Cell::new(0) })
    }

    pub fn is_closed(&self) -> bool {
        self.stream.closed.get()
    }

    fn next_arrival_us(&self) -> u64 {
        self.arrival_us.update(|last_us| (last_us + 1).max(now_us() + hop_us()));
        self.arrival_us.get()
    }

    /// A stream loses no message without breaking.
    pub fn send(&self, request: Request) -> oneshot::Receiver<Replied> {
        let (process, stream) = (self.process.clone(), self.stream.clone());
        let (arrival_us, (sender, receiver)) = (self.next_arrival_us(), oneshot::channel());
        self.process.life.spawn(async move {
            let holds = || {
                if world().befalls(Fault::MessageLost, 0.01) {
                    process.close_stream(&stream);
                }
                !stream.closed.get()
            };
            sleep_until(arrival_us).await;
            if holds() {
                let reply = process.ask_here(stream.tenure.log, request).await;
                sleep(hop_us()).await;
                if holds() {
                    _ = sender.send(reply);
                }
            }
        });
        receiver
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let (process, stream) = (self.process.clone(), self.stream.clone());
        let arrival_us = self.next_arrival_us();
        self.process.life.spawn(async move {
            sleep_until(arrival_us).await;
            process.close_stream(&stream);
        });
    }
}

impl Process {
    fn close_stream(&self, stream: &Stream) {
        if !stream.closed.replace(true) {
            let request = Request::CloseSession { session: stream.id };
            self.give(Input::Request(stream.tenure.log, request, None));
        }
    }

    /// A session lasts no longer than the tenure that its leases are from.
    pub(super) fn close_stale_streams(&self) {
        self.streams.borrow_mut().retain(|stream| {
            if Some(stream.tenure) != self.ready.get() {
                self.close_stream(stream);
            }
            !stream.closed.get()
        });
    }
}

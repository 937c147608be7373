//! The dialer's end of one connection: what waits to be sent, and the calls that await replies.

use std::collections::HashMap;
use std::io;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use tokio::sync::oneshot;

use super::frame::{Frame, Kind};
use super::outbox::Outbox;
use super::socket::malformed;
use crate::CallError;

type Answer = Result<Bytes, CallError>;

/// Takes frames from before its connection is made, and ends with that connection.
#[derive(Default)]
pub(super) struct Link {
    pub outbox: Outbox,
    calls: Mutex<HashMap<u64, oneshot::Sender<Answer>>>,
    next_id: AtomicU64,
}

/// Forgets a call whose caller has stopped waiting.
struct Pending<'a>(&'a Link, u64);

impl Drop for Pending<'_> {
    fn drop(&mut self) {
        self.0.calls.lock().unwrap().remove(&self.1);
    }
}

impl Link {
    pub async fn call(&self, payload: Bytes) -> Answer {
        let id = self.next_id.fetch_add(1, Ordering::Relaxed);
        let (answered, answer) = oneshot::channel();
        self.calls.lock().unwrap().insert(id, answered);
        let _pending = Pending(self, id);
        self.outbox.push(Frame { kind: Kind::Call, id, payload }).map_err(CallError::NotSent)?;
        answer.await.unwrap_or(Err(CallError::Unanswered("the connection has closed")))
    }

    pub fn receive(&self, frame: Frame) -> io::Result<()> {
        match frame.kind {
            Kind::Pong => {}
            Kind::Reply => self.answer(frame.id, Ok(frame.payload)),
            Kind::NoReply => {
                self.answer(frame.id, Err(CallError::Unanswered("the peer could not reply")));
            }
            kind => return Err(malformed(format!("a {kind:?} frame came in place of a reply"))),
        }
        Ok(())
    }

    fn answer(&self, id: u64, answer: Answer) {
        let call = self.calls.lock().unwrap().remove(&id);
        if let Some(call) = call {
            let _ = call.send(answer);
        }
    }

    pub fn abandon_calls(&self, reason: &'static str) {
        let calls = std::mem::take(&mut *self.calls.lock().unwrap());
        for call in calls.into_values() {
            let _ = call.send(Err(CallError::Unanswered(reason)));
        }
    }

    pub fn close(&self, reason: &'static str) {
        for unsent in self.outbox.close().iter().filter(|frame| frame.kind == Kind::Call) {
            self.answer(unsent.id, Err(CallError::NotSent(reason)));
        }
        self.abandon_calls(reason);
    }
}

//! The node's half of a session's stream: replies and calls, gathered into frames.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use betroth_api::v1;
use betroth_commit::Xid;
use futures::Stream;
use prost::Message;
use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot};
use tokio::time::timeout;
use tonic::Status;

use super::load::Share;

/// How often an idle stream shows that the node is alive.
const HEARTBEAT: Duration = Duration::from_millis(200);
/// Beyond this many sessions, heartbeats are spaced out, so that they cost no more in all.
const CROWD: usize = 500;
const MOST_SLACK_MS: u32 = 5000;
/// A frame stops growing here, which leaves room for the largest result.
const FRAME_BYTES: usize = 1 << 20;

// Nearly all are replies, so boxing those would only add an allocation.
#[allow(clippy::large_enum_variant)]
enum Outgoing {
    /// The request counts as in flight, and in the node's backlog, until its reply has left.
    Reply(v1::Reply, OwnedSemaphorePermit, Share),
    Call(v1::Call),
    Recover,
    End(Option<Status>),
}

pub(crate) struct Link {
    out: mpsc::UnboundedSender<Outgoing>,
    /// `None` once the session is over.
    calls: Mutex<Option<Calls>>,
}

#[derive(Default)]
struct Calls {
    last_id: u64,
    waiting: HashMap<u64, oneshot::Sender<v1::Answer>>,
}

impl Link {
    /// `blank` makes a frame with what every frame says of the node.
    pub fn new(
        blank: impl Fn() -> v1::NodeFrame + Send + 'static,
    ) -> (Arc<Link>, impl Stream<Item = Result<v1::NodeFrame, Status>>) {
        let (out, outgoing) = mpsc::unbounded_channel();
        let link = Link { out, calls: Mutex::new(Some(Calls::default())) };
        let writer = Writer { outgoing, blank: Box::new(blank), patience: None, end: None };
        (Arc::new(link), futures::stream::unfold(writer, Writer::next))
    }

    fn calls(&self) -> MutexGuard<'_, Option<Calls>> {
        self.calls.lock().expect("a panic ends the process")
    }

    /// A client that has gone needs no answer.
    fn send(&self, outgoing: Outgoing) {
        let _ = self.out.send(outgoing);
    }

    pub fn reply(&self, reply: v1::Reply, permit: OwnedSemaphorePermit, mut share: Share) {
        share.grow(reply.encoded_len());
        self.send(Outgoing::Reply(reply, permit, share));
    }

    pub fn ask_to_recover(&self) {
        self.send(Outgoing::Recover);
    }

    /// Calls the session's resource manager. `None` if the session ends first.
    pub async fn call(&self, verb: i32, xid: Xid) -> Option<v1::Answer> {
        let (sender, receiver) = oneshot::channel();
        let id = self.calls().as_mut().map(|calls| {
            calls.last_id += 1;
            calls.waiting.insert(calls.last_id, sender);
            calls.last_id
        })?;
        let _forget = Forget(self, id);
        self.send(Outgoing::Call(v1::Call { id, verb, xid: xid.to_string() }));
        receiver.await.ok()
    }

    pub fn answered(&self, answer: v1::Answer) {
        if let Some(sender) = self.take_call(answer.id) {
            let _ = sender.send(answer);
        }
    }

    fn take_call(&self, id: u64) -> Option<oneshot::Sender<v1::Answer>> {
        self.calls().as_mut()?.waiting.remove(&id)
    }

    pub fn close(&self, status: Option<Status>) {
        *self.calls() = None;
        self.send(Outgoing::End(status));
    }

    pub fn is_closed(&self) -> bool {
        self.calls().is_none()
    }

    /// Waits until the client has stopped reading.
    pub async fn hung_up(&self) {
        self.out.closed().await;
    }
}

/// What a node with this many sessions adds to the time between heartbeats.
pub(super) fn slack_ms(sessions: usize) -> u32 {
    let slack = HEARTBEAT.as_millis() * sessions.saturating_sub(CROWD) as u128 / CROWD as u128;
    slack.min(MOST_SLACK_MS.into()) as u32
}

/// Forgets a call that was given up.
struct Forget<'a>(&'a Link, u64);

impl Drop for Forget<'_> {
    fn drop(&mut self) {
        self.0.take_call(self.1);
    }
}

struct Writer {
    outgoing: mpsc::UnboundedReceiver<Outgoing>,
    blank: Box<dyn Fn() -> v1::NodeFrame + Send>,
    /// How long the last frame allowed for the next.
    patience: Option<Duration>,
    end: Option<Option<Status>>,
}

impl Writer {
    async fn next(mut self) -> Option<(Result<v1::NodeFrame, Status>, Writer)> {
        if let Some(status) = &mut self.end {
            return Some((Err(status.take()?), self));
        }
        let mut next = None;
        if let Some(patience) = self.patience {
            next = timeout(patience, self.outgoing.recv()).await.ok().flatten();
        }
        let (mut frame, mut bytes) = ((self.blank)(), 0);
        self.patience = Some(HEARTBEAT + Duration::from_millis(frame.slack_ms.into()));
        while let Some(outgoing) = next {
            match outgoing {
                Outgoing::Reply(reply, _permit, _share) => {
                    bytes += reply.encoded_len();
                    frame.replies.push(reply);
                }
                Outgoing::Call(call) => {
                    bytes += call.encoded_len();
                    frame.calls.push(call);
                }
                Outgoing::Recover => frame.recover = true,
                Outgoing::End(status) => self.end = Some(status),
            }
            next = (bytes < FRAME_BYTES).then(|| self.outgoing.try_recv().ok()).flatten();
        }
        Some((Ok(frame), self))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_crowd_of_sessions_costs_no_more_heartbeats_than_a_few_hundred() {
        let a_second = |sessions: usize| sessions * 1000 / (200 + slack_ms(sessions) as usize);
        assert_eq!([1, 500, 1000, 10_000].map(a_second), [5, 2500, 2500, 2500]);
        assert_eq!(slack_ms(usize::MAX), MOST_SLACK_MS);
    }
}

//! One stream to one node: what waits to be sent, and who waits for a reply.

use std::collections::VecDeque;
use std::mem;
use std::sync::Mutex;
use std::task::{Context, Poll, Waker};

use betroth_api::MAX_REQUEST_BYTES;
use betroth_api::v1::{Answer, ClientFrame, Reply, Request, reply, request};
use foldhash::HashMap;
use prost::Message;
use tokio::sync::{Notify, oneshot};

use crate::{Error, Tid, lock};

const NO_REPLY: u64 = 0;
/// Requests and answers share a frame, and each adds a tag and a length to it.
const FRAME_BYTES: usize = MAX_REQUEST_BYTES - 1024;
const FRAMING_BYTES: usize = 16;

pub(crate) struct Session {
    pub endpoint: String,
    traffic: Mutex<Traffic>,
    /// Rung when a lazy report starts to wait, for the link to [`Session::flush`] soon.
    pub lazy: Notify,
}

#[derive(Default)]
struct Traffic {
    requests: VecDeque<Request>,
    answers: VecDeque<Answer>,
    /// Whether anything queued is worth a frame of its own.
    urgent: bool,
    flush_due: bool,
    closed: bool,
    sender: Option<Waker>,
    last_id: u64,
    waiting: HashMap<u64, oneshot::Sender<Reply>>,
}

impl Drop for Traffic {
    /// Lets the transport see that the stream has ended.
    fn drop(&mut self) {
        self.hurry();
    }
}

impl Traffic {
    fn hurry(&mut self) {
        self.urgent = true;
        if let Some(sender) = self.sender.take() {
            sender.wake();
        }
    }
}

/// A reply on its way. It fails if the session ends first.
pub(crate) type Awaited = oneshot::Receiver<Reply>;

/// What a reply to a request about `tid` says.
pub(crate) fn open(reply: Reply, tid: Option<Tid>) -> Result<Option<reply::Kind>, Error> {
    match reply.kind {
        Some(reply::Kind::Error(error)) => Err(Error::from_node(error, tid)),
        kind => Ok(kind),
    }
}

/// Takes from the front of `queue` what fits in `room`.
fn fill<T: Message>(queue: &mut VecDeque<T>, room: &mut usize) -> Vec<T> {
    let fits = |item: &&T| {
        room.checked_sub(item.encoded_len() + FRAMING_BYTES).map(|left| *room = left).is_some()
    };
    let count = queue.iter().take_while(fits).count();
    queue.drain(..count).collect()
}

impl Session {
    pub fn new(endpoint: String) -> Session {
        Session { endpoint, traffic: Mutex::default(), lazy: Notify::new() }
    }

    pub fn is_closed(&self) -> bool {
        lock(&self.traffic).closed
    }

    pub fn lost(&self) -> Error {
        Error::Unavailable(format!("the session with the node at {} ended", self.endpoint))
    }

    /// Queues a request. An error means that it will never be sent.
    pub fn send(&self, kind: request::Kind) -> Result<Awaited, Error> {
        if kind.encoded_len() + 2 * FRAMING_BYTES > FRAME_BYTES {
            return Err(Error::Refused(format!(
                "the request is larger than {} MiB; split it",
                MAX_REQUEST_BYTES >> 20
            )));
        }
        let (waiter, awaited) = oneshot::channel();
        let mut traffic = lock(&self.traffic);
        if traffic.closed {
            return Err(self.lost());
        }
        traffic.last_id += 1;
        let id = traffic.last_id;
        traffic.waiting.insert(id, waiter);
        traffic.requests.push_back(Request { id, kind: Some(kind) });
        traffic.hurry();
        Ok(awaited)
    }

    pub async fn call(
        &self,
        kind: request::Kind,
        tid: Option<Tid>,
    ) -> Result<Option<reply::Kind>, Error> {
        open(self.send(kind)?.await.map_err(|_| self.lost())?, tid)
    }

    /// Sends a request that wants no reply.
    pub fn tell(&self, kind: request::Kind) {
        let mut traffic = lock(&self.traffic);
        if !traffic.closed {
            traffic.requests.push_back(Request { id: NO_REPLY, kind: Some(kind) });
            traffic.hurry();
        }
    }

    /// As [`Session::tell`], but rides with the next frame or flush.
    pub fn tell_lazily(&self, kind: request::Kind) {
        let mut traffic = lock(&self.traffic);
        if !traffic.closed {
            traffic.requests.push_back(Request { id: NO_REPLY, kind: Some(kind) });
            if !mem::replace(&mut traffic.flush_due, true) {
                self.lazy.notify_one();
            }
        }
    }

    pub fn answer(&self, mut answer: Answer) {
        answer.reason.truncate(answer.reason.floor_char_boundary(4096));
        let mut traffic = lock(&self.traffic);
        if !traffic.closed {
            traffic.answers.push_back(answer);
            traffic.hurry();
        }
    }

    pub fn flush(&self) {
        let mut traffic = lock(&self.traffic);
        traffic.flush_due = false;
        if !traffic.requests.is_empty() {
            traffic.hurry();
        }
    }

    /// The next frame, with whatever is waiting. Ends once the session is closed and drained.
    pub fn poll_frame(&self, cx: &Context<'_>) -> Poll<Option<ClientFrame>> {
        let traffic = &mut *lock(&self.traffic);
        if traffic.urgent && !(traffic.requests.is_empty() && traffic.answers.is_empty()) {
            let mut room = FRAME_BYTES;
            let answers = fill(&mut traffic.answers, &mut room);
            let requests = fill(&mut traffic.requests, &mut room);
            traffic.urgent = !(traffic.requests.is_empty() && traffic.answers.is_empty());
            return Poll::Ready(Some(ClientFrame { requests, answers }));
        }
        if traffic.closed {
            return Poll::Ready(None);
        }
        traffic.sender = Some(cx.waker().clone());
        Poll::Pending
    }

    pub fn deliver(&self, replies: Vec<Reply>) {
        let mut traffic = lock(&self.traffic);
        for reply in replies {
            if let Some(waiter) = traffic.waiting.remove(&reply.id) {
                _ = waiter.send(reply);
            }
        }
    }

    /// Takes no more requests, and ends the stream after those that are queued.
    pub fn close(&self) {
        let mut traffic = lock(&self.traffic);
        traffic.closed = true;
        traffic.hurry();
    }

    /// Sends nothing more, and fails all who wait.
    pub fn sever(&self) {
        let mut traffic = lock(&self.traffic);
        traffic.closed = true;
        traffic.requests.clear();
        traffic.answers.clear();
        traffic.waiting.clear();
        traffic.hurry();
    }
}

#[cfg(test)]
mod tests {
    use betroth_api::v1::Finished;

    use super::*;

    fn report(bytes: usize) -> request::Kind {
        request::Kind::Finished(Finished { tid: "x".repeat(bytes) })
    }

    fn next_ids(session: &Session) -> Poll<Option<Vec<u64>>> {
        session.poll_frame(&Context::from_waker(Waker::noop())).map(|frame| {
            let frame = frame?;
            assert!(frame.encoded_len() <= MAX_REQUEST_BYTES);
            Some(frame.requests.iter().map(|request| request.id).collect())
        })
    }

    #[test]
    fn a_lazy_report_waits_for_a_request_a_flush_or_the_close() {
        let session = Session::new("node".into());
        session.tell_lazily(report(1));
        assert_eq!(next_ids(&session), Poll::Pending);
        let _replies = [session.send(report(1)), session.send(report(1))];
        assert_eq!(next_ids(&session), Poll::Ready(Some(vec![0, 1, 2])));

        session.tell_lazily(report(1));
        session.flush();
        assert_eq!(next_ids(&session), Poll::Ready(Some(vec![0])));

        session.tell_lazily(report(1));
        session.close();
        assert_eq!(next_ids(&session), Poll::Ready(Some(vec![0])));
        assert_eq!(next_ids(&session), Poll::Ready(None));
    }

    #[test]
    fn no_frame_is_larger_than_a_node_accepts() {
        let session = Session::new("node".into());
        assert!(matches!(session.send(report(MAX_REQUEST_BYTES)), Err(Error::Refused(_))));
        let largest = FRAME_BYTES - 2 * FRAMING_BYTES - 10;
        let _replies = [largest, 3 << 20, 1].map(|bytes| session.send(report(bytes)).unwrap());
        assert_eq!(next_ids(&session), Poll::Ready(Some(vec![1])));
        assert_eq!(next_ids(&session), Poll::Ready(Some(vec![2, 3])));
    }

    #[test]
    fn a_severed_session_sends_nothing_and_fails_its_waiters() {
        let session = Session::new("node".into());
        let mut reply = session.send(report(1)).unwrap();
        session.sever();
        assert_eq!(reply.try_recv(), Err(oneshot::error::TryRecvError::Closed));
        assert_eq!(next_ids(&session), Poll::Ready(None));
        assert!(matches!(session.send(report(1)), Err(Error::Unavailable(_))));
    }
}

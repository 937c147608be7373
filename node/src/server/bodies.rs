//! Requests and replies on their way: the memory that they take, and how long they may take.

use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::body::{Body, BodyDataStream, Bytes};
use axum::http::{HeaderMap, StatusCode, header};
use betroth_api::MAX_REQUEST_BYTES;
use futures::future::{BoxFuture, OptionFuture, Shared};
use futures::{FutureExt, StreamExt};
use http_body::{Body as _, Frame, SizeHint};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, timeout, timeout_at};
use tonic::Status;

use super::connections::Connection;
use super::gate::LAPSED;
use super::http::Failure;
use super::load::{SMALL_BYTES, Share};
use crate::node::Node;

/// How long a body, or a large message, may take to arrive.
const ARRIVAL: Duration = Duration::from_secs(30);
const WAIT_FOR_ROOM: Duration = Duration::from_secs(1);
/// Longer, since a refusal ends a whole session.
const MESSAGE_WAIT_FOR_ROOM: Duration = Duration::from_secs(5);
const DISCARDING: Duration = Duration::from_secs(2);
/// A flag, and a big-endian length.
const PREFIX_BYTES: usize = 5;

/// Ready once the caller's token is good no more.
pub(super) type Lapse = Shared<BoxFuture<'static, ()>>;

/// A call that has been let in. It lives until its request and its reply are both done with.
pub(super) struct Call {
    node: Arc<Node>,
    connection: Arc<Connection>,
    _share: Share,
    pub lapse: Option<Lapse>,
    /// The largest body or message that it may send.
    most_bytes: usize,
    room: Mutex<Option<OwnedSemaphorePermit>>,
}

impl Call {
    pub fn new(
        node: Arc<Node>,
        connection: Arc<Connection>,
        share: Share,
        lapse: Option<Lapse>,
        is_stranger: bool,
    ) -> Call {
        let most_bytes = if is_stranger { SMALL_BYTES } else { MAX_REQUEST_BYTES };
        Call { node, connection, _share: share, lapse, most_bytes, room: Mutex::default() }
    }

    fn hold(&self, room: Option<OwnedSemaphorePermit>) {
        *self.room.lock().expect("a panic ends the process") = room;
    }
}

/// Reads past a refused body, since closing on it could reset the connection before the client
/// has read why.
pub(super) async fn discard(headers: &HeaderMap, body: Body) {
    if !headers.contains_key(header::EXPECT) {
        skip(body.into_data_stream()).await;
    }
}

async fn skip(mut chunks: BodyDataStream) {
    let _ = timeout(DISCARDING, async { while let Some(Ok(_)) = chunks.next().await {} }).await;
}

/// Reads an HTTP body to its end.
pub(super) async fn whole(headers: &HeaderMap, body: Body, call: &Call) -> Result<Body, Failure> {
    if body.is_end_stream() {
        return Ok(body);
    }
    let too_large = || {
        let why = format!("a body may have {} bytes", call.most_bytes);
        Failure::new(StatusCode::PAYLOAD_TOO_LARGE, "too_large", why)
    };
    let room_for = async |bytes: usize| {
        if bytes > call.most_bytes {
            return Err(too_large());
        } else if bytes > SMALL_BYTES {
            call.hold(Some(call.node.load.make_room(bytes, WAIT_FOR_ROOM).await?));
        }
        Ok(bytes)
    };
    let declared = body.size_hint().exact().map(|bytes| bytes.try_into().unwrap_or(usize::MAX));
    let mut allowed = match room_for(declared.unwrap_or(SMALL_BYTES)).await {
        Ok(allowed) => allowed,
        Err(failure) => {
            discard(headers, body).await;
            return Err(failure);
        }
    };
    let (mut chunks, mut bytes) = (body.into_data_stream(), Vec::with_capacity(allowed));
    let read = async {
        while let Some(chunk) = chunks.next().await {
            let broken = |error| Failure::new(StatusCode::BAD_REQUEST, "invalid", error);
            let chunk = chunk.map_err(broken)?;
            let total = bytes.len() + chunk.len();
            if total > allowed {
                allowed = room_for(total.max(call.most_bytes)).await?;
            }
            bytes.extend_from_slice(&chunk);
        }
        Ok(())
    };
    match timeout(ARRIVAL, read).await {
        Ok(Ok(())) => Ok(Body::from(bytes)),
        Ok(Err(failure)) => {
            skip(chunks).await;
            Err(failure)
        }
        Err(_) => Err(Failure::new(StatusCode::REQUEST_TIMEOUT, "too_slow", too_slow())),
    }
}

fn too_slow() -> String {
    format!("a request may take {ARRIVAL:?} to arrive")
}

/// Follows the messages of a gRPC request, and makes room for each large one before it is read.
pub(super) fn messages(body: Body, call: Arc<Call>) -> Body {
    let (chunks, lapse) = (body.into_data_stream(), call.lapse.clone());
    let reader = Messages { chunks, call, lapse, framing: Framing::default(), deadline: None };
    Body::from_stream(futures::stream::try_unfold(reader, |mut reader| async move {
        Ok::<_, Status>(reader.next().await?.map(|chunk| (chunk, reader)))
    }))
}

struct Messages {
    chunks: BodyDataStream,
    call: Arc<Call>,
    lapse: Option<Lapse>,
    framing: Framing,
    /// Set while room is held for a message.
    deadline: Option<Instant>,
}

impl Messages {
    async fn next(&mut self) -> Result<Option<Bytes>, Status> {
        let mut at_hand = None;
        if self.framing.missing == 0 && self.deadline.take().is_some() {
            // A call's last message keeps its room while it is served. A stream accounts for its own.
            at_hand = self.chunks.next().now_or_never();
            if !matches!(at_hand, Some(None)) {
                self.call.hold(None);
            }
        }
        let (chunks, deadline) = (&mut self.chunks, self.deadline);
        let arriving = async move {
            match (at_hand, deadline) {
                (Some(chunk), _) => Ok(chunk),
                (None, Some(deadline)) => timeout_at(deadline, chunks.next()).await,
                (None, None) => Ok(chunks.next().await),
            }
        };
        let chunk = tokio::select! {
            biased;
            Some(()) = OptionFuture::from(self.lapse.as_mut()) => {
                return Err(Status::unauthenticated(LAPSED));
            }
            chunk = arriving => chunk.map_err(|_| Status::deadline_exceeded(too_slow()))?,
        };
        let Some(chunk) = chunk else { return Ok(None) };
        let chunk = chunk.map_err(|error| Status::from_error(error.into_inner()))?;
        match self.framing.advance(&chunk) {
            Some(bytes) if bytes > self.call.most_bytes => {
                let most = self.call.most_bytes;
                return Err(Status::out_of_range(format!("a message may have {most} bytes")));
            }
            Some(bytes) => {
                self.call.hold(None);
                self.deadline = None;
                if bytes > SMALL_BYTES {
                    let room = self.call.node.load.make_room(bytes, MESSAGE_WAIT_FOR_ROOM).await;
                    self.call.hold(Some(room.map_err(|why| Status::unavailable(why.to_string()))?));
                    self.deadline = Some(Instant::now() + ARRIVAL);
                }
            }
            None => {}
        }
        Ok(Some(chunk))
    }
}

#[derive(Default)]
struct Framing {
    prefix: Vec<u8>,
    /// Of the message whose prefix came last.
    missing: usize,
}

impl Framing {
    /// Gives the length of the last message to start in `chunk`, if it does not end there too.
    fn advance(&mut self, mut chunk: &[u8]) -> Option<usize> {
        let mut started = None;
        loop {
            let skipped = self.missing.min(chunk.len());
            (self.missing, chunk) = (self.missing - skipped, &chunk[skipped..]);
            let (part, rest) = chunk.split_at(chunk.len().min(PREFIX_BYTES - self.prefix.len()));
            self.prefix.extend_from_slice(part);
            let [_, a, b, c, d] = self.prefix[..] else {
                return started.filter(|_| self.missing > 0);
            };
            self.prefix.clear();
            self.missing = u32::from_be_bytes([a, b, c, d]) as usize;
            (started, chunk) = (Some(self.missing), rest);
        }
    }
}

/// Counts each part of a reply until it has left, and ends a stream whose token has lapsed.
pub(super) fn reply(body: Body, call: Arc<Call>, is_grpc: bool) -> Body {
    let lapse = call.lapse.clone().filter(|_| is_grpc);
    Body::new(Reply { body, call, lapse })
}

struct Reply {
    body: Body,
    call: Arc<Call>,
    lapse: Option<Lapse>,
}

struct Unsent {
    bytes: Bytes,
    _shares: [Share; 2],
}

impl AsRef<[u8]> for Unsent {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl http_body::Body for Reply {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let polled = Pin::new(&mut self.body).poll_frame(cx);
        // Only when it would wait, so that no answer which is ready is lost.
        if polled.is_pending() && self.lapse.take_if(|it| it.poll_unpin(cx).is_ready()).is_some() {
            let mut trailers = HeaderMap::new();
            let _ = Status::unauthenticated(LAPSED).add_header(&mut trailers);
            self.body = Body::empty();
            return Poll::Ready(Some(Ok(Frame::trailers(trailers))));
        }
        let Call { node, connection, .. } = &*self.call;
        let count = |bytes: Bytes| {
            let _shares = [node.load.add_to_backlog(bytes.len()), connection.expect_to_send()];
            Bytes::from_owner(Unsent { bytes, _shares })
        };
        Poll::Ready(ready!(polled).map(|frame| frame.map(|frame| frame.map_data(count))))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

#[cfg(test)]
mod tests {
    use super::Framing;

    #[test]
    fn messages_are_followed_however_they_are_cut() {
        let stream = [&[0, 0, 0, 0, 2, 9, 9][..], &[0, 0, 0, 0, 0], &[0, 0, 0, 1, 0, 9]].concat();
        for size in 1..=stream.len() {
            let mut framing = Framing::default();
            let last = stream.chunks(size).filter_map(|chunk| framing.advance(chunk)).last();
            assert_eq!((last, framing.missing), (Some(256), 255), "in chunks of {size}");
        }
    }
}

//! Answering what arrives on a trusted connection.

use std::io;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use betroth_types::{NodeId, codec};
use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;

use super::frame::{Frame, Kind};
use super::link::Link;
use super::outbox::Outbox;
use super::socket::{Socket, malformed};
use crate::consensus::Consensus;
use crate::raft;

/// Takes what other nodes send. Both methods are called on the runtime that started the cluster,
/// in the order of sending within one connection, and must not block.
pub trait Handler: Send + Sync + 'static {
    fn message(&self, from: NodeId, payload: Bytes);
    /// The future is spawned, and runs to its end even if the caller has gone.
    fn call(&self, from: NodeId, request: Bytes) -> BoxFuture<'static, Bytes>;
}

pub(super) async fn serve_control(
    socket: Socket,
    idle: Duration,
    from: NodeId,
    consensus: Arc<Consensus>,
) -> io::Result<()> {
    let outbox = Arc::new(Outbox::default());
    let receive = |frame: Frame| {
        if consensus.has_dropped(from) {
            return Err(io::Error::other("the node was removed"));
        }
        // A node that can dial but not be dialed must look failed from both sides, or it could
        // stay the leader of nodes that cannot reach it.
        if consensus.peers.health(from).is_out_of_reach() {
            if frame.kind == Kind::Call {
                reply(&outbox, frame.id, None);
            }
            return Ok(());
        }
        if frame.kind != Kind::Call {
            return pong(&outbox, frame);
        }
        let request = codec::decode(&frame.payload).map_err(malformed)?;
        let (consensus, outbox) = (consensus.clone(), outbox.clone());
        tokio::spawn(async move {
            let response = raft::answer(&consensus, request).await;
            reply(&outbox, frame.id, response.map(|response| codec::encode(&response).into()));
        });
        Ok(())
    };
    socket.pump(&outbox, idle, receive).await
}

pub(super) async fn serve_data(
    socket: Socket,
    idle: Duration,
    from: NodeId,
    handler: Arc<dyn Handler>,
) -> io::Result<()> {
    let outbox = Arc::new(Outbox::default());
    let receive = |frame: Frame| {
        match frame.kind {
            Kind::Message => handler.message(from, frame.payload),
            Kind::Call => {
                let outbox = outbox.clone();
                spawn_call(handler.call(from, frame.payload), move |r| reply(&outbox, frame.id, r));
            }
            _ => return pong(&outbox, frame),
        }
        Ok(())
    };
    socket.pump(&outbox, idle, receive).await
}

pub(super) async fn serve_loopback(node: NodeId, link: Arc<Link>, handler: Arc<dyn Handler>) {
    while let Some(frames) = link.outbox.take().await {
        for Frame { kind, id, payload } in frames {
            if kind == Kind::Call {
                let link = link.clone();
                spawn_call(handler.call(node, payload), move |r| drop(link.receive(answer(id, r))));
            } else {
                handler.message(node, payload);
            }
        }
        // A handler that keeps sending to itself must not keep the thread.
        tokio::task::coop::consume_budget().await;
    }
}

/// `done` gets `None` if the call panics, since its caller has no timeout.
fn spawn_call(call: BoxFuture<'static, Bytes>, done: impl FnOnce(Option<Bytes>) + Send + 'static) {
    tokio::spawn(AssertUnwindSafe(call).catch_unwind().map(|reply| done(reply.ok())));
}

fn answer(id: u64, payload: Option<Bytes>) -> Frame {
    match payload {
        Some(payload) => Frame { kind: Kind::Reply, id, payload },
        None => Frame::empty(Kind::NoReply, id),
    }
}

/// The caller learns of a reply that cannot be sent, if need be by the connection closing.
fn reply(outbox: &Outbox, id: u64, payload: Option<Bytes>) {
    if let Err(reason) = outbox.push(answer(id, payload)) {
        tracing::warn!("dropped a reply to a peer: {reason}");
        if outbox.push(answer(id, None)).is_err() {
            outbox.close();
        }
    }
}

fn pong(outbox: &Outbox, frame: Frame) -> io::Result<()> {
    match frame.kind {
        Kind::Ping => outbox.push(Frame::empty(Kind::Pong, frame.id)).map_err(io::Error::other),
        kind => Err(malformed(format!("a {kind:?} frame came in place of a request"))),
    }
}

//! Serves the lock manager over gRPC.

use std::sync::Arc;

use betroth_api::v1::lock_reply::{self, Code};
use betroth_api::v1::lock_request::{self, Kind};
use betroth_api::v1::locks_server::{Locks, LocksServer};
use betroth_api::v1::{ListLocksRequest, ListLocksResponse, LockReplies, LockReply, LockRequests};
use betroth_api::{MAX_REQUEST_BYTES, MAX_RESPONSE_BYTES};
use betroth_client::locks::wire::{mode_from_wire, mode_to_wire};
use betroth_lockmgr::sessions::{Call, Held, MAX_WAITING, Refusal, Reply};
use betroth_lockmgr::{MAX_VALUE_BYTES, Mode, Value};
use betroth_types::LockSessionId;
use futures::StreamExt;
use futures::stream::BoxStream;
use tokio::sync::mpsc;
use tonic::{Request, Response, Status, Streaming};

use super::load::Share;
use crate::access::{self, Need};
use crate::locks::{self, Caller, Input, Listener, News};
use crate::node::Node;

/// A client that does not read its replies is not read from. Waits alone cannot fill this.
const UNREAD_REPLIES: usize = 2 * MAX_WAITING;
const REPLIES_PER_FRAME: usize = 1024;
/// About what a part of a reclaim, or a lock in it, costs beside the names.
const RECLAIMED_BYTES: usize = 100;

pub(super) struct Service(Arc<Node>);

pub(super) fn service(node: Arc<Node>) -> LocksServer<Service> {
    LocksServer::new(Service(node))
        .max_decoding_message_size(MAX_REQUEST_BYTES)
        .max_encoding_message_size(MAX_RESPONSE_BYTES)
}

#[tonic::async_trait]
impl Locks for Service {
    type SessionStream = BoxStream<'static, Result<LockReplies, Status>>;

    async fn session(
        &self,
        request: Request<Streaming<LockRequests>>,
    ) -> Result<Response<Self::SessionStream>, Status> {
        let who = access::Caller::of(&request);
        let new_id = who.brand(locks::new_session_id().map_err(status)?);
        let (news, heard) = mpsc::channel(UNREAD_REPLIES);
        let (node, held, shares) = (self.0.clone(), Vec::new(), Vec::new());
        let reader = Reader { node, who, news, new_id, bound: None, held, shares };
        tokio::spawn(reader.run(request.into_inner()));
        let frames = futures::stream::unfold(heard, async move |mut heard| {
            let mut news = Vec::new();
            heard.recv_many(&mut news, REPLIES_PER_FRAME).await;
            if news.iter().any(|news| matches!(news, News::Ended)) {
                heard.close();
            }
            let replies = Vec::from_iter(news.into_iter().map(reply));
            (!replies.is_empty()).then_some((Ok(LockReplies { replies }), heard))
        });
        Ok(Response::new(frames.boxed()))
    }

    async fn list(
        &self,
        request: Request<ListLocksRequest>,
    ) -> Result<Response<ListLocksResponse>, Status> {
        let who = access::Caller::of(&request);
        let ListLocksRequest { path, limit } = request.into_inner();
        let mut listed = locks::list(&self.0, path, limit as usize).await.map_err(status)?;
        let is_visible = |root: &String| who.may(Need::ReadLock(root)).is_ok();
        listed.locks.retain(|lock| lock.path.first().is_some_and(is_visible));
        Ok(Response::new(listed))
    }
}

struct Reader {
    node: Arc<Node>,
    who: access::Caller,
    news: mpsc::Sender<News>,
    new_id: LockSessionId,
    /// The session and attempt that this stream is for.
    bound: Option<(LockSessionId, u32)>,
    /// The parts of a reclaim so far.
    held: Vec<Held>,
    shares: Vec<Share>,
}

impl Reader {
    async fn run(mut self, mut frames: Streaming<LockRequests>) {
        while let Ok(Some(frame)) = frames.message().await {
            for request in frame.requests {
                let Ok(permit) = self.news.clone().reserve_owned().await else { return };
                let id = request.id;
                match self.understand(request.kind).await {
                    Ok(Step::Open(ttl_ms)) => {
                        let (session, listener) =
                            (self.new_id, Listener::Stream(self.news.clone()));
                        let open = |caller| Input::Open { session, ttl_ms, listener, caller };
                        self.node.locks.give(open(Caller::Opening(id, session, permit)));
                    }
                    Ok(Step::Reclaim(session, attempt)) => self.node.locks.give(Input::Reclaim {
                        session,
                        attempt,
                        held: std::mem::take(&mut self.held),
                        listener: Listener::Stream(self.news.clone()),
                        caller: Caller::Stream(id, permit),
                    }),
                    Ok(Step::Call(session, attempt, call)) => {
                        let (attempt, caller) = (Some(attempt), Caller::Stream(id, permit));
                        self.node.locks.give(Input::Call { session, attempt, call, caller });
                    }
                    Ok(Step::More) => drop(permit.send(News::Answer(id, Ok(Reply::Done)))),
                    Err(refusal) => {
                        permit.send(News::Answer(id, Err(refusal)));
                        // The rest of a reclaim must not go through with a part missing.
                        if self.bound.is_none() {
                            return;
                        }
                    }
                }
            }
        }
    }

    async fn understand(&mut self, kind: Option<Kind>) -> Result<Step, Refusal> {
        match (kind, self.bound) {
            (Some(Kind::Open(open)), None) => {
                self.bound = Some((self.new_id, 0));
                Ok(Step::Open(open.ttl_ms))
            }
            (Some(Kind::Reclaim(reclaim)), None) => {
                self.who.check_lock_session(LockSessionId(reclaim.session)).map_err(denied)?;
                let sizes = reclaim.locks.iter().map(|lock| RECLAIMED_BYTES + lock.name.len());
                let share = self.node.load.add_to_reclaims(RECLAIMED_BYTES + sizes.sum::<usize>());
                self.shares.push(share.map_err(|_| Refusal::Unavailable)?);
                for lock in reclaim.locks {
                    check_scope(&self.who, lock.parent, &lock.name).map_err(denied)?;
                    self.held.push(held(lock)?);
                }
                if reclaim.more {
                    return Ok(Step::More);
                }
                self.node.cluster.catch_up().await.map_err(|_| Refusal::Unavailable)?;
                self.shares = Vec::new();
                self.bound = Some((LockSessionId(reclaim.session), reclaim.attempt));
                Ok(Step::Reclaim(LockSessionId(reclaim.session), reclaim.attempt))
            }
            (Some(kind), Some((session, attempt))) => {
                if let Kind::Acquire(acquire) = &kind {
                    check_scope(&self.who, acquire.parent, &acquire.name).map_err(denied)?;
                }
                Ok(Step::Call(session, attempt, call(kind)?))
            }
            (Some(_), None) => Err(Refusal::Invalid("open or reclaim a session first".into())),
            (None, _) => Err(Refusal::Invalid("this node does not know the request".into())),
        }
    }
}

/// A child is within its parent's scope.
pub(super) fn check_scope(
    who: &access::Caller,
    parent: Option<u64>,
    name: &str,
) -> Result<(), betroth_commit::Refusal> {
    parent.map_or_else(|| who.may(Need::Lock(name)), |_| Ok(()))
}

fn denied(denial: betroth_commit::Refusal) -> Refusal {
    Refusal::Invalid(denial.to_string())
}

enum Step {
    Open(u64),
    More,
    Reclaim(LockSessionId, u32),
    Call(LockSessionId, u32, Call),
}

fn call(kind: Kind) -> Result<Call, Refusal> {
    Ok(match kind {
        Kind::Acquire(lock_request::Acquire { lock, parent, name, mode: wire, wait_ms }) => {
            Call::Acquire { lock, parent, name, mode: mode(wire)?, wait_ms }
        }
        Kind::Convert(lock_request::Convert { lock, mode: wire, wait_ms, value }) => {
            Call::Convert { lock, mode: mode(wire)?, wait_ms, write: block(value)? }
        }
        Kind::Cancel(lock) => Call::Cancel { lock },
        Kind::Release(release) => {
            Call::Release { lock: release.lock, write: block(release.value)? }
        }
        Kind::KeepAlive(_) => Call::KeepAlive,
        Kind::Close(_) => Call::Close,
        Kind::Open(_) | Kind::Reclaim(_) => {
            return Err(Refusal::Invalid("this stream has its session already".into()));
        }
    })
}

fn held(held: lock_request::Held) -> Result<Held, Refusal> {
    let lock_request::Held { lock, parent, name, mode: wire, value } = held;
    let value = block(value)?.unwrap_or_else(Value::invalid);
    Ok(Held { lock, parent, name, mode: mode(wire)?, value })
}

fn mode(wire: i32) -> Result<Mode, Refusal> {
    mode_from_wire(wire).ok_or_else(|| Refusal::Invalid(format!("{wire} is not a lock mode")))
}

pub(super) fn block(bytes: Option<Vec<u8>>) -> Result<Option<Value>, Refusal> {
    let too_long = || Refusal::Invalid(format!("a value block has up to {MAX_VALUE_BYTES} bytes"));
    bytes.map(|bytes| Value::new(bytes).ok_or_else(too_long)).transpose()
}

fn reply(news: News) -> LockReply {
    use lock_reply::Kind;
    let refused = |refusal: Refusal| {
        let (code, message) = (code(&refusal).into(), refusal.to_string());
        Some(Kind::Refused(lock_reply::Refused { code, message }))
    };
    let (id, kind) = match news {
        News::Opened(id, session) => (id, Some(Kind::Opened(session.0))),
        News::Answer(id, Ok(Reply::Done)) => (id, None),
        News::Answer(id, Ok(Reply::Granted { mode, token, value, .. })) => {
            let (mode, value) = (mode_to_wire(mode), value.bytes().map(Vec::from));
            (id, Some(Kind::Granted(lock_reply::Granted { mode, token, value })))
        }
        News::Answer(id, Err(refusal)) => (id, refused(refusal)),
        News::Blocking(lock, mode) => {
            (0, Some(Kind::Blocking(lock_reply::Blocking { lock, mode: mode_to_wire(mode) })))
        }
        News::Ended => (0, refused(Refusal::NotHere)),
    };
    LockReply { id, kind }
}

fn code(refusal: &Refusal) -> Code {
    match refusal {
        Refusal::Invalid(_) => Code::Invalid,
        Refusal::Busy => Code::Busy,
        Refusal::TimedOut => Code::TimedOut,
        Refusal::Deadlock => Code::Deadlock,
        Refusal::Cancelled => Code::Cancelled,
        Refusal::Expired => Code::Expired,
        Refusal::NotHere => Code::Reclaim,
        Refusal::Unavailable => Code::Unavailable,
        Refusal::Full(_) => Code::Full,
    }
}

fn status(refusal: Refusal) -> Status {
    match refusal {
        Refusal::Invalid(why) => Status::invalid_argument(why),
        refusal => Status::unavailable(refusal.to_string()),
    }
}

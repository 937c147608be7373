//! Keeps a lock session alive at some node, and reclaims its locks when that node fails.

use std::sync::Arc;
use std::time::Duration;

use betroth_api::MAX_RESPONSE_BYTES;
use betroth_api::v1::lock_reply::{self, Code};
use betroth_api::v1::lock_request::{Empty, Kind, Open, Reclaim};
use betroth_api::v1::locks_client::LocksClient;
use betroth_api::v1::{LockReplies, LockRequest, LockRequests};
use futures::StreamExt;
use tokio::sync::oneshot;
use tokio::time::{Instant, MissedTickBehavior, interval_at, sleep, timeout, timeout_at};
use tonic::Streaming;

use super::LockError;
use super::ledger::{Heard, Ledger, Shared};
use crate::client::{is_denial, tls_failure};
use crate::{Credentials, Signed};

const OPEN_PATIENCE: Duration = Duration::from_secs(10);
/// A healthy node may itself be waiting for a silent one to be marked down.
const ATTEMPT_PATIENCE: Duration = Duration::from_secs(3);
const RETRY_AFTER: Duration = Duration::from_millis(25);
const LONGEST_BEAT: Duration = Duration::from_millis(250);
/// Silence is counted in beats, so that a pause of this process is not blamed on the node.
const SILENT_BEATS: u32 = 6;
/// The id of an `open`, or of the last part of a `reclaim`.
const ATTACH: u64 = u64::MAX;

type Nodes = Arc<[(String, Signed)]>;

pub(super) fn channel(
    name: String,
    credentials: &Credentials,
) -> Result<(String, Signed), LockError> {
    let endpoint =
        credentials.endpoint(&name).map_err(|error| LockError::Refused(error.to_string()))?;
    let endpoint = endpoint
        .connect_timeout(ATTEMPT_PATIENCE)
        .http2_keep_alive_interval(Duration::from_secs(2))
        .keep_alive_timeout(Duration::from_secs(8));
    Ok((name, credentials.sign(endpoint.connect_lazy())))
}

pub(super) async fn open(
    nodes: Nodes,
    shared: Arc<Shared>,
    ttl: Duration,
) -> Result<(), LockError> {
    let give_up = Instant::now() + OPEN_PATIENCE;
    let open = Kind::Open(Open { ttl_ms: ttl.as_millis().try_into().unwrap_or(u64::MAX) });
    let (mut at, mut denials) = (0, 0);
    loop {
        let sent = Instant::now();
        let attached = attach(&nodes[at].1, &shared, vec![open.clone()]);
        let problem = match timeout(ATTEMPT_PATIENCE, attached).await {
            Ok(Ok((stream, session))) => {
                let driver =
                    Driver { nodes, at, shared, session, attempt: 0, ttl, expires: sent + ttl };
                tokio::spawn(driver.run(stream));
                return Ok(());
            }
            Ok(Err(LockError::Unavailable(problem))) => problem,
            // One node's denial may be the fault of that node's certificate.
            Ok(Err(LockError::Denied(problem))) if denials + 1 < nodes.len() => {
                denials += 1;
                problem
            }
            Ok(Err(error)) => return Err(error),
            Err(_) => "no answer".to_owned(),
        };
        if Instant::now() >= give_up {
            return Err(LockError::Unavailable(format!(
                "no node took the lock session ({}: {problem}); check the endpoints, and that a \
                 majority of the nodes run",
                nodes[at].0
            )));
        }
        at = (at + 1) % nodes.len();
        if at == 0 {
            denials = 0;
            sleep(RETRY_AFTER).await;
        }
    }
}

struct Stream {
    replies: Streaming<LockReplies>,
    /// Dropping it ends the requests.
    _open: oneshot::Sender<()>,
}

/// Sends `first`, and lets the ledger's requests follow once the node has agreed.
async fn attach(
    channel: &Signed,
    shared: &Arc<Shared>,
    first: Vec<Kind>,
) -> Result<(Stream, u64), LockError> {
    let last = first.len();
    let first = (1..).zip(first).map(move |(nth, kind)| {
        let id = if nth == last { ATTACH } else { ATTACH - 1 };
        LockRequests { requests: vec![LockRequest { id, kind: Some(kind) }] }
    });
    let ((agree, agreed), (open, dropped)) = (oneshot::channel(), oneshot::channel::<()>());
    let rest = futures::stream::once(agreed).filter_map(async |shared| shared.ok());
    let requests = futures::stream::iter(first).chain(rest.flat_map(frames)).take_until(dropped);

    let mut client =
        LocksClient::new(channel.clone()).max_decoding_message_size(MAX_RESPONSE_BYTES);
    let mut replies = client.session(requests).await.map_err(unavailable)?.into_inner();
    while let Some(frame) = replies.message().await.map_err(unavailable)? {
        let mut frame = frame.replies.into_iter();
        while let Some(reply) = frame.next() {
            let session = match reply.kind {
                Some(lock_reply::Kind::Refused(refused)) => return Err(refusal(refused)),
                Some(lock_reply::Kind::Opened(session)) => session,
                None if reply.id == ATTACH => 0,
                _ => {
                    shared.change(|ledger| ledger.hear(reply));
                    continue;
                }
            };
            shared.change(|ledger| frame.for_each(|notice| _ = ledger.hear(notice)));
            let _ = agree.send((shared.clone(), shared.change(Ledger::connection)));
            return Ok((Stream { replies, _open: open }, session));
        }
    }
    Err(LockError::Unavailable("the node ended the stream".into()))
}

fn frames((shared, connection): (Arc<Shared>, u64)) -> impl futures::Stream<Item = LockRequests> {
    futures::stream::unfold(shared, move |shared| async move {
        let requests = shared.unsent(connection).await?;
        Some((LockRequests { requests }, shared))
    })
}

fn refusal(refused: lock_reply::Refused) -> LockError {
    match refused.code() {
        Code::Expired => LockError::Lost("its session expired".into()),
        Code::Reclaim | Code::Unavailable => LockError::Unavailable(refused.message),
        Code::Full => LockError::Full(refused.message),
        _ => LockError::Refused(refused.message),
    }
}

fn unavailable(status: tonic::Status) -> LockError {
    match tls_failure(&status) {
        Some(why) => LockError::Denied(why),
        None if is_denial(&status) => LockError::Denied(status.message().to_owned()),
        None => LockError::Unavailable(betroth_api::describe(&status)),
    }
}

struct Driver {
    nodes: Nodes,
    at: usize,
    shared: Arc<Shared>,
    session: u64,
    attempt: u32,
    ttl: Duration,
    /// Counted from when an answered request was sent, so it comes no later than the cluster's.
    expires: Instant,
}

impl Driver {
    async fn run(mut self, mut stream: Stream) {
        let why = loop {
            if self.serve(stream).await.is_none() {
                break LockError::Lost("the session was closed".into());
            }
            match timeout_at(self.expires, self.reclaim()).await {
                Ok(Ok(next)) => stream = next,
                Ok(Err(error @ LockError::Lost(_))) => break error,
                Ok(Err(error)) => break LockError::Lost(format!("it was not reclaimed: {error}")),
                Err(_) => break LockError::Lost("no node answered within its time to live".into()),
            }
        };
        self.shared.change(|ledger| ledger.end(why));
    }

    /// `None` once the session is over, and `Some` when this node is of no more use.
    async fn serve(&mut self, mut stream: Stream) -> Option<()> {
        let beat = LONGEST_BEAT.min(self.ttl / (3 * SILENT_BEATS));
        let mut beats = interval_at(Instant::now() + beat, beat);
        beats.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut unanswered, mut silent_beats) = (None, 0);
        loop {
            tokio::select! {
                frame = stream.replies.message() => {
                    let Ok(Some(frame)) = frame else { return Some(()) };
                    // A grant that was held up for this long may be another's by now.
                    if Instant::now() >= self.expires {
                        return Some(());
                    }
                    silent_beats = 0;
                    for reply in frame.replies {
                        let id = reply.id;
                        match self.shared.change(|ledger| ledger.hear(reply)) {
                            Heard::Nothing => {}
                            Heard::Reclaim => return Some(()),
                            Heard::Ended => return None,
                        }
                        if let Some((_, sent)) = unanswered.take_if(|(beat, _)| *beat == id) {
                            self.expires = sent + self.ttl;
                        }
                    }
                }
                _ = beats.tick() => {
                    silent_beats += 1;
                    if silent_beats > SILENT_BEATS || Instant::now() + beat >= self.expires {
                        return Some(());
                    }
                    unanswered.get_or_insert_with(|| {
                        let send = |ledger: &mut Ledger| ledger.send(Kind::KeepAlive(Empty {}));
                        (self.shared.change(send), Instant::now())
                    });
                }
            }
        }
    }

    async fn reclaim(&mut self) -> Result<Stream, LockError> {
        let mut denials = 0;
        loop {
            self.at = (self.at + 1) % self.nodes.len();
            self.attempt += 1;
            let (session, attempt, sent) = (self.session, self.attempt, Instant::now());
            let parts = self.shared.change(Ledger::start_over);
            let count = parts.len();
            let first = (1..).zip(parts).map(|(nth, locks)| {
                Kind::Reclaim(Reclaim { session, attempt, locks, more: nth < count })
            });
            let patience = ATTEMPT_PATIENCE.min(self.ttl / 2) + RETRY_AFTER * count as u32;
            let attached = attach(&self.nodes[self.at].1, &self.shared, first.collect());
            match timeout(patience, attached).await {
                Ok(Ok((stream, _))) => {
                    self.expires = sent + self.ttl;
                    return Ok(stream);
                }
                Ok(Err(LockError::Denied(_))) if denials + 1 < self.nodes.len() => denials += 1,
                Ok(Err(LockError::Unavailable(_))) | Err(_) => {
                    denials = 0;
                    sleep(RETRY_AFTER).await;
                }
                Ok(Err(error)) => return Err(error),
            }
        }
    }
}

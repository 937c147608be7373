//! Accepts clients' connections, and closes those that only hold memory.
//!
//! A connection gets one of a limited number of seats with its first call that is let in. Until
//! then it may be closed to make room, so strangers cannot keep clients out by connecting.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::pin::pin;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use axum::Router;
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, interval_at, sleep, sleep_until, timeout};
use tokio_util::sync::CancellationToken;
use tower::ServiceExt;
use tracing::{debug, warn};

use super::load::Share;
use crate::access::Tls;

/// An application that is silent for the sum of these has gone away.
const PING_INTERVAL: Duration = Duration::from_secs(2);
const PING_TIMEOUT: Duration = Duration::from_secs(8);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const IDLE_HTTP_1: Duration = Duration::from_secs(120);
/// A client has between one and two of these to earn a seat, and to take each part of a reply.
const INSPECTION: Duration = Duration::from_secs(15);
/// How many connections there may be beside the seated ones.
const STANDING: usize = 512;
/// How long a new connection is safe from being closed to make room.
const GRACE: Duration = Duration::from_secs(1);
/// For databases, peers and the volume.
const OTHER_FILES: usize = 1024;
const HEADER_BYTES: u32 = 32 << 10;
const STREAM_WINDOW_BYTES: u32 = 256 << 10;
/// More than a cluster has lock sessions.
const STREAMS: u32 = 5000;
const ACCEPT_BACKOFF: Duration = Duration::from_millis(100);
const TLS_HANDSHAKE: u8 = 0x16;

pub(super) struct Connection {
    /// Set once TLS is up: whether the client showed a certificate that this node trusts.
    certified: OnceLock<bool>,
    seats: Arc<Semaphore>,
    seat: OnceLock<OwnedSemaphorePermit>,
    inspections: AtomicUsize,
    /// The parts of replies that have yet to leave, by the parity of the inspection before them.
    unsent: [Arc<AtomicUsize>; 2],
    evicted: CancellationToken,
}

impl Connection {
    pub fn has_tls(&self) -> bool {
        self.certified.get().is_some()
    }

    pub fn is_certified(&self) -> bool {
        self.certified.get() == Some(&true)
    }

    /// Says whether it has a seat now.
    pub fn take_seat(&self) -> bool {
        let take = || self.seats.clone().try_acquire_owned().map(|seat| self.seat.set(seat));
        self.seat.get().is_some() || take().is_ok()
    }

    /// To be kept until that part of a reply has left.
    pub fn expect_to_send(&self) -> Share {
        Share::of(&self.unsent[self.inspections.load(Ordering::Relaxed) % 2], 1)
    }

    /// Whether something from before the last inspection has still not left.
    fn is_stalled(&self) -> bool {
        let earlier = (self.inspections.fetch_add(1, Ordering::Relaxed) + 1) % 2;
        self.unsent[earlier].load(Ordering::Relaxed) > 0
    }
}

struct Port {
    router: Router,
    tls: Option<Arc<Tls>>,
    http: Builder<TokioExecutor>,
    closing: CancellationToken,
}

/// Returns once `closing` is ready and every call under way has ended.
pub(super) async fn serve(
    listener: TcpListener,
    router: Router,
    tls: Option<Arc<Tls>>,
    max_connections: usize,
    closing: impl Future<Output = ()>,
) {
    let mut http = Builder::new(TokioExecutor::new());
    http.http1().timer(TokioTimer::new()).header_read_timeout(IDLE_HTTP_1);
    http.http1().max_buf_size(HEADER_BYTES as usize);
    http.http2()
        .timer(TokioTimer::new())
        .keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(PING_TIMEOUT)
        .max_header_list_size(HEADER_BYTES)
        .max_concurrent_streams(STREAMS)
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(2 * STREAM_WINDOW_BYTES);
    let port = Arc::new(Port { router, tls, http, closing: CancellationToken::new() });
    let (seats, sockets) = fit_to_open_files(max_connections);
    let room = Arc::new(Semaphore::new(sockets));
    tokio::select! {
        never = accept(listener, &port, Semaphore::new(seats).into(), &room) => match never {},
        () = closing => port.closing.cancel(),
    }
    let _ = room.acquire_many(sockets as u32).await;
}

/// Gives the number of seats, and of sockets. Clients must never use up the process's files.
fn fit_to_open_files(seats: usize) -> (usize, usize) {
    let wanted = seats + STANDING;
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else { return (seats, wanted) };
    let files = setrlimit(Resource::RLIMIT_NOFILE, hard, hard).map_or(soft, |()| hard);
    let files = usize::try_from(files).unwrap_or(usize::MAX);
    let sockets = files - OTHER_FILES.min(files / 2);
    if sockets >= wanted {
        return (seats, wanted);
    }
    let seats = seats.min(sockets - STANDING.min(sockets / 4));
    warn!("taking {seats} connections, as only {files} files may be open; raise `ulimit -n`");
    (seats, sockets)
}

async fn accept(
    listener: TcpListener,
    port: &Arc<Port>,
    seats: Arc<Semaphore>,
    room: &Arc<Semaphore>,
) -> Infallible {
    let sockets = room.available_permits();
    let mut arrivals = VecDeque::<(Instant, Weak<Connection>)>::new();
    let standing = |it: &Weak<Connection>| it.upgrade().filter(|it| it.seat.get().is_none());
    loop {
        let stream = match listener.accept().await {
            Ok((stream, _)) => stream,
            Err(error) => {
                warn!("cannot accept a client's connection: {error}");
                sleep(ACCEPT_BACKOFF).await;
                continue;
            }
        };
        let evict_one = async {
            while let Some((arrived, oldest)) = arrivals.front() {
                if standing(oldest).is_some() {
                    sleep_until(*arrived + GRACE).await;
                }
                if let Some(oldest) = arrivals.pop_front().and_then(|(_, it)| standing(&it)) {
                    oldest.evicted.cancel();
                    break;
                }
            }
            std::future::pending().await
        };
        let place = tokio::select! {
            biased;
            place = room.clone().acquire_owned() => place,
            place = evict_one => place,
        };
        let connection = Arc::new(Connection {
            certified: OnceLock::new(),
            seats: seats.clone(),
            seat: OnceLock::new(),
            inspections: AtomicUsize::new(0),
            unsent: Default::default(),
            evicted: CancellationToken::new(),
        });
        if arrivals.len() >= 2 * sockets {
            arrivals.retain(|(_, it)| standing(it).is_some());
        }
        arrivals.push_back((Instant::now(), Arc::downgrade(&connection)));
        let port = port.clone();
        tokio::spawn(async move {
            let served = connection.evicted.run_until_cancelled(port.greet(stream, &connection));
            if let Some(Err(error)) = served.await {
                debug!("a client's connection ended: {error}");
            }
            drop(place);
        });
    }
}

type Ended = Result<(), Box<dyn std::error::Error + Send + Sync>>;

impl Port {
    /// Plain text on a secure port is served too, so that it can be told why it is refused.
    async fn greet(&self, stream: TcpStream, connection: &Arc<Connection>) -> Ended {
        stream.set_nodelay(true)?;
        let Some(tls) = &self.tls else { return self.converse(stream, connection).await };
        let mut first = [0];
        timeout(HANDSHAKE_TIMEOUT, stream.peek(&mut first)).await??;
        if first != [TLS_HANDSHAKE] {
            return self.converse(stream, connection).await;
        }
        // Boxed, so that a plain connection does not pay for the size of its state.
        Box::pin(async {
            let stream = timeout(HANDSHAKE_TIMEOUT, tls.for_clients().accept(stream)).await??;
            connection.certified.get_or_init(|| stream.get_ref().1.peer_certificates().is_some());
            self.converse(Box::new(stream), connection).await
        })
        .await
    }

    async fn converse(
        &self,
        stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        connection: &Arc<Connection>,
    ) -> Ended {
        let (router, known) = (self.router.clone(), connection.clone());
        let service = hyper::service::service_fn(move |mut request: hyper::Request<Incoming>| {
            request.extensions_mut().insert(known.clone());
            router.clone().oneshot(request)
        });
        let mut serving = pin!(self.http.serve_connection(TokioIo::new(stream), service));
        let mut closing = pin!(self.closing.cancelled());
        let mut inspections = interval_at(Instant::now() + INSPECTION, INSPECTION);
        // Time that this node spent paused is not the client's slowness.
        inspections.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let mut told_to_go = false;
        loop {
            tokio::select! {
                biased;
                ended = &mut serving => return ended,
                () = &mut closing, if !told_to_go => {}
                _ = inspections.tick() => match connection.seat.get() {
                    _ if connection.is_stalled() => return Err("it does not read".into()),
                    Some(_) => continue,
                    None if told_to_go => return Err("it made no call that was let in".into()),
                    None => {}
                },
            }
            told_to_go = true;
            serving.as_mut().graceful_shutdown();
        }
    }
}

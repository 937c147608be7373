//! Keeping both lanes to one peer connected, and judging its health by them.

use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use betroth_types::NodeId;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use super::frame::{Frame, Kind};
use super::handshake::{self, Hello, Rejection};
use super::health::Health;
use super::link::Link;
use super::socket::Socket;
use super::{Lane, Local};

/// Short, because a dying process can accept a connection between closing one socket and the next.
const FIRST_BACKOFF: Duration = Duration::from_millis(2);
const MAX_BACKOFF: Duration = Duration::from_millis(200);

pub(super) struct Dialer {
    local: Arc<Local>,
    node: NodeId,
    status: Mutex<Status>,
    redial: Notify,
    hang_up: Notify,
    stop: CancellationToken,
    changes: watch::Sender<()>,
}

#[derive(Default)]
struct Status {
    recorded_address: String,
    /// What the peer said when it last dialed. It can move while no quorum can record that.
    announced_address: Option<String>,
    /// For the present connection, or the one being dialed. Indexed by lane.
    links: [Arc<Link>; 2],
    health: Health,
    silence: Duration,
    /// The peer has answered on the present connection.
    answered: bool,
    /// It never did on the last, so a handshake alone is no sign of health.
    mute: bool,
    /// The peer has just dialed in, so the next dial should succeed whatever its health says.
    expected: bool,
}

impl Dialer {
    pub fn start(
        local: Arc<Local>,
        node: NodeId,
        address: &str,
        changes: watch::Sender<()>,
    ) -> Arc<Dialer> {
        let status =
            Mutex::new(Status { recorded_address: address.to_owned(), ..Status::default() });
        let (redial, hang_up, stop) = Default::default();
        let dialer = Arc::new(Dialer { local, node, status, redial, hang_up, stop, changes });
        tokio::spawn(dialer.stop.clone().run_until_cancelled_owned(dialer.clone().run()));
        dialer
    }

    fn update<T>(&self, change: impl FnOnce(&mut Status) -> T) -> T {
        let mut status = self.status.lock().unwrap();
        let before = status.health;
        let result = change(&mut status);
        if status.health != before {
            self.changes.send_replace(());
        }
        result
    }

    pub fn health(&self) -> Health {
        self.update(|status| status.health)
    }

    pub fn set_recorded_address(&self, address: &str) {
        self.update(|status| address.clone_into(&mut status.recorded_address));
    }

    pub fn dialed_in(&self, address: &str) {
        self.update(|status| {
            status.announced_address = Some(address.to_owned());
            status.expected = true;
        });
        self.redial.notify_one();
    }

    pub fn link(&self, lane: Lane) -> Result<Arc<Link>, &'static str> {
        self.update(|status| match status.health {
            Health { refused: true, .. } if !status.expected => Err("the peer is not running"),
            Health { silent: true, .. } if !status.expected => Err("the peer is silent"),
            _ => Ok(status.links[lane as usize].clone()),
        })
    }

    pub fn ping(&self, lane: Lane) {
        self.update(|status| {
            if status.health.connected {
                let _ = status.links[lane as usize].outbox.push(Frame::empty(Kind::Ping, 0));
            }
        });
    }

    pub fn count_silence(&self, elapsed: Duration) {
        let limit = self.local.timing.silence;
        let ended = self.update(|status| {
            let before = status.silence;
            status.silence += elapsed;
            (before < limit && status.silence >= limit).then(|| {
                status.mute = status.health.connected && !status.answered;
                status.health.silent = true;
                status.health.connected = false;
                status.expected = false;
                std::mem::take(&mut status.links)
            })
        });
        if let Some(links) = ended {
            links.iter().for_each(|link| link.close("the peer is silent"));
            self.hang_up.notify_waiters();
        }
    }

    pub fn abandon_calls(&self) {
        let link = self.update(|status| status.links[Lane::Data as usize].clone());
        link.abandon_calls("the peer was marked down");
    }

    pub fn close(&self, reason: &'static str) {
        self.update(|status| status.links.clone()).iter().for_each(|link| link.close(reason));
    }

    pub fn stop(&self) {
        self.stop.cancel();
        self.close("the node was removed");
    }

    async fn run(self: Arc<Self>) {
        let mut backoff = FIRST_BACKOFF;
        let mut reported = String::new();
        loop {
            let began = Instant::now();
            let address = self.update(|status| {
                status.announced_address.clone().unwrap_or_else(|| status.recorded_address.clone())
            });
            let dialing = timeout(self.local.timing.handshake(), self.dial(&address));
            let (refused, problem) = match dialing.await.unwrap_or_else(|late| Err(late.into())) {
                Ok(Ok((hello, sockets))) => {
                    tracing::debug!(node = %self.node, address, "connected to a peer");
                    reported.clear();
                    let end = self.converse(hello, sockets).await;
                    if began.elapsed() > MAX_BACKOFF {
                        backoff = Duration::ZERO;
                    }
                    (false, end.err().map(|error| error.to_string()))
                }
                Ok(Err(rejection)) => {
                    if rejection == Rejection::Removed {
                        self.local.removed.cancel();
                    }
                    rejection.rule_out_own_fault(&self.local).await;
                    (true, Some(rejection.to_string()))
                }
                Err(error) => {
                    (error.kind() == io::ErrorKind::ConnectionRefused, Some(error.to_string()))
                }
            };
            let links = self.update(|status| {
                status.health.connected = false;
                status.health.refused |= refused;
                status.expected = false;
                std::mem::take(&mut status.links)
            });
            links.iter().for_each(|link| link.close("the connection to the peer failed"));
            if let Some(problem) = problem.filter(|problem| *problem != reported) {
                tracing::warn!("no connection to node {} at {address}: {problem}", self.node);
                reported = problem;
            }
            if !backoff.is_zero() {
                let _ = timeout(backoff, self.redial.notified()).await;
            }
            backoff = (backoff * 2).clamp(FIRST_BACKOFF, MAX_BACKOFF);
        }
    }

    async fn dial(&self, address: &str) -> io::Result<Result<(Hello, [Socket; 2]), Rejection>> {
        let open = |lane| handshake::dial(&self.local, self.node, address, lane);
        let (hello, control) = match open(Lane::Control).await? {
            Ok(opened) => opened,
            Err(rejection) => return Ok(Err(rejection)),
        };
        match open(Lane::Data).await? {
            Ok((again, data)) if again.writer == hello.writer => Ok(Ok((hello, [control, data]))),
            Ok(_) => Err(io::Error::other("it restarted during the handshake")),
            Err(rejection) => Ok(Err(rejection)),
        }
    }

    async fn converse(&self, hello: Hello, [control, data]: [Socket; 2]) -> io::Result<()> {
        let [control_link, data_link] = self.update(|status| {
            let process = Some(hello.writer);
            let silent = status.mute && status.health.process == process;
            status.health = Health { process, connected: true, refused: false, silent };
            status.answered = false;
            status.silence = Duration::ZERO;
            status.links.clone()
        });
        let hung_up = self.hang_up.notified();
        let idle = self.local.idle_limit();
        let control = control.pump(&control_link.outbox, idle, |frame| {
            if frame.kind != Kind::NoReply {
                self.update(|status| {
                    status.silence = Duration::ZERO;
                    (status.answered, status.mute, status.health.silent) = (true, false, false);
                });
            }
            control_link.receive(frame)
        });
        let data = data.move_to(&self.local.caller, move |data| async move {
            data.pump(&data_link.outbox, idle, |frame| data_link.receive(frame)).await
        });
        tokio::select! {
            end = control => end,
            end = data => end,
            () = hung_up => Err(io::Error::other("it is silent")),
        }
    }
}

//! Keeps a session open with some node, moving to another when it ends or falls silent.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use betroth_api::v1::transactions_client::TransactionsClient;
use betroth_api::v1::{Call, Declare, NodeFrame, reply, request};
use betroth_api::{MAX_RESPONSE_BYTES, root_cause};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, MissedTickBehavior, interval_at, sleep, timeout, timeout_at};
use tonic::Streaming;
use tonic::transport::Endpoint;

use crate::client::{is_denial, tls_failure};
use crate::lease::Leases;
use crate::session::Session;
use crate::standing::Doubts;
use crate::{Credentials, Error, Tid};

/// A node sends a frame at least this often, unless it asks for slack.
const TICK: Duration = Duration::from_millis(250);
/// Silence is counted in ticks, so that a pause of this process is not blamed on the node.
const SILENT_TICKS: u32 = 6;
const SILENCE: Duration = TICK.saturating_mul(SILENT_TICKS);
const LAZY_DELAY: Duration = Duration::from_millis(5);
const RETRY_AFTER: Duration = Duration::from_millis(25);

#[derive(Debug)]
pub(crate) struct Settings {
    pub endpoints: Vec<(String, Endpoint)>,
    pub timeout: Duration,
    pub search: Duration,
    pub credentials: Credentials,
}

/// What a link is for.
pub(crate) enum Purpose {
    Transactions,
    Manager(Declare, mpsc::UnboundedSender<Event>),
}

/// News for a resource manager.
pub(crate) enum Event {
    Call(Arc<Session>, Call),
    /// Outcomes may have been missed.
    Recover,
}

#[derive(Clone)]
enum Attachment {
    /// With what went wrong last.
    Searching(Error),
    Attached(Arc<Leases>),
    Closed,
}

/// The way to the current session. It does not keep the link open.
#[derive(Clone)]
pub(crate) struct Link {
    pub settings: Arc<Settings>,
    attachment: watch::Receiver<Attachment>,
}

/// Keeps a link open until it is dropped.
pub(crate) struct Anchor {
    pub link: Link,
    pub doubts: Doubts,
    stop: watch::Sender<bool>,
}

impl Anchor {
    pub async fn open(settings: Arc<Settings>, purpose: Purpose) -> Result<Anchor, Error> {
        let silent = Error::Unavailable(format!("{}: no answer", settings.endpoints[0].0));
        let (publish, attachment) = watch::channel(Attachment::Searching(silent));
        let (stop, stopped) = watch::channel(false);
        tokio::spawn(Driver { settings: settings.clone(), purpose, publish, stopped }.run());
        let anchor =
            Anchor { link: Link { settings, attachment }, doubts: Doubts::default(), stop };

        let mut attachment = anchor.link.attachment.clone();
        let settled =
            attachment.wait_for(|a| !matches!(a, Attachment::Searching(Error::Unavailable(_))));
        let attached = timeout(anchor.link.settings.search, settled)
            .await
            .is_ok_and(|settled| settled.is_ok_and(|a| matches!(*a, Attachment::Attached(_))));
        if attached { Ok(anchor) } else { Err(anchor.link.problem()) }
    }

    pub async fn close(&self) {
        self.stop.send_replace(true);
        _ = self.link.attachment.clone().wait_for(|a| matches!(a, Attachment::Closed)).await;
    }
}

impl Link {
    pub fn current(&self) -> Option<Arc<Leases>> {
        self.attachment.borrow().live()
    }

    fn problem(&self) -> Error {
        match &*self.attachment.borrow() {
            Attachment::Searching(Error::Unavailable(problem)) => Error::Unavailable(format!(
                "no node took the session ({problem}); check the endpoints, and that a majority \
                 of the nodes run"
            )),
            Attachment::Searching(refusal) => refusal.clone(),
            Attachment::Attached(leases) => Error::Unavailable(format!(
                "the node at {} did not answer in time",
                leases.session.endpoint
            )),
            Attachment::Closed => Error::Refused("the client is closed; connect again".into()),
        }
    }

    /// Repeats `attempt` on whichever session is current, until it is not unavailable or the
    /// search has lasted too long.
    pub async fn retry<T, F: Future<Output = Result<T, Error>>>(
        &self,
        attempt: impl Fn(Arc<Leases>) -> F,
    ) -> Result<T, Error> {
        let deadline = Instant::now() + self.settings.search;
        let mut attachment = self.attachment.clone();
        let mut last = None;
        let search = async {
            loop {
                let settled = |a: &Attachment| {
                    matches!(a, Attachment::Closed | Attachment::Searching(Error::Denied(_)))
                        || a.live().is_some()
                };
                let leases = attachment.wait_for(settled).await.ok()?.clone();
                let Attachment::Attached(leases) = leases else { return None };
                let session = leases.session.clone();
                match attempt(leases).await {
                    Err(Error::Unavailable(_)) if session.is_closed() => last = None,
                    Err(error @ Error::Unavailable(_)) => {
                        last = Some(error);
                        sleep(RETRY_AFTER).await;
                    }
                    result => return Some(result),
                }
            }
        };
        let found = timeout_at(deadline, search).await.ok().flatten();
        found.unwrap_or_else(|| Err(last.unwrap_or_else(|| self.problem())))
    }

    /// Asks any node. The request must be safe to repeat.
    pub async fn ask(
        &self,
        kind: request::Kind,
        tid: Option<Tid>,
    ) -> Result<Option<reply::Kind>, Error> {
        let kind = &kind;
        self.retry(|leases| async move { leases.session.call(kind.clone(), tid).await }).await
    }
}

impl Attachment {
    fn live(&self) -> Option<Arc<Leases>> {
        match self {
            Attachment::Attached(leases) if !leases.session.is_closed() => Some(leases.clone()),
            _ => None,
        }
    }
}

/// A session's incoming half. Dropping it ends the session.
struct Stream {
    session: Arc<Session>,
    frames: Streaming<NodeFrame>,
    /// How many more ticks than usual the last frame allowed for the next.
    slack_ticks: u32,
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.session.sever();
    }
}

fn ended(status: tonic::Status) -> Error {
    let kind = if is_denial(&status) { Error::Denied } else { Error::Unavailable };
    kind(status.message().to_owned())
}

impl Stream {
    async fn next(&mut self) -> Result<NodeFrame, Error> {
        let frame = self.frames.message().await.map_err(ended)?;
        let frame = frame.ok_or_else(|| Error::Unavailable("the node ended the session".into()))?;
        self.slack_ticks = frame.slack_ms.div_ceil(TICK.as_millis() as u32);
        Ok(frame)
    }

    /// The node ends its half once it has read all of ours.
    async fn close(&mut self) {
        self.session.close();
        let drain = async {
            while let Ok(frame) = self.next().await {
                self.session.deliver(frame.replies);
            }
        };
        _ = timeout(SILENCE, drain).await;
    }
}

struct Driver {
    settings: Arc<Settings>,
    purpose: Purpose,
    publish: watch::Sender<Attachment>,
    stopped: watch::Receiver<bool>,
}

impl Driver {
    async fn stopped(&self) {
        _ = self.stopped.clone().wait_for(|stop| *stop).await;
    }

    async fn run(self) {
        let mut first = 0;
        loop {
            let (index, mut stream) = tokio::select! {
                found = self.search(first) => found,
                () = self.stopped() => break,
            };
            let endpoint = &self.settings.endpoints[index].0;
            let error = match self.serve(&mut stream).await {
                Ok(None) => break,
                Ok(Some(leases)) => {
                    let draining = Error::Unavailable(format!("{endpoint}: it is draining"));
                    self.publish.send_replace(Attachment::Searching(draining));
                    tokio::spawn(see_out(stream, leases, self.stopped.clone()));
                    first = index + 1;
                    continue;
                }
                Err(error) => error,
            };
            tracing::info!(endpoint, %error, "lost the session; looking for another node");
            let error = Error::Unavailable(format!("{endpoint}: {error}"));
            self.publish.send_replace(Attachment::Searching(error));
            // The node just lost goes last: if it is paused, trying it costs a second silence.
            first = index + 1;
            drop(stream);
            if self.settings.endpoints.len() == 1 {
                sleep(RETRY_AFTER).await;
            }
        }
        self.publish.send_replace(Attachment::Closed);
    }

    async fn search(&self, first: usize) -> (usize, Stream) {
        let endpoints = &self.settings.endpoints;
        let mut problems = vec![String::new(); endpoints.len()];
        let mut pause = RETRY_AFTER;
        loop {
            let mut denials = 0;
            for index in (first..first + endpoints.len()).map(|index| index % endpoints.len()) {
                let (name, endpoint) = &endpoints[index];
                let error = match timeout(SILENCE, self.attach(name, endpoint)).await {
                    Ok(Ok(stream)) => return (index, stream),
                    Ok(Err(error)) => error,
                    Err(_) => Error::Unavailable("no answer".into()),
                };
                problems[index] = format!("{name}: {error}");
                denials += usize::from(matches!(error, Error::Denied(_)));
                if denials == endpoints.len() {
                    let denial = Error::Denied(problems[index].clone());
                    self.publish.send_replace(Attachment::Searching(denial));
                    sleep(SILENCE).await;
                // One node's denial may be the fault of that node's certificate.
                } else if let Error::Unavailable(_) | Error::Denied(_) = error {
                    let known = problems.iter().filter(|problem| !problem.is_empty());
                    let all = known.cloned().collect::<Vec<_>>().join("; ");
                    self.publish.send_replace(Attachment::Searching(Error::Unavailable(all)));
                } else {
                    tracing::warn!(endpoint = name, %error, "the node refused the session");
                    self.publish.send_replace(Attachment::Searching(error));
                    sleep(SILENCE).await;
                }
            }
            sleep(pause).await;
            pause = (pause * 2).min(TICK);
        }
    }

    async fn attach(&self, name: &str, endpoint: &Endpoint) -> Result<Stream, Error> {
        let channel = endpoint.connect().await.map_err(|error| {
            tls_failure(&error)
                .map_or_else(|| Error::Unavailable(root_cause(&error)), Error::Denied)
        })?;
        let channel = self.settings.credentials.sign(channel);
        let session = Arc::new(Session::new(name.to_owned()));
        let outgoing = Arc::downgrade(&session);
        let outgoing = futures::stream::poll_fn(move |cx| match outgoing.upgrade() {
            Some(session) => session.poll_frame(cx),
            None => None.into(),
        });
        let mut client =
            TransactionsClient::new(channel).max_decoding_message_size(MAX_RESPONSE_BYTES);
        let frames = client.session(outgoing).await.map_err(ended)?.into_inner();
        let mut stream = Stream { session: session.clone(), frames, slack_ticks: 0 };
        self.dispatch(&session, stream.next().await?);

        if let Purpose::Manager(declare, events) = &self.purpose {
            let mut declared = pin!(session.call(request::Kind::Declare(declare.clone()), None));
            loop {
                tokio::select! {
                    biased;
                    result = &mut declared => break result.map(drop)?,
                    frame = stream.next() => self.dispatch(&session, frame?),
                }
            }
            _ = events.send(Event::Recover);
        }
        Ok(stream)
    }

    fn dispatch(&self, session: &Arc<Session>, frame: NodeFrame) {
        session.deliver(frame.replies);
        if let Purpose::Manager(_, events) = &self.purpose {
            let calls = frame.calls.into_iter().map(|call| Event::Call(session.clone(), call));
            for event in calls.chain(frame.recover.then_some(Event::Recover)) {
                _ = events.send(event);
            }
        }
    }

    /// Returns `None` once told to stop, or the session's leases if its node is draining.
    async fn serve(&self, stream: &mut Stream) -> Result<Option<Arc<Leases>>, Error> {
        let session = stream.session.clone();
        let leases = Arc::new(Leases::new(session.clone()));
        let tend = || {
            if let Purpose::Transactions = self.purpose {
                leases.tend(Instant::now());
            }
        };
        tend();
        self.publish.send_replace(Attachment::Attached(leases.clone()));

        let mut stopped = pin!(self.stopped());
        let mut flusher = pin!(flush_lazy_reports(&session));
        let mut ticks = interval_at(Instant::now() + TICK, TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut silent_ticks = 0;
        loop {
            tokio::select! {
                frame = stream.next() => {
                    silent_ticks = 0;
                    let frame = frame?;
                    let moves = frame.draining && matches!(self.purpose, Purpose::Transactions);
                    self.dispatch(&session, frame);
                    if moves {
                        return Ok(Some(leases.clone()));
                    }
                }
                _ = ticks.tick() => {
                    silent_ticks += 1;
                    if silent_ticks >= SILENT_TICKS + stream.slack_ticks {
                        return Err(Error::Unavailable(format!("silent for {:?}", TICK * silent_ticks)));
                    }
                    tend();
                }
                () = &mut flusher => {}
                () = &mut stopped => break,
            }
        }
        stream.close().await;
        Ok(None)
    }
}

/// Keeps a session with a draining node for as long as the transactions begun on it last.
async fn see_out(mut stream: Stream, leases: Arc<Leases>, mut stopped: watch::Receiver<bool>) {
    let session = stream.session.clone();
    let finishing = async {
        while !leases.wind_down()
            && let Ok(Ok(frame)) = timeout(SILENCE, stream.next()).await
        {
            session.deliver(frame.replies);
        }
    };
    // A flush may have been due when the last flusher was dropped.
    session.flush();
    tokio::select! {
        () = finishing => {}
        () = flush_lazy_reports(&session) => {}
        _ = stopped.wait_for(|stop| *stop) => {}
    }
    stream.close().await;
}

async fn flush_lazy_reports(session: &Session) {
    loop {
        session.lazy.notified().await;
        sleep(LAZY_DELAY).await;
        session.flush();
    }
}

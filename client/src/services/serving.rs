//! Offering a service, and doing its work.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use betroth_api::v1::{self, request, service_answer, service_call, service_respond};
use futures::FutureExt;
use tokio::time::{Instant, sleep};

use super::{unwrap, wrap};
use crate::ending::carry_on;
use crate::lease::Lease;
use crate::transaction::TIMED_OUT;
use crate::{Client, Error, Transaction};

const RETRY: Duration = Duration::from_millis(25);
/// How long a handler may outlast its transaction. A wait for a row ends at the deadline, and
/// dropping the handler just then could cost it its connection.
const GRACE: Duration = Duration::from_secs(1);
const MAX_BODY_BYTES: usize = 1 << 20;
const MAX_FAILURE_CHARS: usize = 4096;

/// Why a handler failed. The caller gets its words.
pub type HandlerError = Box<dyn std::error::Error + Send + Sync>;

/// What a handler is asked to do.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Request {
    /// It satisfies the service's schema, if there is one.
    pub body: Vec<u8>,
    /// The name of the caller's token, or `anonymous` in a cluster without tokens.
    pub caller: String,
    /// The id of a queued request. `None` for a direct call.
    pub request_id: Option<String>,
}

/// A service that this process has offered. Give a clone to each of its workers.
#[derive(Clone, Debug)]
pub struct Offer {
    client: Client,
    service: Arc<str>,
    stopped: Arc<AtomicBool>,
}

impl Client {
    /// Registers a service, with the JSON Schema that its requests must satisfy, if any. That
    /// replaces the schema of any earlier offer. Calls come once [`Offer::serve`] runs.
    pub async fn offer(&self, service: &str, schema: Option<&str>) -> Result<Offer, Error> {
        let schema = schema.unwrap_or_default().to_owned();
        let offer = v1::ServiceOffer { service: service.to_owned(), schema };
        self.ask_services(service_call::Kind::Offer(offer)).await?;
        Ok(Offer { client: self.clone(), service: service.into(), stopped: Arc::default() })
    }
}

impl Offer {
    /// Is one worker: takes one call at a time, until [`Offer::stop`]. Run it several times, each
    /// with its own connections, to take several calls at once.
    ///
    /// `handler` works in a subordinate of the caller's transaction, and gives the reply. If it
    /// fails, panics or outlasts the transaction, the whole transaction aborts and the worker goes
    /// on. It also goes on through failovers and outages. An error means that the node refuses it.
    pub async fn serve(
        &self,
        mut handler: impl AsyncFnMut(&mut Transaction, Request) -> Result<Vec<u8>, HandlerError>,
    ) -> Result<(), Error> {
        while !self.stopped.load(Ordering::Relaxed) {
            let (mut tx, work, duty) = match self.accept().await {
                Ok(Some(accepted)) => accepted,
                Ok(None) => continue,
                Err(Error::Unavailable(_)) => {
                    sleep(RETRY).await;
                    continue;
                }
                Err(refusal) => return Err(refusal),
            };
            tx = match tx.attach(&work.context, false).await {
                Ok(attached) => attached,
                Err(error) => {
                    duty.fail(error.into_reason()).await;
                    continue;
                }
            };
            let request_id = Some(work.request_id).filter(|id| !id.is_empty());
            let request = Request { body: work.body, caller: work.caller, request_id };
            let over = duty.outlasted(tx.deadline);
            let handled = AssertUnwindSafe(async { handler(&mut tx, request).await });
            let reply = tokio::select! {
                biased;
                handled = handled.catch_unwind() => match handled {
                    Ok(Ok(body)) if body.len() <= MAX_BODY_BYTES => Ok(body),
                    Ok(Ok(_)) => Err("its reply is larger than 1 MiB".to_owned()),
                    Ok(Err(error)) => Err(explain(error)),
                    Err(_) => Err("its handler panicked".to_owned()),
                },
                () = over => Err(TIMED_OUT.to_owned()),
            };
            duty.conclude(tx, reply).await;
        }
        Ok(())
    }

    /// Has every worker return once it is free, which for an idle one takes about a second.
    pub fn stop(&self) {
        self.stopped.store(true, Ordering::Relaxed);
    }

    /// Waits a little for work, and gives the transaction to attach with, on the same session.
    async fn accept(&self) -> Result<Option<(Transaction, v1::ServiceWork, Duty)>, Error> {
        let tx = self.client.begin().await?;
        let accept = v1::ServiceAccept { service: self.service.to_string() };
        // If the worker is dropped meanwhile, the caller of any work that comes must still hear.
        carry_on(async move {
            let lease = tx.lease.clone();
            let answer = lease.session.call(wrap(service_call::Kind::Accept(accept)), None).await?;
            let Some(service_answer::Kind::Work(work)) = unwrap(answer) else { return Ok(None) };
            let duty = Duty { lease, id: work.id, is_done: false };
            Ok(Some((tx, work, duty)))
        })
        .await
    }
}

/// An error with its causes, since a driver's own words are often only "db error".
fn explain(error: HandlerError) -> String {
    let mut words = match error.downcast_ref::<Error>() {
        Some(error) => error.clone().into_reason(),
        None => error.to_string(),
    };
    for cause in std::iter::successors(error.source(), |cause| cause.source()) {
        let cause = cause.to_string();
        if !words.contains(&cause) {
            words = format!("{words}: {cause}");
        }
    }
    words
}

/// The response that a caller is owed. Its lease keeps the session with a draining node open.
struct Duty {
    lease: Arc<Lease>,
    id: u64,
    is_done: bool,
}

impl Duty {
    /// Waits until the work has been of no use for a while: its deadline or its session is past.
    async fn outlasted(&self, deadline: Instant) {
        while Instant::now() < deadline && !self.lease.session.is_closed() {
            sleep(GRACE / 4).await;
        }
        sleep(GRACE).await;
    }

    fn response(&mut self, result: service_respond::Result) -> request::Kind {
        self.is_done = true;
        wrap(service_call::Kind::Respond(v1::ServiceRespond { id: self.id, result: Some(result) }))
    }

    async fn conclude(mut self, tx: Transaction, reply: Result<Vec<u8>, String>) {
        match reply {
            Ok(body) => match tx.hand_in().await {
                Ok(()) => {
                    let response = self.response(service_respond::Result::Body(body));
                    self.lease.session.tell(response);
                }
                Err(error) => self.fail(error.into_reason()).await,
            },
            // In this order, the transaction aborts with the handler's words as its reason.
            Err(why) => {
                self.fail(why).await;
                if let Err(damage) = tx.abort().await {
                    tracing::error!(%damage, "a failed call left work behind");
                }
            }
        }
    }

    async fn fail(mut self, why: String) {
        let failure = service_respond::Result::Failure(format!("{why:.MAX_FAILURE_CHARS$}"));
        let response = self.response(failure);
        // A session that has ended fails its calls too.
        _ = self.lease.session.call(response, None).await;
    }
}

impl Drop for Duty {
    fn drop(&mut self) {
        if !self.is_done {
            let response =
                self.response(service_respond::Result::Failure("its worker was dropped".into()));
            self.lease.session.tell(response);
        }
    }
}

//! Sends queue calls, and repeats one only where it cannot take effect twice.

use std::time::Duration;

use betroth_api::v1::queue_answer::{Code, Kind as Said};
use betroth_api::v1::queue_call::Kind;
use betroth_api::v1::{QueueCall, reply, request};
use tokio::time::{Instant, sleep};

use super::QueueError;
use crate::link::Link;
use crate::{Client, Error, Transaction, session};

const RETRY_AFTER: Duration = Duration::from_millis(25);

/// `None` from a call that has nothing to say.
type Answer = Result<Option<Said>, QueueError>;

#[derive(Clone, Copy, Debug)]
pub(super) enum Via<'a> {
    Alone(&'a Client),
    Within(&'a Transaction),
}

impl Via<'_> {
    /// Makes a call that must not take effect twice.
    pub async fn change(self, name: &str, kind: Kind) -> Answer {
        match self {
            Via::Alone(client) => at_most_once(&client.anchor.link, request(name, "", kind)).await,
            Via::Within(tx) => {
                let reply = tx.work_at_node(|tid| request(name, &tid, kind)).await;
                self.judge(read(reply))
            }
        }
    }

    /// Makes a call that is safe to repeat, at any node.
    pub async fn look(self, name: &str, kind: Kind) -> Answer {
        let link = match self {
            Via::Alone(client) => &client.anchor.link,
            Via::Within(tx) => &tx.anchor.link,
        };
        self.judge(read(link.ask(request(name, "", kind), None).await))
    }

    /// That of the transaction, unless it can no longer commit.
    pub fn deadline(self) -> Result<Option<Instant>, Error> {
        match self {
            Via::Alone(_) => Ok(None),
            Via::Within(tx) => tx.check_alive().map(|()| Some(tx.deadline)),
        }
    }

    pub fn bad_answer(self) -> QueueError {
        match self {
            Via::Alone(_) => QueueError::Unknown(Error::bad_reply().into_reason()),
            Via::Within(tx) => tx.doom(Error::bad_reply().into_reason()).into(),
        }
    }

    fn judge(self, answer: Answer) -> Answer {
        let (Via::Within(tx), Err(error)) = (self, &answer) else { return answer };
        let aborted = tx.doom(format!("a queue call failed: {error}"));
        match error {
            QueueError::Unknown(_) | QueueError::Other(Error::Unavailable(_)) => {
                Err(aborted.into())
            }
            _ => answer,
        }
    }
}

fn request(name: &str, tid: &str, kind: Kind) -> request::Kind {
    request::Kind::Queue(QueueCall { name: name.to_owned(), tid: tid.to_owned(), kind: Some(kind) })
}

fn read(reply: Result<Option<reply::Kind>, Error>) -> Answer {
    let Some(reply::Kind::Queue(answer)) = reply? else { return Err(Error::bad_reply().into()) };
    let Some(Said::Failure(failure)) = answer.kind else { return Ok(answer.kind) };
    Err(match failure.code() {
        Code::NotFound => QueueError::NotFound(failure.message),
        Code::QueueFull | Code::VolumeFull => QueueError::Full(failure.message),
        Code::OutcomeUnknown | Code::Unspecified => QueueError::Unknown(failure.message),
    })
}

/// Sends the request again only if it never left, or a node has said that it did nothing.
async fn at_most_once(link: &Link, request: request::Kind) -> Answer {
    let mut give_up = None;
    loop {
        let leases = match link.current() {
            Some(leases) => leases,
            None => Box::pin(link.retry(|leases| async { Ok(leases) })).await?,
        };
        // A session with a draining node stays open for as long as one of its leases is held.
        let _lease = leases.try_take();
        let reply = match leases.session.send(request.clone()) {
            Ok(awaited) => match awaited.await {
                Ok(reply) => session::open(reply, None),
                Err(_) => {
                    let lost = leases.session.lost();
                    let why = format!("{lost}, so the call may or may not have taken effect");
                    return Err(QueueError::Unknown(why));
                }
            },
            Err(error) => Err(error),
        };
        let mut deadline = || *give_up.get_or_insert(Instant::now() + link.settings.search);
        match reply {
            Err(Error::Unavailable(_)) if Instant::now() < deadline() => sleep(RETRY_AFTER).await,
            reply => return read(reply),
        }
    }
}

//! Queued requests, and their replies.

use std::time::Duration;

use betroth_api::v1::service_fetched::State;
use betroth_api::v1::{self, service_answer, service_call};
use tokio::time::Instant;

use super::{unwrap, wrap};
use crate::{Client, Error, Transaction};

/// A request for [`Client::submit`] or [`Transaction::submit`].
#[derive(Clone, Debug)]
#[must_use]
pub struct Submission(v1::ServiceSubmit);

impl Submission {
    /// `request_id` is yours to choose: up to 128 printable ASCII characters with no space, and
    /// unique within the service. Store it, or derive it, so that you still know it after a crash.
    pub fn new(service: &str, request_id: &str, body: impl Into<Vec<u8>>) -> Submission {
        Submission(v1::ServiceSubmit {
            service: service.to_owned(),
            request_id: request_id.to_owned(),
            body: body.into(),
            ..Default::default()
        })
    }

    /// How often to try before the reply is a failure, up to 100. The default is 5.
    pub fn max_attempts(self, count: u32) -> Submission {
        Submission(v1::ServiceSubmit { max_attempts: count.max(1), ..self.0 })
    }

    /// The timeout of each attempt's transaction. The default is 30 s.
    pub fn timeout(self, timeout: Duration) -> Submission {
        Submission(v1::ServiceSubmit { timeout_ms: millis(timeout).max(1), ..self.0 })
    }

    /// How long the reply is kept, and the id stays taken: a second or more. The default is a day.
    pub fn keep(self, keep: Duration) -> Submission {
        Submission(v1::ServiceSubmit { keep_ms: millis(keep).max(1), ..self.0 })
    }
}

fn millis(time: Duration) -> u64 {
    time.as_millis().try_into().unwrap_or(u64::MAX)
}

/// What came of a submission.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Submitted {
    /// It is new.
    Queued,
    /// Its id was taken, perhaps by this very call before a failover, so nothing more was queued.
    Duplicate,
}

impl Submitted {
    fn read(answer: Option<service_answer::Kind>) -> Result<Submitted, Error> {
        match answer {
            Some(service_answer::Kind::Submitted(v1::ServiceSubmitted { duplicate })) => {
                Ok(if duplicate { Submitted::Duplicate } else { Submitted::Queued })
            }
            _ => Err(Error::bad_reply()),
        }
    }
}

/// How a queued request stands.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Progress {
    /// It was never submitted, or its reply has expired.
    Unknown,
    /// It is queued, or running.
    Pending,
    /// Its transaction committed, with this reply.
    Done(Vec<u8>),
    /// Every attempt aborted, the last for this reason.
    Failed(String),
}

impl Client {
    /// Queues a request, which will run in a transaction of its own once the service has a server.
    ///
    /// After [`Error::Unavailable`] it may be queued or not. Submit it again: one id commits once.
    pub async fn submit(&self, submission: Submission) -> Result<Submitted, Error> {
        Submitted::read(self.ask_services(service_call::Kind::Submit(submission.0)).await?)
    }

    /// Reads a queued request's reply, and leaves it there. Waits up to `wait` while it is pending.
    pub async fn reply(
        &self,
        service: &str,
        request_id: &str,
        wait: Duration,
    ) -> Result<Progress, Error> {
        let began = Instant::now();
        loop {
            // A longer wait would look like a node that does not answer.
            let turn =
                wait.saturating_sub(began.elapsed()).min(self.anchor.link.settings.search / 4);
            let fetch = v1::ServiceFetch {
                service: service.to_owned(),
                request_id: request_id.to_owned(),
                wait_ms: millis(turn),
            };
            let answer = self.ask_services(service_call::Kind::Fetch(fetch)).await?;
            let Some(service_answer::Kind::Fetched(fetched)) = answer else {
                return Err(Error::bad_reply());
            };
            return Ok(match fetched.state() {
                State::Pending if began.elapsed() < wait => continue,
                State::Pending => Progress::Pending,
                State::Unknown => Progress::Unknown,
                State::Done => Progress::Done(fetched.body),
                State::Failed => Progress::Failed(fetched.reason),
                State::Unspecified => return Err(Error::bad_reply()),
            });
        }
    }
}

impl Transaction {
    /// Queues a request if this transaction commits. After any error it can only abort.
    pub async fn submit(&self, submission: Submission) -> Result<Submitted, Error> {
        let submit =
            |tid| wrap(service_call::Kind::Submit(v1::ServiceSubmit { tid, ..submission.0 }));
        let answer = self.work_at_node(submit).await.map(unwrap).and_then(Submitted::read);
        answer.inspect_err(|error| drop(self.doom(error.clone().into_reason())))
    }
}

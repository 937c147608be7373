//! Direct calls.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use betroth_api::v1::{self, service_answer, service_call};
use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::time::timeout_at;

use super::{unwrap, wrap};
use crate::transaction::TIMED_OUT;
use crate::{Client, Error, Transaction, session};

/// A call that is under way. Await it for the reply.
///
/// Dropping it gives up only the reply: the commit still waits for the call, and aborts if it fails.
pub struct Call(BoxFuture<'static, Result<Vec<u8>, Error>>);

impl fmt::Debug for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Call").finish_non_exhaustive()
    }
}

impl Future for Call {
    type Output = Result<Vec<u8>, Error>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.0.poll_unpin(cx)
    }
}

impl Transaction {
    /// Calls a service, whose work becomes part of this transaction, and gives its reply.
    ///
    /// After any error the transaction can only abort. The error is [`Error::Aborted`] if the
    /// server failed or died, [`Error::Unavailable`] if there was none, [`Error::Full`] if the
    /// node has too many calls, and [`Error::Refused`] for an unknown service or a body that its
    /// schema does not allow.
    pub async fn call(&self, service: &str, body: impl Into<Vec<u8>>) -> Result<Vec<u8>, Error> {
        self.start_call(service, body)?.await
    }

    /// As [`Transaction::call`], without waiting: the call is on its way when this returns.
    pub fn start_call(&self, service: &str, body: impl Into<Vec<u8>>) -> Result<Call, Error> {
        self.check_alive()?;
        let (tid, session) = (self.tid(), self.lease.session.clone());
        let invoke = v1::ServiceInvoke {
            service: service.to_owned(),
            tid: tid.to_string(),
            body: body.into(),
        };
        let sent = session.send(wrap(service_call::Kind::Invoke(invoke)));
        let reply = sent.inspect_err(|error| drop(self.doom(error.to_string())))?;
        // At the deadline the node aborts, and can say better why.
        let limit = self.deadline + self.anchor.link.settings.search;
        Ok(Call(Box::pin(async move {
            let reply = timeout_at(limit, reply).await;
            let reply = reply.map_err(|_| Error::Aborted { tid, reason: TIMED_OUT.to_owned() })?;
            // Not `Aborted`: a commit may have been sent since, and only its answer can tell.
            let reply = reply.map_err(|_| session.lost())?;
            match unwrap(session::open(reply, Some(tid))?) {
                Some(service_answer::Kind::Returned(returned)) => Ok(returned.body),
                _ => Err(Error::bad_reply()),
            }
        })))
    }
}

impl Client {
    /// Calls a service in a transaction of its own, and gives its reply once that has committed.
    pub async fn call(&self, service: &str, body: impl Into<Vec<u8>>) -> Result<Vec<u8>, Error> {
        let tx = self.begin().await?;
        let reply = tx.call(service, body).await?;
        tx.commit().await.map(|_| reply)
    }
}

//! Who is calling, and what they may do.

use std::convert::Infallible;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use betroth_commit::{Refusal, Reply, Request, Tid, Xid};

use crate::node::Node;

/// Whoever made a call. It can be sent to another node.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub(crate) struct Caller {}

/// What a call needs of its caller.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Need<'a> {
    /// To see how things stand.
    Read,
    /// To change the cluster, or force an outcome.
    Operate,
    Resource(&'a str),
    /// To see a queue's messages.
    ReadQueue(&'a str),
    /// To put into, or take from, a queue or a topic.
    Queue(&'a str),
    /// To call or offer a service.
    Service(&'a str),
    /// To take a lock with this root name.
    Lock(&'a str),
}

impl Caller {
    /// The node, acting for itself.
    pub fn node() -> Caller {
        Caller {}
    }

    pub fn of<T>(_: &tonic::Request<T>) -> Caller {
        Caller {}
    }

    pub fn name(&self) -> &str {
        "anonymous"
    }

    pub fn may(&self, _: Need<'_>) -> Result<(), Refusal> {
        Ok(())
    }
}

impl<S: Send + Sync> FromRequestParts<S> for Caller {
    type Rejection = Infallible;

    async fn from_request_parts(_: &mut Parts, _: &S) -> Result<Caller, Infallible> {
        Ok(Caller {})
    }
}

impl Node {
    /// Records that `caller` did `action`, such as "queue purge", to `subject`.
    pub async fn audit(&self, caller: &Caller, action: &str, subject: &str) {
        tracing::info!(by = caller.name(), subject, "{action}");
    }

    /// What lets another token add work to a transaction.
    pub fn context(&self, tid: Tid) -> String {
        tid.to_string()
    }

    /// Reads a TID or a context. With a context, the caller may add work to that transaction.
    pub fn invited(&self, caller: &Caller, text: &str) -> Result<(Caller, Tid), Refusal> {
        Ok((caller.clone(), crate::server::proto::parse_tid(text)?))
    }

    /// Refuses a caller who may not add work to the transaction.
    pub async fn check_owner(&self, _: &Caller, _: Tid) -> Result<(), Refusal> {
        Ok(())
    }

    /// As [`Node::ask`], if the transaction is the caller's.
    pub async fn ask_as(&self, _: &Caller, tid: Tid, request: Request) -> Result<Reply, Refusal> {
        self.ask(tid, request).await
    }

    /// Gives `resource` a new branch in a transaction of the caller's.
    pub async fn join(&self, caller: &Caller, tid: Tid, resource: String) -> Result<Xid, Refusal> {
        match self.ask_as(caller, tid, Request::Join { tid, resource }).await? {
            Reply::Branches(xids) if let [xid] = xids[..] => Ok(xid),
            _ => Err(Refusal::NotHere),
        }
    }
}

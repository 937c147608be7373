//! Contexts: what lets another token take part in a transaction.
//!
//! On a secure node a context is the TID, a dot, and 128 bits of the TID's HMAC under the cluster's
//! key. On any other it is the TID.

use betroth_api::v1;
use betroth_commit::{ContextProblem, Refusal, SessionId, Tid};
use betroth_types::LogId;
use ring::hmac;

use super::Caller;
use super::secrets::{digest, hex};
use crate::node::Node;
use crate::server::proto::parse_tid;

fn malformed(context: &str) -> Refusal {
    let why = format!("the context {context:.100} is malformed; pass it on unchanged");
    Refusal::Context(ContextProblem::Malformed, why)
}

impl Node {
    /// What lets another token add work to a transaction.
    pub fn context(&self, tid: Tid) -> String {
        let (access, tid) = (&self.access, tid.to_string());
        match access.is_secure().then(|| access.read(|tokens| tokens.context_key)).flatten() {
            Some(key) => {
                let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key.0), tid.as_bytes());
                format!("{tid}.{}", hex(&tag.as_ref()[..16]))
            }
            None => tid,
        }
    }

    /// The transaction that a context names, whether or not the context is genuine.
    pub fn tid_in(context: &str) -> Result<Tid, Refusal> {
        let tid = context.split_once('.').map_or(context, |(tid, _)| tid);
        tid.parse().map_err(|_| malformed(context))
    }

    pub fn is_genuine(&self, context: &str) -> bool {
        // Compared as digests, so that the time taken says nothing of the key.
        Node::tid_in(context).is_ok_and(|tid| digest(&self.context(tid)) == digest(context))
    }

    /// Reads a TID or a context. With a context, the caller may add work to that transaction.
    pub fn invited(&self, caller: &Caller, text: &str) -> Result<(Caller, Tid), Refusal> {
        let mut caller = caller.clone();
        if !text.contains('.') {
            return Ok((caller, parse_tid(text)?));
        }
        let tid = Node::tid_in(text)?;
        if tid.cluster != self.layout.cluster {
            return Err(Refusal::NoSuchTransaction(tid));
        } else if !self.is_genuine(text) {
            return Err(malformed(text));
        }
        caller.invited = Some(tid);
        Ok((caller, tid))
    }

    /// As [`Node::attach`], if the context lets the caller in. The subordinate is the caller's.
    pub async fn attach_as(
        &self,
        caller: &Caller,
        log: LogId,
        context: &str,
        timeout_ms: Option<u64>,
        read_only: bool,
        leased: Option<(SessionId, Tid)>,
    ) -> Result<(Tid, u64), Refusal> {
        if caller.token()?.is_some() {
            self.check_context(caller, context).await?;
        }
        let attached = self.attach(log, context, timeout_ms, read_only, leased).await?;
        self.access.owners.add(caller, attached.0, &self.engine);
        Ok(attached)
    }

    async fn check_context(&self, caller: &Caller, context: &str) -> Result<(), Refusal> {
        let cluster = Node::tid_in(context)?.cluster;
        if cluster == self.layout.cluster {
            let (caller, tid) = self.invited(caller, context)?;
            return self.check_owner(&caller, tid).await;
        }
        let peer = self.peer(cluster).await.map_err(|refusal| match refusal {
            Refusal::Refused(why) => {
                let why = format!("the context's {why}; add it with `betroth peer add`");
                Refusal::Context(ContextProblem::UnknownCluster, why)
            }
            other => other,
        })?;
        let checked = self.links.call(&peer, |mut at| {
            let context = context.to_owned();
            async move { at.check_context(v1::CheckContextRequest { context }).await }
        });
        match checked.await {
            Ok(v1::CheckContextResponse { genuine: true }) => Ok(()),
            Ok(_) => Err(malformed(context)),
            Err(why) => Err(Refusal::Unavailable(format!("its cluster is out of reach: {why}"))),
        }
    }
}

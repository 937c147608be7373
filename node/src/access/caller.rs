//! A caller, and what its role and scopes allow.

use std::convert::Infallible;
use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use betroth_cluster::catalog::{Role, Scopes, Token};
use betroth_commit::{Refusal, Tid};
use betroth_types::LockSessionId;
use serde::{Deserialize, Serialize};

use super::secrets::digest;
use crate::services::SERVICE_QUEUES;

/// How much of a lock session's id says whose it is.
const OWNER_BITS: u32 = 24;

/// Whoever made a call. It can be sent to another node.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Caller {
    who: Who,
    /// The transaction whose context it has shown.
    pub(super) invited: Option<Tid>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
enum Who {
    /// It has shown no token, on a node that asks for one.
    #[default]
    Nobody,
    /// On a node that asks for none.
    Anyone,
    Node,
    /// Another cluster, known by its certificate.
    Cluster,
    Holder(Arc<Token>),
}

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
    /// To see the locks with this root name.
    ReadLock(&'a str),
}

impl Need<'_> {
    fn role(self) -> Role {
        match self {
            Need::Operate => Role::Operator,
            // They hold callers' names and replies, which must not be forged or read.
            Need::Queue(name) | Need::ReadQueue(name) if name.starts_with(SERVICE_QUEUES) => {
                Role::Operator
            }
            Need::Read | Need::ReadQueue(_) | Need::ReadLock(_) => Role::ReadOnly,
            Need::Resource(_) | Need::Queue(_) | Need::Service(_) | Need::Lock(_) => {
                Role::Application
            }
        }
    }
}

impl Caller {
    /// The node, acting for itself.
    pub fn node() -> Caller {
        Caller { who: Who::Node, invited: None }
    }

    pub fn cluster() -> Caller {
        Caller { who: Who::Cluster, invited: None }
    }

    pub fn anyone() -> Caller {
        Caller { who: Who::Anyone, invited: None }
    }

    pub(super) fn holding(token: Arc<Token>) -> Caller {
        Caller { who: Who::Holder(token), invited: None }
    }

    pub fn of<T>(request: &tonic::Request<T>) -> Caller {
        request.extensions().get().cloned().unwrap_or_default()
    }

    pub fn name(&self) -> &str {
        match &self.who {
            Who::Nobody | Who::Anyone => "anonymous",
            Who::Node | Who::Cluster => "node",
            Who::Holder(token) => &token.name,
        }
    }

    /// The token that restricts this caller, if one does.
    pub(super) fn token(&self) -> Result<Option<&Arc<Token>>, Refusal> {
        match &self.who {
            Who::Nobody => Err(Refusal::Denied("this call needs a token".into())),
            Who::Anyone | Who::Node | Who::Cluster => Ok(None),
            Who::Holder(token) => Ok(Some(token)),
        }
    }

    pub fn has_role(&self, least: Role) -> Result<(), Refusal> {
        match self.token()? {
            Some(token) if token.role < least => Err(Refusal::Denied(format!(
                "this needs the role {least}, and token {} has the role {}",
                token.name, token.role
            ))),
            None if matches!(self.who, Who::Cluster) && least > Role::Application => {
                Err(Refusal::Denied("another cluster may do only what an application may".into()))
            }
            _ => Ok(()),
        }
    }

    pub fn may(&self, need: Need<'_>) -> Result<(), Refusal> {
        self.has_role(need.role())?;
        let Some(token) = self.token()? else { return Ok(()) };
        let scopes = &token.scopes;
        let (kind, name, listed) = match need {
            Need::Read | Need::Operate => return Ok(()),
            Need::Resource(name) => ("resource", name, lists(&scopes.resources, name)),
            Need::Queue(name) | Need::ReadQueue(name) => {
                ("queue", name, lists(&scopes.queues, name))
            }
            Need::Service(name) => ("service", name, lists(&scopes.services, name)),
            Need::Lock(name) | Need::ReadLock(name) => {
                ("lock", name, scopes.lock_prefixes.iter().any(|start| name.starts_with(start)))
            }
        };
        if listed || *scopes == Scopes::default() {
            return Ok(());
        }
        let why = format!("{kind} \"{name:.80}\" is outside the scopes of token {}", token.name);
        Err(Refusal::Denied(why))
    }

    /// Makes a random id say whose session it is, so that every node can tell with no record.
    pub fn brand(&self, id: LockSessionId) -> LockSessionId {
        let Who::Holder(token) = &self.who else { return id };
        let random = id.0 >> OWNER_BITS;
        let [a, b, c, ..] = digest(&format!("{random} {}", token.name));
        LockSessionId(random << OWNER_BITS | u64::from(u32::from_be_bytes([0, a, b, c])))
    }

    pub fn check_lock_session(&self, id: LockSessionId) -> Result<(), Refusal> {
        self.token()?;
        let denied = || Refusal::Denied(format!("lock session {id} was opened by another token"));
        (self.brand(id) == id).then_some(()).ok_or_else(denied)
    }
}

fn lists(patterns: &[String], name: &str) -> bool {
    let fits = |pattern: &String| match pattern.strip_suffix('*') {
        Some(start) => name.starts_with(start),
        None => name == pattern,
    };
    patterns.iter().any(fits)
}

impl<S: Send + Sync> FromRequestParts<S> for Caller {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Caller, Infallible> {
        Ok(parts.extensions.get().cloned().unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn holder(role: Role, scopes: Scopes) -> Caller {
        let (name, created_by) = ("app".into(), "op".into());
        let (created_wall_ms, expires_wall_ms) = (0, None);
        let token = Token { name, role, scopes, created_by, created_wall_ms, expires_wall_ms };
        Caller::holding(token.into())
    }

    #[test]
    fn a_scoped_token_has_only_what_it_lists() {
        let queues = vec!["mail".into(), "shop-*".into()];
        let app = holder(Role::Application, Scopes { queues, ..Scopes::default() });
        for need in [Need::Read, Need::Queue("mail"), Need::ReadQueue("shop-eu")] {
            assert_eq!(app.may(need), Ok(()), "{need:?}");
        }
        let others = [Need::Resource("mail"), Need::Service("mail"), Need::Lock("mail")];
        for need in others.into_iter().chain([Need::Queue("mail2"), Need::Operate]) {
            assert!(app.may(need).is_err(), "{need:?}");
        }
    }

    #[test]
    fn a_role_holds_whatever_the_scopes() {
        let [join, reader, app, operator] =
            [Role::Join, Role::ReadOnly, Role::Application, Role::Operator]
                .map(|role| holder(role, Scopes::default()));
        for (weak, enough, need) in [
            (&Caller::default(), &reader, Need::Read),
            (&join, &reader, Need::ReadQueue("mail")),
            (&reader, &app, Need::Queue("mail")),
            (&Caller::cluster(), &Caller::node(), Need::Queue("service.pay.in")),
            (&app, &operator, Need::ReadQueue("service.pay.out")),
        ] {
            assert!(weak.may(need).is_err() && enough.may(need).is_ok(), "{need:?}");
        }
    }
}

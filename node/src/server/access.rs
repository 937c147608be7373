//! Serves the operator's calls about tokens and the audit trail.

use std::sync::Arc;

use betroth_api::v1;
use betroth_api::v1::access_server::Access;
use betroth_cluster::Command;
use betroth_cluster::catalog::{AuditEntry, Role, Scopes, Token, TokenChange};
use betroth_commit::Refusal;
use tonic::Request;

use super::admin::{Answer, answer};
use crate::access::{Caller, wall_ms};
use crate::node::Node;

const JOIN_TTL_MS: u64 = 15 * 60 * 1000;
const MAX_JOIN_TTL_MS: u64 = 60 * 60 * 1000;
const MAX_TTL_MS: u64 = 20 * 365 * 24 * 60 * 60 * 1000;
const MAX_SCOPES: usize = 64;
const MAX_SCOPE_BYTES: usize = 255;
/// What the audit trail calls those who have no token.
const RESERVED_NAMES: [&str; 2] = ["anonymous", "node"];
const ROLES: [(Role, v1::Role); 4] = [
    (Role::Join, v1::Role::Join),
    (Role::ReadOnly, v1::Role::ReadOnly),
    (Role::Application, v1::Role::Application),
    (Role::Operator, v1::Role::Operator),
];

pub(super) struct Service(pub Arc<Node>);

#[tonic::async_trait]
impl Access for Service {
    async fn create_token(&self, call: Request<v1::CreateTokenRequest>) -> Answer<v1::Token> {
        let (node, caller) = (self.0.clone(), Caller::of(&call));
        answer(super::admin::to_its_end(create(node, caller, call.into_inner())).await)
    }

    async fn list_tokens(
        &self,
        _: Request<v1::ListTokensRequest>,
    ) -> Answer<v1::ListTokensResponse> {
        answer(self.0.catch_up().await.map(|()| {
            let (catalog, now_ms) = (self.0.cluster.state().catalog, wall_ms());
            let live = catalog.tokens.live.values().filter(|token| !token.has_expired(now_ms));
            let mut tokens = Vec::from_iter(live.map(|token| describe(token)));
            tokens.sort_by(|a, b| a.name.cmp(&b.name));
            v1::ListTokensResponse { tokens }
        }))
    }

    async fn revoke_token(
        &self,
        call: Request<v1::RevokeTokenRequest>,
    ) -> Answer<v1::RevokeTokenResponse> {
        let (node, caller) = (self.0.clone(), Caller::of(&call));
        let revoked = super::admin::to_its_end(revoke(node, caller, call.into_inner().name));
        answer(revoked.await.map(|()| Default::default()))
    }

    async fn list_audit(
        &self,
        call: Request<v1::ListAuditRequest>,
    ) -> Answer<v1::ListAuditResponse> {
        answer(self.0.catch_up().await.map(|()| {
            let trail = &self.0.cluster.state().catalog.tokens.audit;
            let newest =
                trail.iter().skip(trail.len().saturating_sub(call.get_ref().limit as usize));
            let entry = |entry: &Arc<AuditEntry>| {
                let AuditEntry { wall_ms, node, by, action, subject } = AuditEntry::clone(entry);
                v1::AuditEntry { time_ms: wall_ms, node, by, action, subject }
            };
            v1::ListAuditResponse { entries: newest.map(entry).collect() }
        }))
    }
}

async fn create(
    node: Arc<Node>,
    caller: Caller,
    asked: v1::CreateTokenRequest,
) -> Result<v1::Token, Refusal> {
    if !node.access.is_secure() {
        return Err(Refusal::Refused(format!(
            "node {} has no TLS, and so asks for no token; start it with --tls-cert, --tls-key \
             and --tls-ca",
            node.name
        )));
    }
    let invalid = |why: &str| Refusal::Invalid(why.to_owned());
    let role = ROLES.iter().find(|(_, wire)| *wire == asked.role());
    let role = role.ok_or_else(|| invalid("a token needs a role"))?.0;
    let digest = asked.sha256.try_into().map_err(|_| invalid("a SHA-256 has 32 bytes"))?;
    let v1::Scopes { resources, queues, services, lock_prefixes } =
        asked.scopes.unwrap_or_default();
    let all =
        Vec::from_iter([&resources, &queues, &services, &lock_prefixes].into_iter().flatten());
    let ttl_ms = asked.ttl_ms.or((role == Role::Join).then_some(JOIN_TTL_MS));
    if RESERVED_NAMES.contains(&asked.name.as_str()) {
        return Err(invalid("the audit trail has its own use for that name; choose another"));
    } else if !all.is_empty() && matches!(role, Role::Join | Role::Operator) {
        return Err(invalid("only an application or read-only token can have scopes"));
    } else if all.len() > MAX_SCOPES || all.iter().any(|scope| scope.len() > MAX_SCOPE_BYTES) {
        return Err(invalid("a token may have 64 scopes, of up to 255 bytes each"));
    } else if role == Role::Join && ttl_ms > Some(MAX_JOIN_TTL_MS) {
        return Err(invalid("a join token may last an hour at most"));
    } else if ttl_ms.is_some_and(|ttl_ms| !(1..=MAX_TTL_MS).contains(&ttl_ms)) {
        return Err(invalid("a token may last from 1 ms to 20 years, or have no end"));
    }
    let now_ms = wall_ms();
    let token = Arc::new(Token {
        name: asked.name,
        role,
        scopes: Scopes { resources, queues, services, lock_prefixes },
        created_by: caller.name().to_owned(),
        created_wall_ms: now_ms,
        expires_wall_ms: ttl_ms.map(|ttl_ms| now_ms + ttl_ms),
    });
    node.create_token(digest, token.clone(), false).await?;
    node.audit(&caller, "token create", &format!("{} ({role})", token.name)).await;
    Ok(describe(&token))
}

async fn revoke(node: Arc<Node>, caller: Caller, name: String) -> Result<(), Refusal> {
    node.catch_up().await?;
    let catalog = node.cluster.state().catalog;
    let Some((digest, token)) = catalog.tokens.named(&name) else {
        let why = format!("no token is named \"{name:.80}\"; `betroth token list` shows them");
        return Err(Refusal::Refused(why));
    };
    let heir = |other: &Arc<Token>| {
        other.role == Role::Operator && other.name != name && !other.has_expired(wall_ms())
    };
    if token.role == Role::Operator && !catalog.tokens.live.values().any(heir) {
        let why = format!("{name} is the last operator token; create another first");
        return Err(Refusal::Refused(why));
    }
    node.propose(Command::Token(TokenChange::Revoke { digest })).await?;
    node.audit(&caller, "token revoke", &name).await;
    Ok(())
}

fn describe(token: &Token) -> v1::Token {
    let Scopes { resources, queues, services, lock_prefixes } = token.scopes.clone();
    v1::Token {
        name: token.name.clone(),
        role: ROLES.iter().find(|(role, _)| *role == token.role).map_or(0, |it| it.1.into()),
        scopes: Some(v1::Scopes { resources, queues, services, lock_prefixes }),
        created_by: token.created_by.clone(),
        created_ms: token.created_wall_ms,
        expires_ms: token.expires_wall_ms,
    }
}

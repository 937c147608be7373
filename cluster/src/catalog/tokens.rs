//! The cluster's tokens, and its audit trail.
//!
//! The collections are behind `Arc`s, because the catalog is copied at each change.

use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Catalog, Refusal, Reply, check_name};

pub const MAX_TOKENS: usize = 4096;
pub const AUDIT_ENTRIES_KEPT: usize = 4096;
const REVOCATIONS_KEPT: usize = 16_384;

/// The SHA-256 of a token's secret, which is all that the cluster keeps of it.
pub type Digest = [u8; 32];

/// Each may do all that those before it may, except that only `Join` lets a node join.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Role {
    Join,
    ReadOnly,
    Application,
    Operator,
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Role::Join => "join",
            Role::ReadOnly => "read-only",
            Role::Application => "application",
            Role::Operator => "operator",
        })
    }
}

/// With all four lists empty, a token is not restricted. Otherwise it has only what is listed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scopes {
    pub resources: Vec<String>,
    pub queues: Vec<String>,
    pub services: Vec<String>,
    pub lock_prefixes: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Token {
    pub name: String,
    pub role: Role,
    pub scopes: Scopes,
    pub created_by: String,
    pub created_wall_ms: u64,
    pub expires_wall_ms: Option<u64>,
}

impl Token {
    pub fn has_expired(&self, wall_ms: u64) -> bool {
        self.expires_wall_ms.is_some_and(|expires_ms| expires_ms <= wall_ms)
    }
}

/// What every node signs contexts with.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct ContextKey(pub [u8; 32]);

impl fmt::Debug for ContextKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ContextKey")
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AuditEntry {
    pub wall_ms: u64,
    /// Where the call was made.
    pub node: String,
    pub by: String,
    pub action: String,
    pub subject: String,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tokens {
    /// Some may have expired.
    pub live: Arc<BTreeMap<Digest, Arc<Token>>>,
    /// So that a delayed creation cannot bring one back.
    pub revoked: Arc<VecDeque<Digest>>,
    /// Set with the first token.
    pub context_key: Option<ContextKey>,
    /// The oldest first.
    pub audit: Arc<VecDeque<Arc<AuditEntry>>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TokenChange {
    /// Drops the expired tokens too. With `replace`, it revokes the one that has the name.
    Create {
        digest: Digest,
        token: Arc<Token>,
        context_key: ContextKey,
        replace: bool,
    },
    Revoke {
        digest: Digest,
    },
    Audit(Arc<AuditEntry>),
}

impl Tokens {
    pub fn named(&self, name: &str) -> Option<(Digest, &Arc<Token>)> {
        self.live.iter().find(|(_, token)| token.name == name).map(|(digest, it)| (*digest, it))
    }

    fn create(&mut self, digest: Digest, new: &Arc<Token>, replace: bool) -> Result<bool, Refusal> {
        check_name(&new.name)?;
        let refuse = |why: String| Err(Refusal::Other { why });
        let stands = |token: &Token| !token.has_expired(new.created_wall_ms);
        match self.live.get(&digest) {
            Some(known) if known.name == new.name => return Ok(false),
            Some(known) => return refuse(format!("that secret is token {}'s", known.name)),
            None if self.revoked.contains(&digest) => {
                return refuse("that secret has been revoked; use a new one".into());
            }
            None => {}
        }
        match self.named(&new.name).filter(|(_, token)| stands(token)) {
            Some((namesake, _)) if replace => drop(self.revoke(namesake)),
            Some(_) => return Err(Refusal::NameInUse { name: new.name.clone() }),
            None if self.live.values().filter(|token| stands(token)).count() >= MAX_TOKENS => {
                return refuse(format!("a cluster may have {MAX_TOKENS} tokens; revoke some"));
            }
            None => {}
        }
        let live = Arc::make_mut(&mut self.live);
        live.retain(|_, token| stands(token));
        live.insert(digest, new.clone());
        Ok(true)
    }

    fn revoke(&mut self, digest: Digest) -> bool {
        let known = self.live.contains_key(&digest);
        if known {
            Arc::make_mut(&mut self.live).remove(&digest);
            push_within(&mut self.revoked, digest, REVOCATIONS_KEPT);
        }
        known
    }

    fn record(&mut self, entry: &Arc<AuditEntry>) -> bool {
        let new = !self.audit.contains(entry);
        if new {
            // The busiest caller's oldest entry goes, so that nobody can push out the others'.
            if self.audit.len() >= AUDIT_ENTRIES_KEPT {
                let mut counts = BTreeMap::<&str, usize>::new();
                self.audit.iter().for_each(|it| *counts.entry(&it.by).or_default() += 1);
                let most = counts.values().max();
                let oldest = self.audit.iter().position(|it| counts.get(&*it.by) == most);
                Arc::make_mut(&mut self.audit).remove(oldest.unwrap_or(0));
            }
            push_within(&mut self.audit, entry.clone(), AUDIT_ENTRIES_KEPT);
        }
        new
    }
}

fn push_within<T: Clone>(list: &mut Arc<VecDeque<T>>, item: T, most: usize) {
    let list = Arc::make_mut(list);
    if list.len() >= most {
        list.pop_front();
    }
    list.push_back(item);
}

impl Catalog {
    pub(super) fn change_tokens(&mut self, change: &TokenChange) -> Result<Reply, Refusal> {
        let tokens = &mut self.tokens;
        let changed = match change {
            TokenChange::Create { digest, token, context_key, replace } => {
                let created = tokens.create(*digest, token, *replace)?;
                tokens.context_key.get_or_insert(*context_key);
                created
            }
            TokenChange::Revoke { digest } => {
                let mut operators = tokens.live.iter().filter(|it| it.1.role == Role::Operator);
                if operators.next().is_some_and(|it| it.0 == digest) && operators.next().is_none() {
                    return Err(Refusal::Other { why: "that is the last operator token".into() });
                }
                tokens.revoke(*digest)
            }
            TokenChange::Audit(entry) => tokens.record(entry),
        };
        self.version += u64::from(changed);
        Ok(Reply::Done)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn create(secret: u8, name: &str, wall_ms: u64, replace: bool) -> TokenChange {
        let token = Arc::new(Token {
            name: name.into(),
            role: Role::Application,
            scopes: Scopes::default(),
            created_by: "op".into(),
            created_wall_ms: wall_ms,
            expires_wall_ms: Some(wall_ms + 10),
        });
        let (digest, context_key) = ([secret; 32], ContextKey([secret; 32]));
        TokenChange::Create { digest, token, context_key, replace }
    }

    #[test]
    fn a_delayed_creation_does_not_undo_a_revocation() {
        let mut catalog = Catalog::default();
        let (made, revoked) = (create(1, "app", 0, false), TokenChange::Revoke { digest: [1; 32] });
        for change in [&made, &made, &revoked, &revoked] {
            catalog.change_tokens(change).unwrap();
        }
        assert!(catalog.change_tokens(&made).is_err());
        assert_eq!((catalog.version, catalog.tokens.live.len()), (2, 0));
    }

    #[test]
    fn a_name_is_free_once_its_token_has_expired_or_is_replaced() {
        let mut catalog = Catalog::default();
        catalog.change_tokens(&create(1, "app", 0, false)).unwrap();
        assert!(catalog.change_tokens(&create(2, "app", 9, false)).is_err());
        catalog.change_tokens(&create(2, "app", 10, false)).unwrap();
        catalog.change_tokens(&create(3, "app", 11, true)).unwrap();
        assert_eq!(Vec::from_iter(catalog.tokens.live.keys()), [&[3; 32]]);
        assert_eq!(catalog.tokens.context_key, Some(ContextKey([1; 32])));
    }

    #[test]
    fn a_busy_caller_pushes_out_only_its_own_entries() {
        let mut catalog = Catalog::default();
        for wall_ms in 0..=AUDIT_ENTRIES_KEPT as u64 {
            let [node, action, subject] = Default::default();
            let by = if wall_ms == 0 { "operator" } else { "app" }.to_owned();
            let entry = AuditEntry { wall_ms, node, by, action, subject };
            catalog.change_tokens(&TokenChange::Audit(entry.into())).unwrap();
        }
        assert!(catalog.tokens.audit.iter().take(2).map(|entry| entry.wall_ms).eq([0, 2]));
    }

    #[test]
    fn the_trail_keeps_the_newest_entries_once_each() {
        let mut catalog = Catalog::default();
        for wall_ms in (0..=AUDIT_ENTRIES_KEPT as u64).chain([7]) {
            let [node, by, action, subject] = Default::default();
            let entry = AuditEntry { wall_ms, node, by, action, subject };
            catalog.change_tokens(&TokenChange::Audit(entry.into())).unwrap();
        }
        let times = catalog.tokens.audit.iter().map(|entry| entry.wall_ms);
        assert!(times.eq(1..=AUDIT_ENTRIES_KEPT as u64));
    }
}

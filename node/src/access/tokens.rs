//! Checks the tokens that callers show, and makes a cluster's first.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use betroth_cluster::Command;
use betroth_cluster::catalog::{ContextKey, Digest, Role, Token, TokenChange};
use betroth_commit::Refusal;
use futures::FutureExt;
use futures::future::{BoxFuture, OptionFuture};
use tokio::time::{Instant, sleep, sleep_until};
use tracing::{info, warn};

use super::{Caller, secrets, wall_ms};
use crate::node::Node;

/// Unknown tokens cost the leader at most one question in this time.
const LOOK_INTERVAL: Duration = Duration::from_millis(20);
const RETRY: Duration = Duration::from_millis(50);

pub(crate) enum Unauthenticated {
    Invalid(&'static str),
    /// The token may be one that this node has not heard of yet.
    OutOfTouch,
}

impl Node {
    /// Also gives a future that is ready once the token has been revoked, or has expired.
    pub async fn authenticate(
        self: &Arc<Node>,
        secret: &str,
    ) -> Result<(Caller, BoxFuture<'static, ()>), Unauthenticated> {
        let (access, digest) = (&self.access, secrets::digest(secret));
        let find = || access.read(|tokens| tokens.live.get(&digest).cloned());
        let token = match find() {
            Some(token) => token,
            None if access.read(|tokens| tokens.revoked.contains(&digest)) => {
                return Err(Unauthenticated::Invalid("the token has been revoked"));
            }
            None => {
                let up_to_date = access.is_ready() && self.look_for_new_tokens().await;
                find().ok_or(match up_to_date {
                    true => Unauthenticated::Invalid("the token is unknown here, or has expired"),
                    false => Unauthenticated::OutOfTouch,
                })?
            }
        };
        if token.has_expired(wall_ms()) {
            return Err(Unauthenticated::Invalid("the token has expired"));
        }
        let lapse = self.clone().lapse(digest, token.expires_wall_ms).boxed();
        Ok((Caller::holding(token), lapse))
    }

    /// Catches up with the catalog. One look serves all who were waiting when it began.
    async fn look_for_new_tokens(&self) -> bool {
        let asked = Instant::now();
        let mut last = self.access.last_look.lock().await;
        match *last {
            Some((began, succeeded)) if began >= asked => return succeeded,
            Some((began, _)) => sleep_until(began + LOOK_INTERVAL).await,
            None => {}
        }
        let began = Instant::now();
        last.insert((began, self.catch_up().await.is_ok())).1
    }

    async fn lapse(self: Arc<Node>, digest: Digest, expires_wall_ms: Option<u64>) {
        let mut changes = self.access.tokens_changed.subscribe();
        let revoked = async {
            while self.access.read(|tokens| tokens.live.contains_key(&digest)) {
                let _ = changes.changed().await;
            }
        };
        let left = expires_wall_ms.map(|ms| Duration::from_millis(ms.saturating_sub(wall_ms())));
        tokio::select! {
            () = revoked => {}
            Some(()) = OptionFuture::from(left.map(sleep)) => {}
        }
    }

    pub async fn create_token(
        &self,
        digest: Digest,
        token: Arc<Token>,
        replace: bool,
    ) -> Result<(), Refusal> {
        let key = secrets::random().map_err(|error| Refusal::Unavailable(error.to_string()))?;
        let context_key = ContextKey(key);
        self.propose(Command::Token(TokenChange::Create { digest, token, context_key, replace }))
            .await
    }
}

pub(crate) async fn follow_tokens(node: Arc<Node>) {
    let (mut states, mut last) = (node.cluster.watch(), Arc::default());
    while states.changed().await.is_ok() {
        let live = states.borrow_and_update().catalog.tokens.live.clone();
        if !Arc::ptr_eq(&live, &last) {
            last = live;
            node.access.tokens_changed.send_replace(());
        }
    }
}

/// Registers the secret in the `given` file. With none given, it makes one in the data directory,
/// if the cluster has never had a token.
pub(crate) async fn provide_operator_token(
    node: &Node,
    given: Option<PathBuf>,
    data_dir: &Path,
) -> anyhow::Result<()> {
    let is_wanted = || given.is_some() || node.access.read(|it| it.context_key.is_none());
    while !node.access.is_ready() && is_wanted() {
        if node.catch_up().await.is_ok() && is_wanted() {
            let path = given.clone().unwrap_or_else(|| data_dir.join("operator.token"));
            if register(node, &path).await? {
                break;
            }
        }
        sleep(RETRY).await;
    }
    node.access.provided.store(true, Ordering::Relaxed);
    Ok(())
}

/// Says false if it has to be tried again.
async fn register(node: &Node, path: &Path) -> anyhow::Result<bool> {
    if !path.exists() {
        secrets::write(path, &(secrets::new_token()? + "\n"), false)?;
    }
    let digest = secrets::digest(&secrets::read_token(path)?);
    if node.access.read(|tokens| tokens.live.contains_key(&digest)) {
        return Ok(true);
    }
    let (caller, name) = (Caller::node(), format!("operator-{:.55}", node.name));
    let token = Token {
        name: name.clone(),
        role: Role::Operator,
        scopes: Default::default(),
        created_by: caller.name().to_owned(),
        created_wall_ms: wall_ms(),
        expires_wall_ms: None,
    };
    match node.create_token(digest, token.into(), true).await {
        Ok(()) => {
            info!("the operator token {name} is in {}", path.display());
            node.audit(&caller, "token create", &format!("{name} (operator)")).await;
        }
        Err(Refusal::Unavailable(_)) => return Ok(false),
        Err(refusal) => warn!("{} gives no operator token: {refusal}", path.display()),
    }
    Ok(true)
}

//! The record of who forced, forgot or changed what.

use std::sync::Arc;
use std::time::Duration;

use betroth_cluster::Command;
use betroth_cluster::catalog::{AuditEntry, TokenChange};
use betroth_commit::Refusal;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use super::{Caller, wall_ms};
use crate::node::Node;

const MAX_SUBJECT_BYTES: usize = 512;
/// How long the action's answer waits for its entry.
const PATIENCE: Duration = Duration::from_secs(2);
const ATTEMPTS: u32 = 100;
const RETRY: Duration = Duration::from_secs(1);

impl Node {
    /// Makes a change, and records it unless it is refused, even if its caller hangs up.
    pub async fn audited<T: Send + 'static>(
        self: Arc<Node>,
        caller: Caller,
        action: &'static str,
        subject: String,
        change: impl Future<Output = Result<T, Refusal>> + Send + 'static,
    ) -> Result<T, Refusal> {
        let recorded = tokio::spawn(async move {
            let result = change.await;
            match &result {
                Ok(_) => self.audit(&caller, action, &subject).await,
                Err(Refusal::Unavailable(_)) => {
                    self.audit(&caller, action, &format!("{subject} (unconfirmed)")).await;
                }
                Err(_) => {}
            }
            result
        });
        recorded.await.unwrap_or_else(|error| Err(Refusal::Unavailable(error.to_string())))
    }

    /// Records that `caller` did `action`, such as "queue purge", to `subject`.
    pub async fn audit(&self, caller: &Caller, action: &str, subject: &str) {
        let subject = &subject[..subject.floor_char_boundary(MAX_SUBJECT_BYTES)];
        info!(by = caller.name(), subject, "audit: {action}");
        let entry = Arc::new(AuditEntry {
            wall_ms: wall_ms(),
            node: self.name.clone(),
            by: caller.name().to_owned(),
            action: action.to_owned(),
            subject: subject.to_owned(),
        });
        let cluster = self.cluster.clone();
        // What has been done cannot be taken back, so its entry waits for a quorum.
        let recording = tokio::spawn(async move {
            for _ in 0..ATTEMPTS {
                if cluster.propose(Command::Token(TokenChange::Audit(entry.clone()))).await.is_ok()
                {
                    return;
                }
                sleep(RETRY).await;
            }
            warn!(action = entry.action, "an audit entry found no quorum, and is only in this log");
        });
        let _ = timeout(PATIENCE, recording).await;
    }
}

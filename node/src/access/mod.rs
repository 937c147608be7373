//! Who is calling, and what they may do. `docs/security.md` is the manual.

mod audit;
pub(crate) mod browsers;
mod caller;
mod contexts;
mod owners;
pub(crate) mod rules;
pub mod secrets;
mod tls;
mod tokens;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

use betroth_cluster::catalog::Tokens;
use betroth_cluster::{Cluster, State};
pub(crate) use caller::{Caller, Need};
pub use tls::{Tls, TlsFiles};
pub(crate) use tokens::{Unauthenticated, follow_tokens, provide_operator_token};
use tokio::sync::{Mutex, watch};
use tokio::time::Instant;

pub(crate) struct Access {
    /// A node that has it is secure, and asks every caller for a token.
    pub tls: Option<Arc<Tls>>,
    pub owners: owners::Owners,
    states: watch::Receiver<State>,
    /// Rung when the set of tokens changes, which is far rarer than a change to the catalog.
    tokens_changed: watch::Sender<()>,
    /// When the last look for new tokens began, and whether it succeeded.
    last_look: Mutex<Option<(Instant, bool)>>,
    /// The operator token that this node provides, if any, is registered.
    provided: AtomicBool,
}

impl Access {
    pub fn new(tls: Option<Arc<Tls>>, cluster: &Cluster) -> Access {
        Access {
            provided: tls.is_none().into(),
            tls,
            owners: Default::default(),
            states: cluster.watch(),
            tokens_changed: watch::Sender::new(()),
            last_look: Mutex::default(),
        }
    }

    pub fn is_secure(&self) -> bool {
        self.tls.is_some()
    }

    pub fn is_ready(&self) -> bool {
        self.provided.load(Ordering::Relaxed)
    }

    fn read<T>(&self, read: impl FnOnce(&Tokens) -> T) -> T {
        read(&self.states.borrow().catalog.tokens)
    }
}

pub(crate) fn wall_ms() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
}

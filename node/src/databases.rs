//! The node's own connections to each registered database.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use betroth_cluster::Catalog;
use betroth_cluster::catalog::{Resource, ResourceKind};
use betroth_commit::{Filter, Reply, Request, Xid};
use betroth_resources::{Database, Kind, redact};
use betroth_types::LogId;

use crate::node::Node;

const PRUNE_EVERY: Duration = Duration::from_secs(60);
/// Long after the end of its transaction is in the log, so that no takeover looks for the mark.
const MARKS_KEPT: Duration = Duration::from_secs(600);
const MOST_UNFINISHED: u32 = 100_000;
/// In all, since many databases may share one server and its limit on connections.
const WARM_CONNECTIONS: usize = 16;

#[derive(Default)]
pub(crate) struct Databases {
    by_name: Mutex<BTreeMap<String, Registered>>,
}

struct Registered {
    resource: Resource,
    /// The URL without its password, so that a new password ends no admission.
    address: String,
    database: Result<Database, String>,
    pruned: BTreeMap<LogId, Instant>,
}

impl Databases {
    fn by_name(&self) -> MutexGuard<'_, BTreeMap<String, Registered>> {
        self.by_name.lock().expect("a panic ends the process")
    }

    pub fn follow(&self, catalog: &Catalog) {
        let mut by_name = self.by_name();
        let mut before = std::mem::take(&mut *by_name);
        for (name, resource) in &catalog.resources {
            let ResourceKind::Database { url, identity, .. } = &resource.kind else { continue };
            let kept = before.remove(name).filter(|kept| kept.resource == *resource);
            let open = || Registered {
                resource: resource.clone(),
                address: redact(url),
                database: Database::new(url, identity).map_err(|error| error.to_string()),
                pruned: BTreeMap::new(),
            };
            by_name.insert(name.clone(), kept.unwrap_or_else(open));
        }
    }

    pub fn get(&self, name: &str) -> Result<Database, String> {
        match self.by_name().get(name) {
            Some(registered) => registered.database.clone(),
            None => Err(format!("no database is registered as {name:?}; add it again")),
        }
    }

    /// For a takeover that is starting. Connecting takes about as long, so the two overlap.
    pub fn warm_up(&self) {
        let by_name = self.by_name();
        let each = WARM_CONNECTIONS / by_name.len().max(1);
        for database in by_name.values().filter_map(|it| it.database.clone().ok()) {
            tokio::spawn(async move { database.warm_up(each).await });
        }
    }

    pub fn kind(&self, name: &str) -> Option<Kind> {
        match &self.by_name().get(name)?.resource.kind {
            ResourceKind::Database { url, .. } => Kind::of(url).ok(),
            ResourceKind::Manager => None,
        }
    }

    pub fn address(&self, name: &str) -> Option<String> {
        self.by_name().get(name).map(|registered| registered.address.clone())
    }

    pub fn has_moved(&self, name: &str, address: &str) -> bool {
        self.by_name().get(name).is_some_and(|registered| registered.address != address)
    }

    /// Whether the name is now that of some other database than this.
    pub fn is_another(&self, name: &str, database: &str) -> bool {
        self.by_name().get(name).is_some_and(|registered| {
            matches!(&registered.resource.kind, ResourceKind::Database { identity, .. } if identity != database)
        })
    }
}

/// Now and then, deletes the marks that a log's finished transactions have left in a MariaDB.
pub(crate) async fn prune_if_due(node: &Node, log: LogId, name: &str) -> Result<(), String> {
    let database = match node.databases.by_name().get_mut(name) {
        Some(Registered { database: Ok(Database::MariaDb(database)), pruned, .. })
            if pruned.get(&log).is_none_or(|last| last.elapsed() >= PRUNE_EVERY) =>
        {
            pruned.insert(log, Instant::now());
            database.clone()
        }
        _ => return Ok(()),
    };
    let filter = Filter { resource: Some(name.to_owned()), ..Filter::default() };
    let unfinished = node.engine.ask(log, Request::List { filter, limit: MOST_UNFINISHED }).await;
    let Ok(Reply::Transactions { listed, omitted: 0 }) = unfinished else { return Ok(()) };
    let needed = listed.iter().map(|view| view.tid).collect();
    let prefix = Xid::prefix(node.layout.cluster, Some(log));
    database.prune(&prefix, MARKS_KEPT, &needed).await.map_err(|error| error.to_string())
}

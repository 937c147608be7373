//! The node's own connections to each registered database.

use std::collections::BTreeMap;
use std::sync::Mutex;

use betroth_cluster::Catalog;
use betroth_cluster::catalog::ResourceKind;
use betroth_resources::postgres::Database;

#[derive(Default)]
pub(crate) struct Databases {
    by_name: Mutex<BTreeMap<String, Registered>>,
}

struct Registered {
    /// The catalog version that added it.
    added: u64,
    database: Result<Database, String>,
}

impl Databases {
    pub fn follow(&self, catalog: &Catalog) {
        let mut by_name = self.by_name.lock().expect("a panic ends the process");
        let mut before = std::mem::take(&mut *by_name);
        for (name, resource) in &catalog.resources {
            let ResourceKind::Postgres { url, identity, .. } = &resource.kind else { continue };
            let kept = before.remove(name).filter(|kept| kept.added == resource.added);
            let open = || Registered {
                added: resource.added,
                database: Database::new(url, identity).map_err(|error| error.to_string()),
            };
            by_name.insert(name.clone(), kept.unwrap_or_else(open));
        }
    }

    pub fn get(&self, name: &str) -> Result<Database, String> {
        match self.by_name.lock().expect("a panic ends the process").get(name) {
            Some(registered) => registered.database.clone(),
            None => Err(format!("no database is registered as {name:?}; add it again")),
        }
    }
}

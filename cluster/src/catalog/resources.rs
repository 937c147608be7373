//! The registered resources.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Catalog, Refusal, Reply, check_name};

const MAX_RESOURCES: usize = 4096;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Resource {
    pub kind: ResourceKind,
    /// The catalog version that added or last updated it, which tells it from its successors.
    pub added: u64,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum ResourceKind {
    Database {
        /// Its scheme says which kind of server it is. May hold a password.
        url: String,
        /// Tells this database from every other.
        identity: String,
        allow_sql: bool,
    },
    /// A resource manager of the user's own, which declares itself on a session.
    Manager,
}

impl fmt::Debug for ResourceKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            ResourceKind::Database { url: _, identity, allow_sql } => f
                .debug_struct("Database")
                .field("identity", identity)
                .field("allow_sql", allow_sql)
                .finish_non_exhaustive(),
            ResourceKind::Manager => f.write_str("Manager"),
        }
    }
}

impl Catalog {
    pub(super) fn add_resource(
        &mut self,
        name: &str,
        kind: &ResourceKind,
    ) -> Result<Reply, Refusal> {
        check_name(name)?;
        if super::queue_of_resource(name).is_some() {
            let why = format!("names such as {name} stand for queues; choose another");
            return Err(Refusal::Other { why });
        }
        match self.resources.get(name) {
            Some(known) if known.kind == *kind => {}
            Some(_) => return Err(Refusal::NameInUse { name: name.to_owned() }),
            None if self.resources.len() >= MAX_RESOURCES => {
                let why = format!("a cluster may have {MAX_RESOURCES} resources; remove some");
                return Err(Refusal::Other { why });
            }
            None => {
                self.version += 1;
                let resource = Resource { kind: kind.clone(), added: self.version };
                self.resources.insert(name.to_owned(), resource);
            }
        }
        Ok(Reply::Done)
    }

    pub(super) fn update_resource(
        &mut self,
        name: &str,
        from: &Resource,
        to: &ResourceKind,
    ) -> Reply {
        if let Some(resource) = self.resources.get_mut(name)
            && resource == from
            && resource.kind != *to
        {
            // Anew, so that a delayed copy of this command cannot undo a later change back.
            self.version += 1;
            *resource = Resource { kind: to.clone(), added: self.version };
        }
        Reply::Done
    }

    pub(super) fn remove_resource(&mut self, name: &str, added: u64) -> Reply {
        if self.resources.get(name).is_some_and(|resource| resource.added == added) {
            self.resources.remove(name);
            self.version += 1;
        }
        Reply::Done
    }
}

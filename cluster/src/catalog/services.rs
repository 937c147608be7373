//! The cluster's services: their names and schemas. Their servers come and go too fast to be here.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Catalog, Refusal, Reply};

/// Leaves room for what the names of a service's queues add.
const MAX_NAME_BYTES: usize = 48;
const MAX_SERVICES: usize = 1024;
/// Every copy of the catalog carries them.
const MAX_BYTES_OF_ALL_SCHEMAS: usize = 512 << 10;

pub type Services = BTreeMap<String, Service>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Service {
    /// The text of the JSON Schema for its requests.
    pub schema: Option<Arc<str>>,
    /// The catalog's version when it was first offered.
    pub added: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ServiceChange {
    /// Registers a service, or replaces its schema.
    Offer { name: String, schema: Option<Arc<str>> },
    /// Removes a service, if it is still the one whose [`Service::added`] is `added`.
    Remove { name: String, added: u64 },
}

impl Catalog {
    pub(super) fn change_services(&mut self, change: &ServiceChange) -> Result<Reply, Refusal> {
        match change {
            ServiceChange::Offer { name, schema } => self.offer_service(name, schema)?,
            ServiceChange::Remove { name, added } => {
                if self.services.get(name).is_some_and(|service| service.added == *added) {
                    self.services.remove(name);
                    self.version += 1;
                }
            }
        }
        Ok(Reply::Done)
    }

    fn offer_service(&mut self, name: &str, schema: &Option<Arc<str>>) -> Result<(), Refusal> {
        check_service_name(name)?;
        let known = self.services.get(name);
        if known.is_some_and(|known| known.schema == *schema) {
            return Ok(());
        }
        let full = |limit| Refusal::Other {
            why: format!("a cluster may have {limit}; make room with `betroth service remove`"),
        };
        if known.is_none() && self.services.len() >= MAX_SERVICES {
            return Err(full(format!("{MAX_SERVICES} services")));
        }
        let others = self.services.iter().filter(|(other, _)| *other != name);
        let schemas = others.flat_map(|(_, service)| &service.schema).chain(schema);
        if schemas.map(|schema| schema.len()).sum::<usize>() > MAX_BYTES_OF_ALL_SCHEMAS {
            return Err(full(format!("{} KiB of schemas", MAX_BYTES_OF_ALL_SCHEMAS >> 10)));
        }
        self.version += 1;
        let added = known.map_or(self.version, |known| known.added);
        self.services.insert(name.to_owned(), Service { schema: schema.clone(), added });
        Ok(())
    }
}

/// A service's name fits a URL's path as it is.
pub fn check_service_name(name: &str) -> Result<(), Refusal> {
    if name.len() <= MAX_NAME_BYTES
        && name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
    {
        return Ok(());
    }
    let name: String = name.chars().take(2 * MAX_NAME_BYTES).collect();
    let why = format!(
        "{name:?} is not a valid name for a service; use 1 to {MAX_NAME_BYTES} ASCII letters, \
         digits, `-`, `_` and `.`, starting with a letter or a digit"
    );
    Err(Refusal::Other { why })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn offer(catalog: &mut Catalog, name: &str, schema: Option<&str>) -> Result<Reply, Refusal> {
        let (name, schema) = (name.to_owned(), schema.map(Arc::from));
        catalog.change_services(&ServiceChange::Offer { name, schema })
    }

    #[test]
    fn a_repeated_offer_or_a_late_removal_changes_nothing() {
        let mut catalog = Catalog::default();
        offer(&mut catalog, "billing", None).unwrap();
        let remove = ServiceChange::Remove { name: "billing".into(), added: catalog.version };
        offer(&mut catalog, "billing", Some("{}")).unwrap();
        catalog.change_services(&remove).unwrap();
        assert!(catalog.services.is_empty());

        offer(&mut catalog, "billing", None).unwrap();
        let before = catalog.clone();
        offer(&mut catalog, "billing", None).unwrap();
        catalog.change_services(&remove).unwrap();
        assert_eq!(catalog, before);
    }

    #[test]
    fn names_services_and_schemas_are_bounded() {
        let mut catalog = Catalog::default();
        for name in ["", "..", "a/b", "é", &"a".repeat(MAX_NAME_BYTES + 1)] {
            assert!(offer(&mut catalog, name, None).is_err(), "{name}");
        }
        offer(&mut catalog, "0", Some(&" ".repeat(MAX_BYTES_OF_ALL_SCHEMAS))).unwrap();
        assert!(offer(&mut catalog, "1", Some("{}")).is_err());
        for number in 1..MAX_SERVICES {
            offer(&mut catalog, &number.to_string(), None).unwrap();
        }
        assert!(offer(&mut catalog, "more", None).is_err());
        offer(&mut catalog, "0", Some("{}")).unwrap();
    }
}

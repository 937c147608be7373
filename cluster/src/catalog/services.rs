//! The cluster's services.

use serde::{Deserialize, Serialize};

use super::{Catalog, Refusal, Reply};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Services {}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ServiceChange {}

impl Catalog {
    pub(super) fn change_services(&mut self, change: &ServiceChange) -> Result<Reply, Refusal> {
        match *change {}
    }
}

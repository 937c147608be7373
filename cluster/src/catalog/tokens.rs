//! The cluster's tokens.

use serde::{Deserialize, Serialize};

use super::{Catalog, Refusal, Reply};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tokens {}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TokenChange {}

impl Catalog {
    pub(super) fn change_tokens(&mut self, change: &TokenChange) -> Result<Reply, Refusal> {
        match *change {}
    }
}

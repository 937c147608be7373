//! The volume's copy of the catalog: what a reader of the volume alone needs to make sense of it.
//!
//! Each record and snapshot of the catalog's log is a version byte and then a whole copy.

use std::collections::BTreeMap;

use betroth_cluster::catalog::{Catalog, Peer, ResourceKind};
use betroth_commit::ReplayError;
use betroth_types::{LogId, NodeId, codec};
use serde::{Deserialize, Serialize};

const VERSION: u8 = 1;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CatalogCopy {
    pub nodes: Vec<CopiedNode>,
    pub resources: Vec<CopiedResource>,
    pub peers: BTreeMap<String, Peer>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CopiedNode {
    pub id: NodeId,
    pub name: String,
    pub log: LogId,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CopiedResource {
    pub name: String,
    /// With no password.
    pub kind: ResourceKind,
}

impl CatalogCopy {
    pub fn replay(
        snapshot: Option<&[u8]>,
        records: &[Vec<u8>],
    ) -> Result<CatalogCopy, ReplayError> {
        let newest = records.last().map(Vec::as_slice).or(snapshot);
        Ok(newest
            .map(|bytes| codec::decode_versioned(VERSION, bytes))
            .transpose()?
            .unwrap_or_default())
    }

    pub(crate) fn of(catalog: &Catalog, redact: fn(&str) -> String) -> CatalogCopy {
        let nodes = catalog.nodes.iter();
        let nodes =
            nodes.map(|(&id, node)| CopiedNode { id, name: node.name.clone(), log: node.log });
        let resources = catalog.resources.iter().map(|(name, resource)| {
            let mut kind = resource.kind.clone();
            if let ResourceKind::Database { url, .. } = &mut kind {
                *url = redact(url);
            }
            CopiedResource { name: name.clone(), kind }
        });
        CatalogCopy {
            nodes: nodes.collect(),
            resources: resources.collect(),
            peers: catalog.peers.clone(),
        }
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        codec::encode_versioned(VERSION, self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_keeps_its_bytes_and_the_last_record_wins() {
        let kind =
            ResourceKind::Database { url: "u".into(), identity: "i".into(), allow_sql: true };
        let peer = Peer { cluster: betroth_types::ClusterId(9), endpoints: vec!["e".into()] };
        let copy = CatalogCopy {
            nodes: vec![CopiedNode { id: NodeId(2), name: "n".into(), log: LogId(3) }],
            resources: vec![CopiedResource { name: "r".into(), kind }],
            peers: [("p".into(), peer)].into(),
        };
        let golden = vec![
            1, 1, 2, 1, b'n', 3, 1, 1, b'r', 0, 1, b'u', 1, b'i', 1, 1, 1, b'p', 9, 1, 1, b'e',
        ];
        assert_eq!(copy.encode(), golden);
        let empty = CatalogCopy::default().encode();
        assert_eq!(CatalogCopy::replay(Some(&empty), &[empty.clone(), golden]), Ok(copy));
    }
}

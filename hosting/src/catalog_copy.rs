//! The volume's copy of the catalog: what a reader of the volume alone needs to make sense of it.
//!
//! Each record and snapshot of the catalog's log is a version byte and then a whole copy.

use std::collections::BTreeMap;

use betroth_cluster::catalog::{Catalog, Peer, QueueSettings, ResourceKind, Topics};
use betroth_commit::ReplayError;
use betroth_types::{LogId, NodeId, Tenure, codec};
use serde::{Deserialize, Serialize};

const VERSION: u8 = 1;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CatalogCopy {
    pub nodes: Vec<CopiedNode>,
    pub resources: Vec<CopiedResource>,
    pub peers: BTreeMap<String, Peer>,
    pub queues: BTreeMap<LogId, CopiedQueue>,
    pub topics: Topics,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CopiedQueue {
    /// Its name and settings, unless the log waits for another queue.
    pub queue: Option<(String, QueueSettings)>,
    /// This tenure and all before it belong to deleted queues.
    pub deleted_upto: Option<Tenure>,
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
        let queues = catalog.logs.iter().filter_map(|(&id, log)| {
            let known = log.queue_name().and_then(|name| catalog.queues.get_key_value(name));
            let queue = known.map(|(name, queue)| (name.clone(), queue.settings.clone()));
            Some((id, CopiedQueue { queue, deleted_upto: log.queue.as_ref()?.deleted_upto }))
        });
        CatalogCopy {
            nodes: nodes.collect(),
            resources: resources.collect(),
            peers: catalog.peers.clone(),
            queues: queues.collect(),
            topics: catalog.topics.clone(),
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
        let settings = QueueSettings { quota_bytes: 7, max_backoff_ms: 8, ..Default::default() };
        let queue = ("q".into(), settings);
        let copy = CatalogCopy {
            nodes: vec![CopiedNode { id: NodeId(2), name: "n".into(), log: LogId(3) }],
            resources: vec![CopiedResource { name: "r".into(), kind }],
            peers: [("p".into(), peer)].into(),
            queues: [(LogId(4), CopiedQueue { queue: Some(queue), deleted_upto: None })].into(),
            topics: [("t".into(), ["q".into()].into())].into(),
        };
        let golden = vec![
            1, 1, 2, 1, b'n', 3, 1, 1, b'r', 0, 1, b'u', 1, b'i', 1, 1, 1, b'p', 9, 1, 1, b'e', 1,
            4, 1, 1, b'q', 7, 0, 0, 8, 0, 0, 0, 1, 1, b't', 1, 1, b'q',
        ];
        assert_eq!(copy.encode(), golden);
        let empty = CatalogCopy::default().encode();
        assert_eq!(CatalogCopy::replay(Some(&empty), &[empty.clone(), golden]), Ok(copy));
    }
}

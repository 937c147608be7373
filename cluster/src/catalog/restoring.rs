//! The logs of a cluster that is rebuilt from its volume.

use std::collections::BTreeSet;

use betroth_types::{Epoch, ExtentId, Incarnation, LogId, Member, NodeId, Tenure, WriterId};
use serde::{Deserialize, Serialize};

use super::{Base, Catalog, FreeExtents, Grant, Holding, Log, Refusal, Reply, VolumeFacts};

/// Stands for every writer from before a rebuild. Nothing can prove that those have drained.
pub const FORMER_WRITERS: WriterId = WriterId(0);
const NOBODY: Member = Member { node: NodeId(0), incarnation: Incarnation(0) };
/// Holds the stamped extents that no base needs.
const NO_TENURE: Tenure = Tenure { epoch: Epoch(0), number: 0 };

/// A log as the volume alone shows it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FoundLog {
    pub log: LogId,
    /// The name of its node; empty if that is not known.
    pub owner: String,
    /// The highest tenure with a complete opening record.
    pub base: Option<Base>,
    /// Every other extent that bears the log's stamp.
    pub stamped: Vec<ExtentId>,
}

impl Catalog {
    pub(super) fn restore(
        &mut self,
        volume: VolumeFacts,
        found: &[FoundLog],
    ) -> Result<Reply, Refusal> {
        if self.version != 1 {
            return Err(Refusal::AlreadyFounded);
        }
        let writer = FORMER_WRITERS;
        let holding = |first_ordinal, extents: &[ExtentId]| Holding {
            writer,
            first_ordinal,
            extents: extents.to_vec(),
            drained: false,
        };
        let mut held = BTreeSet::new();
        for FoundLog { log: id, owner, base, stamped } in found {
            let mut log = Log::default();
            if *id != LogId::CATALOG {
                (log.owner, log.left_by) = (Some(NOBODY.node), Some(owner.clone()));
            }
            if let Some(Base { tenure, first_ordinal, extents }) = base {
                log.active = Some(Grant { tenure: *tenure, holder: NOBODY, writer });
                log.newest = log.active;
                log.tenures.insert(*tenure, holding(*first_ordinal, extents));
            }
            if !stamped.is_empty() {
                log.tenures.insert(NO_TENURE, holding(0, stamped));
            }
            held.extend(log.tenures.values().flat_map(|held| held.extents.iter().copied()));
            self.logs.insert(*id, log);
        }
        self.free = FreeExtents::all_but(volume.extents, &held);
        self.version += 1;
        Ok(Reply::Done)
    }
}

//! Makes a new first node for a cluster of which only the volume is left.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, bail};
use betroth_cluster::catalog::{Base, FoundLog, ResourceKind};
use betroth_cluster::{Command, Rebuild};
use betroth_hosting::CatalogCopy;
use betroth_sharedlog::{Layout, LogDump, ReadError, Volume};
use betroth_types::{ClusterId, Epoch, LogId};

use crate::start::{VolumeProbe, facts, new_writer};

/// What a rebuild brought back.
pub struct Rebuilt {
    pub cluster: ClusterId,
    pub epoch: Epoch,
    /// The names that the nodes had.
    pub nodes: Vec<String>,
    pub databases: Vec<String>,
    pub quarantined_extents: usize,
    /// Each log that cannot be read, and why.
    pub damaged: Vec<(LogId, String)>,
}

pub fn rebuild(path: &Path, data_dir: &Path, name: &str) -> anyhow::Result<Rebuilt> {
    let mut volume = Volume::open(path, new_writer()?)?;
    if volume.survey()?.is_empty() {
        bail!("{} holds no log, so there is nothing to rebuild; use --bootstrap", path.display());
    }
    let rebuild = Rebuild::prepare(data_dir, name)?;
    volume.fence()?;
    let again = "the old cluster is fenced; run the rebuild again";
    let dumps = volume.dump().context(again)?;

    let (mut copy, mut damaged) = (CatalogCopy::default(), Vec::new());
    for dump in &dumps {
        match &dump.newest {
            Some((_, Err(error @ ReadError::Io(_)))) => return Err(error.clone()).context(again),
            Some((_, Err(damage))) => damaged.push((dump.log, damage.to_string())),
            Some((_, Ok(contents))) if dump.log == LogId::CATALOG => {
                copy = CatalogCopy::replay(Some(&contents.snapshot), &contents.records)?;
            }
            _ => {}
        }
    }
    let layout = volume.layout();
    let mut logs: BTreeMap<_, _> =
        dumps.iter().map(|dump| (dump.log, found(dump, &layout))).collect();
    for node in &copy.nodes {
        if let Some(log) = logs.get_mut(&node.log).filter(|_| node.log != LogId::CATALOG) {
            log.owner.clone_from(&node.name);
        }
    }
    let databases = copy.resources.iter().filter(|resource| resource.kind != ResourceKind::Manager);
    let stamped = dumps.iter().flat_map(|dump| &dump.tenures).map(|tenure| tenure.extents.len());
    let rebuilt = Rebuilt {
        cluster: layout.cluster,
        epoch: volume.epoch(),
        nodes: copy.nodes.into_iter().map(|node| node.name).collect(),
        databases: databases.map(|resource| resource.name.clone()).collect(),
        quarantined_extents: stamped.sum(),
        damaged,
    };

    let mut contents = vec![Command::Restore { logs: logs.into_values().collect() }];
    let resources = copy.resources.into_iter();
    contents.extend(resources.map(|r| Command::AddResource { name: r.name, kind: r.kind }));
    contents.extend(copy.peers.into_iter().map(|(name, peer)| Command::AddPeer { name, peer }));
    let facts = facts(&volume);
    rebuild.found(&VolumeProbe(Arc::new(volume)), facts, contents)?;
    Ok(rebuilt)
}

/// A damaged transaction log keeps its base, so that it stays stopped and is never taken for
/// empty. The catalog's copy holds no decision, and starts afresh.
fn found(dump: &LogDump, layout: &Layout) -> FoundLog {
    let afresh = dump.log == LogId::CATALOG && matches!(dump.newest, Some((_, Err(_))));
    let base = dump.base(layout).filter(|_| !afresh).map(|base| Base {
        tenure: base.tenure,
        first_ordinal: base.first_ordinal,
        extents: base.extents,
    });
    let all = dump.tenures.iter().flat_map(|tenure| tenure.extents.values().copied());
    let stamped = all.filter(|id| base.as_ref().is_none_or(|base| !base.extents.contains(id)));
    FoundLog { log: dump.log, owner: String::new(), stamped: stamped.collect(), base }
}

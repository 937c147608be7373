//! Makes a new first node for a cluster of which only the volume is left.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, bail};
use betroth_cluster::Rebuild;
use betroth_cluster::catalog::ResourceKind;
use betroth_hosting::{Restoration, restoration};
use betroth_sharedlog::Volume;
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
    // The dump may have read an opening record that is still only in the device's cache.
    volume.flush().context(again)?;
    let layout = volume.layout();
    let Restoration { commands, copy, damaged } =
        restoration(&layout, &dumps).map_err(anyhow::Error::msg).context(again)?;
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
    let facts = facts(&volume);
    rebuild.found(&VolumeProbe(Arc::new(volume)), facts, commands)?;
    Ok(rebuilt)
}

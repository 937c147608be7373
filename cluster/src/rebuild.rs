//! Founding a cluster again, in a new epoch, on what its volume holds.

use std::path::Path;

use betroth_types::NodeId;

use crate::catalog::check_name;
use crate::data_dir::{self, DataDir, Place};
use crate::first_start::FOUNDER;
use crate::raft::LogStore;
use crate::{Catalog, Command, Probe, StartError, VolumeFacts};

/// The empty data directory of a rebuilt cluster's first node.
pub struct Rebuild {
    dir: DataDir,
    name: String,
}

impl Rebuild {
    /// Refuses all that can be refused before the old cluster is fenced.
    pub fn prepare(data_dir: &Path, name: &str) -> Result<Rebuild, StartError> {
        check_name(name)?;
        let dir = DataDir::open(data_dir)?;
        if data_dir::is_initialized(data_dir) {
            return Err(StartError::Config(
                "the data directory belongs to a cluster; a rebuild needs an empty one",
            ));
        }
        Ok(Rebuild { dir, name: name.to_owned() })
    }

    /// Binds the directory to a cluster whose catalog is what `contents` make of an empty one.
    pub fn found(
        self,
        probe: &dyn Probe,
        volume: VolumeFacts,
        contents: Vec<Command>,
    ) -> Result<(), StartError> {
        let Rebuild { dir, name } = self;
        let register = Command::Register {
            name: name.clone(),
            address: String::new(),
            peer_address: String::new(),
            data_dir_id: dir.id(),
        };
        let commands = [vec![volume.found()], contents, vec![register]].concat();
        let mut trial = Catalog::default();
        commands.iter().try_for_each(|command| trial.apply(command).map(drop))?;
        if !claim_epoch(probe, volume, dir.id()).map_err(StartError::io("claim the volume"))? {
            return Err(StartError::Config("another rebuild of this volume ran at the same time"));
        }
        let failed = || StartError::io("write to the data directory");
        LogStore::create_founded(&dir, FOUNDER, commands).map_err(failed())?;
        let VolumeFacts { cluster, epoch, .. } = volume;
        let place =
            Place { name, node: FOUNDER, cluster, epoch, seeds: Vec::new(), witness: false };
        dir.settle(&place).map_err(failed())
    }
}

/// Two rebuilds that read the same epoch raise it to the same number, and at most one may found a
/// cluster on it. This is a bootstrap's splitter, in the last two probe sectors, with a door that
/// is shut for an epoch and all before it.
fn claim_epoch(probe: &dyn Probe, volume: VolumeFacts, data_dir_id: u128) -> std::io::Result<bool> {
    let (door, register) = (NodeId(volume.max_nodes), NodeId(volume.max_nodes - 1));
    let shut = u128::from(volume.epoch.0);
    probe.write(register, data_dir_id)?;
    if probe.read(door)?.is_some_and(|last| (shut..=u16::MAX.into()).contains(&last)) {
        return Ok(false);
    }
    probe.write(door, shut)?;
    Ok(probe.read(register)? == Some(data_dir_id))
}

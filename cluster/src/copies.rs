//! Refusing a copy of a data directory, which would vote twice or forget its votes.
//!
//! | The copy | Gives itself away by |
//! |---|---|
//! | Of the files, as by `cp` or from a backup | Its identity file being another file |
//! | Of the whole disk, and the original has been started since | The volume's count of starts |
//! | Of the whole disk, and the original still runs | The original answering at its address |

use std::os::unix::fs::MetadataExt;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use crate::data_dir::{DataDir, IDENTITY, Place, read_value};
use crate::peer::is_running_at;
use crate::same_disk::{Disk, MAX_STARTS};
use crate::{Config, StartError};

const LAST_START: &str = "last-start";

#[derive(Serialize, Deserialize)]
struct Start {
    count: u32,
    inode: u64,
    born: Option<SystemTime>,
    peer_address: String,
}

/// Counts this start, durably, unless the directory is a copy. Gives the count.
pub(crate) async fn count_start(
    config: &Config,
    dir: &DataDir,
    place: &Place,
    disk: Option<&Disk>,
    peer_address: &str,
) -> Result<u32, StartError> {
    let failed = || StartError::io(format!("use {}", config.data_dir.display()));
    let copy = |sign: String| {
        Err(StartError::Copy { path: config.data_dir.clone(), name: place.name.clone(), sign })
    };
    let identity = dir.file(IDENTITY).metadata().map_err(failed())?;
    let (inode, born) = (identity.ino(), identity.created().ok());
    let last: Option<Start> = read_value(&dir.file(LAST_START))?;
    if let Some(last) = &last {
        // Some file systems renumber their files, and some keep no time of birth.
        if born.zip(last.born).map_or(inode != last.inode, |(now, then)| now != then) {
            return copy("its files are not the ones that the node wrote".to_owned());
        }
        let who = (place.cluster, place.epoch, place.node);
        if last.peer_address != peer_address
            && is_running_at(&last.peer_address, who, config.timing.silence).await
        {
            return copy(format!("the node is running at {}", last.peer_address));
        }
    }
    let count = last.map_or(0, |last| last.count);
    if let Some(disk) = disk
        && disk.starts(place.node, dir.id()).await.map_err(StartError::io("read the volume"))?
            > count
    {
        return copy("the node has been started since it was made".to_owned());
    }
    let count = count.saturating_add(1).min(MAX_STARTS);
    let start = Start { count, inode, born, peer_address: peer_address.to_owned() };
    dir.write_value(LAST_START, &start).map_err(failed())?;
    Ok(count)
}

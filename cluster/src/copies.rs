//! Refusing a copy of a data directory, which would vote twice or forget its votes.
//!
//! | The copy | Gives itself away by |
//! |---|---|
//! | Of the files, as by `cp` or from a backup | Its identity file being another file |
//! | Of the whole disk, and the original has been started since | The volume's count of starts |
//! | Of the whole disk, and the original still runs | The original answering at its address |
//!
//! A start is counted in the directory and then on the volume, and only then does the node vote.

use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

use crate::consensus::Consensus;
use crate::data_dir::{DataDir, IDENTITY, Place, read_value};
use crate::peer::is_running_at;
use crate::raft::{self, Request, Response};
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

fn copy(config: &Config, sign: String) -> StartError {
    StartError::Copy { path: config.data_dir.clone(), name: config.name.clone(), sign }
}

fn failure(config: &Config) -> impl FnOnce(std::io::Error) -> StartError {
    StartError::io(format!("use {}", config.data_dir.display()))
}

/// It comes before this process listens, or the question might be put to itself.
pub(crate) async fn refuse_twin(
    config: &Config,
    dir: &DataDir,
    place: Option<&Place>,
) -> Result<(), StartError> {
    let last: Option<Start> = read_value(&dir.file(LAST_START))?;
    let Some((place, last)) = place.zip(last) else { return Ok(()) };
    let who = (place.cluster, place.epoch, place.node);
    if is_running_at(&last.peer_address, who, config.timing.silence, config.security.as_deref())
        .await
    {
        return Err(copy(config, format!("the node is running at {}", last.peer_address)));
    }
    Ok(())
}

/// Counts this start, durably, unless the directory is a copy. Gives the count. A witness leaves
/// the count to [`count_witness`].
pub(crate) async fn count_start(
    config: &Config,
    dir: &DataDir,
    place: &Place,
    disk: Option<&Disk>,
    peer_address: &str,
) -> Result<u32, StartError> {
    let identity = dir.file(IDENTITY).metadata().map_err(failure(config))?;
    let (inode, born) = (identity.ino(), identity.created().ok());
    let last: Option<Start> = read_value(&dir.file(LAST_START))?;
    // Some file systems renumber their files, and some keep no time of birth.
    if let Some(last) = &last
        && born.zip(last.born).map_or(inode != last.inode, |(now, then)| now != then)
    {
        return Err(copy(config, "its files are not the ones that the node wrote".to_owned()));
    }
    let mut count = last.map_or(0, |last| last.count);
    if let Some(disk) = disk {
        let recorded = disk.starts(place.node, dir.id()).await;
        count = next_count(config, count, recorded.map_err(StartError::io("read the volume"))?)?;
    }
    let start = Start { count, inode, born, peer_address: peer_address.to_owned() };
    dir.write_value(LAST_START, &start).map_err(failure(config))?;
    Ok(count)
}

fn next_count(config: &Config, own: u32, recorded: u32) -> Result<u32, StartError> {
    if recorded > own {
        return Err(copy(config, "the node has been started since it was made".to_owned()));
    }
    Ok(own.saturating_add(1).min(MAX_STARTS))
}

/// Counts a witness's start through a node that has the volume, and then lets it vote. Ends only
/// with the reason why it must not.
pub(crate) async fn count_witness(
    consensus: &Consensus,
    config: &Config,
    dir: Arc<DataDir>,
) -> String {
    let local = &consensus.peers.local;
    if local.is_witness() {
        if let Err(error) = count_through_a_member(consensus, config, dir).await {
            return error.to_string();
        }
        local.is_counted.store(true, Ordering::Relaxed);
    }
    std::future::pending().await
}

async fn count_through_a_member(
    consensus: &Consensus,
    config: &Config,
    dir: Arc<DataDir>,
) -> Result<(), StartError> {
    let last: Option<Start> = read_value(&dir.file(LAST_START))?;
    let mut start = last.ok_or_else(|| failure(config)(std::io::ErrorKind::NotFound.into()))?;
    let count = next_count(config, start.count, record(consensus, 0).await)?;
    start.count = count;
    let written = tokio::task::spawn_blocking(move || dir.write_value(LAST_START, &start)).await;
    written.unwrap_or_else(|error| Err(error.into())).map_err(failure(config))?;
    record(consensus, count).await;
    Ok(())
}

/// Has any node raise the volume's count of this witness's starts to `count`. Gives that count.
async fn record(consensus: &Consensus, count: u32) -> u32 {
    let Consensus { node, peers, timing, .. } = consensus;
    let request = Request::WitnessStarts(*node, count);
    loop {
        for peer in peers.known() {
            let answer = timeout(timing.handshake(), raft::ask(peers, peer, &request)).await;
            if let Ok(Ok(Response::WitnessStarts(recorded))) = answer {
                return recorded;
            }
        }
        sleep(timing.heartbeat / 4).await;
    }
}

//! Tries the volume, in a probe sector that no node has.

use std::time::{Duration, Instant};

use betroth_api::v1::Check;
use betroth_sharedlog::Volume;
use betroth_types::NodeId;
use serde::{Deserialize, Serialize};

use super::{failed, passed, warning};

const WRITES: usize = 15;
/// A slow disk is written to fewer times.
const ENOUGH: Duration = Duration::from_millis(500);
const SLOW: Duration = Duration::from_millis(10);

/// What a trial left on the volume, and how long it took.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Trial {
    pub sector: u32,
    pub nonce: u64,
    write: Duration,
    read: Duration,
}

pub(super) fn try_out(volume: &Volume) -> Result<Trial, String> {
    let sector = spare_sector(volume)?;
    let (started, mut nonce, mut writes, mut reads) = (Instant::now(), 0, Vec::new(), Vec::new());
    while writes.is_empty() || (writes.len() < WRITES && started.elapsed() < ENOUGH) {
        nonce = fastrand::u64(..);
        let before = Instant::now();
        volume.write_probe(NodeId(sector), nonce.into()).map_err(|error| error.to_string())?;
        let written = Instant::now();
        volume.read_probe(NodeId(sector)).map_err(|error| error.to_string())?;
        writes.push(written - before);
        reads.push(written.elapsed());
    }
    let [write, read] = [writes, reads].map(|mut times| {
        times.sort();
        times[times.len() / 2]
    });
    Ok(Trial { sector, nonce, write, read })
}

pub(super) fn sees(volume: &Volume, sector: u32, nonce: u64) -> Result<bool, String> {
    let found = volume.read_probe(NodeId(sector)).map_err(|error| error.to_string())?;
    Ok(found == Some(nonce.into()))
}

/// Node ids are given out from the bottom, and a node's nonce has its top bits drawn at random. The
/// choice is random so that two doctors seldom meet.
fn spare_sector(volume: &Volume) -> Result<u32, String> {
    let most = volume.layout().max_nodes;
    let mut sectors = Vec::from_iter((most / 2).max(3)..=most);
    fastrand::shuffle(&mut sectors);
    for sector in sectors {
        let found = volume.read_probe(NodeId(sector)).map_err(|error| error.to_string())?;
        if found.is_none_or(|nonce| u64::try_from(nonce).is_ok()) {
            return Ok(sector);
        }
    }
    Err("nodes have used every probe sector, so none is left to try".to_owned())
}

pub(super) fn judge(who: &str, trial: &Result<Trial, String>) -> Check {
    const SUBJECT: &str = "disk latency";
    let Trial { write, read, .. } = match trial {
        Ok(trial) => trial,
        Err(why) => {
            let advice = "Check that host's path to the disk, and its kernel log.";
            return failed(SUBJECT, format!("{who} cannot use the volume: {why}"), advice);
        }
    };
    let [write_ms, read_ms] = [write, read].map(|time| time.as_secs_f64() * 1000.0);
    let finding = format!("{who} writes durably in {write_ms:.2} ms, and reads in {read_ms:.2} ms");
    if *write + *read < SLOW {
        return passed(SUBJECT, finding);
    }
    let advice = "Each commit waits for one write and one read. Give the volume a disk that other \
                  work does not use, on flash or behind a battery-backed cache.";
    warning(SUBJECT, finding, advice)
}

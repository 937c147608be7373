//! How an empty data directory gets its place in a cluster.
//!
//! Every step can be repeated, and only the last binds the directory, so the same command
//! recovers from a crash and a corrected one from a refusal.

use std::time::Duration;

use betroth_types::NodeId;
use tokio::time::{Instant, sleep, timeout};

use crate::data_dir::{DataDir, Place};
use crate::peer::join::{self, Application, Verdict};
use crate::raft::LogStore;
use crate::same_disk::Disk;
use crate::{Catalog, Config, FirstStart, StartError};

pub(crate) const FOUNDER: NodeId = NodeId(1);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

pub(crate) async fn run(
    config: &Config,
    peer_address: &str,
    dir: &DataDir,
    disk: Option<&Disk>,
) -> Result<Place, StartError> {
    let application = Application {
        name: config.name.clone(),
        address: config.address.clone(),
        peer_address: peer_address.to_owned(),
        data_dir_id: dir.id(),
        witness: disk.is_none(),
    };
    let failed = || StartError::io(format!("write to {}", config.data_dir.display()));
    let (node, seeds) = match &config.first_start {
        FirstStart::Bootstrap => {
            let disk = disk.ok_or(StartError::Config("a witness cannot found a cluster"))?;
            let commands = [config.volume.found(), application.register()];
            let mut trial = Catalog::default();
            commands.iter().try_for_each(|command| trial.apply(command).map(drop))?;
            disk.claim_volume(dir.id()).await?;
            LogStore::create_founded(dir, FOUNDER, commands).map_err(failed())?;
            (FOUNDER, Vec::new())
        }
        FirstStart::Join(members) if !members.is_empty() => {
            let admitted = join_any(config, members, &application, disk).await?;
            LogStore::create_empty(dir).map_err(failed())?;
            admitted
        }
        FirstStart::Join(_) | FirstStart::Neither => {
            return Err(StartError::NoCluster(config.data_dir.clone()));
        }
    };
    let (cluster, epoch) = (config.volume.cluster, config.volume.epoch);
    let place =
        Place { name: application.name, node, cluster, epoch, seeds, witness: disk.is_none() };
    dir.settle(&place).map_err(failed())?;
    Ok(place)
}

async fn join_any(
    config: &Config,
    members: &[String],
    application: &Application,
    disk: Option<&Disk>,
) -> Result<(NodeId, Vec<(NodeId, String)>), StartError> {
    let deadline = Instant::now() + config.timing.join;
    loop {
        let mut problems = Vec::new();
        for address in members {
            let attempt = join::apply(address, config, application, disk);
            let problem = match timeout(join::patience(&config.timing), attempt).await {
                Ok(Ok(Verdict::Admitted { node, seeds })) => return Ok((node, seeds)),
                Ok(Ok(Verdict::Refused(refusal))) => return Err(refusal.into()),
                Ok(Ok(Verdict::Rejected(rejection))) => {
                    let (address, reason) = (address.clone(), rejection.to_string());
                    return Err(StartError::JoinRefused { address, reason });
                }
                Ok(Ok(Verdict::Unavailable)) => "it has no quorum".to_owned(),
                Ok(Err(error)) => error.to_string(),
                Err(_) => "it did not answer".to_owned(),
            };
            problems.push(format!("{address}: {problem}"));
        }
        if Instant::now() >= deadline {
            return Err(StartError::JoinFailed(problems.join("; ")));
        }
        sleep(RETRY_PAUSE).await;
    }
}

//! A rebuild from the volume alone, while some of the old nodes still run.

use std::rc::Rc;

use betroth_cluster::catalog::{Catalog, Command, QueueChange};
use betroth_hosting::{Restoration, restoration};
use betroth_sharedlog::format::encode_epoch;
use betroth_sharedlog::{Layout, dump};
use betroth_types::{Epoch, ExtentId, LogId, Tenure};

use super::{RETRY_US, insist, join, wipe};
use crate::cluster::{Cluster, Machine};
use crate::dice::{chance, spread};
use crate::journal::{self, headline};
use crate::node::Process;
use crate::tally::Sight;
use crate::tasks::{MS, now_us, sleep, sleep_until};
use crate::world::world;

/// `None` if the volume holds nothing yet.
pub(super) async fn run(cluster: &Rc<Cluster>) -> Option<()> {
    let old = cluster.raft.catalog();
    old.logs.values().find_map(|log| log.active)?;
    headline!("c{}: its Raft is lost for good", cluster.id().0);
    let used: Vec<_> = cluster.in_use().collect();
    let epoch = cluster.raft.abandon();
    let (founder, others) = used.split_first()?;
    wipe(cluster, founder);
    let (lost, spared): (Vec<&Rc<Machine>>, Vec<_>) =
        others.iter().copied().partition(|_| chance(0.3));
    lost.iter().for_each(|machine| wipe(cluster, machine));
    // Without fresh extents, nothing opens while an old node runs.
    if chance(0.7) {
        cluster.add_extents(3 * cluster.layout().max_logs);
    }

    fence(cluster, epoch).await;
    let found = loop {
        if let Some(found) = read(cluster).filter(|found| !awaits_repair(&old, found)) {
            break found;
        }
        sleep(RETRY_US).await;
    };
    headline!("c{}: is rebuilt in epoch {epoch}", cluster.id().0);
    cluster.raft.found_again(&cluster.layout(), found.commands.clone(), founder);
    let deletions = note_returned_queues(&old, &cluster.raft.catalog(), &found);
    Process::start(cluster, founder);
    for deletion in deletions {
        insist(cluster, &deletion).await;
    }
    for machine in lost {
        join(cluster, machine).await;
    }
    sleep_until(world().fault_end_us(100 * MS)).await;
    spared.iter().for_each(|machine| wipe(cluster, machine));
    for machine in spared.into_iter().filter(|_| chance(0.8)) {
        join(cluster, machine).await;
    }
    Some(())
}

async fn fence(cluster: &Cluster, epoch: Epoch) {
    let layout = cluster.layout();
    let first_mark = layout.mark_offset(LogId(0), Tenure { epoch, number: 0 });
    let zeros = vec![0; (layout.extent_offset(ExtentId(0)) - first_mark) as usize];
    let epochs = Layout::EPOCH_OFFSETS.map(|offset| (offset, encode_epoch(&layout, epoch)));
    for (offset, data) in epochs.into_iter().chain([(first_mark, zeros.into())]) {
        sleep(spread(MS, 16 * MS)).await;
        cluster.disk.borrow_mut().write(offset, &data);
    }
    cluster.disk.borrow_mut().flush();
    sleep(spread(MS, 16 * MS)).await;
}

/// What the new catalog starts with. `None` if a read fails.
fn read(cluster: &Cluster) -> Option<Restoration> {
    let (layout, disk) = (cluster.layout(), cluster.disk.borrow());
    let dumps = dump(&layout, |offset, len| disk.read(offset, len)).ok()?;
    restoration(&layout, &dumps).ok()
}

/// Whether a queue would lose its name. The operator then has the disk repaired, and tries again.
fn awaits_repair(old: &Catalog, found: &Restoration) -> bool {
    let is_misnamed = |log: &LogId| {
        let listed = found.copy.queues.get(log).and_then(|copied| copied.queue.as_ref());
        let name = old.logs.get(log).and_then(|log| log.queue_name());
        name.is_some() && name != listed.map(|(name, _)| name.as_str())
    };
    now_us() <= world().plan.storm_us && found.damaged.iter().any(|(log, _)| is_misnamed(log))
}

/// Excuses each queue whose deletion the catalog's copy did not have, and gives the commands that
/// delete the damaged ones again.
fn note_returned_queues(old: &Catalog, new: &Catalog, found: &Restoration) -> Vec<Command> {
    let mut deletions = Vec::new();
    for (name, queue) in new.queues.iter().filter(|(name, _)| !old.queues.contains_key(*name)) {
        let log = queue.log;
        let copied = found.copy.queues.get(&log).and_then(|copied| copied.deleted_upto);
        let deleted = old.logs.get(&log).and_then(|log| log.queue.as_ref()?.deleted_upto);
        if copied < deleted {
            headline!("the deleted queue {name} is back");
            journal::saw(Sight::QueueReturned);
            world().messages.excuse_returned(name);
            let is_damaged = found.damaged.iter().any(|(damaged, _)| *damaged == log);
            let tenure = new.logs[&log].newest_tenure().filter(|_| is_damaged);
            deletions
                .extend(tenure.map(|tenure| Command::Queue(QueueChange::Delete { log, tenure })));
        }
    }
    deletions
}

//! A rebuild from the volume alone, while some of the old nodes still run.

use std::rc::Rc;

use betroth_cluster::Command;
use betroth_hosting::restoration;
use betroth_sharedlog::format::encode_epoch;
use betroth_sharedlog::{Layout, dump};
use betroth_types::{Epoch, ExtentId, LogId, Tenure};

use super::{RETRY_US, join, wipe};
use crate::cluster::{Cluster, Machine};
use crate::dice::{chance, spread};
use crate::journal::headline;
use crate::node::Process;
use crate::tasks::{MS, sleep, sleep_until};
use crate::world::world;

/// `None` if the volume holds nothing yet.
pub(super) async fn run(cluster: &Rc<Cluster>) -> Option<()> {
    cluster.raft.catalog().logs.values().find_map(|log| log.active)?;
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
    let contents = loop {
        if let Some(contents) = read(cluster) {
            break contents;
        }
        sleep(RETRY_US).await;
    };
    headline!("c{}: is rebuilt in epoch {epoch}", cluster.id().0);
    cluster.raft.found_again(&cluster.layout(), contents, founder);
    Process::start(cluster, founder);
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
fn read(cluster: &Cluster) -> Option<Vec<Command>> {
    let (layout, disk) = (cluster.layout(), cluster.disk.borrow());
    let dumps = dump(&layout, |offset, len| disk.read(offset, len)).ok()?;
    Some(restoration(&layout, &dumps).ok()?.commands)
}

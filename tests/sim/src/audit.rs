//! The last checks of a run, on what the disk kept through a power cut.

pub mod queues;

use betroth_commit::{Finding, LogState, Reply, Request, State, Tid};
use betroth_hosting::CatalogCopy;
use betroth_sharedlog::dump;
use betroth_types::LogId;
use futures::future::join_all;

use crate::clients::Client;
use crate::cluster::Cluster;
use crate::journal::{self, Invariant};
use crate::settle::RECOVERY_US;
use crate::tally::Sight;
use crate::tasks::{MS, now_us, sleep};
use crate::world::world;

/// Asks after every transaction of the run. The oracle judges each answer as it is given.
/// Returns all the damage that is reported.
pub async fn ask_after_all() -> Vec<Finding> {
    let world = world();
    let tids = world.oracle.tids().clone();
    let inquiries = tids.into_iter().map(async |tid| {
        let (cluster, request) = (world.cluster_of(tid), Request::Inquire { tid, prepared: false });
        let reply = match cluster.host_of(tid.log).and_then(|host| host.process()) {
            Some(host) => host.ask(tid, request).await.ok(),
            None => None,
        };
        let is_over = |state| matches!(state, State::Decided(_) | State::Unknown);
        if !matches!(&reply, Some(Reply::Standing(standing)) if is_over(standing.state)) {
            let what = format!("in the audit, {tid} is answered with {reply:?}");
            journal::violate(Invariant::Progress, Some(tid), what);
        }
        if let Some(Reply::Standing(standing)) = reply { standing.damage } else { Vec::new() }
    });
    join_all(inquiries).await.concat()
}

/// Each part that someone gave the wrong outcome must show at its root, and no other anywhere.
pub async fn check_damage(findings: &[Finding]) {
    let world = world();
    let (tids, deadline_us) = (world.oracle.tids().clone(), now_us() + RECOVERY_US);
    for part in tids.into_iter().filter(|tid| world.oracle.is_damaged(*tid)) {
        // A forcing is reported where it was done, for all that is below.
        let (lineage, tid) = (world.oracle.lineage(part), world.oracle.root_of(part));
        let operator = Client::of(world.cluster_of(tid));
        while !matches!(
            operator.ask(tid, Request::Inquire { tid, prepared: false }).await,
            Ok(Reply::Standing(root)) if root.damage.iter().any(|it| lineage.contains(&it.at))
        ) {
            if now_us() > deadline_us {
                let what = format!("{part} was given the wrong outcome, and {tid} does not say so");
                return journal::violate(Invariant::Damage, Some(part), what);
            }
            sleep(100 * MS).await;
        }
        journal::saw(Sight::Damage);
    }
    if let Some(finding) = findings.iter().find(|finding| !world.oracle.explains(finding)) {
        let what = format!("nobody did wrong, yet a node reports {finding}");
        journal::violate(Invariant::Damage, Some(finding.at), what);
    }
}

/// A superior in another cluster may forget a part that has acknowledged, so no host may need to ask.
pub fn check_not_in_doubt(tid: Tid) {
    let world = world();
    let cluster = world.cluster_of(tid);
    let (disk, catalog) = (cluster.disk.borrow(), cluster.raft.catalog());
    let dumps = dump(&cluster.layout(), |offset, len| disk.read(offset, len)).unwrap_or_default();
    let newest = dumps.iter().find(|dump| dump.log == tid.log).and_then(|it| it.newest.as_ref());
    if let Some((tenure, Ok(contents))) = newest
        && Some(*tenure) == catalog.logs[&tid.log].active_tenure()
        && let Ok(state) = LogState::replay(Some(&contents.snapshot), &contents.records)
        && state.promise(tid).is_some()
    {
        let what = format!("{tid} has acknowledged across clusters, and its log has it in doubt");
        journal::violate(Invariant::NothingLost, Some(tid), what);
    }
}

/// With no cluster, the volume must show each log's active tenure, and the catalog's resources.
pub fn read_volume(cluster: &Cluster) {
    let (disk, catalog) = (cluster.disk.borrow(), cluster.raft.catalog());
    let dumps = dump(&cluster.layout(), |offset, len| disk.read(offset, len)).unwrap_or_default();
    // A node may have been removed before its log ever opened.
    for (&id, log) in catalog.logs.iter().filter(|(_, log)| log.active.is_some()) {
        let newest = dumps.iter().find(|dump| dump.log == id).and_then(|it| it.newest.as_ref());
        let problem = match newest {
            Some((tenure, Ok(contents))) if Some(*tenure) == log.active_tenure() => {
                let is_current = |copy: CatalogCopy| {
                    copy.resources.iter().map(|it| &it.name).eq(catalog.resources.keys())
                };
                let copy = || CatalogCopy::replay(Some(&contents.snapshot), &contents.records);
                if id != LogId::CATALOG || copy().is_ok_and(is_current) {
                    continue;
                }
                "an old copy of the catalog".to_owned()
            }
            Some((tenure, Ok(_))) => format!("tenure {tenure}, which is not the active one"),
            Some((_, Err(error))) => error.to_string(),
            None => "nothing".to_owned(),
        };
        journal::violate(
            Invariant::NothingLost,
            None,
            format!("a dump of log {id} finds {problem}"),
        );
    }
}

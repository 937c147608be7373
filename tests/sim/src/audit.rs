//! The last checks of a run, on what the disk kept through a power cut.

use betroth_commit::{Reply, Request, State};
use betroth_hosting::CatalogCopy;
use betroth_sharedlog::dump;
use betroth_types::LogId;
use futures::future::join_all;

use crate::cluster::Cluster;
use crate::journal::{self, Invariant};
use crate::world::world;

/// Asks after every transaction of the run. The oracle judges each answer as it is given.
pub async fn ask_after_all() {
    let world = world();
    let tids = world.oracle.tids().clone();
    let inquiries = tids.into_iter().map(async |tid| {
        let (cluster, request) = (world.cluster_of(tid), Request::Inquire { tid, prepared: false });
        let host = cluster.raft.catalog().host_of(tid.log);
        let reply = match host.and_then(|host| cluster.machine(host.node).process()) {
            Some(host) => host.ask(tid, request).await.ok(),
            None => None,
        };
        let is_over = |state| matches!(state, State::Decided(_) | State::Unknown);
        if !matches!(&reply, Some(Reply::Standing(standing)) if is_over(standing.state)) {
            let what = format!("in the audit, {tid} is answered with {reply:?}");
            journal::violate(Invariant::Progress, Some(tid), what);
        }
    });
    join_all(inquiries).await;
}

/// With no cluster, the volume must show each log's active tenure, and the catalog's resources.
pub fn read_volume(cluster: &Cluster) {
    let (disk, catalog) = (cluster.disk.borrow(), cluster.raft.catalog());
    let dumps = dump(&cluster.layout, |offset, len| disk.read(offset, len)).unwrap_or_default();
    for (&id, log) in &catalog.logs {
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

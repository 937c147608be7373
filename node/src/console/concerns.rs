//! What is wrong with the cluster now, and what to do about it. `betroth doctor` tells the same.

use std::time::{Duration, SystemTime};

use betroth_api::v1;
use betroth_cluster::Catalog;
use betroth_commit::{Filter, Outcome, State};
use betroth_queue::Stats;
use futures::future::{BoxFuture, join_all};
use serde::Serialize;
use tokio::time::timeout;

use crate::forwarding;
use crate::node::Node;
use crate::server::{status, transactions};

/// Every subordinate is in doubt for a moment, and every commit is unfinished for one.
const STUCK_MS: u64 = 5000;
const RENEW_WITHIN: Duration = Duration::from_hours(14 * 24);

#[derive(Serialize)]
pub(crate) struct Concern {
    /// Work is being refused, or rows are locked, or data is wrong.
    pub urgent: bool,
    pub subject: String,
    pub what: String,
    /// Commands stand between backquotes.
    pub advice: String,
}

pub(crate) struct Survey {
    pub status: v1::StatusResponse,
    pub concerns: Vec<Concern>,
    /// How many transactions are stuck or damaged.
    pub troubled: u64,
}

/// Boxed, since the compiler gives up on the depth of its callers' futures otherwise.
pub(crate) fn survey(node: &Node) -> BoxFuture<'_, Survey> {
    Box::pin(look(node))
}

async fn look(node: &Node) -> Survey {
    let decided = [Outcome::Committed, Outcome::Aborted].map(State::Decided);
    let states = [&decided[..], &[State::Prepared]].concat();
    let filter = Filter { states, least_age_ms: STUCK_MS, ..Filter::default() };
    let stuck = timeout(2 * status::PATIENCE, transactions::gather(node, &filter, None));
    let ((status, reports), stuck) = tokio::join!(status::gather_with_reports(node), stuck);
    let mut stuck = stuck.unwrap_or_default().transactions;
    stuck.retain(|it| it.damage.is_empty());

    let state = node.cluster.state();
    let mut concerns = Vec::new();
    let mut add = |urgent, subject: &str, what: String, advice: &str| {
        concerns.push(Concern { urgent, subject: subject.into(), what, advice: advice.into() });
    };
    let here = &status.node;
    if !state.quorate {
        let what = format!("{here} hears no majority of the voters, so it takes no work.");
        let advice = "Its view may be stale, so try another node. If most nodes are down, start \
                      them: nothing is decided or taken over until a majority is back.";
        add(true, "quorum", what, advice);
    }
    if let Some(tls) = &node.access.tls {
        let left = tls.expires().duration_since(SystemTime::now()).unwrap_or_default();
        if left < RENEW_WITHIN {
            let what =
                format!("The certificate of {here} has {} hours left.", left.as_secs() / 3600);
            let advice = "Renew it, as with `betroth cert node --force`, and check the other \
                          nodes'. They need no restart.";
            add(left < RENEW_WITHIN / 10, "certificate", what, advice);
        }
    }
    about_transactions(&status, &stuck, &mut add);
    about_nodes(&status, state.quorate, &mut add);
    about_logs(&status, &state, &mut add);
    for resource in status.resources.iter().filter(|it| !it.problem.is_empty()) {
        let needed =
            stuck.iter().flat_map(|it| &it.branches).any(|it| it.resource == resource.name);
        let what = format!("Resource {} is in trouble: {}.", resource.name, resource.problem);
        let advice = "Its prepared branches keep their locks, and are finished when it is back.";
        add(
            needed || !resource.url.is_empty(),
            &format!("resource {}", resource.name),
            what,
            advice,
        );
    }
    for (name, stats) in reports.values().flat_map(|report| &report.host.queues) {
        about_queue(name, stats, &state.catalog, &mut add);
    }
    let hosted = reports.iter().flat_map(|(host, it)| it.host.queues.keys().map(|it| (*host, it)));
    let forwarded = hosted.filter(|(_, name)| {
        state.catalog.queues.get(*name).is_some_and(|queue| queue.settings.forward_to.is_some())
    });
    let asked = forwarded.map(|(host, name)| async move {
        let problem = timeout(status::PATIENCE, forwarding::problem(node, host, name)).await;
        Some((name, problem.ok()??))
    });
    for (name, problem) in join_all(asked).await.into_iter().flatten() {
        let advice = "Its messages wait, and go on once that is mended.";
        add(false, &format!("queue {name}"), format!("Queue {name} {problem}."), advice);
    }
    if let Some(volume) = &status.volume {
        about_space(volume, state.catalog.reserved_extents(), &mut add);
    }
    concerns.sort_by_key(|concern| !concern.urgent);
    Survey { troubled: stuck.len() as u64 + status.damaged, status, concerns }
}

trait Add: FnMut(bool, &str, String, &str) {}
impl<F: FnMut(bool, &str, String, &str)> Add for F {}

fn about_transactions(status: &v1::StatusResponse, stuck: &[v1::Transaction], add: &mut impl Add) {
    let are = |count: usize| match count {
        1 => "1 transaction is".to_owned(),
        _ => format!("{count} transactions are"),
    };
    if status.damaged > 0 {
        let advice = "A branch may have ended the wrong way. Repair the data, then forget it. \
                      `betroth txn list --damaged` lists them.";
        add(true, "transactions", format!("{} damaged.", are(status.damaged as usize)), advice);
    }
    let in_doubt = stuck.iter().filter(|it| it.state() == v1::State::Prepared).count();
    if in_doubt > 0 {
        let advice = "Rows stay locked until the superior answers. Restore the way to it, and \
                      force an outcome only as a last resort.";
        add(true, "transactions", format!("{} in doubt.", are(in_doubt)), advice);
    }
    if let Some(oldest) = stuck.iter().find(|it| it.state() != v1::State::Prepared) {
        let what = format!("{} decided but not finished.", are(stuck.len() - in_doubt));
        let advice = match &*oldest.waiting {
            "" => "The cluster keeps trying.".to_owned(),
            whom => format!("The cluster keeps trying. The oldest waits for {whom}."),
        };
        add(false, "transactions", what, &advice);
    }
}

fn about_nodes(status: &v1::StatusResponse, quorate: bool, add: &mut impl Add) {
    let voters = || status.nodes.iter().filter(|node| node.voter);
    let is_last_majority = voters().filter(|node| node.up).count() == voters().count() / 2 + 1;
    let margin = if is_last_majority { " One more failure would stop the cluster." } else { "" };
    for node in &status.nodes {
        let (name, subject) = (&node.name, format!("node {}", node.name));
        let log = status.logs.iter().find(|log| log.owner == *name && !log.host.is_empty());
        if !node.up {
            let hosted = log
                .map(|log| format!("{} hosts its log, so no transaction waits for it. ", log.host));
            let advice = format!(
                "{}Start it again, or retire it with `betroth node remove {name}`.",
                hosted.unwrap_or_default()
            );
            add(false, &subject, format!("{name} is down.{margin}"), &advice);
        } else if node.draining {
            add(false, &subject, format!("{name} is draining."), "It will stop by itself.");
        } else if node.pid == 0 && !node.witness && quorate {
            let advice = format!("It is overloaded, or {} is cut off from it.", status.node);
            add(false, &subject, format!("{name} does not answer."), &advice);
        }
    }
}

fn about_logs(status: &v1::StatusResponse, state: &betroth_cluster::State, add: &mut impl Add) {
    for log in &status.logs {
        let (subject, title) = (
            format!("log {}", log.id),
            format!("Log {} ({})", log.id, status::holds(&state.catalog, log.id)),
        );
        if !log.problem.is_empty() {
            let advice = "`betroth doctor` tries each node's disk, and `betroth volume check` \
                          looks for damage.";
            add(true, &subject, format!("{title} is in trouble {}.", log.problem), advice);
        } else if log.host.is_empty() && state.quorate {
            let advice = "A takeover lasts about a second. If this stays, run `betroth doctor`.";
            add(true, &subject, format!("{title} has no host."), advice);
        }
    }
}

fn about_queue(name: &str, stats: &Stats, catalog: &Catalog, add: &mut impl Add) {
    let Some(queue) = catalog.queues.get(name) else { return };
    let (subject, quota) = (format!("queue {name}"), queue.settings.quota_bytes);
    if stats.unreadable > 0 {
        let what = format!("Queue {name} has messages that cannot be read: {}.", stats.unreadable);
        add(true, &subject, what, "Check the disk, and run `betroth volume check`.");
    }
    if stats.bytes >= quota - quota / 10 {
        let what = format!(
            "Queue {name} has used {:.0}% of its quota.",
            stats.bytes as f64 / quota as f64 * 100.0
        );
        add(false, &subject, what, "Beyond it, enqueues are refused. Check its consumers.");
    }
    if stats.ready > 0 && catalog.dead_letter_source(name).is_some() {
        let what = format!("Queue {name} has dead letters: {}.", stats.ready);
        let advice = format!("Mend what made them fail, then run `betroth queue redrive {name}`.");
        add(false, &subject, what, &advice);
    }
}

fn about_space(volume: &v1::Volume, reserved: u32, add: &mut impl Add) {
    let spare = volume.free_extents.saturating_sub(reserved);
    if spare > volume.extents / 10 {
        return;
    }
    let (free, all) = (volume.free_extents, volume.extents);
    let how = if spare == 0 { "full, but for its reserve" } else { "nearly full" };
    let mut advice = "`betroth volume grow` adds space.".to_owned();
    if volume.quarantined_extents > 0 {
        let count = volume.quarantined_extents;
        advice += &format!(" `betroth volume quarantine` shows who holds {count} extents back.");
    }
    let what = format!("The volume is {how}: {free} of {all} extents are free.");
    add(spare == 0, "volume space", what, &advice);
}

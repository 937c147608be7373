//! The whole cluster's last hour, for the plots and the timeline.
//!
//! Every node keeps its own copy in memory, so the figures of a node outlive it. A node that starts
//! takes over another's copy, so they outlive a rolling restart too.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use betroth_hosting::Report;
use betroth_types::{Member, NodeId};
use futures::future::join_all;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::time::{Instant, MissedTickBehavior, interval, timeout};

use super::timeline::{self, Event, Facts, Timeline};
use super::{Answer, Options, PeerCall, Shared};
use crate::access::{Caller, Need, wall_ms};
use crate::monitoring::timing::{self, Histogram, Timings};
use crate::node::Node;
use crate::peers;
use crate::server::status::PATIENCE;

const SAMPLE_EVERY: Duration = Duration::from_secs(2);
const SAMPLES_KEPT: usize = 1800;

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Past {
    samples: VecDeque<Sample>,
    timeline: Timeline,
}

/// Rates are for a second.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Sample {
    at_ms: u64,
    committed: f32,
    aborted: f32,
    median_ms: Option<f32>,
    p99_ms: Option<f32>,
    in_doubt: u64,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Vitals {
    timings: Timings,
    report: Report,
}

impl Vitals {
    pub async fn of(node: &Node) -> Vitals {
        let report = Report { queues: BTreeMap::new(), ..node.engine.report().await };
        Vitals { timings: *timing::totals(), report }
    }
}

#[derive(Deserialize)]
pub(super) struct Since {
    #[serde(default)]
    after_ms: u64,
}

pub(super) async fn serve(
    State(node): Shared,
    caller: Caller,
    Options(since): Options<Since>,
) -> Answer {
    caller.may(Need::Read)?;
    let past = node.console.past();
    let samples: Vec<_> = past.samples.iter().filter(|it| it.at_ms > since.after_ms).collect();
    let audit =
        caller.may(Need::Operate).ok().map(|()| node.cluster.state().catalog.tokens.audit.clone());
    let events = past.timeline.with_audit(audit.iter().flat_map(|all| all.iter().map(|it| &**it)));
    Ok(Json(json!({ "now_ms": wall_ms(), "samples": samples, "events": events })))
}

pub(crate) async fn run(node: Arc<Node>) {
    // Until it has entered, the catalog replays old news, with no times.
    let mut states = node.cluster.watch();
    let Ok(entered) = states.wait_for(|state| state.me.is_some()).await.map(|it| it.clone()) else {
        return;
    };
    inherit(&node).await;
    let follow_catalog = async {
        let mut known = timeline::of_cluster(&entered, &node.name);
        if node.console.past().timeline.events.is_empty() {
            node.console.past().timeline.add(Event::beginning(&node.name, wall_ms()));
        }
        loop {
            let facts = timeline::of_cluster(&states.borrow_and_update(), &node.name);
            record(&node, &mut known, facts);
            if states.changed().await.is_err() {
                return;
            }
        }
    };
    tokio::join!(follow_catalog, sample(&node));
}

fn record(node: &Node, known: &mut Facts, facts: Facts) {
    node.console.past().timeline.add_changes(known, &facts, wall_ms());
    *known = facts;
}

async fn ask_members<T: DeserializeOwned>(node: &Node, call: PeerCall) -> Vec<(Member, T)> {
    let call = &peers::PeerCall::Console(call);
    let members = node.cluster.state().catalog.members().into_iter();
    let answers = members.map(|member| async move {
        Some((member, timeout(PATIENCE, node.call(member.node, call)).await.ok()?.ok()?))
    });
    join_all(answers).await.into_iter().flatten().collect()
}

async fn inherit(node: &Node) {
    let others = ask_members::<Past>(node, PeerCall::Past).await.into_iter().map(|(_, past)| past);
    if let Some(mut longest) = others.max_by_key(|it| (it.samples.len(), it.timeline.events.len()))
    {
        longest.timeline.note_inheritance();
        *node.console.past() = longest;
    }
}

async fn sample(node: &Node) {
    let mut ticks = interval(SAMPLE_EVERY);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let (mut before, mut problems) = (BTreeMap::<NodeId, (Instant, Timings)>::new(), Facts::new());
    loop {
        ticks.tick().await;
        let answers = ask_members::<Vitals>(node, PeerCall::Vitals).await;
        let (now, is_first) = (Instant::now(), before.is_empty());
        let (mut commits, mut committed, mut aborted) = (Histogram::EMPTY, 0.0, 0.0);
        for (member, Vitals { timings, .. }) in &answers {
            // Totals that have fallen are a new process's.
            let last = before.insert(member.node, (now, *timings));
            let Some((then, last)) =
                last.filter(|(_, it)| it.commits.count() <= timings.commits.count())
            else {
                continue;
            };
            let rate = |now_count: u64, last_count| {
                now_count.saturating_sub(last_count) as f32 / (now - then).as_secs_f32().max(0.1)
            };
            commits.add_gain(&timings.commits, &last.commits);
            committed += rate(timings.commits.count(), last.commits.count());
            aborted += rate(timings.aborted, last.aborted);
        }
        let catalog = node.cluster.state().catalog;
        // With a member silent, a problem that is not reported has not gone away.
        if answers.len() == catalog.members().len() {
            let reports = answers.iter().map(|(member, it)| (member.node, &it.report));
            record(node, &mut problems, timeline::of_problems(&catalog, reports));
        }
        if is_first || answers.is_empty() {
            continue;
        }
        let [median_ms, p99_ms] = [0.5, 0.99].map(|it| commits.quantile_ms(it).map(|ms| ms as f32));
        let in_doubt = answers.iter().map(|(_, it)| it.report.census.in_doubt).sum();
        let samples = &mut node.console.past().samples;
        samples.push_back(Sample {
            at_ms: wall_ms(),
            committed,
            aborted,
            median_ms,
            p99_ms,
            in_doubt,
        });
        samples.drain(..samples.len().saturating_sub(SAMPLES_KEPT));
    }
}

//! Finds a worker for a call, at whichever node has one.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use betroth_commit::Refusal;
use betroth_types::NodeId;
use bytes::Bytes;
use futures::future::join_all;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};

use super::workers::{Load, Response, Work};
use super::{PeerCall, call_peer};
use crate::node::Node;

/// How long a call waits for a service that has no server, which may be restarting or moving.
const NO_SERVER_PATIENCE: Duration = Duration::from_secs(5);
const SURVEY_LIFE: Duration = Duration::from_millis(250);
const RETRY: Duration = Duration::from_millis(25);
/// How long a call waits at one node before it looks at the others again. That grows with its
/// wait, so that a long line of calls makes little traffic.
const SHORTEST_STAY: Duration = Duration::from_millis(50);
const LONGEST_STAY: Duration = Duration::from_secs(1);

/// For each service, the nodes that have its workers.
pub(super) type Survey = BTreeMap<String, Vec<(NodeId, Load)>>;

/// The last survey, and when it ended.
#[derive(Default)]
pub(super) struct Directory(Mutex<Option<(Instant, Arc<Survey>)>>);

impl Directory {
    async fn no_older_than(&self, node: &Node, age: Duration) -> Arc<Survey> {
        let mut last = self.0.lock().await;
        if let Some((_, survey)) = last.as_ref().filter(|(at, _)| at.elapsed() < age) {
            return survey.clone();
        }
        let survey = Arc::new(survey(node).await);
        *last = Some((Instant::now(), survey.clone()));
        survey
    }
}

/// Asks every node that is up. One that does not answer has no workers.
pub(super) async fn survey(node: &Node) -> Survey {
    let members = node.cluster.state().catalog.members();
    let ask = |at| async move {
        (at, call_peer::<BTreeMap<String, Load>>(node, at, PeerCall::Loads).await)
    };
    let mut survey = Survey::new();
    for (at, loads) in join_all(members.into_iter().map(|member| ask(member.node))).await {
        for (service, load) in loads.unwrap_or_default() {
            survey.entry(service).or_default().push((at, load));
        }
    }
    survey
}

/// How many workers the service had a moment ago.
pub(super) async fn workers_of(node: &Node, service: &str) -> usize {
    let survey = node.services.directory.no_older_than(node, SURVEY_LIFE).await;
    survey.get(service).into_iter().flatten().map(|(_, load)| load.workers as usize).sum()
}

/// Gives `work` to one worker at most, and waits for as long as its service has any.
pub(super) async fn deliver(node: &Node, work: Work) -> Result<Bytes, Refusal> {
    let (service, began) = (&work.service, Instant::now());
    let (mut last_served, mut age) = (began, SURVEY_LIFE);
    loop {
        let survey = node.services.directory.no_older_than(node, age).await;
        let nodes = shuffle(survey.get(service).map_or(&[], Vec::as_slice));
        let Some(&first) = nodes.first() else {
            if last_served.elapsed() >= NO_SERVER_PATIENCE {
                let why = format!("service {service} has no server; start one, and try again");
                return Err(Refusal::Unavailable(why));
            }
            age = RETRY;
            sleep(RETRY).await;
            continue;
        };
        let stay = began.elapsed().clamp(SHORTEST_STAY, LONGEST_STAY);
        let glances = nodes.iter().filter(|_| nodes.len() > 1).map(|&at| (at, Duration::ZERO));
        let visits: Vec<_> = glances.chain([(first, stay)]).collect();
        for (at, patience) in visits {
            if let Some(response) = deliver_at(node, at, &work, began.elapsed(), patience).await {
                let failed = |why| Refusal::Aborted(format!("service {service} failed: {why}"));
                return response.map_err(failed);
            }
        }
        (last_served, age) = (Instant::now(), SURVEY_LIFE);
    }
}

/// `None` if no worker has been given the work.
async fn deliver_at(
    node: &Node,
    at: NodeId,
    work: &Work,
    waited: Duration,
    patience: Duration,
) -> Option<Response> {
    let work = work.clone();
    if at == node.cluster.node() {
        return node.services.workers.deliver(work, waited, patience).await;
    }
    match call_peer(node, at, PeerCall::Deliver { work, waited, patience }).await {
        Ok(response) => response,
        Err(error) if error.may_have_been_sent() => {
            Some(Err("the node of its server stopped answering".to_owned()))
        }
        Err(_) => {
            sleep(patience.min(RETRY)).await;
            None
        }
    }
}

/// A random order, in which a node's chance to come first is its share of the workers.
fn shuffle(loads: &[(NodeId, Load)]) -> Vec<NodeId> {
    let draw = |(at, load): &(NodeId, Load)| (-fastrand::f64().ln() / f64::from(load.workers), *at);
    let mut drawn: Vec<_> = loads.iter().map(draw).collect();
    drawn.sort_by(|a, b| a.0.total_cmp(&b.0));
    drawn.into_iter().map(|(_, at)| at).collect()
}

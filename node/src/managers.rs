//! Resource managers of the user's own: which session serves each name, and calls to them.
//!
//! A branch is addressed by its manager's name, never by a session, so a call finds a manager that
//! has reconnected elsewhere, and a log's new host needs to know nothing of the old one's sessions.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use betroth_api::v1::answer::Kind;
use betroth_api::v1::call::Verb;
use betroth_cluster::Command;
use betroth_cluster::catalog::ResourceKind;
use betroth_commit::{Refusal, Target, Xid};
use betroth_types::NodeId;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout};

use crate::node::Node;
use crate::peers::PeerCall;
use crate::server::Link;

const CALL_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a vote waits for a manager that is moving to another node.
const RECONNECT_PATIENCE: Duration = Duration::from_secs(5);
const LOOK_AGAIN: Duration = Duration::from_millis(50);

#[derive(Default)]
pub(crate) struct Managers {
    here: Mutex<HashMap<String, Declared>>,
    /// Where each of the others was last found.
    elsewhere: Mutex<HashMap<String, NodeId>>,
}

#[derive(Clone)]
struct Declared {
    instance: u64,
    link: Arc<Link>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Delivery {
    /// No session has the name, so the call was not made.
    Absent,
    /// The call may have been made.
    Lost,
    Answered {
        kind: i32,
        reason: String,
    },
}

impl Delivery {
    pub fn is(&self, expected: Kind) -> bool {
        matches!(self, Delivery::Answered { kind, .. } if *kind == expected as i32)
    }

    pub fn into_reason(self) -> String {
        match self {
            Delivery::Absent => "the resource manager is not connected".to_owned(),
            Delivery::Lost => "the resource manager did not answer".to_owned(),
            Delivery::Answered { reason, .. } => reason,
        }
    }
}

impl Managers {
    fn here(&self) -> MutexGuard<'_, HashMap<String, Declared>> {
        self.here.lock().expect("a panic ends the process")
    }

    fn elsewhere(&self) -> MutexGuard<'_, HashMap<String, NodeId>> {
        self.elsewhere.lock().expect("a panic ends the process")
    }

    /// The instance that serves `name` through this node.
    pub fn instance(&self, name: &str) -> Option<u64> {
        self.here().get(name).map(|declared| declared.instance)
    }

    pub fn withdraw(&self, link: &Arc<Link>) {
        self.here().retain(|_, declared| !Arc::ptr_eq(&declared.link, link));
    }

    pub async fn deliver_here(&self, name: &str, verb: i32, xid: Xid) -> Delivery {
        let Some(declared) = self.here().get(name).cloned() else { return Delivery::Absent };
        match timeout(CALL_TIMEOUT, declared.link.call(verb, xid)).await {
            Ok(Some(answer)) => Delivery::Answered { kind: answer.kind, reason: answer.reason },
            _ => Delivery::Lost,
        }
    }
}

/// Registers `name` if it is new, and makes `link` its receiver.
pub(crate) async fn declare(
    node: &Node,
    name: String,
    instance: u64,
    link: Arc<Link>,
) -> Result<(), Refusal> {
    let kind = ResourceKind::Manager;
    if node.cluster.state().catalog.resources.get(&name).is_none_or(|known| known.kind != kind) {
        node.propose(Command::AddResource { name: name.clone(), kind }).await?;
    }
    let in_use = || {
        Refusal::Refused(format!(
            "another process is serving as resource manager {name:?}; stop it, or use another name"
        ))
    };
    if locate(node, &name).await.is_some_and(|(_, serving)| serving != instance) {
        return Err(in_use());
    }
    let mut here = node.managers.here();
    if here.get(&name).is_some_and(|declared| declared.instance != instance) {
        return Err(in_use());
    }
    if !link.is_closed() {
        here.insert(name, Declared { instance, link });
    }
    Ok(())
}

/// Finds the node that serves `name`, and the instance there.
pub(crate) async fn locate(node: &Node, name: &str) -> Option<(NodeId, u64)> {
    let me = node.cluster.node();
    if let Some(instance) = node.managers.instance(name) {
        return Some((me, instance));
    }
    let call = &PeerCall::Locate { name: name.to_owned() };
    let members = node.cluster.state().catalog.members().into_iter().filter(|m| m.node != me);
    let ask = |peer| async move { Some((peer, node.call::<Option<u64>>(peer, call).await.ok()??)) };
    let mut answers: FuturesUnordered<_> = members.map(|member| ask(member.node)).collect();
    while let Some(answer) = answers.next().await {
        if answer.is_some() {
            return answer;
        }
    }
    None
}

/// A vote that fails aborts its transaction, so it waits for a manager that is reconnecting. Commits
/// and aborts are repeated by their callers.
pub(crate) async fn deliver(node: &Node, target: &Target, verb: Verb) -> Delivery {
    let deadline = Instant::now() + RECONNECT_PATIENCE;
    loop {
        let delivery = deliver_once(node, target, verb).await;
        // A commit in one phase is made at most once, or its answer might not be true.
        let may_repeat = matches!(
            (verb, &delivery),
            (Verb::Prepare, Delivery::Absent | Delivery::Lost)
                | (Verb::CommitOnePhase, Delivery::Absent)
        );
        if !may_repeat || Instant::now() >= deadline {
            return delivery;
        }
        sleep(LOOK_AGAIN).await;
    }
}

async fn deliver_once(node: &Node, target: &Target, verb: Verb) -> Delivery {
    let (name, verb, xid) = (&target.resource, verb as i32, target.xid);
    let deliver_at = async |at| {
        if at == node.cluster.node() {
            return node.managers.deliver_here(name, verb, xid).await;
        }
        match node.call(at, &PeerCall::Deliver { name: name.clone(), verb, xid }).await {
            Ok(delivery) => delivery,
            Err(error) if error.may_have_been_sent() => Delivery::Lost,
            Err(_) => Delivery::Absent,
        }
    };
    let last_found = node.managers.elsewhere().get(name).copied();
    let mut delivery = deliver_at(last_found.unwrap_or(node.cluster.node())).await;
    if !matches!(delivery, Delivery::Answered { .. }) {
        node.managers.elsewhere().remove(name);
    }
    if matches!(delivery, Delivery::Absent)
        && let Some((at, _)) = locate(node, name).await
    {
        node.managers.elsewhere().insert(name.clone(), at);
        delivery = deliver_at(at).await;
    }
    delivery
}

/// Tells the managers here whenever a log changes hands, since presumed abort leaves its new host
/// no record of whom to tell.
pub(crate) async fn announce_takeovers(node: Arc<Node>) {
    let (mut states, mut last) = (node.cluster.watch(), Vec::new());
    while states.changed().await.is_ok() {
        let catalog = states.borrow_and_update().catalog.clone();
        let tenures: Vec<_> = catalog.logs.values().map(|log| log.active_tenure()).collect();
        if tenures != last {
            last = tenures;
            node.managers.here().values().for_each(|declared| declared.link.ask_to_recover());
        }
    }
}

//! Has every node try the volume, the other nodes and the databases, and sums up what they find.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use betroth_api::v1::check::Verdict;
use betroth_api::v1::doctor_server::Doctor;
use betroth_api::v1::{Check, ExamineRequest, ExamineResponse};
use betroth_cluster::catalog::ResourceKind;
use betroth_sharedlog::Volume;
use betroth_types::NodeId;
use bytes::Bytes;
use futures::FutureExt;
use futures::future::join_all;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tonic::{Request, Response, Status};

use super::disk::{self, Trial};
use super::{SHARING, failed, passed, warning};
use crate::access::{Caller, Need};
use crate::console;
use crate::node::Node;
use crate::peers::{self, encode};
use crate::server::{clusters, proto};

const DISK_PATIENCE: Duration = Duration::from_secs(3);
const DATABASE_PATIENCE: Duration = Duration::from_secs(8);
/// Bounds the threads that a hung volume can hold.
static DISK_THREADS: Semaphore = Semaphore::const_new(8);

/// Each names the type of its answer, which comes in a `Result<_, String>`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum PeerCall {
    /// [`Trial`]
    TryDisk,
    /// `bool`
    Sees { sector: u32, nonce: u64 },
    /// A list of [`Reach`]
    Reach,
}

#[derive(Debug, Serialize, Deserialize, PartialEq, Eq, PartialOrd, Ord)]
enum Target {
    Node(String),
    Database(String),
    Peer(String),
}

/// What a node tried to reach, and why it could not.
type Reach = (Target, Option<String>);
type Members = [(NodeId, String)];

pub(crate) struct Examiner(pub Arc<Node>);

#[tonic::async_trait]
impl Doctor for Examiner {
    async fn examine(
        &self,
        call: Request<ExamineRequest>,
    ) -> Result<Response<ExamineResponse>, Status> {
        Caller::of(&call).may(Need::Operate).map_err(proto::status)?;
        let (node, state) = (&*self.0, self.0.cluster.state());
        let up = state.catalog.nodes.iter().filter(|(_, known)| known.up);
        let mut members: Vec<_> = up.map(|(id, known)| (*id, known.name.clone())).collect();
        members.sort_by(|(_, a), (_, b)| a.cmp(b));
        let (disk, reach, survey) = tokio::join!(
            examine_disk(node, &members, call.into_inner()),
            examine_reach(node, &members),
            console::survey(node)
        );
        let mut checks = [vec![examine_voters(state.voters.len())], disk, reach].concat();
        let told =
            |subject: &str| checks.iter().any(|it| it.subject == subject && !it.advice.is_empty());
        let concerns: Vec<_> = survey.concerns.iter().filter(|it| !told(&it.subject)).collect();
        if survey.concerns.is_empty() {
            checks.push(passed("cluster", "every log has a host, and no transaction is stuck"));
        }
        checks.extend(concerns.into_iter().map(|it| match it.urgent {
            true => failed(&it.subject, &it.what, &it.advice),
            false => warning(&it.subject, &it.what, &it.advice),
        }));
        Ok(Response::new(ExamineResponse { checks }))
    }
}

fn examine_voters(voters: usize) -> Check {
    if voters >= 3 {
        return passed("voters", format!("{voters}, of which {} may fail", (voters - 1) / 2));
    }
    let advice = "Add nodes, or a witness, until there are three.";
    warning("voters", format!("{voters}, so the loss of one stops the cluster"), advice)
}

async fn ask<T: DeserializeOwned>(node: &Node, at: NodeId, call: PeerCall) -> Result<T, String> {
    let call = peers::PeerCall::Console(console::PeerCall::Doctor(call));
    node.call(at, &call).await.unwrap_or_else(|error| Err(error.to_string()))
}

async fn examine_disk(node: &Node, members: &Members, asked: ExamineRequest) -> Vec<Check> {
    let (mut checks, mut writers, mut unseen) = (Vec::new(), Vec::new(), Vec::new());
    if let Some(probe) = asked.probe {
        writers.push("this host");
        unseen.extend(look_for(node, members, "this host", probe.sector, probe.nonce).await);
    }
    // One writer at a time, since two could pick the same sector.
    for (at, name) in members {
        let trial: Result<Trial, _> = ask(node, *at, PeerCall::TryDisk).await;
        checks.push(disk::judge(name, &trial));
        if let Ok(trial) = trial {
            writers.push(name);
            unseen.extend(look_for(node, members, name, trial.sector, trial.nonce).await);
        }
    }
    if unseen.is_empty() && checks.iter().all(|check| check.verdict() != Verdict::Failed) {
        let writers = writers.join(", ");
        checks.push(passed(SHARING, format!("each node sees the writes of {writers}")));
    }
    [checks, unseen].concat()
}

/// Names the nodes that read something else. One that cannot read at all fails its own trial.
async fn look_for(
    node: &Node,
    members: &Members,
    writer: &str,
    sector: u32,
    nonce: u64,
) -> Option<Check> {
    let looks = members.iter().map(|(at, _)| ask(node, *at, PeerCall::Sees { sector, nonce }));
    let found = members.iter().zip(join_all(looks).await);
    let blind: Vec<_> =
        found.filter(|(_, seen)| *seen == Ok(false)).map(|((_, name), _)| &**name).collect();
    let advice = "One side has a copy, another disk, or a cache in between. Give every host the \
                  same device, with caching off in the hypervisor. Run no node on a copy.";
    let finding = format!("what {writer} wrote is not seen by {}", blind.join(", "));
    (!blind.is_empty()).then(|| failed(SHARING, finding, advice))
}

async fn examine_reach(node: &Node, members: &Members) -> Vec<Check> {
    let answers =
        join_all(members.iter().map(|(at, _)| ask::<Vec<Reach>>(node, *at, PeerCall::Reach))).await;
    let (mut checks, mut found) = (Vec::new(), BTreeMap::<Reach, Vec<&str>>::new());
    for ((_, name), answer) in members.iter().zip(answers) {
        match answer {
            Ok(all) => all.into_iter().for_each(|it| found.entry(it).or_default().push(name)),
            Err(why) => {
                let finding = format!("it did not answer {}: {why}", node.name);
                checks.push(failed(&format!("node {name}"), finding, "Read its log."));
            }
        }
    }
    for ((target, problem), names) in found {
        let (subject, advice) = match target {
            Target::Node(name) => (
                format!("node {name}"),
                "Open its peer port to the other nodes, and check its --peer-advertise.",
            ),
            Target::Database(name) => (
                format!("resource {name}"),
                "Any node may have to finish its branches. Check the route, the firewall and the \
                 database's access rules; `betroth resource update` changes the URL or password.",
            ),
            Target::Peer(name) => (
                format!("peer {name}"),
                "Check the route to that cluster; `betroth peer add` replaces its addresses.",
            ),
        };
        let names = names.join(", ");
        checks.push(match problem {
            None => passed(&subject, format!("reached by {names}")),
            Some(why) => failed(&subject, format!("from {names}: {why}"), advice),
        });
    }
    checks
}

pub(crate) async fn answer(node: &Node, call: PeerCall) -> Bytes {
    match call {
        PeerCall::TryDisk => encode(&on_disk(node, disk::try_out).await),
        PeerCall::Sees { sector, nonce } => {
            encode(&on_disk(node, move |volume| disk::sees(volume, sector, nonce)).await)
        }
        PeerCall::Reach => encode(&Ok::<_, String>(reach(node).await)),
    }
}

async fn on_disk<T: Send + 'static>(
    node: &Node,
    work: impl FnOnce(&Volume) -> Result<T, String> + Send + 'static,
) -> Result<T, String> {
    let volume = node.volume.clone();
    let run = async {
        let permit = DISK_THREADS.acquire().await.ok()?;
        tokio::task::spawn_blocking(move || (work(&volume), permit).0).await.ok()
    };
    let done = timeout(DISK_PATIENCE, run).await.ok().flatten();
    done.unwrap_or_else(|| Err(format!("no answer in {DISK_PATIENCE:?}")))
}

async fn reach(node: &Node) -> Vec<Reach> {
    let state = node.cluster.state();
    let others = state.catalog.nodes.iter().filter(|(id, _)| **id != node.cluster.node());
    let nodes = others.filter(|(_, known)| known.up || known.witness).map(|(id, known)| {
        let silent = || format!("no answer at {}", known.peer_address);
        (Target::Node(known.name.clone()), (!state.heard.contains(id)).then(silent))
    });
    let databases = state.catalog.resources.iter().map(|(name, known)| async move {
        let ResourceKind::Database { url, identity, .. } = &known.kind else { return None };
        let problem = match timeout(DATABASE_PATIENCE, betroth_resources::check(url)).await {
            Ok(Ok(found)) if found == *identity => None,
            Ok(Ok(_)) => Some("its URL leads to another database than was registered".to_owned()),
            Ok(Err(error)) => Some(error.to_string()),
            Err(_) => Some(format!("no answer in {DATABASE_PATIENCE:?}")),
        };
        Some((Target::Database(name.clone()), problem))
    });
    let (databases, peers) = tokio::join!(join_all(databases), clusters::list(node).boxed());
    // The peers cannot be listed without a quorum, which is a finding of its own.
    let peers = peers.into_iter().flatten();
    let peers =
        peers.map(|it| (Target::Peer(it.name), Some(it.problem).filter(|it| !it.is_empty())));
    nodes.chain(databases.into_iter().flatten()).chain(peers).collect()
}

//! Serves other clusters, and the operator's calls about them.

use std::sync::Arc;
use std::time::Duration;

use betroth_api::v1;
use betroth_api::v1::peers_server::Peers;
use betroth_cluster::Command;
use betroth_cluster::catalog::{Peer, check_name};
use betroth_commit::{Filter, Message, Refusal};
use futures::future::join_all;
use tokio::time::timeout;
use tonic::{Request, Response, Status};
use tracing::info;

use super::proto::{self, parse_tid};
use super::{envelopes, transactions};
use crate::links;
use crate::node::Node;

const CHECK_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) struct Gateway(pub Arc<Node>);

impl Gateway {
    /// Sends the caller to another node, if this one may not be able to reach the logs.
    fn check_quorate(&self) -> Result<(), Status> {
        let why = || Status::unavailable(format!("node {} has no quorum", self.0.name));
        self.0.cluster.state().quorate.then_some(()).ok_or_else(why)
    }
}

#[tonic::async_trait]
impl Peers for Gateway {
    async fn check_context(
        &self,
        call: Request<v1::CheckContextRequest>,
    ) -> Result<Response<v1::CheckContextResponse>, Status> {
        self.check_quorate()?;
        let genuine = self.0.is_genuine(&call.get_ref().context);
        Ok(Response::new(v1::CheckContextResponse { genuine }))
    }

    async fn hello(
        &self,
        _: Request<v1::HelloRequest>,
    ) -> Result<Response<v1::HelloResponse>, Status> {
        self.check_quorate()?;
        let catalog = self.0.cluster.state().catalog;
        let addresses = catalog.nodes.values().map(|node| node.address.clone()).collect();
        Ok(Response::new(v1::HelloResponse { cluster: self.0.layout.cluster.0, addresses }))
    }

    async fn call(
        &self,
        call: Request<v1::PeerCall>,
    ) -> Result<Response<v1::PeerResponse>, Status> {
        self.check_quorate()?;
        let (node, own) = (&self.0, self.0.layout.cluster);
        let envelope = envelopes::decode_call(call.into_inner()).map_err(proto::status)?;
        if envelope.to.cluster != own || envelope.from.cluster == own {
            return Err(Status::failed_precondition(format!("this node is of cluster {own}")));
        }
        // A cluster that has been removed may still ask. The manager refuses an attachment itself.
        let open_to_all = matches!(envelope.message, Message::Inquire | Message::Attach { .. });
        let answer = async {
            if !open_to_all {
                node.peer(envelope.from.cluster).await?;
            }
            node.send(envelope).await
        };
        Ok(Response::new(envelopes::encode_response(answer.await)))
    }

    async fn show(&self, call: Request<v1::PeerShow>) -> Result<Response<v1::Transaction>, Status> {
        self.check_quorate()?;
        let v1::PeerShow { tid, levels } = call.into_inner();
        let tid = parse_tid(&tid).map_err(proto::status)?;
        if tid.cluster != self.0.layout.cluster {
            return Err(proto::status(Refusal::NoSuchTransaction(tid)));
        }
        Ok(Response::new(transactions::show_or_explain(&self.0, tid, levels).await))
    }

    async fn forward(
        &self,
        call: Request<v1::PeerForward>,
    ) -> Result<Response<v1::PeerForwarded>, Status> {
        self.check_quorate()?;
        let caller = crate::access::Caller::of(&call);
        Ok(Response::new(crate::forwarding::receive(&self.0, caller, call.into_inner()).await))
    }
}

pub(super) async fn add(node: &Node, add: v1::AddPeerRequest) -> Result<v1::Peer, Refusal> {
    let v1::AddPeerRequest { name, endpoints } = add;
    check_name(&name).map_err(|refusal| Refusal::Invalid(refusal.to_string()))?;
    if !(1..=16).contains(&endpoints.len()) {
        return Err(Refusal::Invalid("give from 1 to 16 of the peer's client addresses".into()));
    }
    let found = links::connect(endpoints.into_iter().collect(), None, node.links.credentials());
    let found = found.await.map_err(|why| {
        let trust = node
            .access
            .is_secure()
            .then_some(", and each cluster the other's CA in --tls-remote-ca");
        Refusal::Refused(format!(
            "cannot reach the peer ({why}); give its nodes' --listen addresses{}",
            trust.unwrap_or_default()
        ))
    })?;
    if found.cluster == node.layout.cluster {
        return Err(Refusal::Refused("that address is of this cluster; give the other's".into()));
    }
    let peer =
        Peer { cluster: found.cluster, endpoints: found.endpoints.iter().cloned().collect() };
    let added = describe(&name, &peer, String::new());
    node.propose(Command::AddPeer { name, peer }).await?;
    info!(name = added.name, cluster = added.cluster, "added a peer");
    Ok(added)
}

pub(crate) async fn list(node: &Node) -> Result<Vec<v1::Peer>, Refusal> {
    node.catch_up().await?;
    let check = async |(name, peer): (&String, &Peer)| {
        let hello = node.links.call(peer, async |mut at| at.hello(v1::HelloRequest {}).await);
        let silence = |_| Err(format!("no answer in {CHECK_TIMEOUT:?}"));
        let problem = timeout(CHECK_TIMEOUT, hello).await.unwrap_or_else(silence).err();
        describe(name, peer, problem.unwrap_or_default())
    };
    Ok(join_all(node.cluster.state().catalog.peers.iter().map(check)).await)
}

pub(super) async fn remove(node: &Node, remove: v1::RemovePeerRequest) -> Result<(), Refusal> {
    let v1::RemovePeerRequest { name, force } = remove;
    node.catch_up().await?;
    let Some(cluster) = node.cluster.state().catalog.peers.get(&name).map(|peer| peer.cluster)
    else {
        let why = format!("no peer is named {name:?}; `betroth peer list` shows those there are");
        return Err(Refusal::Refused(why));
    };
    let catalog = node.cluster.state().catalog;
    let mut forwarded = catalog.queues.iter().filter(|(_, queue)| {
        queue.settings.forward_to.as_ref().is_some_and(|forward| forward.peer == name)
    });
    if !force && let Some((queue, _)) = forwarded.next() {
        let advice = "change or delete it first, or give --force and its messages will wait";
        return Err(Refusal::Refused(format!("queue {queue} forwards to {name}; {advice}")));
    }
    let filter = Filter { cluster: Some(cluster), ..Filter::default() };
    if !force && let Some(objection) = transactions::any(node, &filter, &name).await {
        let advice = "try again later, or give --force and resolve or forget it by hand";
        return Err(Refusal::Refused(format!("{objection}; {advice}")));
    }
    node.propose(Command::RemovePeer { cluster }).await?;
    info!(name, force, "removed a peer");
    Ok(())
}

fn describe(name: &str, peer: &Peer, problem: String) -> v1::Peer {
    let (cluster, endpoints) = (peer.cluster.to_string(), peer.endpoints.clone());
    v1::Peer { name: name.to_owned(), cluster, endpoints, problem }
}

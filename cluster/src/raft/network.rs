//! Raft's calls, and requests for the leader, over the control lane.
//!
//! These carry openraft's own types, so an upgrade that changes them needs a new protocol version.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use betroth_types::{NodeId, codec};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::{EmptyNode, RaftNetworkFactory, RaftNetworkV2};
use serde::{Deserialize, Serialize};

use super::{Outcome, Snapshot, SnapshotMeta, Types, Vote, node_id};
use crate::consensus::Consensus;
use crate::peer::{Lane, Peers};
use crate::{Catalog, Command};

#[derive(Serialize, Deserialize)]
pub(crate) enum Request {
    Append(AppendEntriesRequest<Types>),
    Vote(VoteRequest<Types>),
    PreVote(VoteRequest<Types>),
    Snapshot(Vote, SnapshotMeta, Arc<Catalog>),
    /// For [`Consensus::lead`].
    Lead(Option<Command>),
    Transfer(TransferLeaderRequest<Types>),
    /// Raises the volume's count of a witness's starts, if it is lower.
    WitnessStarts(NodeId, u32),
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Response {
    Appended(AppendEntriesResponse<Types>),
    Voted(VoteResponse<Types>),
    Installed(SnapshotResponse<Types>),
    Led(Option<Outcome>),
    Transferred(TransferLeaderResponse<Types>),
    WitnessStarts(u32),
}

pub(crate) async fn ask(
    peers: &Peers,
    to: NodeId,
    request: &Request,
) -> Result<Response, Unreachable<Types>> {
    if !matches!(request, Request::WitnessStarts(..)) && !is_counted(peers) {
        return Err(Unreachable::from_string("this witness's start has not been counted"));
    }
    let reply = peers.call(to, Lane::Control, codec::encode(request).into()).await;
    codec::decode(&reply.map_err(|e| Unreachable::new(&e))?).map_err(|e| Unreachable::new(&e))
}

fn is_counted(peers: &Peers) -> bool {
    peers.local.is_counted.load(Ordering::Relaxed)
}

/// `None` if Raft has stopped, or this node cannot serve the request now.
pub(crate) async fn answer(consensus: &Consensus, request: Request) -> Option<Response> {
    if !is_counted(&consensus.peers) {
        return None;
    }
    let raft = &consensus.raft;
    Some(match request {
        Request::Append(request) => Response::Appended(raft.append_entries(request).await.ok()?),
        Request::Vote(request) => Response::Voted(raft.vote(request).await.ok()?),
        Request::PreVote(request) => Response::Voted(raft.pre_vote(request).await.ok()?),
        Request::Snapshot(vote, meta, snapshot) => {
            let snapshot = Snapshot { meta, snapshot };
            Response::Installed(raft.install_full_snapshot(vote, snapshot).await.ok()?)
        }
        Request::Lead(command) => Response::Led(consensus.lead(command).await),
        Request::WitnessStarts(witness, count) => {
            let disk = consensus.peers.local.same_disk.as_ref()?;
            Response::WitnessStarts(disk.raise_witness_starts(witness, count).await.ok()??)
        }
        Request::Transfer(request) => {
            Response::Transferred(raft.handle_transfer_leader(request).await.ok()?)
        }
    })
}

pub(super) struct Network(pub Arc<Peers>);

impl RaftNetworkFactory<Types> for Network {
    type Network = Client;

    async fn new_client(&mut self, target: u64, _: &EmptyNode) -> Client {
        Client { peers: self.0.clone(), to: node_id(target) }
    }
}

/// Sets no deadlines: a call fails when its peer does, and a slow disk is no reason to resend.
pub(super) struct Client {
    peers: Arc<Peers>,
    to: NodeId,
}

impl Client {
    async fn canvass(&self, request: Request) -> Result<VoteResponse<Types>, RPCError<Types>> {
        match ask(&self.peers, self.to, &request).await? {
            Response::Voted(response) => Ok(response),
            _ => Err(mismatch().into()),
        }
    }
}

fn mismatch() -> Unreachable<Types> {
    Unreachable::from_string("the peer answered another kind of request")
}

impl RaftNetworkV2<Types> for Client {
    type SnapshotData = Arc<Catalog>;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        match ask(&self.peers, self.to, &Request::Append(request)).await? {
            Response::Appended(response) => Ok(response),
            _ => Err(mismatch().into()),
        }
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.canvass(Request::Vote(request)).await
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.canvass(Request::PreVote(request)).await
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        match ask(&self.peers, self.to, &Request::Transfer(request)).await? {
            Response::Transferred(response) => Ok(response),
            _ => Err(mismatch().into()),
        }
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: Snapshot,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let request = Request::Snapshot(vote, snapshot.meta, snapshot.snapshot);
        tokio::select! {
            closed = cancel => Err(closed.into()),
            response = ask(&self.peers, self.to, &request) => match response? {
                Response::Installed(response) => Ok(response),
                _ => Err(mismatch().into()),
            },
        }
    }
}

//! Serves the operator's calls.

use std::sync::Arc;

use betroth_api::v1;
use betroth_api::v1::admin_server::Admin;
use betroth_commit::Refusal;
use betroth_resources::redact;
use betroth_types::{NodeId, WriterId};
use tonic::{Response, Status};

use super::proto::{self, parse_tid};
use super::{clusters, resources, status, transactions};
use crate::access::Caller;
use crate::node::Node;
use crate::upkeep;

type Call<T> = tonic::Request<T>;
pub(super) type Answer<T> = Result<Response<T>, Status>;

pub(super) struct Operator(pub Arc<Node>);

pub(super) fn answer<T>(result: Result<T, Refusal>) -> Answer<T> {
    result.map(Response::new).map_err(proto::status)
}

/// A change must not escape the audit trail because its caller has hung up.
pub(super) async fn to_its_end<T: Send + 'static>(
    change: impl Future<Output = Result<T, Refusal>> + Send + 'static,
) -> Result<T, Refusal> {
    tokio::spawn(change).await.unwrap_or_else(|error| Err(Refusal::Unavailable(error.to_string())))
}

impl Operator {
    /// Makes a change, and records it unless it is refused.
    async fn change<R, T: Send + 'static, F>(
        &self,
        call: Call<R>,
        action: &'static str,
        subject: String,
        change: impl FnOnce(Arc<Node>, R) -> F,
    ) -> Answer<T>
    where
        F: Future<Output = Result<T, Refusal>> + Send + 'static,
    {
        let (node, caller) = (self.0.clone(), Caller::of(&call));
        let change = change(node.clone(), call.into_inner());
        answer(node.audited(caller, action, subject, change).await)
    }

    fn node_name(&self, id: u32) -> String {
        let known = self.0.cluster.state().catalog.nodes.get(&NodeId(id)).map(|it| it.name.clone());
        known.unwrap_or_else(|| format!("node {id}"))
    }
}

fn forced(name: &str, force: bool) -> String {
    format!("{name}{}", if force { ", by force" } else { "" })
}

#[tonic::async_trait]
impl Admin for Operator {
    async fn status(&self, _: Call<v1::StatusRequest>) -> Answer<v1::StatusResponse> {
        answer(Ok(status::gather(&self.0).await))
    }

    async fn add_resource(&self, call: Call<v1::AddResourceRequest>) -> Answer<v1::Resource> {
        let v1::AddResourceRequest { name, url, allow_sql } = call.get_ref();
        let subject =
            format!("{name} at {}{}", redact(url), if *allow_sql { ", with SQL" } else { "" });
        self.change(call, "resource add", subject, |node, asked| async move {
            resources::add(&node, asked).await
        })
        .await
    }

    async fn list_resources(
        &self,
        _: Call<v1::ListResourcesRequest>,
    ) -> Answer<v1::ListResourcesResponse> {
        answer(Ok(v1::ListResourcesResponse { resources: status::gather(&self.0).await.resources }))
    }

    async fn update_resource(&self, call: Call<v1::UpdateResourceRequest>) -> Answer<v1::Resource> {
        let v1::UpdateResourceRequest { name, url, password, allow_sql } = call.get_ref();
        let changes = [
            url.as_ref().map(|url| format!(", to {}", redact(url))),
            password.as_ref().map(|_| ", its password".to_owned()),
            allow_sql.map(|allow| format!(", {} SQL", if allow { "with" } else { "without" })),
        ];
        let subject = name.clone() + &String::from_iter(changes.into_iter().flatten());
        self.change(call, "resource update", subject, |node, asked| async move {
            resources::update(&node, asked).await
        })
        .await
    }

    async fn remove_resource(
        &self,
        call: Call<v1::RemoveResourceRequest>,
    ) -> Answer<v1::RemoveResourceResponse> {
        let subject = forced(&call.get_ref().name, call.get_ref().force);
        self.change(call, "resource remove", subject, |node, asked| async move {
            resources::remove(&node, asked).await.map(|()| Default::default())
        })
        .await
    }

    async fn list_transactions(
        &self,
        call: Call<v1::ListTransactionsRequest>,
    ) -> Answer<v1::ListTransactionsResponse> {
        answer(transactions::list(&self.0, call.into_inner()).await)
    }

    async fn show_transaction(
        &self,
        call: Call<v1::ShowTransactionRequest>,
    ) -> Answer<v1::Transaction> {
        let tid = parse_tid(&call.into_inner().tid).map_err(proto::status)?;
        answer(transactions::show(&self.0, tid, transactions::ALL_LEVELS).await)
    }

    async fn resolve_transaction(
        &self,
        call: Call<v1::ResolveTransactionRequest>,
    ) -> Answer<v1::Transaction> {
        let commits = call.get_ref().outcome() == v1::State::Committed;
        let outcome = if commits { "committed" } else { "aborted" };
        let subject = format!("{} as {outcome}", call.get_ref().tid);
        self.change(call, "txn resolve", subject, |node, asked| async move {
            transactions::resolve(&node, asked).await
        })
        .await
    }

    async fn forget_transaction(
        &self,
        call: Call<v1::ForgetTransactionRequest>,
    ) -> Answer<v1::ForgetTransactionResponse> {
        let subject = call.get_ref().tid.clone();
        self.change(call, "txn forget", subject, |node, asked| async move {
            transactions::forget(&node, &asked.tid).await.map(|()| Default::default())
        })
        .await
    }

    async fn add_peer(&self, call: Call<v1::AddPeerRequest>) -> Answer<v1::Peer> {
        let subject = format!("{} at {}", call.get_ref().name, call.get_ref().endpoints.join(","));
        self.change(call, "peer add", subject, |node, asked| async move {
            clusters::add(&node, asked).await
        })
        .await
    }

    async fn list_peers(&self, _: Call<v1::ListPeersRequest>) -> Answer<v1::ListPeersResponse> {
        answer(clusters::list(&self.0).await.map(|peers| v1::ListPeersResponse { peers }))
    }

    async fn remove_peer(
        &self,
        call: Call<v1::RemovePeerRequest>,
    ) -> Answer<v1::RemovePeerResponse> {
        let subject = forced(&call.get_ref().name, call.get_ref().force);
        self.change(call, "peer remove", subject, |node, asked| async move {
            clusters::remove(&node, asked).await.map(|()| Default::default())
        })
        .await
    }

    async fn drain_node(&self, call: Call<v1::DrainNodeRequest>) -> Answer<v1::DrainNodeResponse> {
        let subject = self.node_name(call.get_ref().id);
        self.change(call, "node drain", subject, |node, asked| async move {
            upkeep::drain(&node, asked).await.map(|()| Default::default())
        })
        .await
    }

    async fn remove_node(
        &self,
        call: Call<v1::RemoveNodeRequest>,
    ) -> Answer<v1::RemoveNodeResponse> {
        let subject = self.node_name(call.get_ref().id);
        self.change(call, "node remove", subject, |node, asked| async move {
            upkeep::remove(&node, asked).await.map(|()| Default::default())
        })
        .await
    }

    async fn list_quarantine(
        &self,
        _: Call<v1::ListQuarantineRequest>,
    ) -> Answer<v1::ListQuarantineResponse> {
        answer(upkeep::quarantine(&self.0).await)
    }

    async fn release_quarantine(
        &self,
        call: Call<v1::ReleaseQuarantineRequest>,
    ) -> Answer<v1::ReleaseQuarantineResponse> {
        let subject = format!("writer {}", WriterId(call.get_ref().writer));
        self.change(call, "volume release", subject, |node, asked| async move {
            upkeep::release(&node, asked).await.map(|()| Default::default())
        })
        .await
    }

    async fn grow_volume(
        &self,
        call: Call<v1::GrowVolumeRequest>,
    ) -> Answer<v1::GrowVolumeResponse> {
        if call.get_ref().check_only {
            return answer(
                upkeep::grow(&self.0, call.into_inner()).await.map(|()| Default::default()),
            );
        }
        let subject = format!("to {} extents", call.get_ref().extents);
        self.change(call, "volume grow", subject, |node, asked| async move {
            upkeep::grow(&node, asked).await.map(|()| Default::default())
        })
        .await
    }
}

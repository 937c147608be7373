//! Serves the operator's calls.

use std::sync::Arc;

use betroth_api::v1;
use betroth_api::v1::admin_server::Admin;
use betroth_cluster::Command;
use betroth_cluster::catalog::{ResourceKind, check_name};
use betroth_commit::{Filter, Refusal, Xid};
use betroth_resources::postgres;
use tonic::{Response, Status};
use tracing::info;

use super::proto::{self, parse_tid};
use super::{clusters, status, transactions};
use crate::node::Node;

type Call<T> = tonic::Request<T>;
type Answer<T> = Result<Response<T>, Status>;

pub(super) struct Operator(pub Arc<Node>);

fn answer<T>(result: Result<T, Refusal>) -> Answer<T> {
    result.map(Response::new).map_err(proto::status)
}

#[tonic::async_trait]
impl Admin for Operator {
    async fn status(&self, _: Call<v1::StatusRequest>) -> Answer<v1::StatusResponse> {
        answer(Ok(status::gather(&self.0).await))
    }

    async fn add_resource(&self, call: Call<v1::AddResourceRequest>) -> Answer<v1::Resource> {
        answer(add_resource(&self.0, call.into_inner()).await)
    }

    async fn list_resources(
        &self,
        _: Call<v1::ListResourcesRequest>,
    ) -> Answer<v1::ListResourcesResponse> {
        answer(Ok(v1::ListResourcesResponse { resources: status::gather(&self.0).await.resources }))
    }

    async fn remove_resource(
        &self,
        call: Call<v1::RemoveResourceRequest>,
    ) -> Answer<v1::RemoveResourceResponse> {
        answer(remove_resource(&self.0, call.into_inner()).await.map(|()| Default::default()))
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
        answer(transactions::resolve(&self.0, call.into_inner()).await)
    }

    async fn forget_transaction(
        &self,
        call: Call<v1::ForgetTransactionRequest>,
    ) -> Answer<v1::ForgetTransactionResponse> {
        answer(
            transactions::forget(&self.0, &call.get_ref().tid).await.map(|()| Default::default()),
        )
    }

    async fn add_peer(&self, call: Call<v1::AddPeerRequest>) -> Answer<v1::Peer> {
        answer(clusters::add(&self.0, call.into_inner()).await)
    }

    async fn list_peers(&self, _: Call<v1::ListPeersRequest>) -> Answer<v1::ListPeersResponse> {
        answer(clusters::list(&self.0).await.map(|peers| v1::ListPeersResponse { peers }))
    }

    async fn remove_peer(
        &self,
        call: Call<v1::RemovePeerRequest>,
    ) -> Answer<v1::RemovePeerResponse> {
        answer(clusters::remove(&self.0, call.into_inner()).await.map(|()| Default::default()))
    }
}

async fn add_resource(node: &Node, add: v1::AddResourceRequest) -> Result<v1::Resource, Refusal> {
    let v1::AddResourceRequest { name, url, allow_sql } = add;
    check_name(&name).map_err(|refusal| Refusal::Invalid(refusal.to_string()))?;
    let identity =
        postgres::check(&url).await.map_err(|error| Refusal::Refused(error.to_string()))?;
    let kind = ResourceKind::Postgres { url, identity, allow_sql };
    let resource = status::resource(&name, &kind);
    node.propose(Command::AddResource { name, kind }).await?;
    info!(name = resource.name, url = resource.url, "added a resource");
    Ok(resource)
}

async fn remove_resource(node: &Node, remove: v1::RemoveResourceRequest) -> Result<(), Refusal> {
    let v1::RemoveResourceRequest { name, force } = remove;
    node.catch_up().await?;
    let catalog = node.cluster.state().catalog;
    let known = catalog.resources.get(&name).ok_or(Refusal::NoSuchResource(name.clone()))?;
    if !force && let Some(objection) = objection_to_removing(node, &name, &known.kind).await {
        return Err(Refusal::Refused(format!(
            "{objection}; try again later, or give --force and finish its branches by hand"
        )));
    }
    node.propose(Command::RemoveResource { name: name.clone(), added: known.added }).await?;
    info!(name, force, "removed a resource");
    Ok(())
}

async fn objection_to_removing(node: &Node, name: &str, kind: &ResourceKind) -> Option<String> {
    let filter = Filter { resource: Some(name.to_owned()), ..Filter::default() };
    if let Some(objection) = transactions::any(node, &filter, name).await {
        return Some(objection);
    }
    let ResourceKind::Postgres { url, identity, .. } = kind else { return None };
    let prefix = Xid::prefix(node.layout.cluster, None);
    match async { postgres::Database::new(url, identity)?.prepared(&prefix).await }.await {
        Ok(prepared) => prepared.first().map(|xid| format!("branch {xid} is prepared in {name}")),
        Err(error) => Some(format!("{name} cannot be checked for prepared branches: {error}")),
    }
}

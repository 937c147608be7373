//! Serves the operator's calls.

use std::sync::Arc;

use betroth_api::v1;
use betroth_api::v1::admin_server::Admin;
use betroth_cluster::Command;
use betroth_cluster::catalog::{ResourceKind, check_name};
use betroth_commit::{Refusal, Reply, Request, Xid};
use betroth_resources::postgres;
use futures::future::join_all;
use tonic::{Response, Status};
use tracing::{info, warn};

use super::proto::{self, parse_tid};
use super::status;
use crate::node::Node;

const LISTED_PER_LOG: u32 = 1000;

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
        _: Call<v1::ListTransactionsRequest>,
    ) -> Answer<v1::ListTransactionsResponse> {
        answer(Ok(list(&self.0, None).await))
    }

    async fn show_transaction(
        &self,
        call: Call<v1::ShowTransactionRequest>,
    ) -> Answer<v1::Transaction> {
        answer(show(&self.0, &call.into_inner().tid).await)
    }

    async fn forget_transaction(
        &self,
        call: Call<v1::ForgetTransactionRequest>,
    ) -> Answer<v1::ForgetTransactionResponse> {
        let tid = parse_tid(&call.into_inner().tid).map_err(proto::status)?;
        self.0.ask(tid, Request::Forget { tid }).await.map_err(proto::status)?;
        warn!(%tid, "an operator dropped a damaged transaction");
        answer(Ok(Default::default()))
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
    let listed = list(node, Some(name)).await;
    if let Some(transaction) = listed.transactions.first() {
        return Some(format!("transaction {} has a branch in {name}", transaction.tid));
    }
    if let Some(owner) = listed.unreachable.first() {
        return Some(format!("the log of {owner} cannot be asked about branches in {name}"));
    }
    let ResourceKind::Postgres { url, identity, .. } = kind else { return None };
    let prefix = Xid::prefix(node.layout.cluster, None);
    match async { postgres::Database::new(url, identity)?.prepared(&prefix).await }.await {
        Ok(prepared) => prepared.first().map(|xid| format!("branch {xid} is prepared in {name}")),
        Err(error) => Some(format!("{name} cannot be checked for prepared branches: {error}")),
    }
}

async fn list(node: &Node, resource: Option<&str>) -> v1::ListTransactionsResponse {
    let catalog = &*node.cluster.state().catalog;
    let logs = catalog.logs.iter().filter(|(_, log)| log.owner.is_some() && log.active.is_some());
    let answers = join_all(logs.map(|(&id, log)| async move {
        let host = catalog.host_of(id).map(|host| host.node);
        let request = Request::List { resource: resource.map(Into::into), limit: LISTED_PER_LOG };
        let reply = match host {
            Some(host) => node.ask_at(host, id, request).await.ok(),
            None => None,
        };
        (log.owner, host, reply)
    }));
    let mut response = v1::ListTransactionsResponse::default();
    for (owner, host, reply) in answers.await {
        let Some(Reply::Transactions { listed, omitted }) = reply else {
            response.unreachable.push(status::name(catalog, owner));
            continue;
        };
        let convert = |view| proto::transaction(view, status::name(catalog, host));
        response.transactions.extend(listed.into_iter().map(convert));
        response.omitted += omitted;
    }
    response.transactions.sort_by_key(|transaction| std::cmp::Reverse(transaction.age_ms));
    response
}

async fn show(node: &Node, tid: &str) -> Result<v1::Transaction, Refusal> {
    let tid = parse_tid(tid)?;
    let Reply::Transactions { mut listed, .. } = node.ask(tid, Request::Show { tid }).await? else {
        return Err(Refusal::NotHere);
    };
    let catalog = node.cluster.state().catalog;
    let host = status::name(&catalog, catalog.host_of(tid.log).map(|host| host.node));
    listed.pop().map(|view| proto::transaction(view, host)).ok_or(Refusal::NoSuchTransaction(tid))
}

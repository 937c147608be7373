//! Adds, updates and removes resources.

use betroth_api::v1;
use betroth_cluster::Command;
use betroth_cluster::catalog::{Resource, ResourceKind, check_name};
use betroth_commit::{Filter, Refusal, Xid};
use betroth_resources::{Database, Error, check, with_password};
use tracing::info;

use super::{status, transactions};
use crate::node::Node;

fn refused(error: Error) -> Refusal {
    Refusal::Refused(error.to_string())
}

async fn registered(node: &Node, name: &str) -> Result<Resource, Refusal> {
    node.catch_up().await?;
    let known = node.cluster.state().catalog.resources.get(name).cloned();
    known.ok_or_else(|| Refusal::NoSuchResource(name.to_owned()))
}

pub(super) async fn add(node: &Node, add: v1::AddResourceRequest) -> Result<v1::Resource, Refusal> {
    let v1::AddResourceRequest { name, url, allow_sql } = add;
    check_name(&name).map_err(|refusal| Refusal::Invalid(refusal.to_string()))?;
    let identity = check(&url).await.map_err(refused)?;
    node.catch_up().await?;
    if !node.cluster.state().catalog.resources.contains_key(&name) {
        check_heir(node, &name, &Database::new(&url, &identity).map_err(refused)?).await?;
    }
    let kind = ResourceKind::Database { url, identity, allow_sql };
    let resource = status::resource(&name, &kind);
    node.propose(Command::AddResource { name, kind }).await?;
    info!(name = resource.name, url = resource.url, "added a resource");
    Ok(resource)
}

/// A forced removal leaves transactions that will ask the name's next database about their
/// branches, and another server would answer for unrelated work with the same ids. A database shows
/// that it is the old one by having those transactions prepared.
async fn check_heir(node: &Node, name: &str, database: &Database) -> Result<(), Refusal> {
    let filter = Filter { resource: Some(name.to_owned()), ..Filter::default() };
    let waiting = transactions::gather(node, &filter, None).await;
    if let Some(owner) = waiting.unreachable.first() {
        return Err(Refusal::Unavailable(format!(
            "the log of {owner} cannot be asked whether it needs an earlier {name}; try again"
        )));
    }
    if waiting.transactions.is_empty() {
        return Ok(());
    }
    let prepared = database.prepared(&Xid::prefix(node.layout.cluster, None)).await;
    let held: Vec<_> = prepared.map_err(refused)?.iter().map(|xid| xid.tid.to_string()).collect();
    match waiting.transactions.iter().map(|txn| &txn.tid).find(|tid| !held.contains(tid)) {
        Some(tid) => Err(Refusal::Refused(format!(
            "transaction {tid} needs the {name} that was removed, and is not prepared in this \
             database; add the old database again, or finish the branch there by hand and run \
             `betroth txn forget {tid}`"
        ))),
        None => Ok(()),
    }
}

pub(super) async fn update(
    node: &Node,
    update: v1::UpdateResourceRequest,
) -> Result<v1::Resource, Refusal> {
    let v1::UpdateResourceRequest { name, url: new_url, password, allow_sql } = update;
    let from = registered(node, &name).await?;
    let ResourceKind::Database { url: old_url, identity, allow_sql: allowed } = &from.kind else {
        return Err(Refusal::Refused(format!("{name} is a resource manager, and has no URL")));
    };
    let mut url = new_url.unwrap_or_else(|| old_url.clone());
    if let Some(password) = password {
        url = with_password(&url, &password).map_err(refused)?;
    }
    if url != *old_url && check(&url).await.map_err(refused)? != *identity {
        return Err(Refusal::Refused(format!(
            "the URL leads to another database than {name}'s, where its branches are not; to \
             replace the database, remove the resource and add it again"
        )));
    }
    let (identity, allow_sql) = (identity.clone(), allow_sql.unwrap_or(*allowed));
    let to = ResourceKind::Database { url, identity, allow_sql };
    node.propose(Command::UpdateResource { name: name.clone(), from, to: to.clone() }).await?;
    if registered(node, &name).await?.kind != to {
        return Err(Refusal::Refused(format!("someone else has just changed {name}; try again")));
    }
    let resource = status::resource(&name, &to);
    info!(name, url = resource.url, allow_sql, "updated a resource");
    Ok(resource)
}

pub(super) async fn remove(node: &Node, remove: v1::RemoveResourceRequest) -> Result<(), Refusal> {
    let v1::RemoveResourceRequest { name, force } = remove;
    let known = registered(node, &name).await?;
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
    let ResourceKind::Database { url, identity, .. } = kind else { return None };
    let prefix = Xid::prefix(node.layout.cluster, None);
    match async { Database::new(url, identity)?.prepared(&prefix).await }.await {
        Ok(prepared) => prepared.first().map(|xid| format!("branch {xid} is prepared in {name}")),
        Err(error) => Some(format!("{name} cannot be checked for prepared branches: {error}")),
    }
}

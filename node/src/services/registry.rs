//! Which services there are.

use std::sync::Arc;
use std::time::Duration;

use betroth_api::v1;
use betroth_cluster::Command;
use betroth_cluster::catalog::{Service, ServiceChange, check_service_name};
use betroth_commit::Refusal;
use bytes::Bytes;
use futures::future::join_all;
use tokio::time::timeout;

use super::{balancing, queued};
use crate::access::{Caller, Need};
use crate::node::Node;

/// A list is wanted most when part of the cluster is out of reach.
const BACKLOG_PATIENCE: Duration = Duration::from_secs(2);

/// The service, if the caller may use it.
pub(super) async fn find(node: &Node, caller: &Caller, name: &str) -> Result<Service, Refusal> {
    check_name(name)?;
    caller.may(Need::Service(name))?;
    let look = || node.cluster.state().catalog.services.get(name).cloned();
    if look().is_none() {
        node.catch_up().await?;
    }
    look().ok_or_else(|| Refusal::NoSuchService(name.to_owned()))
}

fn check_name(name: &str) -> Result<(), Refusal> {
    check_service_name(name).map_err(|refusal| Refusal::Invalid(refusal.to_string()))
}

/// Refuses a request that the caller may not make, or that the service's schema does not allow.
pub(super) async fn vet(
    node: &Node,
    caller: &Caller,
    name: &str,
    body: &Bytes,
) -> Result<(), Refusal> {
    match find(node, caller, name).await?.schema {
        Some(schema) => node.services.schemas.check(name, &schema, body.clone()).await,
        None => Ok(()),
    }
}

pub(super) async fn offer(
    node: &Node,
    caller: &Caller,
    v1::ServiceOffer { service: name, schema }: v1::ServiceOffer,
) -> Result<(), Refusal> {
    check_name(&name)?;
    caller.may(Need::Service(&name))?;
    let schema = (!schema.is_empty()).then(|| Arc::<str>::from(schema));
    if let Some(schema) = &schema {
        node.services.schemas.vet(&name, schema).await?;
    }
    node.catch_up().await?;
    if node.cluster.state().catalog.services.get(&name).is_none_or(|known| known.schema != schema) {
        node.propose(Command::Service(ServiceChange::Offer { name: name.clone(), schema })).await?;
        node.audit(caller, "service offer", &name).await;
    }
    Ok(())
}

pub(super) async fn list(node: &Node, caller: &Caller) -> Result<Vec<v1::ServiceSummary>, Refusal> {
    caller.may(Need::Read)?;
    node.catch_up().await?;
    let (catalog, survey) = (&*node.cluster.state().catalog, &balancing::survey(node).await);
    let summaries = catalog.services.iter().map(|(name, service)| async move {
        let backlog = timeout(BACKLOG_PATIENCE, queued::backlog(node, catalog, name)).await;
        let loads = || survey.get(name).into_iter().flatten().map(|(_, load)| load);
        v1::ServiceSummary {
            name: name.clone(),
            schema: service.schema.as_deref().unwrap_or_default().to_owned(),
            servers: loads().map(|load| load.servers).sum(),
            workers: loads().map(|load| load.workers).sum(),
            busy: loads().map(|load| load.busy).sum(),
            queued: backlog.ok().flatten(),
        }
    });
    Ok(join_all(summaries).await)
}

pub(super) async fn remove(node: &Node, caller: &Caller, name: &str) -> Result<(), Refusal> {
    caller.may(Need::Operate)?;
    let Service { added, .. } = find(node, caller, name).await?;
    if balancing::survey(node).await.contains_key(name) {
        return Err(Refusal::Refused(format!("service {name} has servers; stop them first")));
    }
    queued::delete_queues(node, name).await?;
    node.propose(Command::Service(ServiceChange::Remove { name: name.to_owned(), added })).await?;
    node.audit(caller, "service remove", name).await;
    Ok(())
}

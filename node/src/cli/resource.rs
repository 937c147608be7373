//! `betroth resource`.

use std::time::{Duration, Instant};

use betroth_api::v1::{AddResourceRequest, ListResourcesRequest, RemoveResourceRequest, Resource};
use serde_json::{Value, json};

use super::admin::Admin;
use super::exit::{Exit, Failure};
use super::output::{Output, or_dash, or_null, table};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Register a database, once a node has checked that it can finish prepared work there
    Add {
        /// What applications will call it
        name: String,
        /// How the nodes reach it: postgres://user:password@host:5432/db
        url: String,
        /// Let clients run SQL on it through the nodes, with this URL's rights
        #[arg(long)]
        allow_sql: bool,
    },
    /// List the resources, and what is wrong with any
    List,
    /// Remove a resource that has no work pending
    Remove {
        /// As `betroth resource list` shows it
        name: String,
        /// Remove it although it has work pending, or cannot be reached to find out
        #[arg(long)]
        force: bool,
    },
}

pub async fn run(command: Command, admin: &Admin, out: Output) -> anyhow::Result<Exit> {
    match command {
        Command::Add { name, url, allow_sql } => {
            let added = add(admin, AddResourceRequest { name, url, allow_sql }).await?;
            out.text(format_args!("Added {} ({})", added.name, added.url));
            out.object(object(&added));
        }
        Command::List => {
            let resources = list(admin).await?;
            out.text(listing(&resources));
            out.object(json!({ "resources": resources.iter().map(object).collect::<Value>() }));
        }
        Command::Remove { name, force } => {
            remove(admin, &name, force).await?;
            out.text(format_args!("Removed {name}"));
            out.object(json!({ "removed": name }));
        }
    }
    Ok(Exit::Done)
}

pub async fn add(admin: &Admin, request: AddResourceRequest) -> Result<Resource, Failure> {
    admin.call(async |mut node| node.add_resource(request.clone()).await).await
}

pub async fn list(admin: &Admin) -> Result<Vec<Resource>, Failure> {
    let listed = admin.call(async |mut node| node.list_resources(ListResourcesRequest {}).await);
    Ok(listed.await?.resources)
}

/// For a resource of our own, whose last transactions may still be ending. It may be gone already.
pub async fn remove_when_idle(admin: &Admin, name: &str) -> Result<(), Failure> {
    let give_up = Instant::now() + Duration::from_secs(10);
    loop {
        match remove(admin, name, false).await {
            Err(failure) if failure.code == "refused" && Instant::now() < give_up => {
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
            Err(failure) if failure.code == "not_found" => return Ok(()),
            removed => return removed,
        }
    }
}

async fn remove(admin: &Admin, name: &str, force: bool) -> Result<(), Failure> {
    let request = RemoveResourceRequest { name: name.to_owned(), force };
    admin.call(async |mut node| node.remove_resource(request.clone()).await).await.map(drop)
}

pub fn listing(resources: &[Resource]) -> String {
    if resources.is_empty() {
        return "No resources. Add one with `betroth resource add NAME URL`.".to_owned();
    }
    let rows = resources.iter().map(|resource| {
        [
            resource.name.clone(),
            resource.kind.clone(),
            or_dash(&resource.url),
            if resource.allow_sql { "allowed" } else { "-" }.to_owned(),
            or_dash(&resource.problem),
        ]
    });
    table(&["RESOURCE", "KIND", "URL", "SQL", "PROBLEM"], rows)
}

pub fn object(resource: &Resource) -> Value {
    json!({
        "name": resource.name,
        "kind": resource.kind,
        "url": or_null(&resource.url),
        "allow_sql": resource.allow_sql,
        "problem": or_null(&resource.problem),
    })
}

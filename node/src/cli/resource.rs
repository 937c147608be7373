//! `betroth resource`.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use betroth_api::v1::{
    AddResourceRequest, ListResourcesRequest, RemoveResourceRequest, Resource,
    UpdateResourceRequest,
};
use betroth_resources::with_password;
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
        /// How the nodes reach it: postgres://user:password@host:5432/db, or mysql://...
        url: String,
        #[command(flatten)]
        password: Password,
        /// Let clients run SQL on it through the nodes, with this URL's rights
        #[arg(long)]
        allow_sql: bool,
    },
    /// Change a database's address, password or rights, with no restart
    #[command(group = clap::ArgGroup::new("change").required(true).multiple(true)
        .args(["url", "password_file", "password_env", "allow_sql"]))]
    Update {
        /// As `betroth resource list` shows it
        name: String,
        /// Another way to the same database, password included
        url: Option<String>,
        #[command(flatten)]
        password: Password,
        /// Whether clients may run SQL on it through the nodes
        #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
        allow_sql: Option<bool>,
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

/// Read by this command and not by a node, which would send whatever it read to any server named.
#[derive(clap::Args)]
#[group(multiple = false)]
pub struct Password {
    /// Take the password from this file, less a final newline
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// Take the password from this environment variable
    #[arg(long, value_name = "NAME")]
    password_env: Option<String>,
}

impl Password {
    fn read(self) -> Result<Option<String>, Failure> {
        if let Some(path) = self.password_file {
            let text = std::fs::read_to_string(&path).map_err(|error| {
                Failure::usage(format!("cannot read {}: {error}", path.display()))
            })?;
            let line = text.strip_suffix("\r\n").or(text.strip_suffix('\n')).unwrap_or(&text);
            return Ok(Some(line.to_owned()));
        }
        // The name is not shown, in case it is the password by mistake.
        let unset =
            |_| Failure::usage("the variable that --password-env names is unset or not UTF-8");
        self.password_env.map(|name| std::env::var(name).map_err(unset)).transpose()
    }
}

pub async fn run(command: Command, admin: &Admin, out: Output) -> anyhow::Result<Exit> {
    match command {
        Command::Add { name, mut url, password, allow_sql } => {
            if let Some(password) = password.read()? {
                url = with_password(&url, &password)
                    .map_err(|why| Failure::usage(why.to_string()))?;
            }
            let added = add(admin, AddResourceRequest { name, url, allow_sql }).await?;
            out.text(format_args!("Added {} ({})", added.name, added.url));
            out.object(object(&added));
        }
        Command::Update { name, url, password, allow_sql } => {
            let request =
                UpdateResourceRequest { name, url, password: password.read()?, allow_sql };
            let updated =
                admin.call(async |mut node| node.update_resource(request.clone()).await).await?;
            out.text(format_args!("Updated {} ({})", updated.name, updated.url));
            out.object(object(&updated));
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

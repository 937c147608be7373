//! `betroth service`.

mod requests;
mod supervisor;

use betroth_client::Client;
use betroth_client::services::Service;
use serde_json::{Value, json};

use super::admin;
use super::exit::{Exit, Failure};
use super::output::{Output, table};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show each service, with its servers and its queued requests
    List,
    /// Call a service in a transaction of its own, and print the reply once that has committed
    Call(requests::Call),
    /// Queue a request, which runs in a transaction of its own once the service has a server
    Submit(requests::Submit),
    /// Print the reply to a queued request
    Reply(requests::Reply),
    /// Keep a service's server processes started, and restart those that die
    Run(supervisor::Args),
    /// Forget a service that has no server and no queued request, and drop its replies
    Remove {
        /// The service's name
        name: String,
    },
}

pub async fn run(command: Command, endpoints: &[String], out: Output) -> anyhow::Result<Exit> {
    let connect = admin::session(endpoints);
    match command {
        Command::Run(args) => supervisor::run(args, endpoints, out).await,
        Command::List => list(&connect.await?, out).await,
        Command::Call(call) => call.run(&connect.await?, out).await,
        Command::Submit(submit) => submit.run(&connect.await?, out).await,
        Command::Reply(reply) => reply.run(&connect.await?, out).await,
        Command::Remove { name } => {
            connect.await?.remove_service(&name).await.map_err(Failure::from)?;
            out.text(format_args!("Removed service {name}"));
            out.object(json!({ "removed": name }));
            Ok(Exit::Done)
        }
    }
}

async fn list(client: &Client, out: Output) -> anyhow::Result<Exit> {
    let services = client.list_services().await.map_err(Failure::from)?;
    let row = |service: &Service| {
        [
            service.name.clone(),
            service.servers.to_string(),
            service.workers.to_string(),
            service.busy.to_string(),
            service.queued.map_or("?".to_owned(), |count| count.to_string()),
            if service.schema.is_some() { "yes" } else { "no" }.to_owned(),
        ]
    };
    if services.is_empty() {
        out.text("No services. One appears when its first server offers it.");
    } else {
        let headings = ["NAME", "SERVERS", "WORKERS", "BUSY", "QUEUED", "SCHEMA"];
        out.text(table(&headings, services.iter().map(row)));
    }
    let object = |Service { name, schema, servers, workers, busy, queued, .. }| {
        let schema = schema.and_then(|text| serde_json::from_str::<Value>(&text).ok());
        json!({
            "name": name, "schema": schema, "servers": servers, "workers": workers, "busy": busy,
            "queued": queued,
        })
    };
    out.object(json!({ "services": services.into_iter().map(object).collect::<Value>() }));
    Ok(Exit::Done)
}

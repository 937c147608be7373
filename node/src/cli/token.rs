//! `betroth token`.

use std::path::PathBuf;
use std::time::Duration;

use betroth::secrets;
use betroth_api::v1::access_client::AccessClient;
use betroth_api::v1::{self, CreateTokenRequest, ListTokensRequest, RevokeTokenRequest};
use serde_json::{Value, json};

use super::admin::Admin;
use super::audit::timestamp;
use super::exit::Exit;
use super::output::{Output, table};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a token, and print it. It cannot be shown again
    ///
    /// With no scope, the token may use every resource, queue, service and lock. With any, it has
    /// only those given. A name that ends in * stands for all that start so.
    Create(Create),
    /// List the tokens that are in force
    List,
    /// Revoke a token, and end the sessions that were opened with it
    Revoke {
        /// As `betroth token list` shows it
        name: String,
    },
}

#[derive(clap::Args)]
pub struct Create {
    /// Who it is for. The audit trail uses this name
    name: String,
    /// What it may do
    #[arg(long, value_enum)]
    role: Role,
    /// A resource that it may use
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    resource: Vec<String>,
    /// A queue or topic that it may use
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    queue: Vec<String>,
    /// A service that it may call or offer
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    service: Vec<String>,
    /// It may take the locks whose names start with this. Repeat it for more
    #[arg(long, value_name = "PREFIX")]
    lock_prefix: Vec<String>,
    /// How long it lasts [default: for ever, or 15m for a join token]
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    ttl: Option<Duration>,
    /// Write it to this new file, of mode 0600, and do not print it
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Role {
    /// See status, transactions, locks, queues and metrics
    ReadOnly,
    /// That, and run transactions, and use queues, services and locks
    Application,
    /// Everything
    Operator,
    /// Let new nodes join
    Join,
}

pub async fn run(command: Command, endpoints: &[String], out: Output) -> anyhow::Result<Exit> {
    let admin = Admin::new(endpoints);
    match command {
        Command::Create(args) => create(args, &admin, out).await?,
        Command::List => {
            let list = async |at| AccessClient::new(at).list_tokens(ListTokensRequest {}).await;
            let tokens = admin.call_on_channel(list).await?.tokens;
            out.text(table(&["NAME", "ROLE", "SCOPES", "EXPIRES", "BY"], tokens.iter().map(row)));
            out.object(json!({ "tokens": tokens.iter().map(object).collect::<Value>() }));
        }
        Command::Revoke { name } => {
            let request = RevokeTokenRequest { name };
            let revoke = async |at| AccessClient::new(at).revoke_token(request.clone()).await;
            admin.call_on_channel(revoke).await?;
            out.text(format_args!("Revoked {}", request.name));
            out.object(json!({ "revoked": request.name }));
        }
    }
    Ok(Exit::Done)
}

async fn create(args: Create, admin: &Admin, out: Output) -> anyhow::Result<()> {
    let secret = secrets::new_token()?;
    let role = match args.role {
        Role::ReadOnly => v1::Role::ReadOnly,
        Role::Application => v1::Role::Application,
        Role::Operator => v1::Role::Operator,
        Role::Join => v1::Role::Join,
    };
    let request = CreateTokenRequest {
        name: args.name,
        role: role.into(),
        scopes: Some(v1::Scopes {
            resources: args.resource,
            queues: args.queue,
            services: args.service,
            lock_prefixes: args.lock_prefix,
        }),
        ttl_ms: args.ttl.map(|ttl| ttl.as_millis().try_into().unwrap_or(u64::MAX)),
        sha256: secrets::digest(&secret).into(),
    };
    // First, so that no token is made whose secret has nowhere to go.
    if let Some(path) = &args.out {
        secrets::write(path, &format!("{secret}\n"), false)?;
    }
    let create = async |at| AccessClient::new(at).create_token(request.clone()).await;
    let token = admin.call_on_channel(create).await.inspect_err(|_| {
        let _ = args.out.as_ref().map(std::fs::remove_file);
    })?;
    let mut described = object(&token);
    match &args.out {
        Some(path) => {
            out.text(format_args!("Wrote token {} to {}", token.name, path.display()));
            described["file"] = path.to_string_lossy().into();
        }
        None => {
            out.text(&secret);
            described["token"] = secret.into();
        }
    }
    out.object(described);
    Ok(())
}

fn role(token: &v1::Token) -> String {
    token.role().as_str_name().trim_start_matches("ROLE_").to_lowercase().replace('_', "-")
}

fn row(token: &v1::Token) -> [String; 5] {
    let v1::Scopes { resources, queues, services, lock_prefixes } =
        token.scopes.clone().unwrap_or_default();
    let kinds = ["resource", "queue", "service", "lock-prefix"].into_iter();
    let lists = kinds.zip([resources, queues, services, lock_prefixes]);
    let lists = lists.filter(|(_, names)| !names.is_empty());
    let scopes = Vec::from_iter(lists.map(|(kind, names)| format!("{kind} {}", names.join(","))));
    [
        token.name.clone(),
        role(token),
        if scopes.is_empty() { "all".to_owned() } else { scopes.join("; ") },
        token.expires_ms.map_or_else(|| "never".to_owned(), timestamp),
        token.created_by.clone(),
    ]
}

fn object(token: &v1::Token) -> Value {
    let scopes = token.scopes.clone().unwrap_or_default();
    json!({
        "name": token.name,
        "role": role(token),
        "resources": scopes.resources,
        "queues": scopes.queues,
        "services": scopes.services,
        "lock_prefixes": scopes.lock_prefixes,
        "created_by": token.created_by,
        "created": timestamp(token.created_ms),
        "expires": token.expires_ms.map(timestamp),
    })
}

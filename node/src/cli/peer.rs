//! `betroth peer`.

use betroth_api::v1::{AddPeerRequest, ListPeersRequest, Peer, RemovePeerRequest};
use serde_json::{Value, json};

use super::address;
use super::admin::Admin;
use super::exit::Exit;
use super::output::{Output, or_dash, or_null, table};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Let transactions span this cluster and another, which must add this one too
    ///
    /// Adding the same cluster under the same name again replaces its addresses.
    Add {
        /// What this cluster will call it
        name: String,
        /// The client addresses of one or more of its nodes
        #[arg(required = true, value_name = "HOST:PORT,...", value_delimiter = ',')]
        #[arg(value_parser = address::host_and_port)]
        addresses: Vec<String>,
    },
    /// List the peers, and try to reach each
    List,
    /// Remove a peer that no transaction needs
    Remove {
        /// As `betroth peer list` shows it
        name: String,
        /// Remove it although transactions still need it
        #[arg(long)]
        force: bool,
    },
}

pub async fn run(command: Command, admin: &Admin, out: Output) -> anyhow::Result<Exit> {
    match command {
        Command::Add { name, addresses } => {
            let request = AddPeerRequest { name, endpoints: addresses };
            let peer = admin.call(async |mut node| node.add_peer(request.clone()).await).await?;
            let Peer { name, cluster, endpoints, .. } = &peer;
            out.text(format_args!("Added {name}: cluster {cluster}, at {}", endpoints.join(", ")));
            out.object(object(&peer));
        }
        Command::List => {
            let listed = admin.call(async |mut node| node.list_peers(ListPeersRequest {}).await);
            let peers = listed.await?.peers;
            let row = |Peer { name, cluster, endpoints, problem }: &Peer| {
                [name.clone(), cluster.clone(), endpoints.join(","), or_dash(problem)]
            };
            if peers.is_empty() {
                out.text("No peers. Add one with `betroth peer add NAME HOST:PORT`.");
            } else {
                out.text(table(
                    &["PEER", "CLUSTER", "ENDPOINTS", "PROBLEM"],
                    peers.iter().map(row),
                ));
            }
            out.object(json!({ "peers": peers.iter().map(object).collect::<Value>() }));
        }
        Command::Remove { name, force } => {
            let request = RemovePeerRequest { name, force };
            admin.call(async |mut node| node.remove_peer(request.clone()).await).await?;
            out.text(format_args!("Removed {}", request.name));
            out.object(json!({ "removed": request.name }));
        }
    }
    Ok(Exit::Done)
}

fn object(Peer { name, cluster, endpoints, problem }: &Peer) -> Value {
    json!({ "name": name, "cluster": cluster, "endpoints": endpoints, "problem": or_null(problem) })
}

//! `betroth lock`.

use betroth_api::MAX_RESPONSE_BYTES;
use betroth_api::v1::ListLocksRequest;
use betroth_api::v1::locks_client::LocksClient;
use betroth_client::locks::wire::mode_from_wire;
use serde_json::json;

use super::admin::Admin;
use super::exit::Exit;
use super::lock_run;
use super::output::{Output, counted, table, warn};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Run a command while holding a lock
    ///
    /// The command finds its fencing token in BETROTH_FENCING_TOKEN. Signals are passed on to it,
    /// and its exit status is passed back. If the lock is lost, it is stopped.
    Run(lock_run::Args),
    /// List the locks that are held or waited for
    List {
        /// List at most this many
        #[arg(long, value_name = "N", default_value_t = 1000)]
        #[arg(value_parser = clap::value_parser!(u32).range(1..=10_000))]
        limit: u32,
    },
    /// Show who holds and who waits for one name, and the names within it
    Show {
        /// The name, after its parents' if it has any
        #[arg(value_name = "NAME", required = true)]
        path: Vec<String>,
    },
}

pub async fn run(command: Command, endpoints: &[String], out: Output) -> anyhow::Result<Exit> {
    let request = match command {
        Command::Run(args) => return lock_run::run(args, endpoints).await,
        Command::List { limit } => ListLocksRequest { path: Vec::new(), limit },
        Command::Show { path } => ListLocksRequest { path, limit: 10_000 },
    };
    let list = async |channel| {
        let mut client = LocksClient::new(channel).max_decoding_message_size(MAX_RESPONSE_BYTES);
        client.list(request.clone()).await
    };
    let listed = Admin::new(endpoints).call_on_channel(list).await?;

    let mode = |wire| mode_from_wire(wire).map(|mode| mode.to_string().to_lowercase());
    let (mut rows, mut objects) = (Vec::new(), Vec::new());
    for lock in &listed.locks {
        let (held, wanted) = (mode(lock.held), mode(lock.wanted));
        let tid = Some(lock.tid.clone()).filter(|tid| !tid.is_empty());
        let session = tid.is_none().then(|| format!("{:016x}", lock.session));
        objects.push(json!({
            "path": lock.path, "held": held, "wanted": wanted, "session": session, "tid": tid,
            "node": lock.node,
        }));
        let [held, wanted] = [held, wanted].map(|mode| mode.unwrap_or_else(|| "-".into()));
        rows.push([
            lock.path.join(" > "),
            held,
            wanted,
            tid.or(session).unwrap_or_default(),
            lock.node.clone(),
        ]);
    }
    out.object(json!({
        "locks": objects,
        "truncated": listed.truncated,
        "unclaimed_sessions": listed.unclaimed_sessions,
    }));
    if rows.is_empty() {
        out.text("No locks.");
    } else {
        out.text(table(&["NAME", "HELD", "WANTED", "OWNER", "NODE"], rows));
    }
    if listed.truncated {
        warn(format!("only the first {} locks are listed", request.limit));
    }
    if listed.unclaimed_sessions > 0 {
        let sessions = counted(listed.unclaimed_sessions.into(), "session");
        warn(format!("grants wait for {sessions} of a failed node to be reclaimed or to expire"));
    }
    Ok(Exit::Done)
}

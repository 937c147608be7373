//! `betroth cluster`.

use std::path::PathBuf;

use serde_json::{Value, json};

use super::exit::Exit;
use super::output::{Output, counted};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Bring a cluster back from its volume alone, when a majority of its data directories is lost
    ///
    /// It fences the old cluster for good, even if that is running, and makes the data directory
    /// of a first node. Start that node, and join the others with empty data directories.
    Rebuild {
        /// The cluster's volume
        #[arg(long, value_name = "PATH")]
        volume: PathBuf,
        /// The first node's name. Under an old node's name, it inherits that node's log
        #[arg(long)]
        name: String,
        /// An empty directory for that node
        #[arg(long, value_name = "DIR")]
        data_dir: PathBuf,
    },
}

pub fn run(
    Command::Rebuild { volume, name, data_dir }: Command,
    out: Output,
) -> anyhow::Result<Exit> {
    let betroth::Rebuilt { cluster, epoch, nodes, databases, quarantined_extents, damaged } =
        betroth::rebuild(&volume, &data_dir, &name)?;
    out.text(format_args!(
        "Rebuilt cluster {cluster} in epoch {epoch}. Its old nodes are fenced: {}\n\n\
         1. Start {name} on {}, and join the others with empty data directories.\n\
         2. Give each database its password again, with `betroth resource update`: {}\n\
         3. Once every old node has stopped, free {} with `betroth volume release 0 --stopped`.\n\
         4. On a secure cluster, make the tokens again, with the new operator.token.",
        nodes.join(", "),
        data_dir.display(),
        if databases.is_empty() { "there is none".to_owned() } else { databases.join(", ") },
        counted(quarantined_extents as u64, "extent"),
    ));
    damaged.iter().for_each(|(log, why)| out.problem(format_args!("log {log} is damaged: {why}")));
    let problems = damaged.iter().map(|(log, why)| json!({ "log": log.0, "problem": why }));
    out.object(json!({
        "cluster": cluster.to_string(),
        "epoch": epoch.0,
        "nodes": nodes,
        "databases": databases,
        "quarantined_extents": quarantined_extents,
        "damaged": problems.collect::<Value>(),
    }));
    Ok(if damaged.is_empty() { Exit::Done } else { Exit::Failed })
}

//! `betroth bench`.

mod commit;
mod etcd;
mod idle;
mod load;
mod lock;
mod overload;
mod queue;
mod takeover;
mod transfer;
mod tree;

use super::exit::Exit;
use super::output::{Output, warn};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Move money between two PostgreSQL resources, and compare with having no coordinator
    ///
    /// The floor is the same clients preparing and committing both branches at once by hand. The
    /// two take turns in short rounds. It makes a table in each database, checks the books, and
    /// drops the tables.
    Transfer(transfer::Args),
    /// Measure the coordinator alone, with two participants that do nothing
    Commit(commit::Args),
    /// Start three nodes, kill and pause them, and time the release of their prepared branches
    Takeover(takeover::Args),
    /// Start two clusters, and time commit trees with the in-cluster and the wide-area protocol
    Tree(tree::Args),
    /// Start three nodes, and etcd if it is installed, and compare their rates of locking
    Lock(lock::Args),
    /// Compare a queue with a PostgreSQL table, and take a long queue over
    Queue(queue::Args),
    /// Offer a node far more than it can serve, and watch its memory
    Overload(overload::Args),
}

pub async fn run(command: Command, endpoints: &[String], out: Output) -> anyhow::Result<Exit> {
    if cfg!(debug_assertions) {
        warn("this is a debug build; for true figures, use `cargo build --release`");
    }
    match command {
        Command::Transfer(args) => transfer::run(args, endpoints, out).await?,
        Command::Commit(args) => commit::run(args, endpoints, out).await?,
        Command::Takeover(args) => takeover::run(args, out).await?,
        Command::Lock(args) => lock::run(args, out).await?,
        Command::Queue(args) => return queue::run(args, endpoints, out).await,
        Command::Overload(args) => return overload::run(args, endpoints, out).await,
        Command::Tree(args) => tree::run(args, out).await?,
    }
    Ok(Exit::Done)
}

//! The command line: its grammar, and the way to each command. `docs/cli.md` is its manual.

mod accounts;
mod address;
mod admin;
mod audit;
mod bench;
mod cert;
mod cluster;
mod completions;
mod credentials;
mod demo;
mod doctor;
mod drill;
mod exec;
mod exit;
mod interrupt;
mod leaving;
mod ledger;
mod local_cluster;
mod lock;
mod lock_run;
mod log;
mod logging;
mod node;
mod output;
mod peer;
mod quarantine;
mod queue;
mod resource;
mod service;
mod settings;
mod status;
mod token;
mod topic;
mod txn;
mod volume;

use clap::{CommandFactory, Parser, Subcommand};
use tokio::runtime::Runtime;

use admin::Admin;
use exit::{Exit, Failure};
use output::Output;

#[derive(Parser)]
#[command(name = "betroth", version, about = ABOUT, after_help = AFTER_HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// The client addresses of nodes; any one that answers will do
    #[arg(
        long,
        global = true,
        help_heading = "Global options",
        env = "BETROTH_ENDPOINTS",
        default_value = "127.0.0.1:7401",
        value_name = "HOST:PORT,...",
        value_delimiter = ',',
        value_parser = address::host_and_port
    )]
    endpoints: Vec<String>,
    /// Print one JSON object, for an error too
    #[arg(long, global = true, help_heading = "Global options")]
    json: bool,
    #[command(flatten)]
    credentials: credentials::Args,
}

const ABOUT: &str = "\
Betroth commits a change to several databases everywhere or nowhere.
It runs as a cluster: when a coordinator dies, a survivor finishes its transactions.";

const AFTER_HELP: &str = "\
New here? `betroth demo` shows a takeover, and needs no setup.

Exit status: 0 done, 1 failed or aborted, 2 wrong usage, 3 outcome unknown.";

#[derive(Subcommand)]
enum Command {
    /// Kill a coordinator in mid-commit, and watch a survivor finish its work
    Demo(demo::Args),
    /// Format, inspect or grow the disk that the nodes share
    #[command(subcommand)]
    Volume(volume::Command),
    /// Run, drain or remove a node
    #[command(subcommand)]
    Node(node::Command),
    /// Rebuild a cluster from its volume
    #[command(subcommand)]
    Cluster(cluster::Command),
    /// Show the nodes, the logs, the volume and the resources
    Status,
    /// Register, list and remove databases
    #[command(subcommand)]
    Resource(resource::Command),
    /// Add, list and remove the other clusters that transactions may span
    #[command(subcommand)]
    Peer(peer::Command),
    /// Run SQL on several databases, and commit all of it or none
    Exec(exec::Args),
    /// Look at transactions, and force or forget those that are stuck
    #[command(subcommand)]
    Txn(txn::Command),
    /// Run a command under a lock, and see who holds which
    #[command(subcommand)]
    Lock(lock::Command),
    /// Make queues, and put and take messages
    #[command(subcommand)]
    Queue(queue::Command),
    /// Make topics, which fan each message out to several queues
    #[command(subcommand)]
    Topic(topic::Command),
    /// List, call and run transactional services
    #[command(subcommand)]
    Service(service::Command),
    /// Make, list and revoke the tokens that callers and joining nodes show
    #[command(subcommand)]
    Token(token::Command),
    /// Make a certificate authority, and certificates for nodes
    #[command(subcommand)]
    Cert(cert::Command),
    /// Show who forced, forgot or changed what
    Audit(audit::Args),
    /// Check the disk, the peers and the resources, and say how to fix what is wrong
    Doctor(doctor::Args),
    /// Read the logs straight from the volume
    #[command(subcommand)]
    Log(log::Command),
    /// Measure throughput, latency and takeover time
    #[command(subcommand)]
    Bench(bench::Command),
    /// Print a completion script for a shell
    Completions(completions::Args),
}

pub fn main() -> Exit {
    let cli = match settings::parse::<Cli>() {
        Ok(cli) => cli,
        Err(error) => return not_a_command(&error),
    };
    let out = Output { json: cli.json };
    let ready = credentials::install(cli.credentials);
    ready
        .and_then(|()| run(cli.command, &cli.endpoints, out))
        .unwrap_or_else(|error| out.error(&error))
}

fn run(command: Command, endpoints: &[String], out: Output) -> anyhow::Result<Exit> {
    let admin = Admin::new(endpoints);
    match command {
        Command::Volume(command) => volume::run(command, &admin, out),
        Command::Node(command) => node::run(command, &admin, out),
        Command::Cluster(command) => cluster::run(command, out),
        Command::Log(command) => log::run(command, out),
        Command::Demo(args) => block_on(demo::run(args, out)),
        Command::Status => block_on(status::run(&admin, out)),
        Command::Resource(command) => block_on(resource::run(command, &admin, out)),
        Command::Peer(command) => block_on(peer::run(command, &admin, out)),
        Command::Exec(args) => block_on(exec::run(args, endpoints, out)),
        Command::Txn(command) => block_on(txn::run(command, &admin, out)),
        Command::Lock(command) => block_on(lock::run(command, endpoints, out)),
        Command::Queue(command) => block_on(queue::run(command, endpoints, out)),
        Command::Topic(command) => block_on(topic::run(command, endpoints, out)),
        Command::Service(command) => block_on(service::run(command, endpoints, out)),
        Command::Token(command) => block_on(token::run(command, endpoints, out)),
        Command::Cert(command) => block_on(cert::run(command, out)),
        Command::Audit(args) => block_on(audit::run(args, endpoints, out)),
        Command::Doctor(args) => block_on(doctor::run(args, endpoints, out)),
        Command::Completions(args) => block_on(completions::run(args, Cli::command(), out)),
        Command::Bench(command) => {
            // The nodes and the databases often share the machine.
            let threads = std::thread::available_parallelism()?.get().div_ceil(2);
            let mut runtime = tokio::runtime::Builder::new_multi_thread();
            let runtime = runtime.worker_threads(threads).enable_all().build()?;
            run_on(runtime, bench::run(command, endpoints, out))
        }
    }
}

fn block_on(command: impl Future<Output = anyhow::Result<Exit>>) -> anyhow::Result<Exit> {
    run_on(Runtime::new()?, command)
}

fn run_on(
    runtime: Runtime,
    command: impl Future<Output = anyhow::Result<Exit>>,
) -> anyhow::Result<Exit> {
    let result = runtime.block_on(command);
    // Dropping it would wait for a name lookup that has hung.
    runtime.shutdown_background();
    result
}

/// Wrong usage, or a request for the help or the version.
fn not_a_command(error: &clap::Error) -> Exit {
    if error.use_stderr() && std::env::args_os().any(|arg| arg == "--json") {
        let text = error.to_string();
        let failure = Failure::usage(text.strip_prefix("error: ").unwrap_or(&text).trim_end());
        return Output { json: true }.error(&failure.into());
    }
    let _ = error.print();
    if error.use_stderr() { Exit::Usage } else { Exit::Done }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_grammar_is_consistent() {
        Cli::command().debug_assert();
    }

    #[test]
    fn global_options_go_before_or_after_the_command() {
        for line in [
            "betroth --json --endpoints a:1,b:2 txn list",
            "betroth txn --json list --endpoints a:1,b:2",
        ] {
            let cli = Cli::try_parse_from(line.split(' ')).unwrap();
            assert!(cli.json);
            assert_eq!(cli.endpoints, ["a:1", "b:2"]);
        }
    }
}

//! `betroth node`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use betroth::{Tls, TlsFiles};
use nix::sys::prctl;
use nix::sys::signal::Signal;

use super::admin::Admin;
use super::exit::{Exit, Failure};
use super::output::Output;
use super::{address, block_on, credentials, leaving};

const SECURITY: &str = "Security";
const LIMITS: &str = "Limits";

#[derive(clap::Subcommand)]
pub enum Command {
    /// Run a node in the foreground, until it is drained or interrupted
    ///
    /// SIGTERM drains the node. SIGINT, or a second SIGTERM, stops it at once.
    ///
    /// The same command line restarts a node: --bootstrap and --join matter only while the data
    /// directory is empty. The log goes to standard error; BETROTH_LOG=debug gives more of it.
    Start(Box<Start>),
    /// Have a node finish its transactions, hand over its logs and the Raft lead, and stop
    Drain {
        /// The node's name
        name: String,
    },
    /// Retire a node for good, draining it first if it is up
    ///
    /// The others go on hosting its log, until a node that joins inherits it.
    Remove {
        /// The node's name
        name: String,
    },
}

#[derive(clap::Args)]
pub struct Start {
    /// The node's name, unique in the cluster
    #[arg(long)]
    name: String,
    /// A directory of this node's own, on a local disk
    #[arg(long, value_name = "DIR")]
    data_dir: PathBuf,
    /// The block device or file that all nodes share, as made by `betroth volume format`
    #[arg(long, value_name = "PATH", required_unless_present = "witness")]
    volume: Option<PathBuf>,
    /// Only vote, with no volume and no clients, so that two other nodes survive the loss of one
    #[arg(long, conflicts_with_all = ["volume", "bootstrap"])]
    witness: bool,
    /// Where to serve clients, over gRPC and HTTP
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:7401")]
    #[arg(value_parser = address::local)]
    listen: SocketAddr,
    /// Where to serve other nodes
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:7501")]
    #[arg(value_parser = address::local)]
    peer_listen: SocketAddr,
    /// Where clients reach this node, if not at --listen
    #[arg(long, value_name = "HOST:PORT", value_parser = address::host_and_port)]
    advertise: Option<String>,
    /// Where other nodes reach this node, if not at --peer-listen
    #[arg(long, value_name = "HOST:PORT", value_parser = address::host_and_port)]
    peer_advertise: Option<String>,
    /// Be the first node of a new cluster
    #[arg(long, conflicts_with = "join")]
    bootstrap: bool,
    /// Join a cluster, through the client address of any member
    #[arg(long, value_name = "HOST:PORT,...", value_delimiter = ',')]
    #[arg(value_parser = address::host_and_port)]
    join: Vec<String>,
    /// How the volume is read and written
    #[arg(long, value_enum, default_value = "auto")]
    io: betroth::Io,
    /// How long a silent node is given before its log is taken over
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = silence_timeout)]
    silence_timeout: Duration,
    /// How long a drain waits for the transactions under way, before it aborts them
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = drain_period)]
    drain_period: Duration,
    /// Give subordinates here the protocol meant for a superior in another cluster, to measure
    /// what the in-cluster one saves
    #[arg(long)]
    wide_area: bool,
    /// Hold back each write to the volume. For the nodes that `bench tree` starts.
    #[arg(long, hide = true, value_name = "TIME", value_parser = humantime::parse_duration)]
    write_delay: Option<Duration>,
    /// Die with the parent, whose pid this is. For the nodes that `demo` and `bench` start.
    #[arg(long, hide = true, value_name = "PID")]
    die_with: Option<u32>,
    /// This node's certificate. With it, the node speaks only TLS and asks every caller for a token
    #[arg(long, value_name = "FILE", help_heading = SECURITY)]
    tls_cert: Option<PathBuf>,
    /// The key of --tls-cert
    #[arg(long, value_name = "FILE", help_heading = SECURITY)]
    tls_key: Option<PathBuf>,
    /// The CAs of the other clusters that may be peers of this one
    #[arg(long, value_name = "FILE", help_heading = SECURITY)]
    tls_remote_ca: Option<PathBuf>,
    /// The token that lets this node join. It is read only while the data directory is empty
    #[arg(long, value_name = "FILE", help_heading = SECURITY)]
    join_token_file: Option<PathBuf>,
    /// Make the secret in this file an operator token, and make the file if it is missing
    #[arg(long, value_name = "FILE", help_heading = SECURITY, conflicts_with = "witness")]
    operator_token_file: Option<PathBuf>,
    /// Listen beyond loopback with no TLS, so that whoever reaches the node can do anything
    #[arg(long, env = "BETROTH_INSECURE", help_heading = SECURITY)]
    #[arg(value_parser = clap::builder::BoolishValueParser::new())]
    insecure: bool,
    /// How many clients may be connected at once
    #[arg(long, value_name = "N", default_value_t = 2048, help_heading = LIMITS)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    max_connections: u32,
    /// How many of this node's transactions may be unfinished at once
    #[arg(long, value_name = "N", default_value_t = 100_000, help_heading = LIMITS)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    max_transactions: u32,
    #[command(flatten)]
    logging: super::logging::Args,
}

fn silence_timeout(text: &str) -> Result<Duration, String> {
    let allowed = Duration::from_millis(100)..=Duration::from_secs(3600);
    let time = humantime::parse_duration(text).ok().filter(|time| allowed.contains(time));
    time.ok_or_else(|| "expected a time from 100ms to 1h, such as 500ms or 2s".to_owned())
}

fn drain_period(text: &str) -> Result<Duration, &'static str> {
    let time = humantime::parse_duration(text).ok().filter(|time| time.as_secs() <= 3600);
    time.ok_or("expected a time from 0s to 1h, such as 30s")
}

pub fn run(command: Command, admin: &Admin, out: Output) -> anyhow::Result<Exit> {
    match command {
        Command::Start(options) => start(*options),
        Command::Drain { name } => block_on(leaving::drain(&name, admin, out)),
        Command::Remove { name } => block_on(leaving::remove(&name, admin, out)),
    }
}

fn start(start: Start) -> anyhow::Result<Exit> {
    if let Some(parent) = start.die_with {
        prctl::set_pdeathsig(Signal::SIGKILL).context("cannot tie this node to its parent")?;
        ensure!(std::os::unix::process::parent_id() == parent, "process {parent} has ended");
    }
    super::logging::start(&start.logging)?;
    betroth::run(betroth::Config {
        tls: tls(&start)?,
        join_token_file: start.join_token_file,
        operator_token_file: start.operator_token_file,
        max_connections: start.max_connections as usize,
        max_transactions: start.max_transactions as usize,
        name: start.name,
        data_dir: start.data_dir,
        volume: start.volume,
        listen: start.listen,
        peer_listen: start.peer_listen,
        advertise: start.advertise,
        peer_advertise: start.peer_advertise,
        bootstrap: start.bootstrap,
        join: start.join,
        io: start.io,
        silence_timeout: start.silence_timeout,
        drain_period: start.drain_period,
        wide_area: start.wide_area,
        write_delay: start.write_delay,
    })?;
    Ok(Exit::Done)
}

fn tls(start: &Start) -> anyhow::Result<Option<Arc<Tls>>> {
    let Start { tls_cert, tls_key, tls_remote_ca, join_token_file, operator_token_file, .. } =
        start;
    if let (Some(ca), Some(cert), Some(key)) =
        (credentials::ca_file(), tls_cert.clone(), tls_key.clone())
    {
        let files = TlsFiles { ca, cert, key, remote_ca: tls_remote_ca.clone() };
        let address = start.peer_advertise.clone().unwrap_or_else(|| start.peer_listen.to_string());
        return Ok(Some(Tls::load(files, address)?.into()));
    }
    const ALL_THREE: &str = "--tls-ca, --tls-cert and --tls-key";
    let others = [tls_cert, tls_key, tls_remote_ca, join_token_file, operator_token_file];
    if others.into_iter().any(Option::is_some) {
        return Err(Failure::usage(format!("a secure node needs all of {ALL_THREE}")).into());
    }
    let mut addresses =
        (!start.witness).then_some(start.listen).into_iter().chain([start.peer_listen]);
    match addresses.find(|address| !address.ip().to_canonical().is_loopback()) {
        Some(address) if start.insecure => {
            tracing::warn!("--insecure: whoever can reach {address} can do anything here");
        }
        Some(address) => {
            let why = format!(
                "{address} is not a loopback address, so the node needs TLS and tokens; give \
                 {ALL_THREE} (`betroth cert` makes the files), or --insecure on a network that \
                 you trust"
            );
            return Err(Failure::usage(why).into());
        }
        None => {}
    }
    Ok(None)
}

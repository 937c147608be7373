//! Starts a node's parts, and runs them until it is told to stop.

use std::cell::OnceCell;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use betroth_api::v1::admin_client::AdminClient;
use betroth_api::v1::{StatusRequest, StatusResponse};
use betroth_client::{Credentials, tls_failure};
use betroth_cluster::{Cluster, FirstStart, JoinToken, Probe, Security, Timing, VolumeFacts};
use betroth_sharedlog::{Backend, Volume};
use betroth_types::{NodeId, WriterId};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tonic::Code;
use tracing::{info, warn};

use crate::access::browsers::Names;
use crate::access::{self, Access, secrets};
use crate::engine::Engine;
use crate::links::Links;
use crate::node::Node;
use crate::peers::PeerHandler;
use crate::{Config, Io, draining, quarantine, server, witness};

/// How long the answers that are on their way out may hold up the exit.
const LAST_ANSWERS: Duration = Duration::from_secs(2);

/// Runs a node until it has drained, or until SIGINT or a second SIGTERM.
pub fn run(config: Config) -> anyhow::Result<()> {
    // One thread carries the commit path, so that a commit costs no hand-over between threads.
    // Raft and the heartbeats have their own.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(async {
        let (mut terminate, mut interrupt) =
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        // Empty for as long as the node has no work to hand over.
        let terminated = OnceCell::<CancellationToken>::new();
        let signals = async {
            terminate.recv().await;
            if let Some(terminated) = terminated.get() {
                terminated.cancel();
                terminate.recv().await;
            }
        };
        tokio::select! {
            result = serve(config, &terminated) => return result,
            () = signals => {}
            _ = interrupt.recv() => {}
        }
        info!("stopping");
        Ok(())
    });
    // A thread may be stuck on a disk that hangs.
    runtime.shutdown_background();
    result
}

pub(crate) fn new_writer() -> anyhow::Result<WriterId> {
    Ok(WriterId(getrandom::u64().map_err(|error| anyhow!("no randomness: {error}"))?))
}

async fn serve(config: Config, terminated: &OnceCell<CancellationToken>) -> anyhow::Result<()> {
    let writer = new_writer()?;
    if let Some(tls) = &config.tls {
        tokio::spawn(tls.clone().follow_files());
    }
    let Some(path) = &config.volume else { return witness::serve(&config, writer).await };
    let volume = Arc::new(Volume::open(path, writer)?);
    // The claim to a volume is one sector, which could be lost. Its logs show as much.
    if config.bootstrap
        && !Cluster::is_initialized(&config.data_dir)
        && !volume.survey()?.is_empty()
    {
        return Err(betroth_cluster::StartError::VolumeTaken.into());
    }
    let disk = volume.disk(match config.io {
        _ if let Some(delay) = config.write_delay => Backend::SlowPwrite(delay),
        Io::Auto => Backend::Auto,
        Io::IoUring => Backend::IoUring,
        Io::Pwrite => Backend::Pwrite,
    })?;
    let listener = TcpListener::bind(config.listen)
        .await
        .with_context(|| format!("cannot listen on {}", config.listen))?;
    let address = match &config.advertise {
        Some(address) => address.clone(),
        None => listener.local_addr()?.to_string(),
    };
    let is_wildcard = config.listen.ip().is_unspecified() && config.advertise.is_none();
    if !is_wildcard && config.tls.as_ref().is_some_and(|tls| !tls.is_good_for(&address)) {
        warn!(
            "the certificate does not name the host of {address}, so clients will refuse it there"
        );
    }
    let is_local = config.listen.ip().to_canonical().is_loopback();
    let names = if is_local { Names::Local(address.clone()) } else { Names::Any };

    let (engine, engine_loop) = Engine::new();
    let handler = Arc::new(PeerHandler::new(engine.clone()));
    let site = volume.site().to_bytes();
    let cluster_config =
        cluster_config(&config, facts(&volume), writer, site, address.clone()).await?;
    let probe = Arc::new(VolumeProbe(volume.clone()));
    let cluster = Cluster::start(cluster_config, probe, handler.clone()).await?;
    info!(
        name = config.name,
        cluster = %volume.layout().cluster,
        io = %disk.backend(),
        address,
        peer_address = cluster.peer_address(),
        secure = config.tls.is_some(),
        "started"
    );
    let node = Arc::new(Node {
        name: config.name,
        layout: volume.layout(),
        volume: volume.clone(),
        access: Access::new(config.tls.clone(), &cluster),
        load: server::Load::new(config.max_connections),
        cluster,
        engine,
        databases: Default::default(),
        sql: Default::default(),
        managers: Default::default(),
        links: Links::new(config.tls),
        locks: Default::default(),
        queues: Default::default(),
        services: Default::default(),
        console: Default::default(),
    });
    handler.serve(node.clone());
    tokio::spawn(access::follow_tokens(node.clone()));
    tokio::spawn(crate::locks::run(node.clone()));
    tokio::spawn(crate::queues::run(node.clone()));
    tokio::spawn(crate::forwarding::run(node.clone()));
    tokio::spawn(crate::services::run(node.clone()));
    tokio::spawn(crate::console::run(node.clone()));
    tokio::spawn(crate::monitoring::run(node.clone()));
    tokio::spawn(quarantine::release_drained(node.clone(), volume));
    tokio::spawn(crate::managers::announce_takeovers(node.clone()));
    let mut hosting = betroth_hosting::Config::new(betroth_resources::redact);
    hosting.transactions.wide_area = config.wide_area;
    hosting.transactions.max_transactions = config.max_transactions;
    let (terminated, drained) =
        (terminated.get_or_init(Default::default), CancellationToken::new());
    let stopping = async {
        terminated.run_until_cancelled(draining::asked(&node)).await;
        draining::drain(&node, config.drain_period).await;
        drained.cancel();
        sleep(LAST_ANSWERS).await;
    };
    let providing =
        access::provide_operator_token(&node, config.operator_token_file, &config.data_dir);
    let serving =
        server::serve(node.clone(), listener, names, config.max_connections, drained.cancelled());
    tokio::select! {
        () = stopping => Ok(()),
        Err(error) = providing => Err(error),
        result = engine_loop.run(node.clone(), disk, hosting) => result.context("cannot wait for the volume"),
        () = serving => Ok(()),
        result = node.cluster.stopped() => result.map_err(|why| anyhow!(why)),
    }
}

pub(crate) fn facts(volume: &Volume) -> VolumeFacts {
    let layout = volume.layout();
    VolumeFacts {
        cluster: layout.cluster,
        epoch: volume.epoch(),
        extents: layout.extents,
        max_logs: layout.max_logs,
        max_nodes: layout.max_nodes,
    }
}

pub(crate) async fn cluster_config(
    config: &Config,
    volume: VolumeFacts,
    writer: WriterId,
    site: Vec<u8>,
    address: String,
) -> anyhow::Result<betroth_cluster::Config> {
    let timing = Timing { silence: config.silence_timeout, ..Timing::default() };
    let timing = Timing { heartbeat: timing.heartbeat.min(timing.silence / 5), ..timing };
    let first_start = if config.bootstrap {
        FirstStart::Bootstrap
    } else if config.join.is_empty() || Cluster::is_initialized(&config.data_dir) {
        FirstStart::Neither
    } else {
        let members = ask_members(config).await?.nodes.into_iter();
        FirstStart::Join(members.filter(|n| n.up && !n.witness).map(|n| n.peer_address).collect())
    };
    let joins = matches!(first_start, FirstStart::Join(_));
    Ok(betroth_cluster::Config {
        security: config.tls.clone().map(|tls| tls as Arc<dyn Security>),
        join_token: if joins { join_token(config)? } else { None },
        name: config.name.clone(),
        data_dir: config.data_dir.clone(),
        address,
        peer_listen: config.peer_listen,
        peer_advertise: config.peer_advertise.clone(),
        first_start,
        volume,
        writer,
        site,
        timing,
    })
}

/// It is needed for the first start alone, so the file may be gone by the next.
fn join_token(config: &Config) -> anyhow::Result<Option<JoinToken>> {
    match (&config.tls, &config.join_token_file) {
        (Some(_), Some(path)) => Ok(Some(JoinToken(secrets::read_token(path)?))),
        (Some(_), None) => bail!(
            "joining needs --join-token-file; make one with `betroth token create NAME --role \
             join --out FILE`"
        ),
        (None, _) => Ok(None),
    }
}

/// Asks the members to join, which may be starting too, until one knows of a node that is up.
pub(crate) async fn ask_members(config: &Config) -> anyhow::Result<StatusResponse> {
    let credentials = match config.tls.as_ref().zip(join_token(config)?) {
        Some((tls, JoinToken(secret))) => tls.to_members().token(&secret)?,
        None => Credentials::default(),
    };
    let (endpoints, deadline) = (&config.join, Instant::now() + Timing::default().join);
    let mut failure = anyhow!("no answer");
    for endpoint in endpoints.iter().cycle() {
        let ask = async {
            let channel = credentials.endpoint(endpoint)?.connect().await?;
            let mut admin = AdminClient::new(credentials.sign(channel));
            anyhow::Ok(admin.status(StatusRequest {}).await?.into_inner())
        };
        match timeout(Duration::from_secs(3), ask).await {
            Ok(Ok(status)) if status.nodes.iter().any(|n| n.up && !n.witness) => return Ok(status),
            Ok(Err(error)) if let Some(why) = lasting_refusal(&error) => {
                bail!("cannot join through {endpoint}: {why}");
            }
            Ok(Err(error)) => failure = error,
            _ => {}
        }
        if Instant::now() >= deadline {
            break;
        }
        sleep(Duration::from_millis(50)).await;
    }
    bail!(
        "cannot join through {}: {}; --join takes the --listen address of a running member",
        endpoints.join(", "),
        failure.root_cause()
    )
}

fn lasting_refusal(error: &anyhow::Error) -> Option<String> {
    let status = error.downcast_ref::<tonic::Status>();
    let status = status.filter(|status| status.code() == Code::Unauthenticated);
    status.map(|status| status.message().to_owned()).or_else(|| tls_failure(error.as_ref()))
}

pub(crate) struct VolumeProbe(pub Arc<Volume>);

impl Probe for VolumeProbe {
    fn write(&self, node: NodeId, nonce: u128) -> io::Result<()> {
        self.0.write_probe(node, nonce).map_err(io::Error::other)
    }

    fn read(&self, node: NodeId) -> io::Result<Option<u128>> {
        self.0.read_probe(node).map_err(io::Error::other)
    }
}

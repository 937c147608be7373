//! Starts a node's parts, and runs them until it is told to stop.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use betroth_api::v1::StatusRequest;
use betroth_api::v1::admin_client::AdminClient;
use betroth_cluster::{Cluster, FirstStart, Probe, Timing, VolumeFacts};
use betroth_sharedlog::{Backend, Volume};
use betroth_types::{NodeId, WriterId};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{Instant, sleep, timeout};
use tracing::info;

use crate::engine::Engine;
use crate::node::Node;
use crate::peers::PeerHandler;
use crate::{Config, Io, quarantine, server};

/// Runs a node until SIGTERM or SIGINT.
pub fn run(config: Config) -> anyhow::Result<()> {
    // One thread carries the commit path, so that a commit costs no hand-over between threads.
    // Raft and the heartbeats have their own.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(async {
        let (mut terminate, mut interrupt) =
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        tokio::select! {
            result = serve(config) => return result,
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        info!("stopping");
        Ok(())
    });
    // A thread may be stuck on a disk that hangs.
    runtime.shutdown_background();
    result
}

async fn serve(config: Config) -> anyhow::Result<()> {
    let writer = WriterId(getrandom::u64().map_err(|error| anyhow!("no randomness: {error}"))?);
    let volume = Arc::new(Volume::open(&config.volume, writer)?);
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

    let (engine, engine_loop) = Engine::new();
    let handler = Arc::new(PeerHandler::new(engine.clone()));
    let cluster_config = cluster_config(&config, &volume, writer, address.clone()).await?;
    let probe = Arc::new(VolumeProbe(volume.clone()));
    let cluster = Cluster::start(cluster_config, probe, handler.clone()).await?;
    info!(
        name = config.name,
        cluster = %volume.layout().cluster,
        io = %disk.backend(),
        address,
        peer_address = cluster.peer_address(),
        "started"
    );
    let node = Arc::new(Node {
        name: config.name,
        layout: volume.layout(),
        cluster,
        engine,
        databases: Default::default(),
        sql: Default::default(),
        managers: Default::default(),
        links: Default::default(),
    });
    handler.serve(node.clone());
    tokio::spawn(quarantine::release_drained(node.clone(), volume));
    tokio::spawn(crate::managers::announce_takeovers(node.clone()));
    let mut hosting = betroth_hosting::Config::new(betroth_resources::redact);
    hosting.transactions.wide_area = config.wide_area;
    tokio::select! {
        result = engine_loop.run(node.clone(), disk, hosting) => result.context("cannot wait for the volume"),
        result = server::serve(node.clone(), listener) => result.context("cannot serve clients"),
        result = node.cluster.stopped() => result.map_err(|why| anyhow!(why)),
    }
}

async fn cluster_config(
    config: &Config,
    volume: &Volume,
    writer: WriterId,
    address: String,
) -> anyhow::Result<betroth_cluster::Config> {
    let timing = Timing { silence: config.silence_timeout, ..Timing::default() };
    let timing = Timing { heartbeat: timing.heartbeat.min(timing.silence / 5), ..timing };
    let first_start = if config.bootstrap {
        FirstStart::Bootstrap
    } else if config.join.is_empty() || Cluster::is_initialized(&config.data_dir) {
        FirstStart::Neither
    } else {
        FirstStart::Join(peer_addresses(&config.join, timing.join).await?)
    };
    let layout = volume.layout();
    Ok(betroth_cluster::Config {
        name: config.name.clone(),
        data_dir: config.data_dir.clone(),
        address,
        peer_listen: config.peer_listen,
        peer_advertise: config.peer_advertise.clone(),
        first_start,
        volume: VolumeFacts {
            cluster: layout.cluster,
            epoch: volume.epoch(),
            extents: layout.extents,
            max_logs: layout.max_logs,
            max_nodes: layout.max_nodes,
        },
        writer,
        site: volume.site().to_bytes(),
        timing,
    })
}

/// Asks the members at `endpoints`, which may be starting too, where the cluster's peers listen.
async fn peer_addresses(endpoints: &[String], patience: Duration) -> anyhow::Result<Vec<String>> {
    let deadline = Instant::now() + patience;
    let mut failure = anyhow!("no answer");
    for endpoint in endpoints.iter().cycle() {
        let ask = async {
            let mut admin = AdminClient::connect(format!("http://{endpoint}")).await?;
            let nodes = admin.status(StatusRequest {}).await?.into_inner().nodes;
            anyhow::Ok(nodes.into_iter().filter(|node| node.up).map(|node| node.peer_address))
        };
        match timeout(Duration::from_secs(3), ask).await.map(|ask| ask.map(Vec::from_iter)) {
            Ok(Ok(addresses)) if !addresses.is_empty() => return Ok(addresses),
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

struct VolumeProbe(Arc<Volume>);

impl Probe for VolumeProbe {
    fn write(&self, node: NodeId, nonce: u128) -> io::Result<()> {
        self.0.write_probe(node, nonce).map_err(io::Error::other)
    }

    fn read(&self, node: NodeId) -> io::Result<Option<u128>> {
        self.0.read_probe(node).map_err(io::Error::other)
    }
}

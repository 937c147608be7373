//! A volume's probe sectors in memory, and nodes to start on it.

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use betroth_cluster::catalog::ResourceKind;
use betroth_cluster::{
    Cluster, Command, Config, FirstStart, Handler, MAX_PAYLOAD_BYTES, Probe, StartError, State,
    Timing, VolumeFacts,
};
use betroth_types::{ClusterId, Epoch, NodeId, WriterId};
use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use tempfile::TempDir;
use tokio::sync::watch;

const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Sectors(pub Mutex<BTreeMap<NodeId, u128>>);

impl Sectors {
    pub fn copy(&self) -> Arc<Sectors> {
        Arc::new(Sectors(Mutex::new(self.0.lock().unwrap().clone())))
    }
}

impl Probe for Sectors {
    fn write(&self, node: NodeId, nonce: u128) -> io::Result<()> {
        self.0.lock().unwrap().insert(node, nonce);
        Ok(())
    }

    fn read(&self, node: NodeId) -> io::Result<Option<u128>> {
        Ok(self.0.lock().unwrap().get(&node).copied())
    }
}

/// Echoes calls, but for a few special ones, and records what arrives.
pub struct Echo(pub watch::Sender<Vec<(NodeId, Bytes)>>);

impl Handler for Echo {
    fn message(&self, from: NodeId, payload: Bytes) {
        self.0.send_modify(|seen| seen.push((from, payload)));
    }

    fn call(&self, from: NodeId, request: Bytes) -> BoxFuture<'static, Bytes> {
        match &request[..] {
            b"hang" => {
                self.message(from, request);
                std::future::pending().boxed()
            }
            b"flood" => async { vec![0; MAX_PAYLOAD_BYTES + 1].into() }.boxed(),
            _ => async { request }.boxed(),
        }
    }
}

pub struct Rig {
    root: TempDir,
    /// A loopback address of its own, so that no other test's node can take a port that it frees.
    pub host: String,
    pub sectors: Arc<Sectors>,
    pub echo: Arc<Echo>,
}

impl Rig {
    pub fn new() -> Rig {
        static RIGS: AtomicU32 = AtomicU32::new(2);
        let filter = tracing_subscriber::EnvFilter::from_default_env();
        let _ = tracing_subscriber::fmt().with_env_filter(filter).with_test_writer().try_init();
        let (pid, rig) = (std::process::id(), RIGS.fetch_add(1, Ordering::Relaxed));
        Rig {
            root: tempfile::tempdir().unwrap(),
            host: format!("127.{}.{}.{rig}", 1 + (pid >> 8) % 250, pid % 256),
            sectors: Arc::default(),
            echo: Arc::new(Echo(watch::Sender::default())),
        }
    }

    pub fn config(&self, name: &str, first_start: FirstStart) -> Config {
        Config {
            name: name.into(),
            data_dir: self.root.path().join(name),
            address: format!("{name}:7401"),
            peer_listen: format!("{}:0", self.host).parse().unwrap(),
            peer_advertise: None,
            first_start,
            volume: VolumeFacts {
                cluster: ClusterId(1),
                epoch: Epoch(1),
                extents: 30,
                max_logs: 16,
                max_nodes: 8,
            },
            writer: WriterId(getrandom::u64().unwrap()),
            site: name.into(),
            timing: Timing { join: PATIENCE, ..Timing::default() },
            security: None,
            join_token: None,
        }
    }

    pub fn joiner(&self, name: &str, member: &Cluster) -> Config {
        self.config(name, FirstStart::Join(vec![member.peer_address().into()]))
    }

    pub async fn start(&self, config: Config) -> Result<Cluster, StartError> {
        self.start_on(self.sectors.clone(), config).await
    }

    pub async fn start_on(&self, probe: Arc<dyn Probe>, c: Config) -> Result<Cluster, StartError> {
        Cluster::start(c, probe, self.echo.clone()).await
    }

    /// Starts a stopped node again, on a new port or the old.
    pub async fn restart(&self, old: &Cluster, same_port: bool) -> Cluster {
        let mut config = self.config(&format!("n{}", old.node()), FirstStart::Neither);
        if same_port {
            config.peer_listen = old.peer_address().parse().unwrap();
        }
        self.start(config).await.unwrap()
    }

    /// Nodes `n1` and on, each joined through the one before, and all up.
    pub async fn cluster(&self, count: usize) -> Vec<Cluster> {
        let mut nodes = vec![self.start(self.config("n1", FirstStart::Bootstrap)).await.unwrap()];
        for n in 1..count {
            let config = self.joiner(&format!("n{}", n + 1), &nodes[n - 1]);
            nodes.push(self.start(config).await.unwrap());
        }
        settled(&nodes).await;
        nodes
    }
}

pub async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, future).await.expect("it took too long")
}

pub async fn until(node: &Cluster, condition: impl FnMut(&State) -> bool) -> State {
    let mut watch = node.watch();
    match tokio::time::timeout(PATIENCE, watch.wait_for(condition)).await {
        Ok(state) => state.unwrap().clone(),
        Err(_) => panic!("node {} is stuck at {:#?}", node.node(), node.state()),
    }
}

/// Waits until each of `nodes` is up, has a leader among them, and sees just them up.
pub async fn settled(nodes: &[Cluster]) {
    let mut ids: Vec<_> = nodes.iter().map(Cluster::node).collect();
    ids.sort();
    for node in nodes {
        until(node, |state| {
            let up = state.catalog.members().into_iter().map(|member| member.node);
            let led = state.leader.is_some_and(|leader| ids.contains(&leader));
            state.me.is_some() && state.quorate && led && up.eq(ids.iter().copied())
        })
        .await;
    }
}

/// Takes the leader out of `nodes`.
pub async fn take_leader(nodes: &mut Vec<Cluster>) -> Cluster {
    let leader = until(&nodes[0], |state| state.leader.is_some()).await.leader;
    nodes.remove(nodes.iter().position(|node| Some(node.node()) == leader).unwrap())
}

pub fn add_resource(name: &str) -> Command {
    Command::AddResource { name: name.into(), kind: ResourceKind::Manager }
}

/// Adds a resource, however long a loaded machine takes over it.
pub async fn commit(node: &Cluster, name: &str) {
    let accepted = async { while !matches!(node.propose(add_resource(name)).await, Ok(Ok(_))) {} };
    soon(accepted).await;
}

pub async fn sees(node: &Cluster, name: &str) {
    until(node, |state| state.catalog.resources.contains_key(name)).await;
}

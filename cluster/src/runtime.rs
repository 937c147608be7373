//! The thread that runs Raft and the heartbeats, where a busy data path cannot starve them.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, OptionFuture};
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Handle};
use tokio::sync::{oneshot, watch};
use tokio_util::sync::CancellationToken;

use crate::consensus::Consensus;
use crate::data_dir::DataDir;
use crate::peer::{Handler, Listener, Local, Peers};
use crate::raft::{self, LogStore, Machine};
use crate::same_disk::{Disk, SameDisk};
use crate::{Config, Probe, StartError, State, copies, duties, first_start};

/// How long stopping waits for disk I/O. A write to the data directory keeps it locked beyond that.
const IO_GRACE: Duration = Duration::from_secs(5);

const REMOVED: &str = "this node has been removed from the cluster; to bring it back, join with an empty data directory";

pub(crate) struct Thread {
    stop: CancellationToken,
    end: watch::Receiver<Option<Result<(), String>>>,
}

impl Thread {
    pub async fn start(
        config: Config,
        probe: Option<Arc<dyn Probe>>,
        handler: Arc<dyn Handler>,
    ) -> Result<(Thread, Arc<Consensus>), StartError> {
        let caller = Handle::current();
        let (ended, end) = watch::channel(None);
        let (started, start) = oneshot::channel();
        let thread = Thread { stop: CancellationToken::new(), end };
        let stop = thread.stop.clone();
        let body = move || {
            let runtime =
                Builder::new_current_thread().enable_all().thread_name("cluster-io").build();
            let runtime = match runtime {
                Ok(runtime) => runtime,
                Err(error) => {
                    return drop(started.send(Err(StartError::io("start a runtime")(error))));
                }
            };
            let booting = boot(config, probe, handler, caller);
            match runtime.block_on(stop.run_until_cancelled(booting)) {
                Some(Ok(Node { consensus, state, work })) => {
                    let _ = started.send(Ok(consensus.clone()));
                    let failure = runtime.block_on(stop.run_until_cancelled(work));
                    if let Some(reason) = &failure {
                        tracing::error!("this node is leaving the cluster: {reason}");
                    }
                    consensus.peers.close();
                    state.send_modify(|s| (s.me, s.quorate, s.leader) = (None, false, None));
                    drop(state);
                    runtime.shutdown_timeout(IO_GRACE);
                    ended.send_replace(Some(failure.map_or(Ok(()), Err)));
                }
                Some(Err(error)) => {
                    runtime.shutdown_timeout(IO_GRACE);
                    let _ = started.send(Err(error));
                }
                None => runtime.shutdown_timeout(IO_GRACE),
            }
        };
        let spawned = std::thread::Builder::new().name("cluster".into()).spawn(body);
        spawned.map_err(StartError::io("start a thread"))?;
        let consensus =
            start.await.map_err(|_| StartError::Raft("its thread panicked".into()))??;
        Ok((thread, consensus))
    }

    pub fn stop(&self) {
        self.stop.cancel();
    }

    pub async fn stopped(&self) -> Result<(), String> {
        let end = self.end.clone().wait_for(Option::is_some).await.ok().and_then(|end| end.clone());
        end.unwrap_or_else(|| Err("the cluster thread panicked".into()))
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        self.stop();
    }
}

struct Node {
    consensus: Arc<Consensus>,
    state: watch::Sender<State>,
    /// Ends only with the reason why the node cannot go on.
    work: BoxFuture<'static, String>,
}

/// Blocks on the data directory freely, since nothing else runs on this thread yet.
async fn boot(
    config: Config,
    probe: Option<Arc<dyn Probe>>,
    handler: Arc<dyn Handler>,
    caller: Handle,
) -> Result<Node, StartError> {
    let dir = Arc::new(DataDir::open(&config.data_dir)?);
    let place = dir.place(&config)?;
    copies::refuse_twin(&config, &dir, place.as_ref()).await?;
    let cannot_listen = || StartError::io(format!("listen for peers on {}", config.peer_listen));
    let socket = TcpListener::bind(config.peer_listen).await.map_err(cannot_listen())?;
    let bound = socket.local_addr().map_err(cannot_listen())?;
    let peer_address = config.peer_advertise.clone().unwrap_or_else(|| bound.to_string());

    let disk = probe.map(Disk::new);
    let place = match place {
        Some(place) => place,
        None => first_start::run(&config, &peer_address, &dir, disk.as_ref()).await?,
    };
    if place.witness != disk.is_none() {
        return Err(StartError::Config(
            "a node cannot become a witness, or stop being one; remove it, and join again with an \
             empty data directory",
        ));
    }
    let starts = copies::count_start(&config, &dir, &place, disk.as_ref(), &peer_address).await?;
    let node = place.node;
    let log = LogStore::open(dir.clone())?;
    let machine = Machine::open(dir.clone())?;
    let applied = machine.watch();

    let announcing = disk.map(|disk| SameDisk::announce(disk, node, dir.id(), starts));
    let same_disk = OptionFuture::from(announcing).await.transpose();
    let same_disk = same_disk.map_err(StartError::io("write to the volume"))?;
    let Config { volume, writer, timing, .. } = config;
    let removed = CancellationToken::new();
    let is_counted = same_disk.is_some().into();
    let local = Local {
        node,
        volume,
        writer,
        peer_address,
        same_disk,
        is_counted,
        removed,
        timing,
        security: config.security.clone(),
        caller,
    };
    let peers = Peers::new(local, handler.clone());
    let raft = raft::start(peers.clone(), log, machine).await?;
    for (node, address) in &place.seeds {
        peers.learn(*node, address);
    }

    let (state, watcher) = watch::channel(State::default());
    let leaving = watch::Sender::new(false);
    let consensus =
        Arc::new(Consensus { node, raft, peers, applied, state: watcher, timing, leaving });
    duties::publish_once(&consensus, &state);
    let listener = Listener { consensus: consensus.clone(), handler };
    let (c, publisher) = (consensus.clone(), state.clone());
    let work = async move {
        let never: Infallible = tokio::select! {
            reason = duties::publish(&c, &publisher) => return reason,
            reason = copies::count_witness(&c, &config, dir) => return reason,
            () = removal(&c) => return REMOVED.to_owned(),
            never = duties::yield_lead(&c) => never,
            never = listener.run(socket) => never,
            never = c.peers.beat() => never,
            never = duties::stay_entered(&c, &config) => never,
            never = duties::mark_failures_down(&c) => never,
            never = duties::seat_voters(&c) => never,
            never = duties::replace_lost_leader(&c) => never,
        };
        match never {}
    };
    Ok(Node { consensus, state, work: work.boxed() })
}

/// Waits until this node learns that it has been removed, unless it is leaving anyway.
async fn removal(consensus: &Consensus) {
    consensus.peers.local.removed.cancelled().await;
    if *consensus.leaving.borrow() {
        std::future::pending().await
    }
}

//! The task that owns the node's [`Host`], feeds it, and carries out what it asks.

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, SystemTime};

use betroth_cluster::catalog::Command;
use betroth_commit::{CallId, Event, Refusal, Reply, Request};
use betroth_hosting::{Action, Answer, Host, IoTag, ProposalId, Report, TenureId};
use betroth_queue as queue;
use betroth_sharedlog::Disk;
use betroth_types::{LogId, NodeId, Time};
use foldhash::HashMap;
use tokio::net::unix::pipe;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::MissedTickBehavior;

use crate::monitoring::timing;
use crate::node::Node;
use crate::{orders, peers};

const TICK: Duration = Duration::from_millis(25);
const INPUTS_PER_ROUND: usize = 1024;

type Replier = Box<dyn FnOnce(Result<Reply, Refusal>) + Send>;
type QueueReplier = Box<dyn FnOnce(queue::Answer) + Send>;

enum Input {
    Request { log: LogId, request: Request, replier: Option<Replier> },
    Queue { id: TenureId, request: queue::Request, replier: QueueReplier },
    Event(TenureId, Event),
    Proposed(ProposalId, Answer),
    Lock(NodeId, betroth_lockmgr::Message),
    Report(oneshot::Sender<Report>),
    Drain(Duration, oneshot::Sender<()>),
}

/// A handle on the task. Inputs are taken in the order in which they were given.
#[derive(Clone)]
pub(crate) struct Engine {
    inbox: mpsc::UnboundedSender<Input>,
    ready: watch::Receiver<Option<TenureId>>,
    draining: Arc<AtomicBool>,
}

pub(crate) struct EngineLoop {
    inbox: mpsc::UnboundedReceiver<Input>,
    ready: watch::Sender<Option<TenureId>>,
    repliers: HashMap<u64, Replier>,
    queue_repliers: HashMap<u64, QueueReplier>,
    calls: u64,
    drained: Option<oneshot::Sender<()>>,
}

impl Engine {
    pub fn new() -> (Engine, EngineLoop) {
        let (sender, inbox) = mpsc::unbounded_channel();
        let (ready, watcher) = watch::channel(None);
        let engine_loop = EngineLoop {
            inbox,
            ready,
            repliers: HashMap::default(),
            queue_repliers: HashMap::default(),
            calls: 0,
            drained: None,
        };
        (Engine { inbox: sender, ready: watcher, draining: Arc::default() }, engine_loop)
    }

    /// The tenure of this node's own log, while the node takes new work or is finishing it.
    pub fn ready(&self) -> watch::Receiver<Option<TenureId>> {
        self.ready.clone()
    }

    pub fn is_draining(&self) -> bool {
        self.draining.load(Ordering::Relaxed)
    }

    /// Takes no new work, and returns when every log has been given up.
    pub async fn drain(&self, period: Duration) {
        self.draining.store(true, Ordering::Relaxed);
        let (sender, drained) = oneshot::channel();
        self.give(Input::Drain(period, sender));
        let _ = drained.await;
    }

    /// The loop ends only with the process, so a failed send needs no answer.
    fn give(&self, input: Input) {
        let _ = self.inbox.send(input);
    }

    pub fn tell(&self, log: LogId, request: Request) {
        self.give(Input::Request { log, request, replier: None });
    }

    pub fn submit(
        &self,
        log: LogId,
        request: Request,
        replier: impl FnOnce(Result<Reply, Refusal>) + Send + 'static,
    ) {
        let replier = timing::timed(&request, replier);
        self.give(Input::Request { log, request, replier: Some(Box::new(replier)) });
    }

    pub async fn ask(&self, log: LogId, request: Request) -> Result<Reply, Refusal> {
        let (sender, receiver) = oneshot::channel();
        self.submit(log, request, |reply| drop(sender.send(reply)));
        receiver.await.unwrap_or(Err(Refusal::NotHere))
    }

    /// Puts a request to one tenure of a queue, once.
    pub fn submit_to_queue(
        &self,
        id: TenureId,
        request: queue::Request,
        replier: impl FnOnce(queue::Answer) + Send + 'static,
    ) {
        self.give(Input::Queue { id, request, replier: Box::new(replier) });
    }

    /// The request is on its way before the future is polled.
    pub fn ask_queue(
        &self,
        id: TenureId,
        request: queue::Request,
    ) -> impl Future<Output = queue::Answer> + use<> {
        let (sender, receiver) = oneshot::channel();
        self.submit_to_queue(id, request, |answer| drop(sender.send(answer)));
        async { receiver.await.unwrap_or(Err(queue::Refusal::Unknown)) }
    }

    pub fn event(&self, id: TenureId, event: Event) {
        self.give(Input::Event(id, event));
    }

    pub fn lock_message(&self, from: NodeId, message: betroth_lockmgr::Message) {
        self.give(Input::Lock(from, message));
    }

    pub async fn report(&self) -> Report {
        let (sender, receiver) = oneshot::channel();
        self.give(Input::Report(sender));
        receiver.await.unwrap_or_default()
    }
}

impl EngineLoop {
    pub async fn run(
        mut self,
        node: Arc<Node>,
        mut disk: Disk,
        config: betroth_hosting::Config,
    ) -> io::Result<()> {
        let mut host = Host::new(node.layout, config);
        // It is an eventfd, but this is tokio's only safe way to wait on a descriptor of our own.
        let completions =
            pipe::Receiver::from_owned_fd_unchecked(disk.as_fd().try_clone_to_owned()?)?;
        let mut states = node.cluster.watch();
        states.mark_changed();
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (started, mut inputs, mut hurried_ms) = (Instant::now(), Vec::new(), None);
        loop {
            let (mut reap, mut follow, mut tick) = (false, false, false);
            tokio::select! {
                readable = completions.readable() => {
                    readable?;
                    // Clears the readiness. `reap` does the reading.
                    let _ = completions.try_io(|| Err::<(), _>(io::ErrorKind::WouldBlock.into()));
                    reap = true;
                }
                _ = self.inbox.recv_many(&mut inputs, INPUTS_PER_ROUND) => {}
                Ok(()) = states.changed() => follow = true,
                // What completed while the process was paused must not be taken for a hung disk.
                _ = ticks.tick() => (reap, tick) = (true, true),
            }
            host.set_time(now(started));
            if reap {
                for (tag, result) in disk.reap() {
                    timing::io_done(tag);
                    host.io_done(IoTag(tag), result);
                }
            }
            // A request may rest on a change that its sender has already seen.
            if follow || states.has_changed().unwrap_or(false) {
                let state = states.borrow_and_update().clone();
                node.databases.follow(&state.catalog);
                node.links.follow(state.catalog.peers.values());
                host.set_cluster(state.catalog, state.me, state.quorate);
            }
            inputs.drain(..).for_each(|input| self.feed(&mut host, input));
            if tick {
                host.tick();
            }
            while let Some(action) = host.poll() {
                self.carry_out(&node, &mut disk, action);
            }
            while let Some((call, answer)) = host.poll_queue_answer() {
                if let Some(replier) = self.queue_repliers.remove(&call.0) {
                    replier(answer);
                }
            }
            let soon_ms = now(started).steady_ms + TICK.as_millis() as u64;
            if let Some(flush_ms) = host.next_flush_ms().filter(|flush_ms| *flush_ms < soon_ms)
                && hurried_ms.replace(flush_ms) != Some(flush_ms)
            {
                ticks.reset_at((started + Duration::from_millis(flush_ms)).into());
            }
            if let Some(drained) = self.drained.take_if(|_| host.has_drained()) {
                let _ = drained.send(());
            }
            let ready = host.ready();
            self.ready.send_if_modified(|was| std::mem::replace(was, ready) != ready);
        }
    }

    fn feed(&mut self, host: &mut Host, input: Input) {
        match input {
            Input::Request { log, request, replier } => {
                self.calls += 1;
                self.repliers.extend(replier.map(|replier| (self.calls, replier)));
                host.request(CallId(self.calls), log, request);
            }
            Input::Queue { id, request, replier } => {
                self.calls += 1;
                self.queue_repliers.insert(self.calls, replier);
                host.ask_queue(CallId(self.calls), id, request);
            }
            Input::Event(id, event) => host.event(id, event),
            Input::Proposed(id, answer) => host.proposed(id, answer),
            Input::Lock(from, message) => host.lock_message(from, message),
            Input::Report(sender) => drop(sender.send(host.report())),
            Input::Drain(period, drained) => {
                host.drain(period.as_millis() as u64);
                self.drained = Some(drained);
            }
        }
    }

    fn carry_out(&mut self, node: &Arc<Node>, disk: &mut Disk, action: Action) {
        match action {
            Action::Send { to, message } => node.cluster.send(to, peers::encode(&message)),
            Action::Io { tag, op, .. } => {
                timing::io_submitted(tag.0, &op);
                disk.submit(tag.0, op);
            }
            Action::Propose { id, command } => {
                if is_taking_over_from_another(node, &command) {
                    node.databases.warm_up();
                }
                let node = node.clone();
                tokio::spawn(async move {
                    let answer = node.cluster.propose(command).await.ok();
                    node.engine.give(Input::Proposed(id, answer));
                });
            }
            Action::Reply(call, reply) => {
                if let Some(replier) = self.repliers.remove(&call.0) {
                    replier(reply);
                }
            }
            Action::Order(id, order) => orders::carry_out(node, id, order),
            Action::Activated(_) => {}
            Action::Ended(id) => node.sql.drop_tenure(id),
        }
    }
}

fn is_taking_over_from_another(node: &Node, command: &Command) -> bool {
    let Command::Grant { log, holder, .. } = command else { return false };
    let owner = node.cluster.state().catalog.logs.get(log).and_then(|log| log.owner);
    owner.is_some_and(|owner| owner != holder.node)
}

fn now(started: Instant) -> Time {
    let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    Time { steady_ms: started.elapsed().as_millis() as u64, wall_ms: wall.as_millis() as u64 }
}

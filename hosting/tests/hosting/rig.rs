//! Hosts whose messages, disk requests and proposals all succeed at once.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use betroth_cluster::catalog::{self, Catalog, Command, VolumeFacts};
use betroth_commit::{CallId, Committer, Outcome, Refusal, Reply, Request, State, Tid};
use betroth_hosting::{Action, Config, Host, IoTag, TenureId};
use betroth_queue as queue;
use betroth_sharedlog::{Buffer, Geometry, IoError, IoOp, Layout};
use betroth_types::{ClusterId, Epoch, LogId, Member, NodeId, Time, WriterId};

pub const COMMITTED: State = State::Decided(Outcome::Committed);
pub const ABORTED: State = State::Decided(Outcome::Aborted);
pub const UNANSWERED: Refusal = Refusal::Unavailable(String::new());

pub struct Rig {
    pub catalog: Catalog,
    pub loses_releases: bool,
    /// Writes to these bytes fail.
    pub unwritable: Range<u64>,
    /// Reads that touch these bytes fail.
    pub unreadable: Range<u64>,
    /// Each write takes up to this long.
    pub slow_writes_ms: u64,
    pub bytes_read: usize,
    pub bytes_written: usize,
    /// Reads of batches take this long each.
    pub slow_reads_ms: u64,
    held: Vec<(u64, WriterId, IoTag, IoOp)>,
    pub layout: Layout,
    pub disk: Vec<u8>,
    nodes: BTreeMap<NodeId, Node>,
    replies: BTreeMap<CallId, Result<Reply, Refusal>>,
    pub answers: BTreeMap<CallId, queue::Answer>,
    serial: u64,
    now: Time,
}

struct Node {
    host: Host,
    me: Member,
    writer: WriterId,
    /// The catalog version that it has.
    seen: u64,
    is_stale: bool,
}

impl Rig {
    /// Node `n` owns log `n`. An extent holds seven small batches.
    pub fn new(nodes: u32, extents: u32) -> Rig {
        Rig::with_extents_of(8192, nodes, extents)
    }

    pub fn with_extents_of(extent_bytes: u32, nodes: u32, extents: u32) -> Rig {
        let (cluster, max_logs, max_nodes) = (ClusterId(1), 8, 8);
        let geometry = Geometry { sector_bytes: 512, extent_bytes, extents, max_logs, max_nodes };
        let layout = Layout::new(cluster, geometry).unwrap();
        let mut rig = Rig {
            catalog: Catalog::default(),
            loses_releases: false,
            unwritable: 0..0,
            unreadable: 0..0,
            slow_writes_ms: 0,
            bytes_read: 0,
            bytes_written: 0,
            slow_reads_ms: 0,
            held: Vec::new(),
            layout,
            disk: vec![0; layout.volume_bytes() as usize],
            nodes: BTreeMap::new(),
            replies: BTreeMap::new(),
            answers: BTreeMap::new(),
            serial: 0,
            now: Time::default(),
        };
        for (offset, data) in layout.format_writes() {
            rig.perform(IoOp::Write { offset, data });
        }
        rig.apply(VolumeFacts { cluster, epoch: Epoch(1), extents, max_logs, max_nodes }.found());
        for node in 1..=nodes {
            let [name, address, peer_address] = [(); 3].map(|()| node.to_string());
            rig.apply(Command::Register { name, address, peer_address, data_dir_id: node.into() });
        }
        (1..=nodes).for_each(|node| rig.start(node));
        rig
    }

    pub fn apply(&mut self, command: Command) -> catalog::Reply {
        self.catalog.apply(&command).unwrap()
    }

    pub fn start(&mut self, node: u32) {
        self.serial += 1;
        let (node, writer) = (NodeId(node), WriterId(self.serial));
        let after = self.catalog.nodes[&node].incarnation;
        let [address, peer_address] = [(); 2].map(|()| node.to_string());
        self.apply(Command::Enter { node, after, address, peer_address, writer, site: vec![] });
        let (host, me) = (Host::new(self.layout, Config::new(str::to_owned)), self.member(node));
        self.nodes.insert(node, Node { host, me, writer, seen: 0, is_stale: false });
        self.pass(200);
    }

    /// Returns the writer, which is not yet known to have drained.
    pub fn kill(&mut self, node: u32) -> WriterId {
        let Node { me, writer, .. } = self.nodes.remove(&NodeId(node)).unwrap();
        self.apply(Command::MarkDown { member: me });
        self.pass(200);
        writer
    }

    /// Marks a node down, and keeps that from it.
    pub fn suspect(&mut self, node: u32) {
        self.withhold_catalog(node, true);
        self.apply(Command::MarkDown { member: self.member(NodeId(node)) });
        self.pass(200);
    }

    pub fn host(&mut self, node: u32) -> &mut Host {
        &mut self.nodes.get_mut(&NodeId(node)).unwrap().host
    }

    pub fn grow(&mut self, extents: u32) {
        self.layout.extents = extents;
        self.disk.resize(self.layout.volume_bytes() as usize, 0);
        self.apply(Command::Grow { extents });
        self.pass(200);
    }

    pub fn withhold_catalog(&mut self, node: u32, withheld: bool) {
        self.nodes.get_mut(&NodeId(node)).unwrap().is_stale = withheld;
    }

    fn member(&self, node: NodeId) -> Member {
        self.catalog.member(node).unwrap()
    }

    pub fn host_of(&self, log: u16) -> Option<u32> {
        self.catalog.host_of(LogId(log)).map(|host| host.node.0)
    }

    pub fn pass(&mut self, ms: u64) {
        for _ in 0..ms / 25 {
            self.now.steady_ms += 25;
            self.now.wall_ms += 25;
            let due: Vec<_> = self.held.extract_if(.., |it| it.0 <= self.now.steady_ms).collect();
            for (_, writer, tag, op) in due {
                let result = Ok(self.perform(op));
                if let Some(node) = self.nodes.values_mut().find(|node| node.writer == writer) {
                    node.host.io_done(tag, result);
                }
            }
            for Node { host, .. } in self.nodes.values_mut() {
                host.set_time(self.now);
                host.tick();
            }
            self.settle();
        }
    }

    pub fn settle(&mut self) {
        let nodes: Vec<_> = self.nodes.keys().copied().collect();
        while nodes.iter().filter(|&&node| self.step(node)).count() > 0 {}
    }

    /// Carries out one action, if the node has any.
    fn step(&mut self, id: NodeId) -> bool {
        let node = self.nodes.get_mut(&id).unwrap();
        if !node.is_stale && node.seen < self.catalog.version {
            node.seen = self.catalog.version;
            node.host.set_cluster(Arc::new(self.catalog.clone()), Some(node.me), true);
        }
        let Some(action) = node.host.poll() else {
            self.answers.extend(std::iter::from_fn(|| node.host.poll_queue_answer()));
            return false;
        };
        match action {
            Action::Send { to, message } => {
                if let Some(peer) = self.nodes.get_mut(&to) {
                    peer.host.lock_message(id, message);
                }
            }
            Action::Propose { id, command: Command::Release { .. } } if self.loses_releases => {
                node.host.proposed(id, None);
            }
            Action::Propose { id, command } => {
                node.host.proposed(id, Some(self.catalog.apply(&command)));
            }
            Action::Io { tag, op: IoOp::Write { offset, .. }, .. }
                if self.unwritable.contains(&offset) =>
            {
                node.host.io_done(tag, Err(IoError::Os(5)));
            }
            Action::Io { tag, op: op @ IoOp::Read { len: 2048.., .. }, .. }
                if self.slow_reads_ms > 0 =>
            {
                self.held.push((self.now.steady_ms + self.slow_reads_ms, node.writer, tag, op));
            }
            Action::Io { tag, op: op @ IoOp::Write { .. }, .. } if self.slow_writes_ms > 0 => {
                let due_ms = self.now.steady_ms + tag.0 * 7919 % self.slow_writes_ms;
                self.held.push((due_ms, node.writer, tag, op));
            }
            Action::Io { tag, op: IoOp::Read { offset, len }, .. }
                if offset < self.unreadable.end && self.unreadable.start < offset + len as u64 =>
            {
                node.host.io_done(tag, Err(IoError::EIO));
            }
            Action::Io { tag, op, .. } => {
                let result = Ok(self.perform(op));
                self.nodes.get_mut(&id).unwrap().host.io_done(tag, result);
            }
            Action::Reply(call, reply) => drop(self.replies.insert(call, reply)),
            Action::Order(..) | Action::Activated(_) | Action::Ended(_) => {}
        }
        true
    }

    fn perform(&mut self, op: IoOp) -> Buffer {
        match op {
            IoOp::Read { offset, len } => {
                self.bytes_read += len;
                return self.disk[offset as usize..][..len].into();
            }
            IoOp::Write { offset, data } => {
                self.bytes_written += data.len();
                self.disk[offset as usize..][..data.len()].copy_from_slice(&data);
            }
            IoOp::Flush => {}
        }
        Buffer::default()
    }

    fn ask(&mut self, node: u32, log: LogId, request: Request) -> Result<Reply, Refusal> {
        self.serial += 1;
        let call = CallId(self.serial);
        self.nodes.get_mut(&NodeId(node)).unwrap().host.request(call, log, request);
        self.pass(100);
        self.replies.remove(&call).unwrap_or(Err(UNANSWERED))
    }

    pub fn send(&mut self, node: u32, id: TenureId, request: queue::Request) -> CallId {
        self.serial += 1;
        let call = CallId(self.serial);
        self.host(node).ask_queue(call, id, request);
        call
    }

    /// Kills every node, and brings node 1 back on a catalog made from the disk alone.
    pub fn rebuild(&mut self) {
        self.nodes.clear();
        let (layout, old) = (self.layout, self.catalog.volume.unwrap());
        let volume = VolumeFacts { epoch: Epoch(old.epoch.0 + 1), ..old };
        for offset in Layout::EPOCH_OFFSETS {
            let data = betroth_sharedlog::format::encode_epoch(&layout, volume.epoch);
            self.perform(IoOp::Write { offset, data });
        }
        let read = |offset, len| Ok(self.perform(IoOp::Read { offset, len }));
        let dumps = betroth_sharedlog::dump(&layout, read).unwrap();
        self.catalog = Catalog::default();
        self.apply(volume.found());
        for command in betroth_hosting::restoration(&layout, &dumps).unwrap().commands {
            self.apply(command);
        }
        let [name, address, peer_address] = [(); 3].map(|()| "1".to_owned());
        self.apply(Command::Register { name, address, peer_address, data_dir_id: 1 });
        self.start(1);
    }

    pub fn begin(&mut self, node: u32) -> Result<Tid, Refusal> {
        let request = Request::Begin { timeout_ms: None, one_phase: false };
        match self.ask(node, LogId(node as u16), request)? {
            Reply::Begun(tid) => Ok(tid),
            other => panic!("{other:?}"),
        }
    }

    pub fn commit(&mut self, node: u32, tid: Tid) -> Result<State, Refusal> {
        let by = Committer::Caller { prepared: Vec::new() };
        self.ask(node, tid.log, Request::Commit { tid, by }).map(state_of)
    }

    pub fn inquire(&mut self, node: u32, tid: Tid) -> Result<State, Refusal> {
        self.ask(node, tid.log, Request::Inquire { tid, prepared: false }).map(state_of)
    }

    pub fn transact(&mut self, node: u32) -> Result<State, Refusal> {
        let tid = self.begin(node)?;
        self.commit(node, tid)
    }
}

fn state_of(reply: Reply) -> State {
    match reply {
        Reply::Standing(standing) => standing.state,
        other => panic!("{other:?}"),
    }
}

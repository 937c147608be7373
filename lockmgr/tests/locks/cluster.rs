//! A few managers for stories. Time stands still, and no tick runs, unless a story says so.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use betroth_lockmgr::{Action, LockId, LockManager, LockName, Message, Mode, Token};
use betroth_types::{Epoch, Incarnation, LogId, Member, NodeId, Time};

/// A node's number, and its lock.
pub type Lock = (u32, LockId);

pub fn member(node: u32, incarnation: u32) -> Member {
    Member { node: NodeId(node), incarnation: Incarnation(incarnation) }
}

#[derive(Default)]
pub struct Cluster {
    pub now: Time,
    /// What is sent to these nodes stays on the wire.
    pub delayed: BTreeSet<u32>,
    pub wire: VecDeque<(u32, u32, Message)>,
    /// Every message ever sent, with its sender and receiver.
    pub sent: Vec<(u32, u32, Message)>,
    pub tokens: Vec<Token>,
    managers: BTreeMap<u32, LockManager>,
    members: BTreeMap<u32, Member>,
    grants: Vec<(Lock, Mode)>,
    blockings: Vec<(Lock, u32)>,
}

impl Cluster {
    /// Nodes 1 to `size`, at rest in view 1.
    pub fn of(size: u32) -> Cluster {
        let mut cluster = Cluster::default();
        let nodes: Vec<u32> = (1..=size).collect();
        nodes.iter().for_each(|&node| cluster.start(node));
        cluster.view(1, &nodes);
        cluster.run();
        cluster.tick();
        cluster
    }

    /// Starts a node's next incarnation, in place of any that is running.
    pub fn start(&mut self, node: u32) {
        let me = member(node, self.members.get(&node).map_or(1, |old| old.incarnation.0 + 1));
        self.members.insert(node, me);
        self.managers.insert(node, LockManager::new(me, Epoch(1)));
    }

    pub fn kill(&mut self, node: u32) {
        self.managers.remove(&node);
    }

    pub fn node(&mut self, node: u32) -> &mut LockManager {
        self.managers.get_mut(&node).unwrap()
    }

    pub fn view(&mut self, view: u64, nodes: &[u32]) {
        nodes.iter().for_each(|&node| self.view_at(node, view, nodes));
    }

    pub fn view_at(&mut self, node: u32, view: u64, nodes: &[u32]) {
        let members: Vec<Member> = nodes.iter().map(|node| self.members[node]).collect();
        let now = self.now;
        self.node(node).set_view(view, &members, now);
    }

    pub fn name_mastered_by(&mut self, node: u32) -> LockName {
        let manager = self.node(node);
        let mut names = (1..1000).map(|log| LockName::log(LogId(log)));
        names.find(|name| manager.master_of(name) == Some(NodeId(node))).unwrap()
    }

    pub fn request(&mut self, node: u32, name: &LockName, mode: Mode) -> Lock {
        let now = self.now;
        let lock = self.node(node).request(name.clone(), mode, now);
        self.run();
        (node, lock)
    }

    /// Requests a lock that must be granted at once.
    #[track_caller]
    pub fn take(&mut self, node: u32, name: &LockName, mode: Mode) -> Lock {
        let lock = self.request(node, name, mode);
        assert_eq!(self.grants(), [(lock, mode)]);
        lock
    }

    pub fn convert(&mut self, (node, lock): Lock, mode: Mode) {
        let now = self.now;
        self.node(node).convert(lock, mode, now);
        self.run();
    }

    pub fn release(&mut self, (node, lock): Lock) {
        let now = self.now;
        self.node(node).release(lock, now);
        self.run();
    }

    /// The grants heard since this was last asked.
    pub fn grants(&mut self) -> Vec<(Lock, Mode)> {
        self.run();
        std::mem::take(&mut self.grants)
    }

    /// The holders told since this was last asked, each with the node that it keeps waiting.
    pub fn blockings(&mut self) -> Vec<(Lock, u32)> {
        self.run();
        std::mem::take(&mut self.blockings)
    }

    pub fn tick(&mut self) {
        self.now.steady_ms += 50;
        self.managers.values_mut().for_each(|manager| manager.tick(self.now));
        self.run();
    }

    /// Delivers messages until none can move.
    pub fn run(&mut self) {
        loop {
            self.poll();
            let next = self.wire.iter().position(|(_, to, _)| !self.delayed.contains(to));
            let Some((from, to, message)) = next.and_then(|at| self.wire.remove(at)) else {
                return;
            };
            if let Some(manager) = self.managers.get_mut(&to) {
                manager.receive(NodeId(from), message, self.now);
            }
        }
    }

    fn poll(&mut self) {
        for (&node, manager) in &mut self.managers {
            while let Some(action) = manager.poll() {
                match action {
                    Action::Send { to, message } => {
                        self.sent.push((node, to.0, message.clone()));
                        self.wire.push_back((node, to.0, message));
                    }
                    Action::Granted { lock, mode, token } => {
                        self.grants.push(((node, lock), mode));
                        self.tokens.push(token);
                    }
                    Action::Blocking { lock, by, .. } => self.blockings.push(((node, lock), by.0)),
                }
            }
        }
    }
}

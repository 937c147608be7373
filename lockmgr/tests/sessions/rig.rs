//! Nodes, the wire between them, and the catalog that they follow.

use std::collections::{BTreeMap, BTreeSet};

use betroth_commit::{Event, LockResult};
use betroth_lockmgr::sessions::{Call, Held, Output, Refusal, Reply, Sessions};
use betroth_lockmgr::{Message, Mode, Value};
use betroth_types::{
    Epoch, Incarnation, LockSessionId, LockSessions, Member, NodeId, SessionChange, Time,
};

pub const TTL_MS: u64 = 5000;
pub const TICK_MS: u64 = 25;

pub type Answer = Result<Reply, Refusal>;
/// Names a call, to find its answer by.
pub type Ticket = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Client {
    pub id: LockSessionId,
    pub node: u32,
}

#[derive(Default)]
pub struct Rig {
    pub now_ms: u64,
    pub nodes: BTreeMap<u32, Sessions<Ticket>>,
    up: BTreeMap<u32, Member>,
    view: u64,
    pub catalog: LockSessions,
    pub wire: Vec<(u32, u32, Message)>,
    pub proposals: Vec<SessionChange>,
    /// Links on which nothing arrives for now.
    pub held_up: BTreeSet<(u32, u32)>,
    pub answers: BTreeMap<Ticket, Answer>,
    pub locked: BTreeMap<Ticket, LockResult>,
    pub blocking: Vec<(LockSessionId, u64, Mode)>,
    /// The clients that `pass` keeps alive.
    pub alive: Vec<Client>,
    tickets: Ticket,
}

impl Rig {
    pub fn of(nodes: u32) -> Rig {
        let mut rig = Rig::default();
        (1..=nodes).for_each(|node| rig.start(node));
        rig.settle();
        rig
    }

    pub fn start(&mut self, node: u32) {
        self.view += 1;
        let me = Member { node: NodeId(node), incarnation: Incarnation(self.view as u32) };
        self.up.insert(node, me);
        self.nodes.insert(node, Sessions::new(me, Epoch(1)));
    }

    pub fn kill(&mut self, node: u32) {
        self.view += 1;
        self.up.remove(&node);
        self.nodes.remove(&node);
        self.alive.retain(|client| client.node != node);
    }

    pub fn ticket(&mut self) -> Ticket {
        self.tickets += 1;
        self.tickets
    }

    pub fn node(&mut self, node: u32) -> &mut Sessions<Ticket> {
        let sessions = self.nodes.get_mut(&node).unwrap();
        sessions.set_time(Time { steady_ms: self.now_ms, wall_ms: 0 });
        sessions
    }

    /// Shows the node the catalog as it is now.
    pub fn follow(&mut self, node: u32) {
        let (view, catalog) = (self.view, self.catalog.clone());
        let up = Vec::from_iter(self.up.values().copied());
        self.node(node).set_cluster(view, &up, &catalog, true);
        self.poll(node);
    }

    pub fn poll(&mut self, node: u32) {
        while let Some(output) = self.node(node).poll() {
            match output {
                Output::Send { to, message } => self.wire.push((node, to.0, message)),
                Output::Propose(change) => self.proposals.push(change),
                Output::Reply(ticket, answer) => {
                    assert_eq!(self.answers.insert(ticket, answer), None, "answered twice");
                }
                Output::Blocking { session, lock, mode } => {
                    self.blocking.push((session, lock, mode))
                }
                Output::Event { event: Event::Locked { call, result, .. }, .. } => {
                    assert_eq!(self.locked.insert(call.0, result), None, "answered twice");
                }
                Output::Ended { .. } | Output::Event { .. } => {}
            }
        }
    }

    pub fn deliver(&mut self, (from, to, message): (u32, u32, Message)) {
        if self.nodes.contains_key(&to) {
            self.node(to).receive(NodeId(from), message);
            self.poll(to);
        }
    }

    pub fn apply(&mut self, change: SessionChange) {
        let up = Vec::from_iter(self.up.values().copied());
        change.apply(&mut self.catalog, &mut self.view, &up);
    }

    pub fn running(&self) -> Vec<u32> {
        self.nodes.keys().copied().collect()
    }

    /// Runs all that needs no time to pass.
    pub fn settle(&mut self) {
        loop {
            self.running().into_iter().for_each(|node| self.follow(node));
            let due = self.wire.extract_if(.., |it| !self.held_up.contains(&(it.0, it.1)));
            let (due, proposals) = (Vec::from_iter(due), std::mem::take(&mut self.proposals));
            if due.is_empty() && proposals.is_empty() {
                return;
            }
            due.into_iter().for_each(|message| self.deliver(message));
            proposals.into_iter().for_each(|change| self.apply(change));
        }
    }

    pub fn tick(&mut self) {
        self.now_ms += TICK_MS;
        for node in self.running() {
            self.node(node).tick();
            self.poll(node);
        }
    }

    pub fn pass(&mut self, ms: u64) {
        for _ in 0..ms / TICK_MS {
            for client in self.alive.clone() {
                let ticket = self.send(client, Call::KeepAlive);
                self.answers.remove(&ticket);
            }
            self.tick();
            self.settle();
        }
    }

    pub fn open(&mut self, node: u32) -> Client {
        let ticket = self.ticket();
        let client = Client { id: LockSessionId(ticket), node };
        self.node(node).open(client.id, TTL_MS, ticket);
        self.settle();
        assert_eq!(self.answer(ticket), Some(Ok(Reply::Done)));
        self.alive.push(client);
        client
    }

    pub fn reclaim(
        &mut self,
        client: &mut Client,
        node: u32,
        attempt: u32,
        held: Vec<Held>,
    ) -> Ticket {
        let ticket = self.ticket();
        self.follow(node);
        self.node(node).reclaim(client.id, attempt, held, ticket);
        self.alive.retain(|other| other != client);
        client.node = node;
        self.alive.push(*client);
        self.poll(node);
        ticket
    }

    pub fn send(&mut self, client: Client, call: Call) -> Ticket {
        let ticket = self.ticket();
        self.node(client.node).call(client.id, None, call, ticket);
        self.poll(client.node);
        ticket
    }

    pub fn call(&mut self, client: Client, call: Call) -> Ticket {
        let ticket = self.send(client, call);
        self.settle();
        ticket
    }

    pub fn answer(&mut self, ticket: Ticket) -> Option<Answer> {
        self.answers.remove(&ticket)
    }

    /// The call's answer, which must come with no time passing.
    #[track_caller]
    pub fn ask(&mut self, client: Client, call: Call) -> Answer {
        let ticket = self.call(client, call);
        self.answer(ticket).expect("an answer")
    }

    /// The token and value of a grant.
    #[track_caller]
    pub fn granted(&mut self, ticket: Ticket) -> (u64, Value) {
        match self.answer(ticket) {
            Some(Ok(Reply::Granted { token, value, .. })) => (token, value),
            other => panic!("not granted: {other:?}"),
        }
    }

    #[track_caller]
    pub fn take(&mut self, client: Client, call: Call) -> (u64, Value) {
        let ticket = self.call(client, call);
        self.granted(ticket)
    }
}

pub fn acquire(lock: u64, name: &str, mode: Mode) -> Call {
    Call::Acquire { lock, parent: None, name: name.into(), mode, wait_ms: None }
}

pub fn convert(lock: u64, mode: Mode) -> Call {
    Call::Convert { lock, mode, wait_ms: None, write: None }
}

pub fn release(lock: u64) -> Call {
    Call::Release { lock, write: None }
}

pub fn value(text: &str) -> Value {
    Value::new(text.into()).unwrap()
}

pub fn held(lock: u64, name: &str, mode: Mode, value: Value) -> Held {
    Held { lock, parent: None, name: name.into(), mode, value }
}

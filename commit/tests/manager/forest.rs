//! Several managers, with the network between them played by the test.

use betroth_commit::*;
use betroth_types::{ClusterId, LogId};

use crate::bench::Bench;

pub struct Forest {
    pub logs: Vec<Bench>,
    /// The logs that cannot be reached, and reach nobody.
    pub cut: Vec<usize>,
    /// The logs whose disks take no writes.
    pub stalled: Vec<usize>,
    /// Every call that arrived, such as "Prepare 0>1".
    pub said: Vec<String>,
    /// What was asked of each log's branches.
    pub done: Vec<Vec<String>>,
    /// How the branches in resource "b" answer. Those in "a" do as they are told.
    pub b_votes: Option<Vote>,
    pub b_finishes: Finish,
    awaited: Vec<(usize, Envelope, usize, CallId)>,
}

impl Forest {
    /// One log for each entry, in the cluster of that number.
    pub fn of(clusters: &[u64]) -> Forest {
        let open =
            |(log, cluster): (usize, &u64)| Bench::at(ClusterId(*cluster), LogId(log as u16));
        let mut forest = Forest {
            logs: clusters.iter().enumerate().map(open).collect(),
            cut: Vec::new(),
            stalled: Vec::new(),
            said: Vec::new(),
            done: vec![Vec::new(); clusters.len()],
            b_votes: Some(Vote::Yes(None)),
            b_finishes: Finish::Done,
            awaited: Vec::new(),
        };
        forest.publish();
        forest
    }

    fn publish(&mut self) {
        let all: Vec<_> = self.logs.iter().map(|log| (log.cluster, log.log, log.tenure)).collect();
        for log in &mut self.logs {
            let near = all.iter().filter(|other| other.0 == log.cluster);
            log.manager.set_logs(near.map(|other| (other.1, other.2)), log.now);
            log.manager.set_peers(all.iter().map(|other| other.0));
        }
    }

    /// Kills a log's node. A host finds the records that were durable.
    pub fn kill(&mut self, log: usize) {
        let durable = self.logs[log].durable;
        self.logs[log] = self.logs[log].successor(durable);
        for (from, call, to, _) in self.awaited.extract_if(.., |w| w.0 == log || w.2 == log) {
            if to == log && from != log {
                self.logs[from].event(Event::Answered { call, answer: Err(Refusal::NotHere) });
            }
        }
        self.publish();
    }

    pub fn run(&mut self) {
        while (0..self.logs.len()).fold(false, |moved, log| self.step(log) | moved) {}
    }

    pub fn pass(&mut self, ms: u64) {
        for _ in 0..20 {
            self.logs.iter_mut().for_each(|log| log.pass(ms / 20));
            self.run();
        }
    }

    fn step(&mut self, log: usize) -> bool {
        let orders = self.logs[log].take_orders();
        let mut moved = !orders.is_empty();
        orders.into_iter().for_each(|order| self.carry_out(log, order));
        if !self.stalled.contains(&log) && self.logs[log].durable < self.logs[log].records.len() {
            self.logs[log].flush();
            moved = true;
        }
        for (from, call, to, id) in std::mem::take(&mut self.awaited) {
            let answer = match self.logs[to].reply(id) {
                _ if self.cut.contains(&from) || self.cut.contains(&to) => Err(Refusal::NotHere),
                Some(Ok(Reply::Response(response))) => Ok(response),
                Some(other) => Err(other.unwrap_err()),
                None => {
                    self.awaited.push((from, call, to, id));
                    continue;
                }
            };
            self.logs[from].event(Event::Answered { call, answer });
            moved = true;
        }
        moved
    }

    fn carry_out(&mut self, log: usize, order: Action) {
        let vote = |target: &Target| match &*target.resource {
            "b" => self.b_votes.clone(),
            _ => Some(Vote::Yes(Some(LocalId(7)))),
        };
        let event = match order {
            Action::Call(call) => {
                let to = usize::from(call.to.log.0);
                if !self.cut.contains(&log) && !self.cut.contains(&to) {
                    let name = format!("{:?}", call.message);
                    let name = name.split(['(', ' ']).next().unwrap();
                    self.said.push(format!("{name} {log}>{to}"));
                    let id = self.logs[to].send(Request::Call(call.clone()));
                    return self.awaited.push((log, call, to, id));
                }
                Event::Answered { call, answer: Err(Refusal::NotHere) }
            }
            Action::Examine(target) => {
                Event::Examined { xid: target.xid, vote: vote(&target).unwrap_or(Vote::Yes(None)) }
            }
            Action::Prepare(target) => match vote(&target) {
                Some(vote) => Event::Voted { xid: target.xid, vote },
                None => return,
            },
            Action::CommitInOnePhase(Target { xid, resource, .. }) => {
                self.done[log].push(format!("one-phase {resource}"));
                Event::CommittedInOnePhase { xid, result: OnePhase::Committed }
            }
            Action::Finish { target: Target { xid, resource, .. }, outcome, .. } => {
                self.done[log].push(format!("{outcome} {resource}"));
                let result = if resource == "b" { self.b_finishes.clone() } else { Finish::Done };
                Event::Finished { xid, resource, result }
            }
            _ => return,
        };
        self.logs[log].event(event);
    }

    pub fn ask(&mut self, log: usize, request: Request) -> Result<Reply, Refusal> {
        let call = self.logs[log].send(request);
        self.run();
        self.logs[log].reply(call).expect("an answer")
    }

    pub fn try_attach(
        &mut self,
        log: usize,
        superior: Tid,
        read_only: bool,
    ) -> Result<Tid, Refusal> {
        match self
            .ask(log, Request::Attach { superior, timeout_ms: None, read_only, leased: None })?
        {
            Reply::Attached { tid, .. } => Ok(tid),
            other => panic!("expected a subordinate, got {other:?}"),
        }
    }

    /// A root at log 0 and a chain below it, each with one branch, and the work all done.
    pub fn chain<const N: usize>(&mut self, resources: [&str; N]) -> [Tid; N] {
        let mut superior = None;
        let tids: [Tid; N] = std::array::from_fn(|log| {
            let tid = match superior {
                None => self.logs[0].begin(false),
                Some(superior) => self.try_attach(log, superior, false).unwrap(),
            };
            self.logs[log].work(tid, &[resources[log]]);
            *superior.insert(tid)
        });
        tids[1..].iter().for_each(|tid| self.finish_work(*tid));
        self.said.clear();
        tids
    }

    pub fn finish_work(&mut self, tid: Tid) {
        let call = self.commit(tid);
        assert_ne!(self.logs[usize::from(tid.log.0)].told(call), None);
    }

    pub fn commit(&mut self, tid: Tid) -> CallId {
        let call = self.logs[usize::from(tid.log.0)].commit(tid, &[]);
        self.run();
        call
    }

    pub fn states<const N: usize>(&mut self, tids: [Tid; N]) -> [State; N] {
        tids.map(|tid| self.logs[usize::from(tid.log.0)].state(tid, false))
    }

    pub fn view(&mut self, tid: Tid) -> TransactionView {
        match self.ask(usize::from(tid.log.0), Request::Show { tid }) {
            Ok(Reply::Transactions { mut listed, .. }) => listed.remove(0),
            other => panic!("expected a view, got {other:?}"),
        }
    }

    /// Each log's records: how many, and how many were forced.
    pub fn writes(&self) -> Vec<(usize, usize)> {
        self.logs.iter().map(|log| (log.records.len(), log.forced)).collect()
    }

    pub fn is_idle(&self) -> bool {
        self.logs.iter().all(|log| log.manager.census() == Census::default())
    }
}

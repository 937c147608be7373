//! Seeded runs over a network that loses, repeats and reorders, with nodes that die, restart, run
//! on after they were left out, and learn of views late or never.
//!
//! `LOCKMGR_SEEDS=FIRST..END` chooses the seeds.

use std::collections::BTreeMap;

use betroth_lockmgr::{Action, LockId, LockManager, LockName, Message, Mode, Token};
use betroth_types::{Epoch, LogId, Member, NodeId, Time, codec};

use crate::cluster::member;

const NODES: u32 = 4;
const LOGS: [u16; 3] = [1, 6, 8];
const STEPS: usize = 3000;

/// What the caller believes of a lock, from its own calls and the actions it has polled.
#[derive(Debug)]
struct Belief {
    log: u16,
    held: Option<(Mode, Token)>,
    wanted: Option<Mode>,
    /// The waiters that it has been told of in its node's present view.
    told: Vec<(NodeId, Mode)>,
}

impl Belief {
    fn keeps_out(&self, log: u16, mode: Mode) -> bool {
        self.log == log && self.held.is_some_and(|(held, _)| !held.compatible_with(mode))
    }
}

struct Process {
    me: Member,
    manager: LockManager,
    view: usize,
    locks: BTreeMap<LockId, Belief>,
}

struct World {
    seed: u64,
    rng: fastrand::Rng,
    now: Time,
    /// By view number.
    views: Vec<Vec<Member>>,
    incarnations: u32,
    processes: Vec<Process>,
    wire: Vec<(NodeId, NodeId, Message)>,
    grants: Vec<(u16, Member, LockId, Mode, Token)>,
}

impl World {
    fn run(seed: u64) -> World {
        let mut world = World {
            seed,
            rng: fastrand::Rng::with_seed(seed),
            now: Time::default(),
            views: vec![Vec::new()],
            incarnations: 0,
            processes: Vec::new(),
            wire: Vec::new(),
            grants: Vec::new(),
        };
        (1..=NODES).for_each(|node| world.change_view(node, true));
        let loss_percent = world.rng.u32(..30);
        let churn = world.rng.u32(1..=4);
        (0..STEPS).for_each(|_| world.step(loss_percent, churn));
        world.heal();
        world.check_blockings();
        world.drain();
        world
    }

    fn step(&mut self, loss_percent: u32, churn: u32) {
        let at = self.rng.usize(..self.processes.len());
        match self.rng.u32(..1000) {
            roll if roll < churn => {
                let (node, returns) = (self.rng.u32(1..=NODES), self.rng.u32(..3) > 0);
                self.change_view(node, returns);
            }
            4..70 => {
                let view = self.rng.usize(self.processes[at].view..self.views.len());
                self.learn(at, view);
            }
            70..200 => self.call(at),
            200..230 => self.tick(),
            230..650 if !self.wire.is_empty() => {
                let sent = self.wire.swap_remove(self.rng.usize(..self.wire.len()));
                if self.rng.u32(..10) == 0 {
                    self.wire.push(sent.clone());
                }
                if self.rng.u32(..100) >= loss_percent {
                    self.deliver(sent);
                }
            }
            // One action at a time, so that calls and views come between arrival and poll.
            _ => _ = self.poll(at),
        }
    }

    /// Ends a node's incarnation, whose process may run on, and perhaps starts the next.
    fn change_view(&mut self, node: u32, returns: bool) {
        let mut members = self.views.last().unwrap().clone();
        members.retain(|member| member.node.0 != node);
        self.processes.retain(|process| members.contains(&process.me) || self.rng.bool());
        if returns || members.is_empty() {
            self.incarnations += 1;
            let me = member(node, self.incarnations);
            members.push(me);
            let manager = LockManager::new(me, Epoch(1));
            self.processes.push(Process { me, manager, view: 0, locks: BTreeMap::new() });
        }
        self.views.push(members);
    }

    fn learn(&mut self, at: usize, view: usize) {
        let process = &mut self.processes[at];
        process.manager.set_view(view as u64, &self.views[view], self.now);
        if view > process.view {
            process.view = view;
            process.locks.values_mut().for_each(|belief| belief.told.clear());
        }
    }

    fn call(&mut self, at: usize) {
        let process = &mut self.processes[at];
        let mode = Mode::ALL[self.rng.usize(..6)];
        match process.locks.keys().nth(self.rng.usize(..4)).copied() {
            None => {
                let log = LOGS[self.rng.usize(..LOGS.len())];
                let lock = process.manager.request(LockName::log(LogId(log)), mode, self.now);
                let belief = Belief { log, held: None, wanted: Some(mode), told: Vec::new() };
                process.locks.insert(lock, belief);
            }
            Some(lock) if self.rng.bool() => self.release(at, lock),
            Some(lock) => {
                process.manager.convert(lock, mode, self.now);
                let belief = process.locks.get_mut(&lock).unwrap();
                belief.wanted = Some(mode);
                if let Some((held, _)) = &mut belief.held
                    && held.covers(mode)
                {
                    *held = mode;
                }
            }
        }
    }

    fn release(&mut self, at: usize, lock: LockId) {
        self.processes[at].manager.release(lock, self.now);
        self.processes[at].locks.remove(&lock);
    }

    fn tick(&mut self) {
        self.now.steady_ms += self.rng.u64(20..=50);
        self.processes.iter_mut().for_each(|process| process.manager.tick(self.now));
    }

    /// Every incarnation of the node that still runs gets the message.
    fn deliver(&mut self, (from, to, message): (NodeId, NodeId, Message)) {
        let bytes = codec::encode(&message);
        for process in self.processes.iter_mut().filter(|process| process.me.node == to) {
            process.manager.receive(from, codec::decode(&bytes).unwrap(), self.now);
        }
    }

    fn poll(&mut self, at: usize) -> bool {
        let process = &mut self.processes[at];
        match process.manager.poll() {
            None => return false,
            Some(Action::Send { to, message }) => self.wire.push((process.me.node, to, message)),
            Some(Action::Granted { lock, mode, token }) => self.granted(at, lock, mode, token),
            Some(Action::Blocking { lock, by, mode }) => {
                let belief = process.locks.get_mut(&lock).unwrap();
                assert!(belief.keeps_out(belief.log, mode), "seed {}: false alarm", self.seed);
                belief.told.push((by, mode));
            }
        }
        true
    }

    fn granted(&mut self, at: usize, lock: LockId, mode: Mode, token: Token) {
        let (seed, me) = (self.seed, self.processes[at].me);
        let belief = self.processes[at].locks.get_mut(&lock).unwrap();
        assert_eq!(belief.wanted.take(), Some(mode), "seed {seed}: not asked for");
        belief.held = None;
        let log = belief.log;

        let left_before = |member, later: Token, earlier: Token| {
            later.view > earlier.view && !self.views[later.view as usize].contains(&member)
        };
        for other in &self.processes {
            for belief in other.locks.values().filter(|belief| belief.keeps_out(log, mode)) {
                let (_, theirs) = belief.held.unwrap();
                assert!(
                    left_before(other.me, token, theirs) || left_before(me, theirs, token),
                    "seed {seed}: {me} got {mode} with {token}, and {} has {belief:?}",
                    other.me
                );
            }
        }
        for &(_, who, which, old_mode, old) in self.grants.iter().filter(|grant| grant.0 == log) {
            // Compatible grants may be heard in any order, and a node left out may hear late.
            let ordered = !old_mode.compatible_with(mode) || (who, which) == (me, lock);
            let rose = token > old || (!ordered && token != old) || left_before(me, old, token);
            assert!(rose, "seed {seed}: token {token} after {old}");
        }
        self.grants.push((log, me, lock, mode, token));
        self.processes[at].locks.get_mut(&lock).unwrap().held = Some((mode, token));
    }

    /// Stops the faults, and runs until all is silent.
    fn heal(&mut self) {
        let last = self.views.len() - 1;
        self.processes.retain(|process| self.views[last].contains(&process.me));
        (0..self.processes.len()).for_each(|at| self.learn(at, last));
        for _ in 0..50 {
            self.tick();
            self.flush();
        }
        for _ in 0..50 {
            self.tick();
            assert!(!self.flush(), "seed {}: never falls silent", self.seed);
        }
    }

    /// Returns whether anything was sent.
    fn flush(&mut self) -> bool {
        let mut any = false;
        loop {
            (0..self.processes.len()).for_each(|at| while self.poll(at) {});
            if self.wire.is_empty() {
                return any;
            }
            any = true;
            std::mem::take(&mut self.wire).into_iter().for_each(|sent| self.deliver(sent));
        }
    }

    fn beliefs(&self) -> impl Iterator<Item = ((usize, LockId), &Belief)> {
        self.processes.iter().enumerate().flat_map(|(at, process)| {
            process.locks.iter().map(move |(&lock, belief)| ((at, lock), belief))
        })
    }

    /// Each waiter with a holder that keeps it out.
    fn waits(&self) -> Vec<((usize, LockId), (usize, LockId))> {
        let mut waits = Vec::new();
        for (waiter, belief) in self.beliefs() {
            let Some(mode) = belief.wanted else { continue };
            let holders = self.beliefs().filter(|(_, other)| other.keeps_out(belief.log, mode));
            waits.extend(holders.map(|(holder, _)| (waiter, holder)).filter(|(a, b)| a != b));
        }
        waits
    }

    fn check_blockings(&mut self) {
        for ((waiter_at, waiter), (at, holder)) in self.waits() {
            let process = &self.processes[waiter_at];
            let expected = (process.me.node, process.locks[&waiter].wanted.unwrap());
            let told = &mut self.processes[at].locks.get_mut(&holder).unwrap().told;
            let found = told.iter().position(|&heard| heard == expected);
            told.remove(found.unwrap_or_else(|| panic!("seed {}: a holder not told", self.seed)));
        }
    }

    /// Releases each lock once it is granted. Only a true cycle of conversions may need a victim.
    fn drain(&mut self) {
        while self.beliefs().next().is_some() {
            let done = self.beliefs().find(|(_, belief)| belief.wanted.is_none()).map(|it| it.0);
            let next = done.or_else(|| self.deadlocked());
            let (at, lock) = next.unwrap_or_else(|| panic!("seed {}: waiters stuck", self.seed));
            self.release(at, lock);
            self.flush();
        }
    }

    fn deadlocked(&self) -> Option<(usize, LockId)> {
        let mut waits = self.waits();
        loop {
            let before = waits.clone();
            waits.retain(|(_, holder)| before.iter().any(|(waiter, _)| waiter == holder));
            if waits.len() == before.len() {
                return waits.first().map(|&(_, holder)| holder);
            }
        }
    }
}

#[test]
fn grants_never_conflict_tokens_rise_and_all_is_granted_in_the_end() {
    let seeds = std::env::var("LOCKMGR_SEEDS").unwrap_or_else(|_| "0..300".to_owned());
    let (first, end) = seeds.split_once("..").expect("LOCKMGR_SEEDS is FIRST..END");
    let seeds: std::ops::Range<u64> = first.parse().unwrap()..end.parse().unwrap();
    let grants: usize = seeds.clone().map(|seed| World::run(seed).grants.len()).sum();
    println!("{grants} grants");
    assert!(grants > 20 * seeds.count(), "too few grants to show anything: {grants}");
}

#[test]
fn one_seed_gives_one_run() {
    assert_eq!(World::run(7).grants, World::run(7).grants);
}

//! Applications' locks: sessions, their time to live, and reclaiming.
//!
//! The catalog says which sessions exist, and which member is each one's home. Only the home and
//! the client know its locks. Invariants:
//! - A home gives up a session's locks only at the client's word, or once the catalog shows the
//!   session closed or moved. So a move that succeeds finds them still guarded.
//! - While any session's home is down, no master raises a mode. That is the grace period.
//! - A move is proposed only after every master has the reclaimed locks, since it is what ends the
//!   grace period, or makes the old home let go.

mod call;
mod session;
mod transactions;

use std::collections::{BTreeMap, BinaryHeap};

use betroth_commit::LockOrder;
use betroth_types::{
    Epoch, LockSessionId, LockSessions, LogId, Member, NodeId, SessionChange, Tenure, Time,
};

pub use call::{Call, Census, Held, Listed, Output, Owner, Refusal, Reply};
pub use session::MAX_WAITING;
use session::{Outputs, Session};
use transactions::Transactions;

use crate::manager::Event;
use crate::{Action, LockManager, Message};

const TTL_MS: std::ops::RangeInclusive<u64> = 1000..=300_000;
/// Every node keeps them all, and the volume a copy.
const MAX_SESSIONS: usize = 4096;
const SEARCH_EVERY_MS: u64 = 100;
const PROPOSE_AGAIN_MS: u64 = 500;
/// A home that is cut off may go on answering its clients for a moment after it is marked down.
const ORPHAN_MARGIN_MS: u64 = 1000;

/// The applications' side of one incarnation of one node. `T` is the caller's way to answer a call.
#[derive(Debug)]
pub struct Sessions<T> {
    me: Member,
    locks: LockManager,
    now: Time,
    quorate: bool,
    catalog: LockSessions,
    homed: BTreeMap<LockSessionId, Homed<T>>,
    owners: BTreeMap<u64, LockSessionId>,
    last_owner: u64,
    transactions: Transactions,
    /// The sessions whose home is down, by attempt, and when each is to be closed.
    orphans: BTreeMap<(LockSessionId, u32), u64>,
    /// The sessions whose move waits for a barrier.
    restoring: Vec<(u64, LockSessionId, u32)>,
    search_at_ms: u64,
    end_view_at_ms: u64,
    out: Outputs<T>,
}

#[derive(Debug)]
struct Homed<T> {
    session: Session<T>,
    attempt: u32,
    ttl_ms: u64,
    heard_ms: u64,
    stage: Stage<T>,
    /// The change that it waits to see in the catalog, and when to propose that again.
    proposal: Option<(SessionChange, u64)>,
}

#[derive(Debug)]
enum Stage<T> {
    /// The catalog does not show it here yet.
    Arriving(T),
    Serving,
    /// With the call that asked for it, which is answered once the catalog agrees.
    Closing(Option<T>),
}

impl<T> Homed<T> {
    fn propose(&mut self, change: SessionChange, now_ms: u64, out: &mut Outputs<T>) {
        self.proposal = Some((change, now_ms + PROPOSE_AGAIN_MS));
        out.push_back(Output::Propose(change));
    }

    fn close(
        &mut self,
        session: LockSessionId,
        caller: Option<T>,
        now_ms: u64,
        out: &mut Outputs<T>,
    ) {
        self.stage = Stage::Closing(caller);
        self.propose(SessionChange::Close { session, attempt: self.attempt }, now_ms, out);
    }
}

impl<T> Sessions<T> {
    pub fn new(me: Member, epoch: Epoch) -> Sessions<T> {
        Sessions {
            me,
            locks: LockManager::for_applications(me, epoch),
            now: Time::default(),
            quorate: false,
            catalog: LockSessions::new(),
            homed: BTreeMap::new(),
            owners: BTreeMap::new(),
            last_owner: 0,
            transactions: Transactions::new(me),
            orphans: BTreeMap::new(),
            restoring: Vec::new(),
            search_at_ms: 0,
            end_view_at_ms: 0,
            out: Outputs::new(),
        }
    }

    /// Call it before each run of other calls.
    pub fn set_time(&mut self, now: Time) {
        self.now = now;
    }

    /// Follows the catalog. All three of its parts must be from one version.
    pub fn set_cluster(&mut self, view: u64, up: &[Member], catalog: &LockSessions, quorate: bool) {
        (self.catalog, self.quorate) = (catalog.clone(), quorate);
        let now_ms = self.now.steady_ms;
        let orphans = catalog.iter().filter(|(_, entry)| !up.contains(&entry.home));
        let orphans = orphans.map(|(&id, entry)| {
            let known = self.orphans.get(&(id, entry.attempt)).copied();
            let expiry_ms =
                entry.guards.map_or(now_ms + entry.ttl_ms + ORPHAN_MARGIN_MS, |_| u64::MAX);
            ((id, entry.attempt), known.unwrap_or(expiry_ms))
        });
        self.orphans = orphans.collect();
        // The grace period must cover the new view's first grant, and the old view's last.
        if !self.orphans.is_empty() {
            self.locks.set_grace(true);
        }
        self.locks.set_view(view, up, self.now);
        self.locks.set_grace(!self.orphans.is_empty());

        self.transactions.follow(catalog, &mut self.locks, now_ms);
        let mut ended = Vec::new();
        for (&id, homed) in &mut self.homed {
            let arriving = matches!(homed.stage, Stage::Arriving(_));
            match catalog.get(&id) {
                None if arriving && homed.attempt == 0 => {}
                None => ended.push((id, Refusal::Expired)),
                Some(entry) if entry.attempt < homed.attempt => {}
                Some(entry) if (entry.attempt, entry.home) != (homed.attempt, self.me) => {
                    ended.push((id, Refusal::NotHere));
                }
                Some(_) if arriving => {
                    (homed.heard_ms, homed.proposal) = (now_ms, None);
                    if let Stage::Arriving(to) = std::mem::replace(&mut homed.stage, Stage::Serving)
                    {
                        self.out.push_back(Output::Reply(to, Ok(Reply::Done)));
                    }
                }
                Some(_) => {}
            }
        }
        ended.into_iter().for_each(|(id, why)| self.end(id, why));
        // A late copy of an Open can bring back a session that was closed.
        for (&id, entry) in catalog {
            if entry.home == self.me && entry.guards.is_none() && !self.homed.contains_key(&id) {
                let session = self.new_session();
                self.settle(id, session, entry.attempt, entry.ttl_ms, Stage::Serving);
                if let Some(homed) = self.homed.get_mut(&id) {
                    homed.close(id, None, now_ms, &mut self.out);
                }
            }
        }
    }

    /// Opens a session, as its attempt 0. `id` must be new. Says whether it is under way.
    pub fn open(&mut self, id: LockSessionId, ttl_ms: u64, caller: T) -> bool {
        let refusal = if !TTL_MS.contains(&ttl_ms) {
            Refusal::Invalid("a lock session's time to live is from 1 s to 5 min".into())
        } else if !self.quorate || self.catalog.contains_key(&id) || self.homed.contains_key(&id) {
            Refusal::Unavailable
        } else if self.catalog.len().max(self.homed.len()) >= MAX_SESSIONS {
            Refusal::Full("the cluster has as many lock sessions as it takes; close some")
        } else {
            let session = self.new_session();
            self.settle(id, session, 0, ttl_ms, Stage::Arriving(caller));
            self.propose(id, SessionChange::Open { session: id, home: self.me, ttl_ms });
            return true;
        };
        self.out.push_back(Output::Reply(caller, Err(refusal)));
        false
    }

    /// Makes this node the session's home, with just these locks. The catalog given last must be
    /// as new as the client's request, or a session that is not in it yet is called expired.
    /// Says whether it is under way.
    pub fn reclaim(&mut self, id: LockSessionId, attempt: u32, held: Vec<Held>, caller: T) -> bool {
        let here = self.homed.get(&id).map_or(0, |homed| homed.attempt);
        let mut session = self.new_session();
        let restored = match self.catalog.get(&id).filter(|entry| entry.guards.is_none()) {
            None => Err(Refusal::Expired),
            Some(entry) if attempt <= entry.attempt.max(here) => Err(Refusal::Invalid(format!(
                "the session has had attempt {}; use a greater number",
                entry.attempt.max(here)
            ))),
            Some(entry) => session.restore(&mut self.locks, held).map(|()| entry.ttl_ms),
        };
        match restored {
            Ok(ttl_ms) => {
                self.end(id, Refusal::NotHere);
                self.settle(id, session, attempt, ttl_ms, Stage::Arriving(caller));
                self.restoring.push((self.locks.barrier(), id, attempt));
                true
            }
            Err(refusal) => {
                session.end(&mut self.locks, &mut self.out, false, &refusal);
                self.out.push_back(Output::Reply(caller, Err(refusal)));
                false
            }
        }
    }

    /// Any call keeps the session alive. With an `attempt`, it is for that one only.
    pub fn call(&mut self, id: LockSessionId, attempt: Option<u32>, call: Call, caller: T) {
        let now_ms = self.now.steady_ms;
        let homed = self.homed.get_mut(&id);
        let refusal = match homed.filter(|it| attempt.is_none_or(|given| given == it.attempt)) {
            Some(Homed { stage: Stage::Closing(_), .. }) => Refusal::Expired,
            Some(Homed { stage: Stage::Arriving(_), .. }) | None => Refusal::NotHere,
            // The majority may be counting down the session's time, so promise no more of it.
            Some(_) if !self.quorate && matches!(call, Call::KeepAlive) => Refusal::Unavailable,
            Some(homed) => {
                homed.heard_ms = now_ms;
                let (locks, out) = (&mut self.locks, &mut self.out);
                if matches!(call, Call::Close) {
                    homed.session.end(locks, out, false, &Refusal::Cancelled);
                    homed.close(id, Some(caller), now_ms, out);
                } else {
                    homed.session.call(locks, out, now_ms, call, caller);
                }
                return;
            }
        };
        self.out.push_back(Output::Reply(caller, Err(refusal)));
    }

    /// Carries out an order of the transaction manager of a tenure that this node has.
    pub fn obey(&mut self, log: LogId, tenure: Tenure, order: LockOrder) {
        self.transactions.obey((log, tenure), order, &mut self.locks, self.now.steady_ms);
    }

    pub fn receive(&mut self, from: NodeId, message: Message) {
        self.locks.receive(from, message, self.now);
    }

    /// Call it every 20 to 50 ms.
    pub fn tick(&mut self) {
        let now_ms = self.now.steady_ms;
        self.locks.tick(self.now);
        self.transactions.time_out(&mut self.locks, now_ms);
        for (&id, homed) in &mut self.homed {
            homed.session.time_out(&mut self.locks, &mut self.out, now_ms);
            if matches!(homed.stage, Stage::Serving) && now_ms > homed.heard_ms + homed.ttl_ms {
                homed.close(id, None, now_ms, &mut self.out);
            } else if let Some((change, _)) = homed.proposal.filter(|(_, at)| *at <= now_ms) {
                homed.propose(change, now_ms, &mut self.out);
            }
        }
        for (&(session, attempt), close_ms) in &mut self.orphans {
            if *close_ms <= now_ms {
                *close_ms = now_ms + PROPOSE_AGAIN_MS;
                self.out.push_back(Output::Propose(SessionChange::Close { session, attempt }));
            }
        }
        if let Some(view) = self.locks.spent_view().filter(|_| self.end_view_at_ms <= now_ms) {
            self.end_view_at_ms = now_ms + PROPOSE_AGAIN_MS;
            self.out.push_back(Output::Propose(SessionChange::EndView { view }));
        }
        if self.search_at_ms <= now_ms {
            self.search_at_ms = now_ms + SEARCH_EVERY_MS;
            self.locks.search_for_deadlocks();
        }
    }

    /// The next output. Call it until it returns `None`, after any other call or run of calls.
    pub fn poll(&mut self) -> Option<Output<T>> {
        while self.out.is_empty() {
            match self.locks.next_event() {
                Some(event) => self.heed(event),
                None => {
                    let passed = self.restoring.extract_if(.., |it| self.locks.has_passed(it.0));
                    for (_, session, attempt) in Vec::from_iter(passed) {
                        if self.homed.get(&session).is_some_and(|it| it.attempt == attempt) {
                            let home = self.me;
                            self.propose(session, SessionChange::Move { session, home, attempt });
                        }
                    }
                    self.transactions.advance(&self.locks, self.now.steady_ms, &mut self.out);
                    break;
                }
            }
        }
        self.out.pop_front()
    }

    /// The first `limit` locks of this node's sessions, by name, at or under `path`.
    pub fn list(&self, path: &[String], limit: usize) -> Vec<Listed> {
        let mut first = BinaryHeap::new();
        let sessions = self.owners.iter().map(|(&owner, &id)| (owner, Owner::Session(id)));
        let transactions = self.transactions.owners().map(|(n, tid)| (n, Owner::Transaction(tid)));
        let owners: BTreeMap<u64, Owner> = sessions.chain(transactions).collect();
        for &owner in owners.keys() {
            for claim in self.locks.requester().owned_by(owner) {
                if claim.name.path().take(path.len()).eq(path) {
                    first.push((&claim.name, claim.wanted.is_some(), claim.lock));
                    if first.len() > limit {
                        first.pop();
                    }
                }
            }
        }
        let listed = first.into_iter().filter_map(|(name, _, lock)| {
            let claim = self.locks.requester().latest(lock)?;
            Some(Listed {
                path: name.path().map(str::to_owned).collect(),
                owner: *owners.get(&lock.owner)?,
                node: self.me.node,
                held: claim.held,
                wanted: claim.wanted,
                place: claim.place.as_ref().map_or((u64::MAX, 0), |it| (it.view, it.arrival.get())),
            })
        });
        listed.collect()
    }

    pub fn census(&self) -> Census {
        let waiting = self.homed.values().map(|homed| homed.session.waits()).sum::<usize>();
        Census {
            sessions: self.homed.len() as u64,
            locks: self.locks.requester().count() as u64,
            waiting: (waiting + self.transactions.waits()) as u64,
        }
    }

    fn heed(&mut self, event: Event) {
        let lock = match event {
            Event::Action(Action::Send { to, message }) => {
                return self.out.push_back(Output::Send { to, message });
            }
            Event::Action(Action::Granted { lock, .. } | Action::Blocking { lock, .. })
            | Event::Queued(lock)
            | Event::Victim(lock) => lock,
        };
        let Some(&session) = self.owners.get(&lock.owner) else {
            return self.transactions.heed(lock, event, &mut self.locks);
        };
        if let Event::Action(Action::Blocking { mode, .. }) = event {
            self.out.push_back(Output::Blocking { session, lock: lock.number, mode });
        } else if let Some(homed) = self.homed.get_mut(&session) {
            homed.session.heed(&mut self.locks, &mut self.out, lock.number, event);
        }
    }

    fn new_session(&mut self) -> Session<T> {
        self.last_owner += 1;
        Session::new(self.last_owner)
    }

    fn settle(
        &mut self,
        id: LockSessionId,
        session: Session<T>,
        attempt: u32,
        ttl_ms: u64,
        stage: Stage<T>,
    ) {
        self.owners.insert(session.owner, id);
        let heard_ms = self.now.steady_ms;
        self.homed.insert(id, Homed { session, attempt, ttl_ms, heard_ms, stage, proposal: None });
    }

    fn propose(&mut self, id: LockSessionId, change: SessionChange) {
        if let Some(homed) = self.homed.get_mut(&id) {
            homed.propose(change, self.now.steady_ms, &mut self.out);
        }
    }

    fn end(&mut self, id: LockSessionId, why: Refusal) {
        let Some(Homed { mut session, attempt, stage, .. }) = self.homed.remove(&id) else {
            return;
        };
        self.owners.remove(&session.owner);
        session.end(&mut self.locks, &mut self.out, true, &why);
        match stage {
            Stage::Closing(Some(caller)) if why == Refusal::Expired => {
                self.out.push_back(Output::Reply(caller, Ok(Reply::Done)));
            }
            Stage::Arriving(caller) | Stage::Closing(Some(caller)) => {
                self.out.push_back(Output::Reply(caller, Err(why)));
            }
            Stage::Serving | Stage::Closing(None) => {}
        }
        self.out.push_back(Output::Ended { session: id, attempt });
    }
}

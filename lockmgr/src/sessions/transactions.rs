//! Locks that belong to transactions. Their home is the node that has their log.
//!
//! A tenure whose transactions take locks has a **guard**: a session in the catalog that never
//! expires. If its node dies, the guard keeps the grace period going. Invariants:
//! - No lock is asked for until the catalog shows the tenure's guard.
//! - A tenure closes its predecessors' guards only once every master has the locks that it
//!   inherited, and its own guard stands for them.
//! - A tenure that has ended keeps its locks until its guard is closed.

use std::collections::{BTreeMap, BTreeSet};

use betroth_commit::{CallId, Event, Lock, LockGrant, LockOrder, LockResult, Tid};
use betroth_types::{LockSessionId, LockSessions, LogId, Member, SessionChange, Tenure};

use super::session::{Outputs, Patience, Session, check_room, name_of};
use super::{Output, PROPOSE_AGAIN_MS, Refusal, Reply};
use crate::manager::Event as LockEvent;
use crate::{LockId, LockManager, LockName, Mode, Value};

/// A guard makes every application's locks wait for a takeover, so an unused one is closed.
const IDLE_MS: u64 = 60_000;
/// Sessions' owners count up from 1, and never get here.
const FIRST_OWNER: u64 = 1 << 63;
const LOST: &str = "its node lost its log, and its locks with it";

type TenureKey = (LogId, Tenure);

#[derive(Debug)]
pub(super) struct Transactions {
    me: Member,
    tenures: BTreeMap<TenureKey, Turn>,
    holders: BTreeMap<u64, Holder>,
    last_owner: u64,
    /// The catalog's guards, each with its home.
    guards: BTreeMap<LockSessionId, (TenureKey, Member)>,
    /// When each guard that is being opened or closed was last proposed.
    proposed: BTreeMap<LockSessionId, u64>,
    events: Vec<(TenureKey, Event)>,
}

#[derive(Debug, Default)]
struct Turn {
    guard: Guard,
    guards_used: u32,
    /// The barrier behind the locks that it inherited, until it has passed.
    restoring: Option<u64>,
    /// Requests that wait for the guard.
    early: Vec<(CallId, Tid, Lock, Option<u64>)>,
    owners: BTreeMap<Tid, u64>,
    used_ms: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Guard {
    #[default]
    None,
    Opening(LockSessionId),
    Open(LockSessionId),
}

#[derive(Debug)]
struct Holder {
    tenure: TenureKey,
    tid: Tid,
    session: Session<CallId>,
    last_number: u64,
}

impl Turn {
    fn is_idle(&self) -> bool {
        self.owners.is_empty() && self.early.is_empty()
    }
}

impl Transactions {
    pub fn new(me: Member) -> Transactions {
        let (tenures, holders, guards, proposed, events) = Default::default();
        Transactions { me, tenures, holders, last_owner: FIRST_OWNER, guards, proposed, events }
    }

    pub fn follow(&mut self, catalog: &LockSessions, locks: &mut LockManager, now_ms: u64) {
        let guards = catalog.iter().filter_map(|(&id, it)| Some((id, (it.guards?, it.home))));
        self.guards = guards.collect();
        for key in Vec::from_iter(self.tenures.keys().copied()) {
            let Some(turn) = self.tenures.get_mut(&key) else { continue };
            match turn.guard {
                Guard::Opening(id) if self.guards.get(&id) == Some(&(key, self.me)) => {
                    turn.guard = Guard::Open(id);
                    self.proposed.remove(&id);
                    for (call, tid, lock, wait_ms) in std::mem::take(&mut turn.early) {
                        let order = LockOrder::Acquire { call, tid, lock, wait_ms };
                        self.obey(key, order, locks, now_ms);
                    }
                }
                Guard::Open(id) if !self.guards.contains_key(&id) => {
                    for owner in std::mem::take(&mut turn.owners).into_values() {
                        self.end(owner, locks);
                    }
                    self.tenures.remove(&key);
                }
                _ => {}
            }
        }
    }

    pub fn obey(&mut self, key: TenureKey, order: LockOrder, locks: &mut LockManager, now_ms: u64) {
        match order {
            LockOrder::Restore(holders) => self.restore(key, holders, locks, now_ms),
            LockOrder::Acquire { call, tid, lock, wait_ms } => {
                let result = match (self.tenures.get_mut(&key), name_of(&lock.path)) {
                    (None, _) => LockResult::Failed(LOST.to_owned()),
                    (_, Err(refusal)) => result_of(Err(refusal)),
                    (Some(turn), _) if !matches!(turn.guard, Guard::Open(_)) => {
                        return turn.early.push((call, tid, lock, wait_ms));
                    }
                    (_, Ok(name)) => {
                        let owner = self.owner(key, tid);
                        return self.with_holder(owner, |holder, out| {
                            let wait = Patience::of(wait_ms, now_ms);
                            if let Err(refusal) = holder.request(locks, name, lock.mode, wait, call)
                            {
                                out.push_back(Output::Reply(call, Err(refusal)));
                            }
                        });
                    }
                };
                self.events.push((key, Event::Locked { call, tid, result }));
            }
            LockOrder::Release(tid) => {
                let Some(turn) = self.tenures.get_mut(&key) else { return };
                turn.early.retain(|(_, asker, ..)| *asker != tid);
                turn.used_ms = now_ms;
                if let Some(owner) = turn.owners.remove(&tid) {
                    self.end(owner, locks);
                }
            }
        }
    }

    fn restore(
        &mut self,
        key: TenureKey,
        holders: Vec<(Tid, Vec<Lock>)>,
        locks: &mut LockManager,
        now_ms: u64,
    ) {
        let is_spent = |turn: &Turn| turn.guard == Guard::None && turn.is_idle();
        self.tenures.retain(|other, turn| other.0 != key.0 || *other > key || !is_spent(turn));
        self.tenures.insert(key, Turn { used_ms: now_ms, ..Turn::default() });
        for (tid, held) in holders {
            let owner = self.owner(key, tid);
            self.with_holder(owner, |holder, _| {
                for Lock { path, mode } in held {
                    let Ok(name) = name_of(&path) else { continue };
                    holder.last_number += 1;
                    let id = LockId { owner, number: holder.last_number };
                    locks.restore(id, name, mode, Value::invalid());
                }
            });
        }
        if let Some(turn) = self.tenures.get_mut(&key).filter(|turn| !turn.is_idle()) {
            turn.restoring = Some(locks.barrier());
        }
    }

    fn owner(&mut self, tenure: TenureKey, tid: Tid) -> u64 {
        *self.tenures.entry(tenure).or_default().owners.entry(tid).or_insert_with(|| {
            self.last_owner += 1;
            let session = Session::new(self.last_owner);
            let holder = Holder { tenure, tid, session, last_number: 0 };
            self.holders.insert(self.last_owner, holder);
            self.last_owner
        })
    }

    fn with_holder(&mut self, owner: u64, act: impl FnOnce(&mut Holder, &mut Outputs<CallId>)) {
        let Some(holder) = self.holders.get_mut(&owner) else { return };
        let mut out = Outputs::new();
        act(holder, &mut out);
        for output in out {
            if let Output::Reply(call, answer) = output {
                let event = Event::Locked { call, tid: holder.tid, result: result_of(answer) };
                self.events.push((holder.tenure, event));
            }
        }
    }

    fn end(&mut self, owner: u64, locks: &mut LockManager) {
        self.with_holder(owner, |it, out| it.session.end(locks, out, false, &Refusal::NotHere));
        self.holders.remove(&owner);
    }

    /// Takes news of a lock that is no session's.
    pub fn heed(&mut self, lock: LockId, event: LockEvent, locks: &mut LockManager) {
        self.with_holder(lock.owner, |it, out| it.session.heed(locks, out, lock.number, event));
    }

    pub fn time_out(&mut self, locks: &mut LockManager, now_ms: u64) {
        let waiting = self.holders.iter().filter(|(_, holder)| holder.session.waits() > 0);
        for owner in Vec::from_iter(waiting.map(|(&owner, _)| owner)) {
            self.with_holder(owner, |holder, out| holder.session.time_out(locks, out, now_ms));
        }
    }

    /// The owner of each transaction's locks.
    pub fn owners(&self) -> impl Iterator<Item = (u64, Tid)> {
        self.holders.iter().map(|(&owner, holder)| (owner, holder.tid))
    }

    pub fn waits(&self) -> usize {
        self.holders.values().map(|holder| holder.session.waits()).sum()
    }

    /// Hands over the answers, and proposes the guards that should be opened or closed.
    pub fn advance<T>(&mut self, locks: &LockManager, now_ms: u64, out: &mut Outputs<T>) {
        let events = self.events.drain(..);
        out.extend(events.map(|((log, tenure), event)| Output::Event { log, tenure, event }));
        let (home, mut wanted, mut in_use) = (self.me, BTreeMap::new(), BTreeSet::new());
        let mut safe = BTreeMap::new();
        for (&(log, tenure), turn) in &mut self.tenures {
            turn.restoring.take_if(|barrier| locks.has_passed(*barrier));
            match turn.guard {
                Guard::None if !turn.is_idle() => {
                    turn.guards_used += 1;
                    turn.guard = Guard::Opening(guard_id(log, tenure, turn.guards_used));
                }
                Guard::Open(_) if turn.is_idle() && now_ms > turn.used_ms + IDLE_MS => {
                    turn.guard = Guard::None;
                }
                _ => {}
            }
            if let Guard::Opening(session) = turn.guard {
                wanted.insert(session, SessionChange::Guard { session, home, log, tenure });
            }
            if let Guard::Opening(id) | Guard::Open(id) = turn.guard {
                in_use.insert(id);
            }
            let guarded = matches!(turn.guard, Guard::Open(_)) && turn.restoring.is_none();
            if guarded || turn.owners.is_empty() {
                safe.insert(log, tenure);
            }
        }
        for (&session, &((log, tenure), at)) in &self.guards {
            let superseded = safe.get(&log).is_some_and(|successor| *successor > tenure);
            if superseded || (at == home && !in_use.contains(&session)) {
                wanted.insert(session, SessionChange::Close { session, attempt: 0 });
            }
        }
        self.proposed
            .retain(|id, at_ms| wanted.contains_key(id) && now_ms < *at_ms + PROPOSE_AGAIN_MS);
        for (id, change) in wanted {
            self.proposed.entry(id).or_insert_with(|| {
                out.push_back(Output::Propose(change));
                now_ms
            });
        }
    }
}

impl Holder {
    fn request(
        &mut self,
        locks: &mut LockManager,
        name: LockName,
        mode: Mode,
        patience: Patience,
        call: CallId,
    ) -> Result<(), Refusal> {
        let owner = self.session.owner;
        let own = locks.requester().owned_by(owner).find(|claim| claim.name == name);
        let (number, is_new) = match own.map(|claim| (claim.lock, claim.held)) {
            Some((id, Some(held))) if !self.session.waits_for(id.number) => {
                locks.convert_writing(id, held.join(mode), None);
                (id.number, false)
            }
            Some(_) => {
                return Err(Refusal::Invalid("the transaction already waits for that lock".into()));
            }
            None => {
                check_room(locks)?;
                self.last_number += 1;
                locks.request_as(LockId { owner, number: self.last_number }, name, mode);
                (self.last_number, true)
            }
        };
        self.session.wait(number, is_new, patience, call);
        Ok(())
    }
}

/// Each opening has an id of its own, so that a late copy of one closing cannot end the next.
fn guard_id(log: LogId, tenure: Tenure, opening: u32) -> LockSessionId {
    let opening = u64::from(opening) % (1 << 22);
    LockSessionId(u64::from(log.0) << 54 | u64::from(tenure.number) << 22 | opening)
}

fn result_of(answer: Result<Reply, Refusal>) -> LockResult {
    match answer {
        Ok(Reply::Granted { mode, token, value, .. }) => {
            LockResult::Granted(LockGrant { mode, token, value: value.bytes().map(Vec::from) })
        }
        Err(Refusal::Busy | Refusal::TimedOut) => LockResult::NotFree,
        Err(Refusal::Invalid(why)) => LockResult::Invalid(why),
        Err(Refusal::Deadlock) => LockResult::Failed("its wait for a lock was a deadlock".into()),
        Err(Refusal::Full(why)) => LockResult::Failed(why.to_owned()),
        _ => LockResult::Failed(LOST.to_owned()),
    }
}

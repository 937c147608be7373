//! One session's locks, at its home. The locks themselves are in the manager, under its `owner`.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::{Call, Held, Output, Refusal, Reply};
use crate::manager::Event;
use crate::{Action, LockId, LockManager, LockName, Mode, Value};

const MAX_NAME_BYTES: usize = 255;
const MAX_DEPTH: usize = 8;
/// How many requests and conversions of one session may wait at once.
pub const MAX_WAITING: usize = 1 << 15;
/// How many locks the sessions and transactions of one node may have, held or waited for.
const MAX_LOCKS: usize = 1 << 21;
const NO_ROOM: &str = "this node has as many locks as it takes; release some";

pub(super) type Outputs<T> = VecDeque<Output<T>>;

#[derive(Debug)]
pub(super) struct Session<T> {
    pub owner: u64,
    /// A number is never used twice, or a late grant could be taken for the new lock's. Reclaimed
    /// locks count only once released, so that requests which waited can be made again.
    last_lock: u64,
    waiting: BTreeMap<u64, Waiting<T>>,
    parents: BTreeMap<u64, u64>,
    /// Parent, then child.
    children: BTreeSet<(u64, u64)>,
}

#[derive(Debug)]
struct Waiting<T> {
    caller: T,
    is_new: bool,
    patience: Patience,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Patience {
    NoQueue,
    UntilMs(u64),
}

impl Patience {
    pub fn of(wait_ms: Option<u64>, now_ms: u64) -> Patience {
        match wait_ms.unwrap_or(u64::MAX) {
            0 => Patience::NoQueue,
            wait_ms => Patience::UntilMs(now_ms.saturating_add(wait_ms)),
        }
    }
}

pub(super) fn check_room(locks: &LockManager) -> Result<(), Refusal> {
    if locks.requester().count() >= MAX_LOCKS {
        return Err(Refusal::Full(NO_ROOM));
    }
    Ok(())
}

fn name_within(parent: Option<&LockName>, name: &str) -> Result<LockName, Refusal> {
    if !(1..=MAX_NAME_BYTES).contains(&name.len()) || name.chars().any(char::is_control) {
        return invalid("a lock's name has 1 to 255 bytes, and no control character");
    } else if parent.is_some_and(|parent| parent.path().count() >= MAX_DEPTH) {
        return invalid(format!("locks nest at most {MAX_DEPTH} deep"));
    }
    Ok(LockName::application(parent, name))
}

pub(super) fn name_of(path: &[String]) -> Result<LockName, Refusal> {
    let root = name_within(None, path.first().map_or("", String::as_str))?;
    path.iter().skip(1).try_fold(root, |parent, name| name_within(Some(&parent), name))
}

fn invalid<T>(why: impl Into<String>) -> Result<T, Refusal> {
    Err(Refusal::Invalid(why.into()))
}

impl<T> Session<T> {
    pub fn new(owner: u64) -> Session<T> {
        let (waiting, parents, children) = Default::default();
        Session { owner, last_lock: 0, waiting, parents, children }
    }

    fn id(&self, number: u64) -> LockId {
        LockId { owner: self.owner, number }
    }

    /// The mode that the client has been granted.
    fn held(&self, locks: &LockManager, lock: u64) -> Option<Mode> {
        let is_new = self.waiting.get(&lock).is_some_and(|waiting| waiting.is_new);
        locks.requester().latest(self.id(lock)).filter(|_| !is_new)?.held
    }

    /// Checks a new lock, and gives it its place in the hierarchy.
    fn admit(
        &mut self,
        locks: &LockManager,
        lock: u64,
        parent: Option<u64>,
        name: &str,
    ) -> Result<LockName, Refusal> {
        if lock <= self.last_lock || locks.requester().latest(self.id(lock)).is_some() {
            return invalid(format!("number each new lock above the last, which {lock} is not"));
        }
        let Some(parent) = parent else { return name_within(None, name) };
        let claim = self.held(locks, parent).and(locks.requester().latest(self.id(parent)));
        let Some(claim) = claim else {
            return invalid(format!("the session does not hold the parent, lock {parent}"));
        };
        let name = name_within(Some(&claim.name), name)?;
        self.parents.insert(lock, parent);
        self.children.insert((parent, lock));
        Ok(name)
    }

    pub fn restore(&mut self, locks: &mut LockManager, mut held: Vec<Held>) -> Result<(), Refusal> {
        // Twice the limit, so that a full node can still take in a dead one's sessions.
        if locks.requester().count() + held.len() > 2 * MAX_LOCKS {
            return Err(Refusal::Full(NO_ROOM));
        }
        held.sort_by_key(|held| held.lock);
        for Held { lock, parent, name, mode, value } in held {
            let name = self.admit(locks, lock, parent, &name)?;
            locks.restore(self.id(lock), name, mode, value);
        }
        Ok(())
    }

    pub fn call(
        &mut self,
        locks: &mut LockManager,
        out: &mut Outputs<T>,
        now_ms: u64,
        call: Call,
        caller: T,
    ) {
        let started = match call {
            Call::Acquire { .. } | Call::Convert { .. } if self.waiting.len() >= MAX_WAITING => {
                Err(Refusal::Full("too many of the session's requests wait already"))
            }
            Call::Acquire { lock, parent, name, mode, wait_ms } => check_room(locks)
                .and_then(|()| self.admit(locks, lock, parent, &name))
                .map(|name| {
                    self.last_lock = lock;
                    locks.request_as(self.id(lock), name, mode);
                    Some((lock, true, wait_ms))
                }),
            Call::Convert { lock, mode, wait_ms, write } => {
                self.convert(locks, lock, mode, write).map(|()| Some((lock, false, wait_ms)))
            }
            Call::Cancel { lock } => {
                self.withdraw(locks, out, lock, Refusal::Cancelled);
                Ok(None)
            }
            Call::Release { lock, write: Some(_) }
                if self.held(locks, lock).is_some_and(|held| !held.writes()) =>
            {
                invalid("only a holder of PW or EX may write the value block")
            }
            Call::Release { lock, write } => {
                let write = self.held(locks, lock).and(write);
                self.release(locks, out, lock, write);
                Ok(None)
            }
            Call::KeepAlive | Call::Close => Ok(None),
        };
        match started {
            Ok(Some((lock, is_new, wait_ms))) => {
                self.wait(lock, is_new, Patience::of(wait_ms, now_ms), caller);
            }
            done => out.push_back(Output::Reply(caller, done.map(|_| Reply::Done))),
        }
    }

    pub fn wait(&mut self, lock: u64, is_new: bool, patience: Patience, caller: T) {
        self.waiting.insert(lock, Waiting { caller, is_new, patience });
    }

    pub fn waits_for(&self, lock: u64) -> bool {
        self.waiting.contains_key(&lock)
    }

    pub fn waits(&self) -> usize {
        self.waiting.len()
    }

    pub fn heed(&mut self, locks: &mut LockManager, out: &mut Outputs<T>, lock: u64, event: Event) {
        match event {
            Event::Action(Action::Granted { mode, token, .. }) => {
                self.granted(locks, out, lock, mode, token.packed());
            }
            Event::Action(_) => {}
            Event::Queued(_) => self.queued(locks, out, lock),
            Event::Victim(_) => self.withdraw(locks, out, lock, Refusal::Deadlock),
        }
    }

    fn convert(
        &mut self,
        locks: &mut LockManager,
        lock: u64,
        mode: Mode,
        write: Option<Value>,
    ) -> Result<(), Refusal> {
        let Some(held) = self.held(locks, lock) else {
            return invalid(format!("the session does not hold lock {lock}"));
        };
        if self.waiting.contains_key(&lock) {
            return invalid(format!("lock {lock} is converting already; cancel that first"));
        } else if write.is_some() && !(held.writes() && held.covers(mode)) {
            return invalid("the value block is written only on converting down from PW or EX");
        }
        locks.convert_writing(self.id(lock), mode, write);
        Ok(())
    }

    /// `token` is `None` if the cluster has run out of them.
    fn granted(
        &mut self,
        locks: &mut LockManager,
        out: &mut Outputs<T>,
        lock: u64,
        mode: Mode,
        token: Option<u64>,
    ) {
        let Some(token) = token else {
            return self.withdraw(locks, out, lock, Refusal::Full("fencing tokens have run out"));
        };
        if let Some(claim) = locks.requester().latest(self.id(lock))
            && let Some(Waiting { caller, .. }) = self.waiting.remove(&lock)
        {
            let value = claim.value.clone();
            out.push_back(Output::Reply(caller, Ok(Reply::Granted { lock, mode, token, value })));
        }
    }

    fn queued(&mut self, locks: &mut LockManager, out: &mut Outputs<T>, lock: u64) {
        if self.waiting.get(&lock).is_some_and(|it| it.patience == Patience::NoQueue) {
            self.withdraw(locks, out, lock, Refusal::Busy);
        }
    }

    pub fn time_out(&mut self, locks: &mut LockManager, out: &mut Outputs<T>, now_ms: u64) {
        let late = |it: &Waiting<T>| matches!(it.patience, Patience::UntilMs(ms) if ms < now_ms);
        let late = self.waiting.iter().filter(|(_, it)| late(it)).map(|(&lock, _)| lock);
        for lock in Vec::from_iter(late) {
            self.withdraw(locks, out, lock, Refusal::TimedOut);
        }
    }

    /// Ends a wait. A conversion falls back to the mode that it holds.
    fn withdraw(&mut self, locks: &mut LockManager, out: &mut Outputs<T>, lock: u64, why: Refusal) {
        let held = self.held(locks, lock);
        let Some(Waiting { caller, .. }) = self.waiting.remove(&lock) else { return };
        out.push_back(Output::Reply(caller, Err(why)));
        match held {
            Some(held) => locks.convert_writing(self.id(lock), held, None),
            None => self.release(locks, out, lock, None),
        }
    }

    fn release(
        &mut self,
        locks: &mut LockManager,
        out: &mut Outputs<T>,
        lock: u64,
        write: Option<Value>,
    ) {
        while let Some(&(_, child)) = self.children.range((lock, 0)..=(lock, u64::MAX)).next() {
            self.release(locks, out, child, None);
        }
        if let Some(parent) = self.parents.remove(&lock) {
            self.children.remove(&(parent, lock));
        }
        if let Some(Waiting { caller, .. }) = self.waiting.remove(&lock) {
            out.push_back(Output::Reply(caller, Err(Refusal::Cancelled)));
        }
        if locks.requester().latest(self.id(lock)).is_some() {
            self.last_lock = self.last_lock.max(lock);
            locks.release_writing(self.id(lock), write);
        }
    }

    /// Gives up everything. A writer that did not ask for that leaves its value block invalid.
    pub fn end(
        &mut self,
        locks: &mut LockManager,
        out: &mut Outputs<T>,
        died: bool,
        why: &Refusal,
    ) {
        let owned = locks.requester().owned_by(self.owner).map(|claim| (claim.lock, claim.held));
        for (lock, held) in Vec::from_iter(owned).into_iter().rev() {
            let spoilt = died && held.is_some_and(Mode::writes);
            locks.release_writing(lock, spoilt.then(Value::invalid));
        }
        for Waiting { caller, .. } in std::mem::take(&mut self.waiting).into_values() {
            out.push_back(Output::Reply(caller, Err(why.clone())));
        }
        self.parents.clear();
        self.children.clear();
    }
}

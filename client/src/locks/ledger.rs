//! What a session holds and waits for. After its node dies, this is the only record.
//!
//! A lock's mode here is never more than its node guards: it rises when a grant arrives, and falls
//! before the node is asked.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;

use betroth_api::v1::lock_reply::{self, Code};
use betroth_api::v1::lock_request::{self, Kind};
use betroth_api::v1::{LockReply, LockRequest};
use tokio::sync::{Notify, oneshot};
use tokio::time::Instant;

use super::wire::{mode_from_wire, mode_to_wire};
use super::{LockError, Mode, Outcome, Wait};
use crate::client::LONGEST_WAIT;
use crate::lock;

/// Keeps a frame of the longest names well within what a node takes.
const PER_FRAME: usize = 4096;
const MAX_NAME_BYTES: usize = 255;

#[derive(Debug, Default)]
pub(super) struct Shared {
    pub ledger: Mutex<Ledger>,
    /// For the driver: there is something to send.
    pub work: Notify,
    /// For holders: a lock is blocking, or lost.
    pub news: Notify,
}

impl Shared {
    pub fn change<T>(&self, change: impl FnOnce(&mut Ledger) -> T) -> T {
        let mut ledger = lock(&self.ledger);
        let result = change(&mut ledger);
        let (work, news) = (!ledger.unsent.is_empty(), std::mem::take(&mut ledger.has_news));
        drop(ledger);
        if work {
            self.work.notify_waiters();
        }
        if news {
            self.news.notify_waiters();
        }
        result
    }

    pub async fn until<T>(&self, look: impl Fn(&mut Ledger) -> Option<T>) -> T {
        self.watch(&self.news, look).await
    }

    /// The next frame. `None` if that connection has been given up.
    pub async fn unsent(&self, connection: u64) -> Option<Vec<LockRequest>> {
        let look = |ledger: &mut Ledger| {
            if ledger.connection != connection {
                return Some(None);
            }
            let count = ledger.unsent.len().min(PER_FRAME);
            (count > 0).then(|| Some(ledger.unsent.drain(..count).collect()))
        };
        self.watch(&self.work, look).await
    }

    async fn watch<T>(&self, bell: &Notify, look: impl Fn(&mut Ledger) -> Option<T>) -> T {
        loop {
            let news = bell.notified();
            if let Some(found) = look(&mut lock(&self.ledger)) {
                return found;
            }
            news.await;
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Ledger {
    last_id: u64,
    locks: BTreeMap<u64, Entry>,
    /// Parent, then child.
    children: BTreeSet<(u64, u64)>,
    calls: BTreeMap<u64, Call>,
    unsent: Vec<LockRequest>,
    /// Counts the connections that were given up.
    connection: u64,
    has_news: bool,
    ended: Option<LockError>,
    /// The id of the request that closes the session.
    closing: Option<u64>,
}

#[derive(Debug)]
struct Entry {
    parent: Option<u64>,
    name: Box<str>,
    held: Option<Mode>,
    token: u64,
    value: Option<Vec<u8>>,
    blocking: Option<Mode>,
    /// The id of its request or conversion that waits.
    call: Option<u64>,
}

#[derive(Debug)]
struct Call {
    asks: Option<Ask>,
    done: oneshot::Sender<Result<(), LockError>>,
}

#[derive(Clone, Copy, Debug)]
struct Ask {
    lock: u64,
    mode: Mode,
    wait: Wait,
    since: Instant,
}

impl Ask {
    fn wait_ms(self) -> Option<u64> {
        match self.wait {
            Wait::No => Some(0),
            Wait::For(limit) => {
                let left = limit.min(LONGEST_WAIT).saturating_sub(self.since.elapsed());
                Some((left.as_millis() as u64).max(1))
            }
            Wait::Forever => None,
        }
    }
}

impl Entry {
    /// The node may have granted a conversion between CW and PR, and let the old mode go.
    fn doubt(&mut self, wanted: Mode) {
        if self.held.is_some_and(|held| !held.covers(wanted) && !wanted.covers(held)) {
            self.held = Some(Mode::CR);
        }
    }

    fn request(&self, ask: Ask, value: Option<Vec<u8>>) -> Kind {
        let (lock, mode, wait_ms) = (ask.lock, mode_to_wire(ask.mode), ask.wait_ms());
        if self.held.is_some() {
            return Kind::Convert(lock_request::Convert { lock, mode, wait_ms, value });
        }
        let (parent, name) = (self.parent, self.name.to_string());
        Kind::Acquire(lock_request::Acquire { lock, parent, name, mode, wait_ms })
    }
}

/// What a reply means for the connection.
pub(super) enum Heard {
    Nothing,
    Reclaim,
    Ended,
}

impl Ledger {
    fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    pub fn send(&mut self, kind: Kind) -> u64 {
        let id = self.next_id();
        self.unsent.push(LockRequest { id, kind: Some(kind) });
        id
    }

    fn call(&mut self, kind: Kind, asks: Option<Ask>) -> (u64, Outcome) {
        let (id, (done, outcome)) = (self.send(kind), oneshot::channel());
        self.calls.insert(id, Call { asks, done });
        (id, outcome)
    }

    pub fn connection(&mut self) -> u64 {
        self.connection
    }

    fn check_open(&self) -> Result<(), LockError> {
        self.ended.clone().map_or(Ok(()), Err)
    }

    pub fn check(&mut self, lock: u64) -> Result<(), LockError> {
        self.entry(lock).map(drop)
    }

    fn entry(&mut self, lock: u64) -> Result<&mut Entry, LockError> {
        self.check_open()?;
        self.locks.get_mut(&lock).ok_or_else(|| LockError::Lost("its parent was released".into()))
    }

    pub fn grant(&self, lock: u64) -> Option<(Mode, u64, Option<Vec<u8>>)> {
        let entry = self.locks.get(&lock)?;
        Some((entry.held?, entry.token, entry.value.clone()))
    }

    pub fn take_blocking(&mut self, lock: u64) -> Result<Option<Mode>, LockError> {
        Ok(self.entry(lock)?.blocking.take())
    }

    pub fn acquire(
        &mut self,
        parent: Option<u64>,
        name: &str,
        mode: Mode,
        wait: Wait,
    ) -> Result<(u64, Outcome), LockError> {
        self.check_open()?;
        if name.len() > MAX_NAME_BYTES {
            return Err(LockError::Refused("a lock's name has 1 to 255 bytes".into()));
        }
        let lock = self.next_id();
        if let Some(parent) = parent {
            self.check(parent)?;
            self.children.insert((parent, lock));
        }
        let (name, ask) = (name.into(), Ask { lock, mode, wait, since: Instant::now() });
        let entry =
            Entry { parent, name, held: None, token: 0, value: None, blocking: None, call: None };
        let (id, outcome) = self.call(entry.request(ask, None), Some(ask));
        self.locks.insert(lock, Entry { call: Some(id), ..entry });
        Ok((lock, outcome))
    }

    pub fn convert(
        &mut self,
        lock: u64,
        mode: Mode,
        wait: Wait,
        write: Option<Vec<u8>>,
    ) -> Result<Outcome, LockError> {
        let (entry, ask) = (self.entry(lock)?, Ask { lock, mode, wait, since: Instant::now() });
        if entry.held.is_some_and(|held| held.covers(mode)) {
            entry.held = Some(mode);
            entry.value = write.clone().or(entry.value.take());
            entry.blocking = entry.blocking.filter(|other| !mode.compatible_with(*other));
        }
        let request = entry.request(ask, write);
        let (id, outcome) = self.call(request, Some(ask));
        self.entry(lock)?.call = Some(id);
        Ok(outcome)
    }

    /// The node may have granted it already, so it is converted back as well as cancelled.
    pub fn abandon_conversion(&mut self, lock: u64) {
        let Some(entry) = self.locks.get_mut(&lock) else { return };
        let call = entry.call.take().and_then(|id| self.calls.remove(&id));
        let Some(ask) = call.and_then(|call| call.asks) else { return };
        entry.doubt(ask.mode);
        let Some(held) = entry.held else { return };
        let back = entry.request(Ask { mode: held, wait: Wait::Forever, ..ask }, None);
        for kind in [Kind::Cancel(lock), back, Kind::Cancel(lock)] {
            self.send(kind);
        }
    }

    pub fn release(&mut self, lock: u64, value: Option<Vec<u8>>) -> Result<Outcome, LockError> {
        self.check(lock)?;
        self.forget(lock);
        Ok(self.call(Kind::Release(lock_request::Release { lock, value }), None).1)
    }

    fn forget(&mut self, lock: u64) {
        while let Some(&(_, child)) = self.children.range((lock, 0)..=(lock, u64::MAX)).next() {
            self.forget(child);
            self.has_news = true;
        }
        if let Some(entry) = self.locks.remove(&lock) {
            entry.parent.map(|parent| self.children.remove(&(parent, lock)));
            entry.call.map(|id| self.calls.remove(&id));
        }
    }

    pub fn close(&mut self) -> Result<Outcome, LockError> {
        self.check_open()?;
        self.end(LockError::Lost("the session was closed".into()));
        let (id, outcome) = self.call(Kind::Close(lock_request::Empty {}), None);
        self.closing = Some(id);
        Ok(outcome)
    }

    pub fn end(&mut self, why: LockError) {
        for call in std::mem::take(&mut self.calls).into_values() {
            let _ = call.done.send(Err(why.clone()));
        }
        self.locks.clear();
        self.children.clear();
        self.ended.get_or_insert(why);
        self.has_news = true;
    }

    /// The locks to reclaim, in parts. From here on, what is unsent is for the next node.
    pub fn start_over(&mut self) -> Vec<Vec<lock_request::Held>> {
        self.unsent.clear();
        self.connection += 1;
        for (id, call) in std::mem::take(&mut self.calls) {
            let kind = match call.asks.and_then(|ask| Some((ask, self.locks.get_mut(&ask.lock)?))) {
                Some((ask, entry)) => {
                    entry.doubt(ask.mode);
                    entry.request(ask, None)
                }
                None if self.closing == Some(id) => Kind::Close(lock_request::Empty {}),
                // The reclaim leaves the lock out, and that is its release.
                None => Kind::KeepAlive(lock_request::Empty {}),
            };
            self.unsent.push(LockRequest { id, kind: Some(kind) });
            self.calls.insert(id, call);
        }
        let mut parts = vec![Vec::new()];
        for (&lock, entry) in &self.locks {
            let Some(mode) = entry.held.map(mode_to_wire) else { continue };
            let (parent, name, value) = (entry.parent, entry.name.to_string(), entry.value.clone());
            let held = lock_request::Held { lock, parent, name, mode, value };
            match parts.last_mut().filter(|part| part.len() < PER_FRAME) {
                Some(part) => part.push(held),
                None => parts.push(vec![held]),
            }
        }
        parts
    }

    pub fn hear(&mut self, LockReply { id, kind }: LockReply) -> Heard {
        use lock_reply::Kind;
        let result = match kind {
            Some(Kind::Blocking(blocking)) => {
                if let Some(entry) = self.locks.get_mut(&blocking.lock) {
                    entry.blocking = mode_from_wire(blocking.mode);
                    self.has_news = true;
                }
                return Heard::Nothing;
            }
            Some(Kind::Refused(refused)) => Err(match refused.code() {
                Code::Reclaim | Code::Unavailable => return Heard::Reclaim,
                Code::Expired if self.closing.is_some_and(|close| close < id) => {
                    return Heard::Nothing;
                }
                Code::Expired => {
                    self.end(LockError::Lost("its session expired".into()));
                    return Heard::Ended;
                }
                Code::Busy => LockError::Busy,
                Code::TimedOut => LockError::TimedOut,
                Code::Deadlock => LockError::Deadlock,
                Code::Full => LockError::Full(refused.message),
                _ => LockError::Refused(refused.message),
            }),
            Some(Kind::Granted(granted)) => Ok(Some(granted)),
            Some(Kind::Opened(_)) | None => Ok(None),
        };
        let Some(Call { asks, done }) = self.calls.remove(&id) else { return Heard::Nothing };
        if let Some(ask) = asks
            && let Some(entry) = self.locks.get_mut(&ask.lock)
        {
            entry.call = None;
            if let Ok(Some(granted)) = &result {
                (entry.held, entry.token) = (Some(ask.mode), granted.token);
                entry.value = granted.value.clone();
            }
        }
        let _ = done.send(result.map(drop));
        if self.closing == Some(id) { Heard::Ended } else { Heard::Nothing }
    }
}

//! Applications that take turns at one lock, and reclaim it when their node fails them.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use betroth_lockmgr::sessions::{Call, Held, Refusal, Reply};
use betroth_lockmgr::{Mode, Value};
use betroth_types::LockSessionId;

use super::Client;
use crate::cluster::Cluster;
use crate::dice::{pick, spread};
use crate::journal::{self, Invariant, detail};
use crate::network;
use crate::node::{LockAnswer, Process};
use crate::tally::Sight;
use crate::tasks::{MS, serial, sleep, spawn};
use crate::world::world;

const NAME: &str = "shared";
const TTL_MS: u64 = 1000;

/// What the clients believe.
#[derive(Default)]
struct Beliefs {
    holders: BTreeMap<LockSessionId, Held>,
    writer_token: u64,
}

struct Locker {
    client: Rc<Client>,
    beliefs: Rc<RefCell<Beliefs>>,
    session: LockSessionId,
    attempt: u32,
}

pub fn start_lockers(cluster: &Rc<Cluster>) {
    let beliefs = Rc::<RefCell<Beliefs>>::default();
    for _ in 0..3 {
        let (client, beliefs, busy) = (Client::of(cluster), beliefs.clone(), world().busy.clone());
        spawn(async move {
            loop {
                let (client, session) = (client.clone(), LockSessionId(serial()));
                let locker = Locker { client, beliefs: beliefs.clone(), session, attempt: 0 };
                if locker.work().await.is_some() {
                    return drop(busy);
                }
                beliefs.borrow_mut().holders.remove(&session);
                sleep(50 * MS).await;
            }
        });
    }
}

impl Locker {
    /// Ends with a grant after the storm. `None` if the session is lost first.
    async fn work(mut self) -> Option<()> {
        let id = self.session;
        let open = async move |node: Rc<Process>| {
            node.ask_locks(|sessions, caller| _ = sessions.open(id, TTL_MS, caller)).await
        };
        self.at_home(open).await.inspect_err(|_| self.client.move_on()).ok()?;
        loop {
            let (lock, mode) = (serial(), *pick(&[Mode::PR, Mode::EX]));
            let (name, is_last) = (NAME.to_owned(), !world().is_stormy());
            let acquire = Call::Acquire { lock, parent: None, name, mode, wait_ms: Some(400) };
            let Ok(Reply::Granted { token, .. }) = self.call(acquire).await? else { continue };
            self.believe(lock, mode, token);
            sleep(spread(10 * MS, 320 * MS)).await;
            _ = self.call(Call::KeepAlive).await?;
            sleep(spread(MS, 64 * MS)).await;
            self.beliefs.borrow_mut().holders.remove(&id);
            if is_last {
                return self.call(Call::Close).await.map(drop).or(Some(()));
            }
            _ = self.call(Call::Release { lock, write: None }).await?;
        }
    }

    /// Only a session that the true catalog has closed may overlap or trail another.
    fn believe(&self, lock: u64, mode: Mode, token: u64) {
        let (id, catalog) = (self.session, self.client.cluster.raft.catalog());
        let mut beliefs = self.beliefs.borrow_mut();
        detail!("lock session {id} is granted {mode}, token {token}");
        if catalog.lock_sessions.contains_key(&id) {
            journal::saw(Sight::ApplicationGrant);
            let violate = |what| journal::violate(Invariant::Locks, None, what);
            for (other, held) in &beliefs.holders {
                if catalog.lock_sessions.contains_key(other) && !held.mode.compatible_with(mode) {
                    violate(format!("session {id} got {mode} while {other} held {}", held.mode));
                }
            }
            if token <= beliefs.writer_token {
                violate(format!("session {id} got token {token} after {}", beliefs.writer_token));
            } else if mode == Mode::EX {
                beliefs.writer_token = token;
            }
        }
        let held = Held { lock, parent: None, name: NAME.into(), mode, value: Value::invalid() };
        beliefs.holders.insert(id, held);
    }

    /// A call that fails is followed by a reclaim, which also undoes it.
    async fn call(&mut self, call: Call) -> Option<LockAnswer> {
        let (id, attempt) = (self.session, Some(self.attempt));
        let ask = async move |node: Rc<Process>| {
            node.ask_locks(|sessions, caller| sessions.call(id, attempt, call, caller)).await
        };
        let answer = self.at_home(ask).await;
        if answer.as_ref().is_err_and(|refusal| *refusal != Refusal::TimedOut) {
            self.reclaim().await?;
        }
        Some(answer)
    }

    async fn reclaim(&mut self) -> Option<()> {
        loop {
            self.client.move_on();
            self.attempt += 1;
            let (id, attempt) = (self.session, self.attempt);
            let held = Vec::from_iter(self.beliefs.borrow().holders.get(&id).cloned());
            let holds = !held.is_empty();
            let ask = async move |node: Rc<Process>| {
                if !node.cluster.catch_up(&node.machine).await {
                    return Err(Refusal::Unavailable);
                }
                node.ask_locks(|sessions, to| _ = sessions.reclaim(id, attempt, held, to)).await
            };
            match self.at_home(ask).await {
                Ok(_) => {
                    if holds {
                        journal::saw(Sight::Reclaimed);
                    }
                    return Some(());
                }
                Err(Refusal::Expired) => return None,
                Err(_) => sleep(25 * MS).await,
            }
        }
    }

    async fn at_home(
        &self,
        ask: impl AsyncFnOnce(Rc<Process>) -> LockAnswer + 'static,
    ) -> LockAnswer {
        network::call(None, self.client.home(), ask).await.unwrap_or(Err(Refusal::Unavailable))
    }
}

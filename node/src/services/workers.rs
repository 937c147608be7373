//! The workers that accept calls at this node, and the calls that wait for them.
//!
//! A free worker is a request that its session has had no answer to. So a server is given no more
//! work than it asked for, and one that has stalled is soon given none.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use betroth_api::v1::{self, reply, service_answer};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout};

use crate::server::{Link, Ticket};

/// How long a worker waits before it is told to ask again.
const ACCEPT_WAIT: Duration = Duration::from_millis(750);
/// How long a worker still counts between an answer and its next request.
const RETURN_WAIT: Duration = Duration::from_secs(1);
/// How long it still counts as busy with a call that nobody waits for.
const ABANDONED_WAIT: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Work {
    pub service: String,
    pub context: String,
    pub caller: String,
    pub body: Bytes,
    /// Empty for a direct call.
    pub request_id: String,
}

/// A reply's body, or why there is none.
pub(super) type Response = Result<Bytes, String>;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Load {
    pub servers: u32,
    pub workers: u32,
    pub busy: u32,
}

#[derive(Default)]
pub(super) struct Workers(Mutex<State>);

#[derive(Default)]
struct State {
    pools: HashMap<String, Pool>,
    running: HashMap<u64, Running>,
    last_id: u64,
}

#[derive(Default)]
struct Pool {
    free: VecDeque<(Worker, Instant)>,
    returning: Vec<(Arc<Link>, Instant)>,
    /// By when each call began, so that one which has waited elsewhere keeps its place.
    waiting: BTreeMap<(Instant, u64), oneshot::Sender<Worker>>,
}

struct Running {
    service: String,
    link: Arc<Link>,
    caller: oneshot::Sender<Response>,
    last_wanted: Instant,
}

/// Dropping it tells the worker to ask again.
struct Worker {
    link: Arc<Link>,
    ticket: Option<Ticket>,
}

impl Drop for Worker {
    fn drop(&mut self) {
        if let Some(ticket) = self.ticket.take() {
            ticket.answer(Ok(None));
        }
    }
}

impl Workers {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().expect("a panic ends the process")
    }

    pub fn accept(&self, service: String, ticket: Ticket) {
        let mut worker = Worker { link: ticket.link.clone(), ticket: Some(ticket) };
        let mut state = self.state();
        let pool = state.pools.entry(service).or_default();
        let returned = pool.returning.iter().position(|(link, _)| Arc::ptr_eq(link, &worker.link));
        returned.map(|index| pool.returning.remove(index));
        while let Some((_, call)) = pool.waiting.pop_first() {
            match call.send(worker) {
                Ok(()) => return,
                Err(unwanted) => worker = unwanted,
            }
        }
        pool.free.push_back((worker, Instant::now()));
    }

    /// Has a worker do `work`, which has `waited` so far. `None` if none is free within `patience`.
    pub async fn deliver(
        &self,
        work: Work,
        waited: Duration,
        patience: Duration,
    ) -> Option<Response> {
        let (id, mut worker) = self.take(&work.service, waited, patience).await?;
        let (ticket, link) = (worker.ticket.take()?, worker.link.clone());
        let Work { service, context, caller: name, body, request_id } = work;
        let (caller, response) = oneshot::channel();
        let running = Running { service, link: link.clone(), caller, last_wanted: Instant::now() };
        self.state().running.insert(id, running);
        let work = v1::ServiceWork { id, context, caller: name, body: body.into(), request_id };
        let kind = Some(service_answer::Kind::Work(work));
        ticket.answer(Ok(Some(reply::Kind::Service(v1::ServiceAnswer { kind }))));
        let response = tokio::select! {
            biased;
            response = response => response.ok(),
            () = link.hung_up() => None,
        };
        Some(response.unwrap_or_else(|| Err("its server went away".to_owned())))
    }

    async fn take(
        &self,
        service: &str,
        waited: Duration,
        patience: Duration,
    ) -> Option<(u64, Worker)> {
        let (id, turn) = {
            let mut state = self.state();
            state.last_id += 1;
            let id = state.last_id;
            let pool = state.pools.entry(service.to_owned()).or_default();
            while let Some((worker, _)) = pool.free.pop_front() {
                if !worker.link.is_closed() {
                    return Some((id, worker));
                }
            }
            if patience.is_zero() {
                return None;
            }
            let (call, turn) = oneshot::channel();
            let now = Instant::now();
            pool.waiting.insert((now.checked_sub(waited).unwrap_or(now), id), call);
            (id, turn)
        };
        Some((id, timeout(patience, turn).await.ok()?.ok()?))
    }

    /// Only the session that accepted a call can end it.
    pub fn respond(&self, from: &Arc<Link>, id: u64, response: Response) {
        let mut state = self.state();
        if state.running.get(&id).is_some_and(|running| Arc::ptr_eq(&running.link, from))
            && let Some(Running { service, link, caller, .. }) = state.running.remove(&id)
        {
            state.pools.entry(service).or_default().returning.push((link, Instant::now()));
            _ = caller.send(response);
        }
    }

    /// Lets go of those who have waited long enough, or have gone.
    pub fn tidy(&self, draining: bool) {
        let (now, mut state) = (Instant::now(), self.state());
        state.pools.retain(|_, Pool { free, returning, waiting }| {
            let is_due =
                |(_, since): &mut (Worker, Instant)| draining || now >= *since + ACCEPT_WAIT;
            while let Some((worker, _)) = free.pop_front_if(is_due) {
                returning.push((worker.link.clone(), now));
            }
            returning.retain(|(_, since)| now < *since + RETURN_WAIT);
            waiting.retain(|_, call| !call.is_closed());
            !(free.is_empty() && returning.is_empty() && waiting.is_empty())
        });
        state.running.retain(|_, running| {
            if !running.caller.is_closed() {
                running.last_wanted = now;
            }
            !running.link.is_closed() && now < running.last_wanted + ABANDONED_WAIT
        });
    }

    /// Of each service that has a worker here.
    pub fn loads(&self) -> BTreeMap<String, Load> {
        let state = self.state();
        let idle = state.pools.iter().flat_map(|(service, pool)| {
            let free = pool.free.iter().map(|(worker, _)| &worker.link);
            let links = free.chain(pool.returning.iter().map(|(link, _)| link));
            links.map(move |link| (service, link, false))
        });
        let busy = state.running.values().map(|running| (&running.service, &running.link, true));
        let (mut loads, mut servers) = (BTreeMap::<String, Load>::new(), HashSet::new());
        for (service, link, is_busy) in idle.chain(busy).filter(|(_, link, _)| !link.is_closed()) {
            let load = loads.entry(service.clone()).or_default();
            load.servers += u32::from(servers.insert((service, Arc::as_ptr(link))));
            load.workers += 1;
            load.busy += u32::from(is_busy);
        }
        loads
    }
}

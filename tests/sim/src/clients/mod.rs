//! Models of applications. Each starts work at its own pace, however the last is faring.

mod asker;
mod counter;
mod http;
mod locker;
mod manager;
pub mod messaging;
mod operator;
mod sdk;
mod services;

use std::cell::Cell;
use std::rc::Rc;

use betroth_commit::{Outcome, Refusal, Reply, Request, State, Tid};

pub use self::counter::{Counter, count_twice, start_counting};
pub use self::http::{commits_at, crowd_to};
pub use self::locker::start_lockers;
pub use self::manager::INQUIRE_EVERY_US;
use crate::cluster::{Cluster, Machine};
use crate::dice::{chance, pick, spread};
use crate::network;
use crate::node::{Process, Replied};
use crate::resource::{Kind, Resource};
use crate::tally::Fault;
use crate::tasks::{Life, MS, sleep, spawn};
use crate::world::world;

/// Starts the plan's clients, and the resource managers' own inquiries.
pub fn start_all() {
    let world = world();
    (0..world.plan.clients).for_each(|_| start_one());
    for resource in world.resources.iter().filter(|resource| resource.kind == Kind::Manager) {
        spawn(manager::keep_inquiring(resource.clone()));
    }
    for cluster in &world.clusters {
        spawn(asker::keep_asking(Client::of(cluster)));
        if world.plan.strength(Fault::Forcing) + world.plan.strength(Fault::HandEnding) > 0.0 {
            spawn(operator::keep_meddling(Client::of(cluster)));
        }
    }
}

pub fn start_one() {
    let world = world();
    let client = Client::of(pick(&world.clusters));
    world.clients.borrow_mut().push(client.life.clone());
    if chance(0.6) {
        client.life.clone().spawn(sdk::run(client));
    } else {
        client.life.clone().spawn(http::run(client));
    }
}

pub struct Client {
    cluster: Rc<Cluster>,
    life: Rc<Life>,
    /// The index of the machine that it uses until that fails it.
    home: Cell<usize>,
}

impl Client {
    pub fn of(cluster: &Rc<Cluster>) -> Rc<Client> {
        let home = cluster.a_machine().index.into();
        Rc::new(Client { cluster: cluster.clone(), life: Rc::default(), home })
    }

    fn home(&self) -> &Rc<Machine> {
        &self.cluster.machines[self.home.get()]
    }

    fn move_on(&self) {
        self.home.set(self.cluster.a_machine().index);
    }

    /// Waits for the next transaction. Returns false once the storm is over.
    async fn pace(&self) -> bool {
        // Bursts make commits share writes.
        let world = world();
        if !chance(0.25) {
            sleep(fastrand::u64(..world.plan.work_gap_us * 8 / 3)).await;
        }
        world.is_stormy()
    }

    fn launch(&self, transaction: impl Future<Output = ()> + 'static) {
        let busy = world().busy.clone();
        self.life.spawn(async move {
            transaction.await;
            drop(busy);
        });
    }

    async fn call(&self, serve: impl AsyncFnOnce(Rc<Process>) -> Replied + 'static) -> Replied {
        let reply = network::call(None, self.home(), serve).await;
        let reply = reply.unwrap_or(Err(Refusal::NotHere));
        if matches!(reply, Err(Refusal::NotHere | Refusal::Unavailable(_))) || chance(0.05) {
            self.move_on();
        }
        reply
    }

    pub async fn ask(&self, tid: Tid, request: Request) -> Replied {
        self.call(async move |node| node.ask(tid, request).await).await
    }

    /// Has the node run SQL in a database or two. Returns whether all of it ran.
    async fn execute(&self, tid: Tid, writes: f64) -> bool {
        let steps = (0..fastrand::u8(1..=2)).map(|_| (a_database().name.into(), chance(writes)));
        let steps = steps.collect();
        self.call(async move |node| node.execute(tid, steps).await).await.is_ok()
    }
}

fn a_resource(kind: Kind) -> Rc<Resource> {
    let world = world();
    let fit = world.resources.iter().filter(|resource| resource.kind == kind);
    (*pick(&fit.collect::<Vec<_>>())).clone()
}

fn a_database() -> Rc<Resource> {
    a_resource(Kind::Database)
}

/// How likely each branch of a transaction is to write. Some transactions only read.
fn share_of_writes() -> f64 {
    *pick(&[0.0, 0.6, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0])
}

/// The application's own work, which now and then outlasts a takeover or a timeout.
async fn think() {
    if chance(0.35) {
        sleep(spread(8 * MS, 512 * MS)).await;
    }
}

fn outcome_of(reply: &Replied) -> Option<Outcome> {
    match reply {
        Ok(Reply::Standing(standing)) if let State::Decided(outcome) = standing.state => {
            Some(outcome)
        }
        Err(Refusal::Aborted(_)) => Some(Outcome::Aborted),
        _ => None,
    }
}

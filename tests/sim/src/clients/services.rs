//! Spreads a transaction into a tree: each part calls services, which attach and do the same.

use std::cell::RefCell;
use std::rc::Rc;

use betroth_commit::{Outcome, Request, Tid};
use futures::channel::oneshot;
use futures::future::join_all;

use super::{Client, http, sdk, share_of_writes};
use crate::dice::{chance, pick, spread};
use crate::journal::{self, detail};
use crate::oracle::Witness;
use crate::tally::{Fault, Sight};
use crate::tasks::{MS, sleep, spawn, within};
use crate::world::world;

const MAX_PARTS: usize = 8;
const PATIENCE_US: u64 = 800 * MS;

/// What one part of a transaction is to do.
pub(super) struct Role {
    /// How likely each of its branches is to write.
    pub writes: f64,
    /// Without branches of its own, a part with one subordinate can hand it the decision.
    pub has_branches: bool,
    calls: usize,
    /// Whoever has a part in the tree so far.
    services: Rc<RefCell<Vec<Rc<Client>>>>,
    caller: Option<Caller>,
}

struct Caller {
    tid: Tid,
    hints_read_only: bool,
    /// Whether it goes on while this part is still working.
    is_hasty: bool,
    answer: Option<oneshot::Sender<bool>>,
}

impl Role {
    pub fn root(client: &Rc<Client>) -> Role {
        let calls = if chance(world().plan.tree_share) { *pick(&[1, 1, 1, 2, 3]) } else { 0 };
        Role {
            writes: share_of_writes(),
            has_branches: calls == 0 || chance(0.7),
            calls,
            services: Rc::new(vec![client.clone()].into()),
            caller: None,
        }
    }

    /// A transaction that writes, and is no tree.
    pub fn alone() -> Role {
        Role { writes: 1.0, has_branches: true, calls: 0, services: Rc::default(), caller: None }
    }

    pub fn spreads(&self) -> bool {
        self.calls > 0
    }

    /// Most trees have time to outlast a takeover.
    pub fn timeout_ms(&self, share_short: f64) -> Option<u64> {
        if self.spreads() && self.caller.is_none() && chance(0.8) {
            return Some(fastrand::u64(800..=2000));
        }
        chance(share_short).then(|| spread(2, 1024))
    }

    /// The superior, and whether to tell it that this part only reads.
    pub fn superior(&self) -> Option<(Tid, bool)> {
        self.caller.as_ref().map(|caller| (caller.tid, caller.hints_read_only))
    }

    /// Tells the caller how it went. A role that is dropped has failed.
    pub fn answer(&mut self, is_done: bool) {
        if let Some(answer) = self.caller.as_mut().and_then(|caller| caller.answer.take()) {
            _ = answer.send(is_done);
        }
    }

    /// Does all of a part's work but its own branches. Returns whether to go on and commit.
    pub async fn play(&mut self, client: &Client, tid: Tid) -> bool {
        let answers: Vec<_> = (0..self.calls).filter_map(|_| self.call(client, tid)).collect();
        let answers = join_all(answers.into_iter().map(|it| within(PATIENCE_US, it))).await;
        if self.caller.as_ref().is_some_and(|caller| caller.is_hasty) {
            self.answer(true);
            sleep(spread(*pick(&[8, 250, 500, 500]) * MS, 1024 * MS)).await;
            if chance(0.2) {
                return false;
            }
        }
        if (self.spreads() || self.caller.is_some())
            && chance(0.02)
            && client.ask(tid, Request::MarkRollbackOnly { tid }).await.is_ok()
        {
            journal::saw(Sight::RollbackOnly);
            world().oracle.witness(tid, Outcome::Aborted, Witness::Node);
        }
        // A careless caller commits whatever its services said.
        answers.iter().all(|answer| *answer == Some(true)) || chance(0.5)
    }

    fn call(&self, client: &Client, tid: Tid) -> Option<oneshot::Receiver<bool>> {
        let service = self.choose_service(client)?;
        let (sender, answer) = oneshot::channel();
        let writes = if self.writes == 0.0 && chance(0.7) { 0.0 } else { share_of_writes() };
        let caller = Caller {
            tid,
            // The hint may be wrong.
            hints_read_only: chance(if writes == 0.0 { 0.5 } else { 0.05 }),
            is_hasty: chance(if self.caller.is_some() { 0.45 } else { 0.15 }),
            answer: Some(sender),
        };
        let calls = *pick(if self.caller.is_some() { &[0, 0, 0, 1] } else { &[0, 1, 1, 2] });
        let (has_branches, services) = (calls == 0 || chance(0.7), self.services.clone());
        let role = Role { writes, has_branches, calls, services, caller: Some(caller) };
        if fastrand::bool() {
            service.launch(http::transact(service.clone(), role));
        } else {
            service.launch(sdk::serve(service.clone(), role));
        }
        if world().befalls(Fault::ServiceKilled, 0.05) {
            spawn(async move {
                sleep(spread(MS, 128 * MS)).await;
                detail!("a service that {tid} called is killed");
                service.life.kill();
            });
        }
        Some(answer)
    }

    /// Going back to a node that has a part already makes a diamond, or a call to an ancestor.
    fn choose_service(&self, caller: &Client) -> Option<Rc<Client>> {
        let mut services = self.services.borrow_mut();
        if services.len() >= MAX_PARTS {
            return None;
        }
        let service = if chance(0.2) {
            let earlier = pick(&services);
            let again = Client::of(&earlier.cluster);
            again.home.set(earlier.home.get());
            again
        } else if chance(0.5) {
            let neighbour = Client::of(&caller.cluster);
            neighbour.home.set(caller.cluster.machine_after(caller.home.get()).index);
            neighbour
        } else {
            Client::of(pick(&world().clusters))
        };
        services.push(service.clone());
        Some(service)
    }
}

//! A model of a database, or of a user's resource manager: its branches, and calls to it.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use betroth_commit::{Finish, LocalId, OnePhase, Outcome, Runner, Vote, Xid};
use futures::channel::oneshot;

use crate::journal::{self, detail};
use crate::tally::{Fault, Sight};
use crate::tasks::{MS, now_us, serial, sleep, sleep_until, spawn, within};
use crate::world::world;

const CALL_PATIENCE_US: u64 = 500 * MS;
pub const NO_ANSWER: &str = "the resource did not answer";
pub const NOT_PREPARED: &str = "the branch is not prepared";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// Only its own connection can end a branch that is not prepared. It lists those that are.
    Database,
    /// It takes calls by XID, lists nothing, and asks after its own branches.
    Manager,
}

pub struct Resource {
    pub name: &'static str,
    pub kind: Kind,
    away_until_us: Cell<u64>,
    branches: RefCell<BTreeMap<Xid, Branch>>,
    ended: RefCell<BTreeMap<Xid, Outcome>>,
}

#[derive(Clone, Copy)]
pub struct Branch {
    pub prepared: bool,
    pub since_us: u64,
    writes: bool,
}

impl Resource {
    pub fn new(name: &'static str, kind: Kind) -> Rc<Resource> {
        let (away_until_us, branches, ended) = Default::default();
        Rc::new(Resource { name, kind, away_until_us, branches, ended })
    }

    pub fn is_away(&self) -> bool {
        now_us() < self.away_until_us.get()
    }

    /// Only prepared branches survive.
    pub fn crash(&self, back_us: u64) {
        self.away_until_us.update(|until_us| until_us.max(back_us));
        self.unfinished().into_iter().for_each(|(xid, _)| self.roll_back_unprepared(xid));
    }

    pub fn unfinished(&self) -> Vec<(Xid, Branch)> {
        self.branches.borrow().iter().map(|(&xid, &branch)| (xid, branch)).collect()
    }

    pub fn branch(&self, xid: Xid) -> Option<Branch> {
        self.branches.borrow().get(&xid).copied()
    }

    pub fn outcome(&self, xid: Xid) -> Option<Outcome> {
        self.ended.borrow().get(&xid).copied()
    }

    /// Does a branch's work. Returns false if it cannot be done.
    pub fn work(&self, xid: Xid, runner: Runner, writes: bool) -> bool {
        if self.is_away() || self.ended.borrow().contains_key(&xid) {
            return false;
        }
        detail!("{}: {xid} {}", self.name, if writes { "writes" } else { "reads" });
        let new = Branch { prepared: false, since_us: now_us(), writes: false };
        let mut branches = self.branches.borrow_mut();
        let branch = branches.entry(xid).or_insert(new);
        if writes && !std::mem::replace(&mut branch.writes, true) {
            world().oracle.wrote(xid, runner);
        }
        true
    }

    pub fn end(&self, xid: Xid, outcome: Outcome) {
        if let Some(branch) = self.remove(xid, outcome).filter(|branch| branch.writes) {
            world().oracle.branch_ended(xid, self.name, outcome, branch.prepared);
        }
    }

    pub fn end_by_hand(&self, xid: Xid, outcome: Outcome) {
        if self.remove(xid, outcome).is_some() {
            world().oracle.ended_by_hand(xid, outcome);
        }
    }

    fn remove(&self, xid: Xid, outcome: Outcome) -> Option<Branch> {
        let branch = self.branches.borrow_mut().remove(&xid)?;
        detail!("{}: {xid} is {outcome}", self.name);
        self.ended.borrow_mut().insert(xid, outcome);
        Some(branch)
    }

    pub fn roll_back_unprepared(&self, xid: Xid) {
        if self.branch(xid).is_some_and(|branch| !branch.prepared) {
            self.end(xid, Outcome::Aborted);
        }
    }

    /// The branch, unless it is gone or fails now. A manager takes no work for it after that.
    fn sound_branch(&self, xid: Xid) -> Option<Branch> {
        if world().befalls(Fault::BranchFailed, 0.1) {
            self.roll_back_unprepared(xid);
        }
        let branch = self.branch(xid);
        if branch.is_none() {
            self.ended.borrow_mut().entry(xid).or_insert(Outcome::Aborted);
        }
        branch
    }

    pub fn prepare(&self, xid: Xid) -> Vote {
        let Some(branch) = self.sound_branch(xid) else { return Vote::No("rolled back".into()) };
        if !branch.writes {
            journal::saw(Sight::ReadOnly);
            self.end(xid, Outcome::Committed);
            return Vote::ReadOnly;
        }
        if world().oracle.outcome(xid.tid) == Some(Outcome::Aborted) {
            journal::saw(Sight::LatePrepare);
        }
        detail!("{}: {xid} is prepared", self.name);
        self.branches.borrow_mut().insert(xid, Branch { prepared: true, ..branch });
        self.look(xid)
    }

    /// How an open branch would vote.
    fn examine(&self, xid: Xid) -> Vote {
        match self.branch(xid) {
            Some(Branch { writes: true, .. }) => Vote::Yes(Some(LocalId(serial()))),
            _ => self.prepare(xid),
        }
    }

    pub fn look(&self, xid: Xid) -> Vote {
        match self.branch(xid) {
            Some(Branch { prepared: true, .. }) if self.kind == Kind::Manager => Vote::Yes(None),
            Some(Branch { prepared: true, .. }) => Vote::Yes(Some(LocalId(serial()))),
            _ => Vote::No(NOT_PREPARED.into()),
        }
    }

    pub fn commit_in_one_phase(&self, xid: Xid) -> OnePhase {
        if self.sound_branch(xid).is_none() {
            return OnePhase::Aborted("rolled back".into());
        }
        journal::saw(Sight::OnePhase);
        self.end(xid, Outcome::Committed);
        OnePhase::Committed
    }

    pub fn finish(&self, xid: Xid, outcome: Outcome, id: Option<LocalId>) -> Finish {
        match (self.branch(xid), self.kind, outcome) {
            (Some(Branch { prepared: true, .. }), ..)
            | (Some(_), Kind::Manager, Outcome::Aborted) => self.end(xid, outcome),
            (Some(_), Kind::Manager, Outcome::Committed) => {
                return Finish::Failed(NOT_PREPARED.into());
            }
            (Some(_), Kind::Database, _) if id.is_some() => {
                return Finish::Failed("its id shows that it is still open".into());
            }
            (Some(_), Kind::Database, _) => {}
            (None, Kind::Manager, _) => drop(self.ended.borrow_mut().entry(xid).or_insert(outcome)),
            (None, Kind::Database, _) => {
                if id.is_some() && self.ended.borrow().get(&xid) != Some(&outcome) {
                    return Finish::Damaged("it ended the other way".into());
                }
            }
        }
        Finish::Done
    }

    /// A call takes effect when it arrives, even if its caller has died or given up by then.
    pub async fn call<T: 'static>(
        self: &Rc<Resource>,
        serve: impl FnOnce(&Resource) -> T + 'static,
    ) -> Option<T> {
        self.call_at(arrival_us(), serve).await
    }

    async fn call_at<T: 'static>(
        self: &Rc<Resource>,
        arrival_us: u64,
        serve: impl FnOnce(&Resource) -> T + 'static,
    ) -> Option<T> {
        let (resource, (sender, answer)) = (self.clone(), oneshot::channel());
        spawn(async move {
            sleep_until(arrival_us).await;
            if resource.is_away() {
                return;
            }
            let result = serve(&resource);
            sleep(latency_us()).await;
            if !world().befalls(Fault::ResourceAnswerLost, 0.04) {
                _ = sender.send(result);
            }
        });
        within(CALL_PATIENCE_US, answer).await
    }
}

fn latency_us() -> u64 {
    let longest_us = world().plan.resource_us;
    fastrand::u64(longest_us / 8..=longest_us / 2)
}

fn arrival_us() -> u64 {
    let world = world();
    let late = world.befalls(Fault::ResourceLate, 0.06);
    latency_us() + if late { world.fault_end_us(10 * MS) } else { now_us() }
}

/// A connection to a database, with one branch on it. Dropping it rolls back what is not prepared.
pub struct Connection {
    pub resource: Rc<Resource>,
    pub xid: Xid,
    /// When the last statement that was sent arrives.
    busy_until_us: Cell<u64>,
}

impl Connection {
    pub fn new(resource: &Rc<Resource>, xid: Xid) -> Connection {
        Connection { resource: resource.clone(), xid, busy_until_us: Cell::new(0) }
    }

    async fn call<T: 'static>(&self, serve: fn(&Resource, Xid) -> T) -> Option<T> {
        let xid = self.xid;
        self.busy_until_us.update(|until_us| until_us.max(arrival_us()));
        self.resource.call_at(self.busy_until_us.get(), move |it| serve(it, xid)).await
    }

    pub async fn examine(&self) -> Vote {
        self.call(Resource::examine).await.unwrap_or_else(|| Vote::No(NO_ANSWER.into()))
    }

    pub async fn prepare(&self) -> Vote {
        self.call(Resource::prepare).await.unwrap_or_else(|| Vote::No(NO_ANSWER.into()))
    }

    pub async fn commit_in_one_phase(&self) -> OnePhase {
        let result = self.call(Resource::commit_in_one_phase).await;
        result.unwrap_or_else(|| OnePhase::Unknown(NO_ANSWER.into()))
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        let (resource, xid) = (self.resource.clone(), self.xid);
        if resource.branch(xid).is_some_and(|branch| !branch.prepared) {
            let closed_us = self.busy_until_us.get().max(now_us()) + 1;
            spawn(async move {
                sleep_until(closed_us).await;
                resource.roll_back_unprepared(xid);
            });
        }
    }
}

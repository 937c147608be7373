//! The branches that a resource manager holds, and what each call does to one.
//!
//! Before each call into the store, a branch takes the phase that is right if the call never
//! returns, so that a panic there leaves it to be tried again.

use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use betroth_api::v1::answer::Kind;
use betroth_api::v1::call::Verb;
use foldhash::HashMap;
use tokio::time::Instant;

use super::{ResourceManager, Vote};
use crate::{Error, OnePhase, State, Tid, Xid, lock};

/// How long a finished branch is kept, to answer a repeated call and to stop a late join.
const REMEMBER: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Phase {
    Working,
    Prepared,
    Committing,
    Aborting,
    /// A commit in one phase failed, and may have left it prepared, committed or neither.
    Doubtful,
    Over(Fate, Instant),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Fate {
    Committed,
    Aborted,
    ReadOnly,
    Unknown,
}

pub(super) struct Branch {
    /// Held across each call into the store.
    pub phase: tokio::sync::Mutex<Phase>,
    pub since: Instant,
    /// How many times it was to be asked about since an inquiry was last idle.
    pub inquiries: AtomicU32,
    pub warned: AtomicBool,
}

#[derive(Default)]
pub(super) struct Branches {
    table: Mutex<HashMap<Xid, Arc<Branch>>>,
    /// One entry for each join under way.
    joins: Mutex<Vec<Tid>>,
}

pub(super) struct Joining<'a>(&'a Branches, Tid);

impl Drop for Joining<'_> {
    fn drop(&mut self) {
        let mut joins = lock(&self.0.joins);
        if let Some(index) = joins.iter().position(|tid| *tid == self.1) {
            joins.swap_remove(index);
        }
    }
}

pub(super) fn closed(xid: Xid) -> Error {
    Error::Refused(format!("branch {xid} takes no more work: its transaction is ending or over"))
}

fn over(fate: Fate) -> Phase {
    Phase::Over(fate, Instant::now())
}

impl Branches {
    /// Takes on those of the store's prepared branches that are unknown.
    pub fn adopt(&self, prepared: Vec<Xid>) {
        for xid in prepared {
            self.get_or(xid, Phase::Prepared);
        }
    }

    pub fn joining(&self, tid: Tid) -> Joining<'_> {
        lock(&self.joins).push(tid);
        Joining(self, tid)
    }

    pub fn get(&self, xid: Xid) -> Option<Arc<Branch>> {
        lock(&self.table).get(&xid).cloned()
    }

    pub fn forget(&self, xid: Xid) {
        lock(&self.table).remove(&xid);
    }

    pub fn get_or(&self, xid: Xid, phase: Phase) -> Arc<Branch> {
        let new = || {
            let (inquiries, warned) = Default::default();
            Arc::new(Branch { phase: phase.into(), since: Instant::now(), inquiries, warned })
        };
        lock(&self.table).entry(xid).or_insert_with(new).clone()
    }

    /// The branch that a node's call is about. One that is unknown takes no work from now on.
    pub fn called(&self, xid: Xid, verb: Verb) -> Arc<Branch> {
        let if_unknown = match verb {
            // Another process may have prepared it in the same store, since we last listed that.
            Verb::Commit => Phase::Committing,
            Verb::Abort => Phase::Aborting,
            // Only a branch still being joined surely has no work. Another may have committed.
            _ if lock(&self.joins).contains(&xid.tid) => over(Fate::Aborted),
            _ => over(Fate::Unknown),
        };
        self.get_or(xid, if_unknown)
    }

    /// The branches that are not over. Those that are long over are forgotten.
    pub fn unfinished(&self) -> Vec<(Xid, Arc<Branch>)> {
        let mut unfinished = Vec::new();
        lock(&self.table).retain(|xid, branch| match branch.phase.try_lock().as_deref() {
            Ok(Phase::Over(_, at)) => at.elapsed() < REMEMBER,
            _ => {
                unfinished.push((*xid, branch.clone()));
                true
            }
        });
        unfinished
    }
}

impl Phase {
    pub fn admit_work(&self, xid: Xid) -> Result<(), Error> {
        match self {
            Phase::Working => Ok(()),
            Phase::Aborting | Phase::Over(Fate::Aborted, _) => Err(Error::Aborted {
                tid: xid.tid,
                reason: "it ended before this work began".into(),
            }),
            _ => Err(closed(xid)),
        }
    }

    /// Carries out a node's call.
    pub async fn obey(
        &mut self,
        store: &impl ResourceManager,
        xid: Xid,
        verb: Verb,
    ) -> (Kind, String) {
        let plain = |kind| (kind, String::new());
        let done = |result| match result {
            Ok(()) => plain(Kind::Done),
            Err(problem) => (Kind::Failed, problem),
        };
        match (verb, *self) {
            (Verb::Prepare, Phase::Working) => self.prepare(store, xid).await,
            (
                Verb::Prepare,
                Phase::Prepared | Phase::Committing | Phase::Over(Fate::Committed, _),
            ) => plain(Kind::Prepared),
            (Verb::Prepare, Phase::Over(Fate::ReadOnly, _)) => plain(Kind::ReadOnly),
            (Verb::Prepare, _)
            | (Verb::CommitOnePhase, Phase::Aborting | Phase::Over(Fate::Aborted, _)) => {
                (Kind::Refused, "the resource manager does not hold the branch".into())
            }

            (Verb::CommitOnePhase, Phase::Working) => self.commit_one_phase(store, xid).await,
            (Verb::CommitOnePhase, Phase::Over(Fate::Committed | Fate::ReadOnly, _))
            | (Verb::Commit | Verb::Abort, Phase::Over(..)) => plain(Kind::Done),

            (Verb::Commit, Phase::Prepared | Phase::Committing) => {
                done(self.commit(store, xid).await)
            }
            (Verb::Abort, Phase::Working | Phase::Prepared | Phase::Aborting) => {
                done(self.abort(store, xid).await)
            }
            (Verb::CommitOnePhase, _) => {
                (Kind::Failed, "the resource manager does not know the branch's outcome".into())
            }
            (verb, phase) => (
                Kind::Failed,
                format!("{} does not fit a branch that is {phase:?}", verb.as_str_name()),
            ),
        }
    }

    async fn prepare(&mut self, store: &impl ResourceManager, xid: Xid) -> (Kind, String) {
        *self = Phase::Aborting;
        let (phase, answer) = match store.prepare(xid).await {
            Vote::Yes => (Phase::Prepared, Kind::Prepared),
            Vote::ReadOnly => (over(Fate::ReadOnly), Kind::ReadOnly),
            Vote::No(reason) => {
                _ = self.abort(store, xid).await;
                return (Kind::Refused, reason);
            }
        };
        *self = phase;
        (answer, String::new())
    }

    async fn commit_one_phase(&mut self, store: &impl ResourceManager, xid: Xid) -> (Kind, String) {
        *self = Phase::Doubtful;
        match store.commit_one_phase(xid).await {
            OnePhase::Committed => {
                *self = over(Fate::Committed);
                (Kind::Done, String::new())
            }
            OnePhase::Aborted(reason) => {
                _ = self.abort(store, xid).await;
                (Kind::Refused, reason)
            }
            OnePhase::Unknown(reason) => (Kind::Failed, reason),
        }
    }

    async fn commit(&mut self, store: &impl ResourceManager, xid: Xid) -> Result<(), String> {
        *self = Phase::Committing;
        store.commit(xid).await.map_err(|error| error.to_string())?;
        *self = over(Fate::Committed);
        Ok(())
    }

    pub async fn abort(&mut self, store: &impl ResourceManager, xid: Xid) -> Result<(), String> {
        *self = Phase::Aborting;
        store.abort(xid).await.map_err(|error| error.to_string())?;
        *self = over(Fate::Aborted);
        Ok(())
    }

    /// Tries again what failed before, and needs no node.
    pub async fn resume(&mut self, store: &impl ResourceManager, xid: Xid) -> Result<(), String> {
        match self {
            Phase::Committing => self.commit(store, xid).await,
            Phase::Aborting => self.abort(store, xid).await,
            Phase::Doubtful => {
                // A node told of a prepared branch rules out a commit in one phase, so be sure.
                let prepared = store.recover().await.map_err(|error| error.to_string())?;
                if prepared.contains(&xid) {
                    *self = Phase::Prepared;
                } else {
                    store.abort(xid).await.map_err(|error| error.to_string())?;
                    *self = over(Fate::Unknown);
                }
                Ok(())
            }
            _ => Ok(()),
        }
    }

    /// Acts on the answer to an inquiry that was made in this same phase.
    pub async fn learn(
        &mut self,
        store: &impl ResourceManager,
        xid: Xid,
        state: State,
    ) -> Result<(), String> {
        match (*self, state) {
            (Phase::Working, State::Active | State::Preparing) => Ok(()),
            (Phase::Working, _) | (Phase::Prepared, State::Aborted) => self.abort(store, xid).await,
            (Phase::Prepared, State::Committed) => self.commit(store, xid).await,
            (Phase::Prepared, State::Unknown) => {
                Err("the cluster does not know its outcome, so it stays prepared".into())
            }
            _ => Ok(()),
        }
    }
}

//! Sweeps: finding prepared branches that no transaction is looking after.
//!
//! A sweep never decides. It only gives a branch the outcome that its transaction already has.

use std::collections::BTreeSet;

use super::Manager;
use super::fate::Fate;
use crate::history::Place;
use crate::transaction::{Ending, Phase};
use crate::{Action, Finish, Outcome, ResourceKind, Runner, Target, Xid};

/// What to do about a branch that a sweep listed.
enum Verdict {
    /// Its transaction is undecided, or is finishing it.
    Leave,
    Finish(Outcome),
    /// Its transaction is leased and not yet heard of. Its timeout must start.
    Watch,
    BeyondHistory,
}

impl Manager {
    pub(super) fn start_sweeps(&mut self) {
        for (resource, (_, sweeper)) in &mut self.resources {
            if sweeper.start(self.now, self.config.sweep_interval_ms) {
                self.actions.push_back(Action::Sweep { resource: resource.clone() });
            }
        }
    }

    pub(super) fn hurry_sweeps(&mut self) {
        self.resources.values_mut().for_each(|(_, sweeper)| sweeper.hurry());
    }

    pub(super) fn swept(&mut self, resource: &str, result: Result<Vec<Xid>, String>) {
        let Some((_, sweeper)) = self.resources.get_mut(resource) else { return };
        let listed = match result {
            Ok(listed) => listed,
            Err(problem) => return sweeper.fail(problem),
        };
        let seen_before = std::mem::take(&mut sweeper.seen);
        let listed: BTreeSet<Xid> =
            listed.into_iter().filter(|xid| self.check_ours(xid.tid).is_ok()).collect();
        let (mut strays, mut lowest_needed, mut problem) = (Vec::new(), None, None);
        for &xid in &listed {
            let verdict = self.judge(xid, resource);
            if matches!(verdict, Verdict::BeyondHistory) {
                problem = Some(format!(
                    "branch {xid} is prepared, and older than the log's history; finish it by hand"
                ));
            } else if !self.log.unfinished.contains_key(&xid.tid) {
                lowest_needed = lowest_needed.or(Some(Place::from(xid.tid)));
            }
            // A branch of ours that is seen only once is most likely one that its SDK was just
            // finishing, and a second COMMIT PREPARED would put an error in the database's log.
            let lingers = xid.tid.tenure < self.tenure || seen_before.contains(&xid);
            match verdict {
                Verdict::Finish(outcome) if lingers || outcome == Outcome::Aborted => {
                    strays.push((xid, outcome));
                }
                Verdict::Watch if lingers => drop(self.sight(xid.tid, true)),
                _ => {}
            }
        }
        let Some((kind, sweeper)) = self.resources.get_mut(resource) else { return };
        // A resource manager lists nothing. It asks about its branches, and needs time to.
        let grace_ms =
            if *kind == ResourceKind::Manager { self.config.inquiry_grace_ms } else { 0 };
        sweeper.succeed(lowest_needed, self.now.steady_ms, grace_ms);
        if problem.is_some() || !strays.iter().any(|(xid, _)| seen_before.contains(xid)) {
            sweeper.problem = problem;
        }
        sweeper.seen = listed;
        for (xid, outcome) in strays {
            if sweeper.clearing.insert(xid) {
                let target = Target { xid, resource: resource.to_owned(), runner: Runner::Caller };
                self.actions.push_back(Action::Finish { target, outcome, local_id: None });
            }
        }
    }

    fn judge(&self, xid: Xid, resource: &str) -> Verdict {
        let ending = match self.live.get(&xid.tid) {
            Some(txn) => {
                let Phase::Finishing { ending, .. } = &txn.phase else { return Verdict::Leave };
                // MariaDB lists a whole server, and a commit through a neighbour would leave its
                // mark in the wrong database.
                let commits = matches!(ending, Ending::Logged);
                let in_hand = txn.branches.iter().any(|branch| {
                    branch.number == xid.branch
                        && (commits || branch.resource == resource)
                        && !branch.is_over()
                });
                if in_hand {
                    return Verdict::Leave;
                }
                ending.clone()
            }
            None => match self.fate(xid.tid, true) {
                Fate::Unseen(_) => return Verdict::Watch,
                Fate::Over(ending) => ending,
            },
        };
        match ending {
            Ending::Logged => Verdict::Finish(Outcome::Committed),
            // A commit with no record had no prepared branch, so this one was no part of it.
            Ending::Unlogged | Ending::DroppedOut | Ending::Aborted(_) => {
                Verdict::Finish(Outcome::Aborted)
            }
            Ending::Unknown(_) => Verdict::BeyondHistory,
        }
    }

    /// Takes the result of finishing a branch, if a sweep asked for it. The next sweep retries.
    pub(super) fn cleared(&mut self, xid: Xid, resource: &str, result: &Finish) -> bool {
        let Some((_, sweeper)) = self.resources.get_mut(resource) else { return false };
        let asked = sweeper.clearing.remove(&xid);
        if let (true, Finish::Failed(why) | Finish::Damaged(why) | Finish::Hazard(why)) =
            (asked, result)
        {
            sweeper.problem = Some(format!("branch {xid} could not be finished: {why}"));
        }
        asked
    }
}

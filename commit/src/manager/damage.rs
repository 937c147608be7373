//! The operator's last resort, and branches that ended the wrong way.
//!
//! Damage is logged where it is found, and passed up one superior at a time. It stays where it was
//! found and at the root, until it is forgotten there.

use std::collections::BTreeSet;

use super::Manager;
use super::requests::Answer;
use super::subordinate::{forced_to, problem};
use super::superior::MAX_DEPTH;
use crate::transaction::{Awaited, Branch, BranchState, Ending, Phase, Retry, Transaction};
use crate::{
    CallId, Damage, Finding, Message, Outcome, Record, Refusal, Reply, Response, Runner, Standing,
    Tid, Urgency, Verdict,
};

/// Further reports are refused, and their senders keep them.
const MAX_DAMAGED: usize = 1000;
const MAX_FINDINGS: usize = 32;
const MAX_TEXT_BYTES: usize = 1024;

impl Manager {
    pub(super) fn resolve(&mut self, call: CallId, tid: Tid, outcome: Outcome) -> Answer {
        let resolved = self.change(tid, |manager, txn| {
            let repeated = txn.superior.as_ref().is_some_and(|superior| superior.forced)
                && matches!(&txn.phase, Phase::Logging(ending) | Phase::Finishing { ending, .. }
                    if ending.outcome() == outcome);
            if let (Phase::InDoubt, Some(superior)) = (&txn.phase, &mut txn.superior) {
                superior.forced = true;
                manager.append_for(txn, Record::Resolve { tid, outcome }, Urgency::Forced);
                txn.phase = Phase::Logging(forced_to(outcome));
            } else if !repeated {
                return Err(txn.state());
            }
            txn.waiters.push((call, Awaited::Outcome));
            Ok(None)
        });
        let resolved =
            resolved.unwrap_or_else(|| Err(self.fate(tid, false).ending().standing().state));
        resolved.map_err(|state| {
            Refusal::Refused(format!("the transaction is {state}; only one in doubt can be forced"))
        })
    }

    /// The real outcome of a forced transaction has arrived.
    pub(super) fn compare_with_superior(
        &mut self,
        txn: &mut Transaction,
        forced: Outcome,
        verdict: &Verdict,
    ) {
        let real = if *verdict == Verdict::Commit { Outcome::Committed } else { Outcome::Aborted };
        let near = txn.superior.as_ref().is_some_and(|s| s.tid.cluster == self.cluster);
        if near && *verdict == Verdict::Forgotten {
            let text = format!("an operator {forced} this part, and the real outcome is forgotten");
            self.find_damage(txn, true, text);
        } else if real != forced {
            let text = format!("the transaction {real}, but an operator {forced} this part");
            self.find_damage(txn, false, text);
        }
        // Once acknowledged, the superior may forget, and a second comparison could go wrong.
        let record = match forced {
            Outcome::Committed => Record::Commit(txn.part()),
            Outcome::Aborted => Record::End(txn.tid),
        };
        self.append_for(txn, record, Urgency::Forced);
        if let Some(superior) = &mut txn.superior {
            superior.forced = false;
        }
    }

    pub(super) fn find_damage(&mut self, txn: &mut Transaction, hazard: bool, text: String) {
        let finding = Finding { at: txn.tid, hazard, text };
        let damage = self.add_findings(txn.tid, [finding], txn.ancestors());
        self.append_for(txn, Record::Damage(damage), Urgency::Forced);
        self.damage_logged = self.appended;
    }

    pub(super) fn take_report(
        &mut self,
        call: CallId,
        tid: Tid,
        findings: BTreeSet<Finding>,
        above: Vec<Tid>,
    ) -> Answer {
        if above.len() >= MAX_DEPTH || findings.is_empty() {
            return Err(Refusal::Invalid("the report is malformed".to_owned()));
        }
        let is_full = self.log.damage.len() >= MAX_DAMAGED || !self.has_room;
        if is_full && !self.log.damage.contains_key(&tid) {
            let why = "its log holds all the damage that it can; forget some there";
            return Err(Refusal::Unavailable(why.to_owned()));
        }
        let damage = self.add_findings(tid, findings, above);
        self.append_and_reply(Record::Damage(damage), call, Response::Noted.into());
        Ok(None)
    }

    fn add_findings(
        &mut self,
        tid: Tid,
        new: impl IntoIterator<Item = Finding>,
        untold: Vec<Tid>,
    ) -> Damage {
        let known = self.log.damage.get(&tid);
        let mut findings = known.map(|damage| damage.findings.clone()).unwrap_or_default();
        for mut finding in new {
            if findings.len() >= MAX_FINDINGS {
                break;
            }
            finding.text.truncate(finding.text.floor_char_boundary(MAX_TEXT_BYTES));
            findings.insert(finding);
        }
        let found_wall_ms = known.map_or(self.now.wall_ms, |damage| damage.found_wall_ms);
        if !untold.is_empty() {
            self.reports.entry(tid).or_insert(Retry::at(0));
        }
        Damage { tid, found_wall_ms, findings, untold }
    }

    pub(super) fn start_reports(&mut self) {
        // A successor may have compared a forced outcome and acknowledged it, so that the superior
        // has forgotten. What we found would then be false. The write shows that there is none.
        if self.damage_logged > self.durable {
            return;
        }
        let (damage, now_ms) = (&self.log.damage, self.now.steady_ms);
        let due = self.reports.iter_mut().filter_map(|(tid, retry)| {
            let damage = damage.get(tid)?;
            let (to, above) = damage.untold.split_last().filter(|_| retry.start(now_ms))?;
            let report =
                Message::Report { findings: damage.findings.clone(), above: above.to_vec() };
            Some((*tid, *to, report))
        });
        for (from, to, report) in due.collect::<Vec<_>>() {
            self.call(from, to, report);
        }
    }

    pub(super) fn reported(
        &mut self,
        tid: Tid,
        sent: &BTreeSet<Finding>,
        answer: Result<Response, Refusal>,
    ) {
        let (Some(retry), Some(damage)) = (self.reports.get_mut(&tid), self.log.damage.get(&tid))
        else {
            return;
        };
        if answer != Ok(Response::Noted) || damage.findings != *sent {
            let problem = answer.is_err().then(|| problem(answer));
            return retry.again(problem, self.now.steady_ms, self.config.longest_call_retry_ms);
        }
        self.reports.remove(&tid);
        let record = if damage.findings.iter().any(|finding| finding.at == tid) {
            Record::Damage(Damage { untold: Vec::new(), ..damage.clone() })
        } else {
            Record::Forget(tid)
        };
        self.append(record, Urgency::Lazy);
    }

    pub(super) fn with_damage(&self, tid: Tid, standing: Standing) -> Standing {
        let findings = self.log.damage.get(&tid).into_iter().flat_map(|damage| &damage.findings);
        Standing { damage: findings.cloned().collect(), ..standing }
    }

    /// Drops a transaction's damage, and gives up on what it awaits from a resource or a cluster
    /// that has been removed.
    pub(super) fn forget(&mut self, call: CallId, tid: Tid) -> Answer {
        let refused = |why: String| Err(Refusal::Refused(why));
        let damage = self.log.damage.get(&tid);
        if let Some(superior) = damage.and_then(|damage| damage.untold.last())
            && self.knows(superior.cluster)
        {
            return refused(format!("superior {superior} has yet to hear of the damage"));
        }
        match self.live.get(&tid) {
            Some(txn) if !self.is_stranded(txn) => {
                return refused(format!("the transaction waits for {}", txn.waiting()));
            }
            None if damage.is_none() => {
                return refused("the transaction is finished, with nothing to forget".to_owned());
            }
            _ => {}
        }
        self.change(tid, |manager, txn| {
            if matches!(txn.phase, Phase::Finishing { ending: Ending::Logged, .. }) {
                manager.append(Record::Abandon(tid), Urgency::Lazy);
            }
            txn.branches.iter_mut().for_each(|branch| branch.state = BranchState::Finished);
            txn.superior.iter_mut().for_each(|superior| superior.forced = false);
        });
        self.reports.remove(&tid);
        self.append_and_reply(Record::Forget(tid), call, Reply::Done);
        Ok(None)
    }

    fn is_stranded(&self, txn: &Transaction) -> bool {
        let is_removed = |branch: &Branch| match branch.runner {
            Runner::Subordinate(tid) => !self.knows(tid.cluster),
            _ => !self.resources.contains_key(&branch.resource),
        };
        let awaited = txn.superior.as_ref().filter(|superior| superior.forced);
        matches!(txn.phase, Phase::Finishing { .. })
            && txn.branches.iter().all(|branch| branch.is_over() || is_removed(branch))
            && awaited.is_none_or(|superior| !self.knows(superior.tid.cluster))
    }
}

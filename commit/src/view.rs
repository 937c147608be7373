//! A transaction as an operator sees it.

use betroth_types::ClusterId;
use serde::{Deserialize, Serialize};

use crate::transaction::{Branch, BranchState, Phase, Transaction};
use crate::{Runner, Standing, State, Tid, Xid};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TransactionView {
    pub tid: Tid,
    pub standing: Standing,
    /// `None` once nothing is kept of it.
    pub age_ms: Option<u64>,
    pub branches: Vec<BranchView>,
    /// The root first and the superior last.
    pub ancestors: Vec<Tid>,
    /// Its outcome is an operator's, and its superior's has yet to arrive.
    pub forced: bool,
    /// Whom it waits for, and why.
    pub waiting: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BranchView {
    pub xid: Xid,
    pub resource: String,
    pub runner: Runner,
    pub standing: BranchStanding,
    pub problem: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum BranchStanding {
    Working,
    Prepared,
    ReadOnly,
    Finishing,
    Finished,
    Damaged,
}

/// A transaction is listed if it passes every test that is set.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Filter {
    pub states: Vec<State>,
    pub damaged: bool,
    pub least_age_ms: u64,
    pub resource: Option<String>,
    /// It has a superior or a subordinate there.
    pub cluster: Option<ClusterId>,
}

impl Filter {
    pub(crate) fn passes(&self, view: &TransactionView) -> bool {
        let subordinates = view.branches.iter().filter_map(|branch| match branch.runner {
            Runner::Subordinate(tid) => Some(tid),
            _ => None,
        });
        let mut neighbours = subordinates.chain(view.ancestors.last().copied());
        let in_resource = |name: &String| view.branches.iter().any(|b| b.resource == *name);
        (self.states.is_empty() || self.states.contains(&view.standing.state))
            && !(self.damaged && view.standing.damage.is_empty())
            && view.age_ms.unwrap_or(0) >= self.least_age_ms
            && self.resource.as_ref().is_none_or(in_resource)
            && self.cluster.is_none_or(|cluster| neighbours.any(|tid| tid.cluster == cluster))
    }
}

impl TransactionView {
    pub(crate) fn finished(tid: Tid, standing: Standing) -> TransactionView {
        let (branches, ancestors) = Default::default();
        let (age_ms, waiting) = (None, None);
        TransactionView { tid, standing, age_ms, branches, ancestors, forced: false, waiting }
    }
}

impl Branch {
    fn problem(&self) -> Option<&String> {
        match &self.state {
            BranchState::Asked(retry) | BranchState::Finishing(retry) => retry.problem.as_ref(),
            BranchState::Damaged(problem) => Some(problem),
            _ => None,
        }
    }

    fn view(&self, tid: Tid) -> BranchView {
        let standing = match &self.state {
            BranchState::Working | BranchState::Asked(_) => BranchStanding::Working,
            BranchState::Prepared => BranchStanding::Prepared,
            BranchState::ReadOnly => BranchStanding::ReadOnly,
            BranchState::LeftToSdk { .. } | BranchState::Finishing(_) => BranchStanding::Finishing,
            BranchState::Finished => BranchStanding::Finished,
            BranchState::Damaged(_) => BranchStanding::Damaged,
        };
        let (resource, problem) = (self.resource.clone(), self.problem().cloned());
        BranchView { xid: self.xid(tid), resource, runner: self.runner, standing, problem }
    }
}

impl Transaction {
    pub fn view(&self, wall_ms: u64) -> TransactionView {
        TransactionView {
            tid: self.tid,
            standing: self.standing(),
            age_ms: Some(wall_ms.saturating_sub(self.begun_wall_ms)),
            branches: self.branches.iter().map(|branch| branch.view(self.tid)).collect(),
            ancestors: self.ancestors(),
            forced: self.superior.as_ref().is_some_and(|superior| superior.forced),
            waiting: Some(self.waiting()),
        }
    }

    pub fn waiting(&self) -> String {
        let because = |who: String, what: &str, problem: Option<&String>| match problem {
            Some(problem) => format!("{who}, {what}: {problem}"),
            None => format!("{who}, {what}"),
        };
        let superior = |what| {
            let superior = self.superior.as_ref()?;
            let problem = superior.inquiry.problem.as_ref();
            Some(because(format!("superior {}", superior.tid), what, problem))
        };
        let branch = |awaited: fn(&Branch) -> bool, what| {
            let branch = self.branches.iter().find(|branch| awaited(branch))?;
            Some(because(branch.name(), what, branch.problem()))
        };
        let waiting = match self.phase {
            Phase::Attaching { .. } => superior("to take it"),
            Phase::Active { closed: false, .. } => Some("its application, to end its work".into()),
            Phase::Active { .. } => Some("its SQL, to end".into()),
            Phase::Done { .. } => superior("to ask for its vote"),
            Phase::Voting { .. } => branch(|branch| !branch.has_voted(), "to vote"),
            Phase::HandedOver { .. } => branch(|_| true, "to decide"),
            Phase::InDoubt => superior("to tell the outcome"),
            Phase::Logging(_) => None,
            Phase::Finishing { .. } => branch(|branch| !branch.is_over(), "to finish")
                .or_else(|| superior("to tell the real outcome").filter(|_| self.is_listening())),
        };
        waiting.unwrap_or_else(|| "the volume, to take its record".to_owned())
    }
}

//! One unfinished transaction and its branches.

use crate::{
    BranchNumber, BranchStanding, BranchView, CallId, LocalId, Outcome, PreparedBranch, Runner,
    SessionId, Standing, State, Target, Tid, TransactionView, Xid,
};

#[derive(Debug)]
pub(crate) struct Transaction {
    pub tid: Tid,
    /// The session that leased the TID. No one else may commit it, since only that SDK knows
    /// all its branches.
    pub session: Option<SessionId>,
    pub begun_wall_ms: u64,
    pub phase: Phase,
    pub branches: Vec<Branch>,
    /// Commit and abort requests that wait for the outcome.
    pub waiters: Vec<CallId>,
    /// Its entry in the manager's timers.
    pub wake_ms: Option<u64>,
}

#[derive(Debug)]
pub(crate) enum Phase {
    /// `working` counts the requests whose SQL is still running. Once `closed` by a commit
    /// request it takes no more, and the voting starts when they have ended.
    Active {
        deadline_ms: u64,
        working: u32,
        closed: bool,
    },
    Voting {
        deadline_ms: u64,
    },
    /// The only branch is deciding, in one phase.
    HandedOver,
    /// The commit record is on its way to the disk. It can no longer abort, and no one may hear.
    Logging,
    /// Waiters are answered when each branch has been tried, or at `answer_by_ms`.
    Finishing {
        ending: Ending,
        answer_by_ms: u64,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    Logged,
    /// Committed in one phase, or with nothing to commit.
    Unlogged,
    Aborted(String),
    Unknown(String),
}

impl Ending {
    pub fn standing(&self) -> Standing {
        match self {
            Ending::Logged | Ending::Unlogged => {
                Standing::new(State::Decided(Outcome::Committed), None)
            }
            Ending::Aborted(why) => {
                Standing::new(State::Decided(Outcome::Aborted), Some(why.clone()))
            }
            Ending::Unknown(why) => Standing::new(State::Unknown, Some(why.clone())),
        }
    }
}

#[derive(Debug)]
pub(crate) struct Branch {
    pub number: BranchNumber,
    pub resource: String,
    pub runner: Runner,
    pub local_id: Option<LocalId>,
    pub state: BranchState,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum BranchState {
    Working,
    Prepared,
    ReadOnly,
    /// The SDK is committing it. The node steps in at `until_ms`.
    LeftToSdk {
        until_ms: u64,
    },
    /// An attempt to finish it is under way.
    Finishing {
        failures: u32,
        problem: Option<String>,
    },
    Failed {
        failures: u32,
        problem: String,
        retry_ms: u64,
    },
    Finished,
    Damaged(String),
}

impl From<PreparedBranch> for Branch {
    fn from(PreparedBranch { number, resource, runner, local_id }: PreparedBranch) -> Branch {
        Branch { number, resource, runner, local_id, state: BranchState::Prepared }
    }
}

impl Branch {
    pub fn xid(&self, tid: Tid) -> Xid {
        Xid { tid, branch: self.number }
    }

    pub fn target(&self, tid: Tid) -> Target {
        Target { xid: self.xid(tid), resource: self.resource.clone(), runner: self.runner }
    }

    fn view(&self, tid: Tid) -> BranchView {
        let (standing, problem) = match &self.state {
            BranchState::Working => (BranchStanding::Working, None),
            BranchState::Prepared => (BranchStanding::Prepared, None),
            BranchState::ReadOnly => (BranchStanding::ReadOnly, None),
            BranchState::LeftToSdk { .. } => (BranchStanding::Finishing, None),
            BranchState::Finishing { problem, .. } => (BranchStanding::Finishing, problem.as_ref()),
            BranchState::Failed { problem, .. } => (BranchStanding::Finishing, Some(problem)),
            BranchState::Finished => (BranchStanding::Finished, None),
            BranchState::Damaged(problem) => (BranchStanding::Damaged, Some(problem)),
        };
        let Target { xid, resource, runner } = self.target(tid);
        BranchView { xid, resource, runner, standing, problem: problem.cloned() }
    }
}

impl Transaction {
    pub fn new(tid: Tid, session: Option<SessionId>, begun_wall_ms: u64, phase: Phase) -> Self {
        let (branches, waiters) = (Vec::new(), Vec::new());
        Transaction { tid, session, begun_wall_ms, phase, branches, waiters, wake_ms: None }
    }

    pub fn can_abort(&self) -> bool {
        matches!(self.phase, Phase::Active { .. } | Phase::Voting { .. })
    }

    pub fn branch(&mut self, number: BranchNumber) -> Option<&mut Branch> {
        self.branches.iter_mut().find(|branch| branch.number == number)
    }

    /// Adds a branch that the node numbers.
    pub fn add_branch(&mut self, resource: &str, runner: Runner) -> Target {
        let number = BranchNumber(BranchNumber::FIRST_GIVEN_BY_NODE.0 + self.branches.len() as u16);
        let (resource, state) = (resource.to_owned(), BranchState::Working);
        let branch = Branch { number, resource, runner, local_id: None, state };
        let target = branch.target(self.tid);
        self.branches.push(branch);
        target
    }

    pub fn prepared(&self) -> Vec<PreparedBranch> {
        let prepared = self.branches.iter().filter(|branch| branch.state == BranchState::Prepared);
        prepared
            .map(|branch| PreparedBranch {
                number: branch.number,
                resource: branch.resource.clone(),
                runner: branch.runner,
                local_id: branch.local_id,
            })
            .collect()
    }

    pub fn standing(&self) -> Standing {
        match &self.phase {
            Phase::Active { closed: false, .. } => Standing::new(State::Active, None),
            Phase::Active { .. } | Phase::Voting { .. } | Phase::HandedOver | Phase::Logging => {
                Standing::new(State::Preparing, None)
            }
            Phase::Finishing { ending, .. } => {
                let pending = self.branches.iter().filter(|branch| {
                    !matches!(branch.state, BranchState::Finished | BranchState::LeftToSdk { .. })
                });
                let pending = pending.map(|branch| branch.xid(self.tid)).collect();
                Standing { pending, ..ending.standing() }
            }
        }
    }

    /// When time alone next changes something.
    pub fn next_wake_ms(&self) -> Option<u64> {
        match self.phase {
            Phase::Active { deadline_ms, .. } | Phase::Voting { deadline_ms } => Some(deadline_ms),
            Phase::HandedOver | Phase::Logging => None,
            Phase::Finishing { answer_by_ms, .. } => {
                let due = self.branches.iter().filter_map(|branch| match branch.state {
                    BranchState::LeftToSdk { until_ms } => Some(until_ms),
                    BranchState::Failed { retry_ms, .. } => Some(retry_ms),
                    _ => None,
                });
                due.chain((!self.waiters.is_empty()).then_some(answer_by_ms)).min()
            }
        }
    }

    pub fn view(&self, wall_ms: u64) -> TransactionView {
        TransactionView {
            tid: self.tid,
            standing: self.standing(),
            age_ms: Some(wall_ms.saturating_sub(self.begun_wall_ms)),
            branches: self.branches.iter().map(|branch| branch.view(self.tid)).collect(),
        }
    }
}

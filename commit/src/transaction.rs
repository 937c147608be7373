//! One unfinished transaction and its branches.

use crate::manager::Locks;
use crate::{
    BranchNumber, CallId, LocalId, Lock, Outcome, Part, PreparedBranch, Runner, SessionId,
    Standing, State, Target, Tid, Verdict, Xid,
};

/// How the reason for an abort ends, if it was a timeout anywhere in the tree.
pub const TIMED_OUT: &str = "it timed out";

#[derive(Debug)]
pub(crate) struct Transaction {
    pub tid: Tid,
    /// The session that leased the TID. No one else may commit it, since only that SDK knows
    /// all its branches.
    pub session: Option<SessionId>,
    pub begun_wall_ms: u64,
    pub phase: Phase,
    pub branches: Vec<Branch>,
    pub superior: Option<Box<Superior>>,
    /// From its first request for a lock until they are released.
    pub locks: Option<Box<Locks>>,
    pub rollback_only: bool,
    pub waiters: Vec<(CallId, Awaited)>,
    /// The number of the last record that it has to wait for.
    pub logged: u64,
    /// Its entry in the manager's timers.
    pub wake_ms: Option<u64>,
}

/// What a call is waiting to be told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Awaited {
    /// A client's: that the superior has taken its subordinate.
    Attachment,
    /// A client's.
    Outcome,
    /// A client's.
    Lock,
    Vote,
    /// The outcome of a transaction that was handed over.
    Decision,
    Acknowledgement,
    Rollback,
}

/// A subordinate's link upward.
#[derive(Debug)]
pub(crate) struct Superior {
    pub tid: Tid,
    /// Its ancestors, the root first.
    pub above: Vec<Tid>,
    /// The edge has the wide-area protocol.
    pub wide: bool,
    pub asked: Option<Ask>,
    /// What the superior has decided. Only the first word counts.
    pub heard: Option<Verdict>,
    /// An operator gave it an outcome, which has yet to be compared with the superior's.
    pub forced: bool,
    pub inquiry: Retry,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ask {
    Vote,
    Decide,
}

/// A call that is made again and again, with backoff.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Retry {
    /// `None` while a call is under way.
    pub due_ms: Option<u64>,
    pub tries: u32,
    pub problem: Option<String>,
}

impl Retry {
    const FIRST_MS: u64 = 25;

    pub fn at(due_ms: u64) -> Retry {
        Retry { due_ms: Some(due_ms), ..Retry::default() }
    }

    /// Whether a call starts now.
    pub fn start(&mut self, now_ms: u64) -> bool {
        self.due_ms.take_if(|due_ms| *due_ms <= now_ms).is_some()
    }

    pub fn again(&mut self, problem: Option<String>, now_ms: u64, longest_ms: u64) {
        self.due_ms = Some(now_ms + (Retry::FIRST_MS << self.tries.min(16)).min(longest_ms));
        (self.tries, self.problem) = (self.tries.saturating_add(1), problem);
    }
}

#[derive(Debug)]
pub(crate) enum Phase {
    /// A subordinate that its superior has yet to take.
    Attaching { deadline_ms: u64, limit_ms: Option<u64> },
    /// `working` counts the requests whose SQL is still running. Once `closed` by a commit
    /// request it takes no more.
    Active { deadline_ms: u64, working: u32, closed: bool },
    /// A subordinate whose work is done, until its branches are examined and its superior asks.
    Done { deadline_ms: u64 },
    /// Until every branch has voted, and a subordinate's prepare record is durable.
    Voting { deadline_ms: u64 },
    /// The only branch is deciding, in one phase.
    HandedOver { deadline_ms: u64 },
    /// It may have voted yes, so only its superior or an operator can end it.
    InDoubt,
    /// The ending is fixed, and no one may hear of it until its record is durable.
    Logging(Ending),
    /// Waiters are answered when each branch has been tried, or at `answer_by_ms`.
    Finishing { ending: Ending, answer_by_ms: u64 },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    Logged,
    /// Committed in one phase, or with nothing to commit.
    Unlogged,
    /// A subordinate that voted read-only, and so never hears the outcome.
    DroppedOut,
    Aborted(String),
    Unknown(String),
}

impl Ending {
    pub fn standing(&self) -> Standing {
        match self {
            Ending::Logged | Ending::Unlogged => {
                Standing::new(State::Decided(Outcome::Committed), None)
            }
            Ending::DroppedOut => {
                Standing::new(State::Unknown, Some("it only read, so ask its root".to_owned()))
            }
            Ending::Aborted(why) => {
                Standing::new(State::Decided(Outcome::Aborted), Some(why.clone()))
            }
            Ending::Unknown(why) => Standing::new(State::Unknown, Some(why.clone())),
        }
    }

    /// What becomes of the branches that are left.
    pub fn outcome(&self) -> Outcome {
        match self {
            Ending::Logged | Ending::Unlogged => Outcome::Committed,
            Ending::DroppedOut | Ending::Aborted(_) | Ending::Unknown(_) => Outcome::Aborted,
        }
    }

    pub fn reason(&self) -> String {
        self.standing().reason.unwrap_or_default()
    }
}

#[derive(Debug)]
pub(crate) struct Branch {
    pub number: BranchNumber,
    pub resource: String,
    pub runner: Runner,
    pub local_id: Option<LocalId>,
    /// It is expected to vote read-only.
    pub reads_only: bool,
    /// An earlier tenure may or may not have prepared it.
    pub unproven: bool,
    pub state: BranchState,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum BranchState {
    Working,
    /// Its vote, or its decision, has been asked for.
    Asked(Retry),
    Prepared,
    ReadOnly,
    /// The SDK is committing it. The node steps in at `until_ms`.
    LeftToSdk {
        until_ms: u64,
    },
    Finishing(Retry),
    Finished,
    Damaged(String),
}

impl From<PreparedBranch> for Branch {
    fn from(PreparedBranch { number, resource, runner, local_id }: PreparedBranch) -> Branch {
        let state = BranchState::Prepared;
        Branch { number, resource, runner, local_id, reads_only: false, unproven: false, state }
    }
}

impl Branch {
    pub fn xid(&self, tid: Tid) -> Xid {
        Xid { tid, branch: self.number }
    }

    pub fn target(&self, tid: Tid) -> Target {
        Target { xid: self.xid(tid), resource: self.resource.clone(), runner: self.runner }
    }

    pub fn name(&self) -> String {
        match self.runner {
            Runner::Subordinate(tid) => format!("subordinate {tid}"),
            _ => self.resource.clone(),
        }
    }

    pub fn has_voted(&self) -> bool {
        !matches!(self.state, BranchState::Working | BranchState::Asked(_))
    }

    pub fn is_over(&self) -> bool {
        matches!(self.state, BranchState::Finished | BranchState::Damaged(_))
    }

    fn wake_ms(&self) -> Option<u64> {
        match &self.state {
            BranchState::LeftToSdk { until_ms } => Some(*until_ms),
            BranchState::Asked(retry) | BranchState::Finishing(retry) => retry.due_ms,
            _ => None,
        }
    }
}

impl Transaction {
    pub fn new(
        tid: Tid,
        session: Option<SessionId>,
        begun_wall_ms: u64,
        phase: Phase,
    ) -> Box<Self> {
        Box::new(Transaction {
            tid,
            session,
            begun_wall_ms,
            phase,
            branches: Vec::new(),
            superior: None,
            locks: None,
            rollback_only: false,
            waiters: Vec::new(),
            logged: 0,
            wake_ms: None,
        })
    }

    /// When it aborts unless it has got past the vote. `None` if it can no longer abort by itself.
    pub fn deadline_ms(&self) -> Option<u64> {
        match self.phase {
            Phase::Attaching { deadline_ms, .. }
            | Phase::Active { deadline_ms, .. }
            | Phase::Done { deadline_ms }
            | Phase::Voting { deadline_ms } => Some(deadline_ms),
            _ => None,
        }
    }

    /// Whether it is the root, or has been handed the decision.
    pub fn decides(&self) -> bool {
        self.superior.as_ref().is_none_or(|superior| superior.asked == Some(Ask::Decide))
    }

    pub fn takes_work(&self) -> bool {
        matches!(self.phase, Phase::Attaching { .. } | Phase::Active { closed: false, .. })
    }

    /// Whether it has yet to learn its superior's decision, and needs to.
    pub fn is_listening(&self) -> bool {
        let Some(superior) = self.superior.as_ref().filter(|_| !self.decides()) else {
            return false;
        };
        superior.heard.is_none()
            && match self.phase {
                Phase::Attaching { .. } | Phase::Logging(_) => false,
                Phase::Finishing { .. } => superior.forced,
                _ => true,
            }
    }

    pub fn ancestors(&self) -> Vec<Tid> {
        let chain = |superior: &Superior| [&superior.above[..], &[superior.tid]].concat();
        self.superior.as_deref().map(chain).unwrap_or_default()
    }

    pub fn branch(&mut self, number: BranchNumber) -> Option<&mut Branch> {
        self.branches.iter_mut().find(|branch| branch.number == number)
    }

    pub fn subordinate(&mut self, tid: Tid) -> Option<&mut Branch> {
        self.branches.iter_mut().find(|branch| branch.runner == Runner::Subordinate(tid))
    }

    /// Adds a branch that the node numbers.
    pub fn add_branch(&mut self, resource: &str, runner: Runner, reads_only: bool) -> Target {
        let number = BranchNumber(BranchNumber::FIRST_GIVEN_BY_NODE.0 + self.branches.len() as u16);
        let (resource, state) = (resource.to_owned(), BranchState::Working);
        let branch =
            Branch { number, resource, runner, local_id: None, reads_only, unproven: false, state };
        let target = branch.target(self.tid);
        self.branches.push(branch);
        target
    }

    /// What a record says of it: every branch that may be holding work.
    pub fn part(&self) -> Part {
        let holding = |branch: &&Branch| !branch.is_over() && branch.state != BranchState::ReadOnly;
        let branches = self.branches.iter().filter(holding).map(|branch| PreparedBranch {
            number: branch.number,
            resource: branch.resource.clone(),
            runner: branch.runner,
            local_id: branch.local_id,
        });
        let Transaction { tid, begun_wall_ms, .. } = *self;
        let (branches, locks) = (branches.collect(), self.held_locks().to_vec());
        Part { tid, begun_wall_ms, branches, ancestors: self.ancestors(), locks }
    }

    fn held_locks(&self) -> &[Lock] {
        self.locks.as_ref().map_or(&[], |locks| &locks.held)
    }

    pub fn has_locks(&self) -> bool {
        !self.held_locks().is_empty()
    }

    pub fn state(&self) -> State {
        match &self.phase {
            Phase::Active { closed: true, .. } if self.superior.is_none() => State::Preparing,
            Phase::Attaching { .. } | Phase::Active { .. } | Phase::Done { .. } => State::Active,
            Phase::Voting { .. } | Phase::HandedOver { .. } => State::Preparing,
            Phase::Logging(_) if self.decides() => State::Preparing,
            Phase::InDoubt | Phase::Logging(_) => State::Prepared,
            Phase::Finishing { ending, .. } => ending.standing().state,
        }
    }

    pub fn standing(&self) -> Standing {
        let Phase::Finishing { ending, .. } = &self.phase else {
            let reason = self.rollback_only.then(|| "it is marked rollback-only".to_owned());
            return Standing::new(self.state(), reason);
        };
        let pending = self.branches.iter().filter(|b| matches!(b.state, BranchState::Finishing(_)));
        let pending = pending.map(|branch| branch.xid(self.tid)).collect();
        Standing { pending, ..ending.standing() }
    }

    /// When time alone next changes something.
    pub fn next_wake_ms(&self) -> Option<u64> {
        let own = match self.phase {
            Phase::Finishing { answer_by_ms, .. } => {
                (!self.waiters.is_empty()).then_some(answer_by_ms)
            }
            _ => self.deadline_ms(),
        };
        let listening = self.superior.as_ref().filter(|_| self.is_listening());
        let inquiry = listening.and_then(|superior| superior.inquiry.due_ms);
        self.branches.iter().filter_map(Branch::wake_ms).chain(own).chain(inquiry).min()
    }
}

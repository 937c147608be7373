//! Between the transaction manager's types and gRPC's.

use betroth_api::v1::error::Code;
use betroth_api::v1::{self, reply};
use betroth_client::convert;
use betroth_commit::{
    BranchNumber, BranchStanding, BranchView, Finding, LocalId, Outcome, PreparedBranch, Refusal,
    Reply, Runner, State, Tid, TransactionView,
};
use tonic::Status;

pub(crate) fn parse_tid(text: &str) -> Result<Tid, Refusal> {
    text.parse().map_err(|error| Refusal::Invalid(format!("{text:.80} is {error}")))
}

pub(crate) fn prepared_branches(
    branches: Vec<v1::PreparedBranch>,
) -> Result<Vec<PreparedBranch>, Refusal> {
    let convert = |v1::PreparedBranch { number, resource, local_id, .. }| {
        let number = u16::try_from(number)
            .map_err(|_| Refusal::Invalid(format!("{number} is too large for a branch number")))?;
        let (number, local_id) = (BranchNumber(number), local_id.map(LocalId));
        Ok(PreparedBranch { number, resource, runner: Runner::Sdk, local_id })
    };
    branches.into_iter().map(convert).collect()
}

/// `leased` is the count that was asked for, if the request was for a lease.
pub(crate) fn reply(reply: Reply, leased: u32) -> Option<reply::Kind> {
    Some(match reply {
        Reply::Done
        | Reply::Attached { .. }
        | Reply::Transactions { .. }
        | Reply::Response(_)
        | Reply::Lock(_) => {
            return None;
        }
        Reply::Begun(first) => {
            reply::Kind::Leased(v1::Leased { first_tid: first.to_string(), count: leased })
        }
        Reply::Branches(xids) => reply::Kind::Joined(v1::Joined { xid: xids.first()?.to_string() }),
        Reply::Standing(standing) => reply::Kind::Standing(v1::Standing {
            state: state(standing.state).into(),
            reason: standing.reason.unwrap_or_default(),
            pending: standing.pending.iter().map(ToString::to_string).collect(),
            damage: standing.damage.into_iter().map(finding).collect(),
        }),
    })
}

pub(crate) fn finding(Finding { at, hazard, text }: Finding) -> v1::Finding {
    v1::Finding { tid: at.to_string(), hazard, text }
}

pub(crate) fn state_of(wire: v1::State) -> Option<State> {
    let decided = [Outcome::Committed, Outcome::Aborted].map(State::Decided);
    let others = [State::Active, State::Preparing, State::Prepared, State::Unknown];
    decided.into_iter().chain(others).find(|candidate| state(*candidate) == wire)
}

fn state(state: State) -> v1::State {
    match state {
        State::Active => v1::State::Active,
        State::Preparing => v1::State::Preparing,
        State::Prepared => v1::State::Prepared,
        State::Decided(Outcome::Committed) => v1::State::Committed,
        State::Decided(Outcome::Aborted) => v1::State::Aborted,
        State::Unknown => v1::State::Unknown,
    }
}

pub(crate) fn code(refusal: &Refusal) -> Code {
    match refusal {
        Refusal::Invalid(_) => Code::Invalid,
        Refusal::NoSuchTransaction(_) | Refusal::NoSuchResource(_) | Refusal::NoSuchService(_) => {
            Code::NotFound
        }
        Refusal::Refused(_) => Code::Refused,
        Refusal::Aborted(_) => Code::Aborted,
        Refusal::Full => Code::Full,
        Refusal::Denied(_) => Code::Denied,
        Refusal::Limit(_) => Code::Limit,
        Refusal::NotHere | Refusal::Unavailable(_) => Code::Unavailable,
        Refusal::Context(problem, _) => convert::context_code(*problem),
    }
}

pub(crate) fn error_of(refusal: Refusal) -> v1::Error {
    let code = code(&refusal).into();
    let message = match refusal {
        Refusal::Aborted(reason) => reason,
        other => other.to_string(),
    };
    v1::Error { code, message }
}

pub(crate) fn status(refusal: Refusal) -> Status {
    let code = match code(&refusal) {
        Code::Invalid | Code::Unspecified | Code::ContextMalformed => tonic::Code::InvalidArgument,
        Code::NotFound | Code::ContextUnknownCluster => tonic::Code::NotFound,
        Code::Refused | Code::ContextExpired | Code::ContextFinished => {
            tonic::Code::FailedPrecondition
        }
        Code::Aborted => tonic::Code::Aborted,
        Code::Full | Code::Limit => tonic::Code::ResourceExhausted,
        Code::Denied => tonic::Code::PermissionDenied,
        Code::Unavailable => tonic::Code::Unavailable,
    };
    Status::new(code, refusal.to_string())
}

pub(crate) fn transaction(view: TransactionView, host: String) -> v1::Transaction {
    v1::Transaction {
        tid: view.tid.to_string(),
        state: state(view.standing.state).into(),
        reason: view.standing.reason.unwrap_or_default(),
        host,
        age_ms: view.age_ms,
        branches: view.branches.into_iter().map(branch).collect(),
        ancestors: view.ancestors.iter().map(Tid::to_string).collect(),
        waiting: view.waiting.unwrap_or_default(),
        forced: view.forced,
        damage: view.standing.damage.into_iter().map(finding).collect(),
        peer: String::new(),
    }
}

fn branch(view: BranchView) -> v1::Branch {
    let subordinate = match view.runner {
        Runner::Subordinate(tid) => {
            Some(v1::Transaction { tid: tid.to_string(), ..Default::default() })
        }
        _ => None,
    };
    let state = match view.standing {
        BranchStanding::Working => "working",
        BranchStanding::Prepared => "prepared",
        BranchStanding::ReadOnly => "read-only",
        BranchStanding::Finishing => "finishing",
        BranchStanding::Finished => "finished",
        BranchStanding::Damaged => "damaged",
    };
    v1::Branch {
        xid: view.xid.to_string(),
        resource: view.resource,
        run_by: view.runner.to_string(),
        subordinate,
        state: state.to_owned(),
        problem: view.problem.unwrap_or_default(),
    }
}

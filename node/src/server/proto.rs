//! Between the transaction manager's types and gRPC's.

use betroth_api::v1::error::Code;
use betroth_api::v1::{self, reply};
use betroth_commit::{
    BranchNumber, BranchStanding, BranchView, LocalId, Outcome, PreparedBranch, Refusal, Reply,
    Runner, State, Tid, TransactionView,
};
use tonic::Status;

pub(super) fn parse_tid(text: &str) -> Result<Tid, Refusal> {
    text.parse().map_err(|error| Refusal::Invalid(format!("{text:.80} is {error}")))
}

pub(super) fn prepared_branches(
    branches: Vec<v1::PreparedBranch>,
) -> Result<Vec<PreparedBranch>, Refusal> {
    let convert = |v1::PreparedBranch { number, resource, local_id }| {
        let number = u16::try_from(number)
            .map_err(|_| Refusal::Invalid(format!("{number} is too large for a branch number")))?;
        let (number, local_id) = (BranchNumber(number), local_id.map(LocalId));
        Ok(PreparedBranch { number, resource, runner: Runner::Sdk, local_id })
    };
    branches.into_iter().map(convert).collect()
}

/// `leased` is the count that was asked for, if the request was for a lease.
pub(super) fn reply(reply: Reply, leased: u32) -> Option<reply::Kind> {
    Some(match reply {
        Reply::Done | Reply::Transactions { .. } => return None,
        Reply::Begun(first) => {
            reply::Kind::Leased(v1::Leased { first_tid: first.to_string(), count: leased })
        }
        Reply::Branches(xids) => reply::Kind::Joined(v1::Joined { xid: xids.first()?.to_string() }),
        Reply::Standing(standing) => reply::Kind::Standing(v1::Standing {
            state: state(standing.state).into(),
            reason: standing.reason.unwrap_or_default(),
            pending: standing.pending.iter().map(ToString::to_string).collect(),
        }),
    })
}

fn state(state: State) -> v1::State {
    match state {
        State::Active => v1::State::Active,
        State::Preparing => v1::State::Preparing,
        State::Decided(Outcome::Committed) => v1::State::Committed,
        State::Decided(Outcome::Aborted) => v1::State::Aborted,
        State::Unknown => v1::State::Unknown,
    }
}

pub(super) fn code(refusal: &Refusal) -> Code {
    match refusal {
        Refusal::Invalid(_) => Code::Invalid,
        Refusal::NoSuchTransaction(_) | Refusal::NoSuchResource(_) => Code::NotFound,
        Refusal::Refused(_) => Code::Refused,
        Refusal::Aborted(_) => Code::Aborted,
        Refusal::Full => Code::Full,
        Refusal::NotHere | Refusal::Unavailable(_) => Code::Unavailable,
    }
}

pub(super) fn error(refusal: Refusal) -> reply::Kind {
    let code = code(&refusal).into();
    let message = match refusal {
        Refusal::Aborted(reason) => reason,
        other => other.to_string(),
    };
    reply::Kind::Error(v1::Error { code, message })
}

pub(super) fn status(refusal: Refusal) -> Status {
    let code = match code(&refusal) {
        Code::Invalid | Code::Unspecified => tonic::Code::InvalidArgument,
        Code::NotFound => tonic::Code::NotFound,
        Code::Refused => tonic::Code::FailedPrecondition,
        Code::Aborted => tonic::Code::Aborted,
        Code::Full => tonic::Code::ResourceExhausted,
        Code::Unavailable => tonic::Code::Unavailable,
    };
    Status::new(code, refusal.to_string())
}

pub(super) fn transaction(view: TransactionView, host: String) -> v1::Transaction {
    v1::Transaction {
        tid: view.tid.to_string(),
        state: state(view.standing.state).into(),
        reason: view.standing.reason.unwrap_or_default(),
        host,
        age_ms: view.age_ms,
        branches: view.branches.into_iter().map(branch).collect(),
    }
}

fn branch(view: BranchView) -> v1::Branch {
    let run_by = match view.runner {
        Runner::Sdk | Runner::Caller => "application",
        Runner::Node => "node",
        Runner::Manager => "manager",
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
        run_by: run_by.to_owned(),
        state: state.to_owned(),
        problem: view.problem.unwrap_or_default(),
    }
}

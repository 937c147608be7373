//! Between what the managers of a tree say and its form between clusters.

use betroth_api::v1::peer_call::Kind as Call;
use betroth_api::v1::peer_response::Kind as Said;
use betroth_api::v1::{self, Nothing};
use betroth_client::convert;
use betroth_commit::{Envelope, Finding, Message, OnePhase, Refusal, Response, Tid, Verdict, Vote};

use super::proto::{self, parse_tid};

fn texts(tids: &[Tid]) -> Vec<String> {
    tids.iter().map(Tid::to_string).collect()
}

fn parse_tids(texts: &[String]) -> Result<Vec<Tid>, Refusal> {
    texts.iter().map(|text| parse_tid(text)).collect()
}

fn unknown() -> Refusal {
    Refusal::Invalid("the other cluster speaks of something that this release does not know".into())
}

/// A canvass never leaves its cluster, and has no form here.
pub(crate) fn encode_call(Envelope { from, to, message }: &Envelope) -> v1::PeerCall {
    let kind = match message {
        Message::Attach { read_only } => Some(Call::Attach(*read_only)),
        Message::Prepare => Some(Call::Prepare(Nothing {})),
        Message::HandOver => Some(Call::HandOver(Nothing {})),
        Message::Commit => Some(Call::Commit(Nothing {})),
        Message::Abort(why) => Some(Call::Abort(why.clone())),
        Message::Withdraw(why) => Some(Call::Withdraw(why.clone())),
        Message::Inquire => Some(Call::Inquire(Nothing {})),
        Message::Report { findings, above } => Some(Call::Report(v1::DamageReport {
            findings: findings.iter().cloned().map(proto::finding).collect(),
            above: texts(above),
        })),
        Message::Canvass => None,
    };
    v1::PeerCall { from_tid: from.to_string(), to_tid: to.to_string(), kind }
}

pub(super) fn decode_call(call: v1::PeerCall) -> Result<Envelope, Refusal> {
    let finding =
        |v1::Finding { tid, hazard, text }| parse_tid(&tid).map(|at| Finding { at, hazard, text });
    let message = match call.kind.ok_or_else(unknown)? {
        Call::Attach(read_only) => Message::Attach { read_only },
        Call::Prepare(_) => Message::Prepare,
        Call::HandOver(_) => Message::HandOver,
        Call::Commit(_) => Message::Commit,
        Call::Abort(why) => Message::Abort(shorten(why)),
        Call::Withdraw(why) => Message::Withdraw(shorten(why)),
        Call::Inquire(_) => Message::Inquire,
        Call::Report(report) => Message::Report {
            findings: report.findings.into_iter().map(finding).collect::<Result<_, _>>()?,
            above: parse_tids(&report.above)?,
        },
    };
    Ok(Envelope { from: parse_tid(&call.from_tid)?, to: parse_tid(&call.to_tid)?, message })
}

/// Reasons are kept in memory, and their ends say most.
fn shorten(mut reason: String) -> String {
    reason.split_off(reason.ceil_char_boundary(reason.len().saturating_sub(4096)))
}

pub(super) fn encode_response(answer: Result<Response, Refusal>) -> v1::PeerResponse {
    use v1::State;

    let standing =
        |state: State, reason| v1::Standing { state: state.into(), reason, ..Default::default() };
    let plain = |state| standing(state, String::new());
    let kind = match answer {
        Err(refusal) => Said::Error(proto::error_of(refusal)),
        Ok(Response::Noted) => Said::Noted(Nothing {}),
        Ok(Response::Acknowledged) => Said::Acknowledged(Nothing {}),
        Ok(Response::Attached { above, time_left_ms }) => Said::Attached(v1::Attached {
            above: texts(&above),
            time_left_ms,
            context: String::new(),
        }),
        Ok(Response::Vote(Vote::Yes(_))) => Said::VoteYes(Nothing {}),
        Ok(Response::Vote(Vote::ReadOnly)) => Said::VoteReadOnly(Nothing {}),
        Ok(Response::Vote(Vote::No(why))) => Said::VoteNo(why),
        Ok(Response::Decided(result)) => Said::Decided(match result {
            OnePhase::Committed => plain(State::Committed),
            OnePhase::Aborted(why) => standing(State::Aborted, why),
            OnePhase::Unknown(why) => standing(State::Unknown, why),
        }),
        Ok(Response::Verdict(verdict)) => Said::Verdict(match verdict {
            Verdict::Undecided => plain(State::Active),
            Verdict::Commit => plain(State::Committed),
            Verdict::Abort(why) => standing(State::Aborted, why),
            Verdict::Forgotten => plain(State::Unknown),
        }),
    };
    v1::PeerResponse { kind: Some(kind) }
}

/// `to` is whom the call was for.
pub(crate) fn decode_response(response: v1::PeerResponse, to: Tid) -> Result<Response, Refusal> {
    use v1::State;
    use v1::error::Code;

    Ok(match response.kind.ok_or_else(unknown)? {
        Said::Error(error) => {
            let code = error.code();
            return Err(match (convert::context_problem(code), code) {
                (Some(problem), _) => Refusal::Context(problem, error.message),
                (None, Code::NotFound) => Refusal::NoSuchTransaction(to),
                (None, Code::Refused) => Refusal::Refused(error.message),
                (None, _) => Refusal::Unavailable(shorten(error.message)),
            });
        }
        Said::Noted(_) => Response::Noted,
        Said::Acknowledged(_) => Response::Acknowledged,
        Said::Attached(v1::Attached { above, time_left_ms, .. }) => {
            Response::Attached { above: parse_tids(&above)?, time_left_ms }
        }
        Said::VoteYes(_) => Response::Vote(Vote::Yes(None)),
        Said::VoteReadOnly(_) => Response::Vote(Vote::ReadOnly),
        Said::VoteNo(why) => Response::Vote(Vote::No(shorten(why))),
        Said::Decided(standing) => Response::Decided(match standing.state() {
            State::Committed => OnePhase::Committed,
            State::Aborted => OnePhase::Aborted(shorten(standing.reason)),
            _ => OnePhase::Unknown(shorten(standing.reason)),
        }),
        Said::Verdict(standing) => Response::Verdict(match standing.state() {
            State::Active => Verdict::Undecided,
            State::Committed => Verdict::Commit,
            State::Aborted => Verdict::Abort(shorten(standing.reason)),
            State::Unknown => Verdict::Forgotten,
            _ => return Err(unknown()),
        }),
    })
}

#[cfg(test)]
mod tests {
    use betroth_commit::ContextProblem;

    use super::*;

    fn tid(sequence: u8) -> Tid {
        format!("bt1-00000000000000ab-0002-000100000003-0000000000{sequence:02x}o").parse().unwrap()
    }

    #[test]
    fn every_call_and_response_survives_the_wire() {
        let findings = [Finding { at: tid(3), hazard: true, text: "gone".into() }].into();
        for message in [
            Message::Attach { read_only: true },
            Message::Prepare,
            Message::HandOver,
            Message::Commit,
            Message::Abort("why".into()),
            Message::Withdraw("why".into()),
            Message::Inquire,
            Message::Report { findings, above: vec![tid(4)] },
        ] {
            let envelope = Envelope { from: tid(1), to: tid(2), message };
            assert_eq!(decode_call(encode_call(&envelope)), Ok(envelope));
        }
        let why = || "why".to_owned();
        let votes = [Vote::Yes(None), Vote::ReadOnly, Vote::No(why())].map(Response::Vote);
        let decisions = [OnePhase::Committed, OnePhase::Aborted(why()), OnePhase::Unknown(why())];
        let verdicts =
            [Verdict::Undecided, Verdict::Commit, Verdict::Abort(why()), Verdict::Forgotten];
        let attached = Response::Attached { above: vec![tid(4)], time_left_ms: 9 };
        let responses =
            (votes.into_iter().chain([Response::Noted, Response::Acknowledged, attached]))
                .chain(decisions.map(Response::Decided))
                .chain(verdicts.map(Response::Verdict));
        let refusals =
            [Refusal::NoSuchTransaction(tid(2)), Refusal::Context(ContextProblem::Expired, why())];
        for answer in responses.map(Ok).chain(refusals.map(Err)) {
            assert_eq!(decode_response(encode_response(answer.clone()), tid(2)), answer);
        }
    }

    #[test]
    fn a_verdict_from_a_later_release_is_never_taken_for_an_abort() {
        let verdict = Said::Verdict(v1::Standing { state: 99, ..Default::default() });
        assert!(decode_response(v1::PeerResponse { kind: Some(verdict) }, tid(1)).is_err());
    }
}

//! Serves what an SDK's session asks about services.

use std::sync::Arc;
use std::time::Duration;

use betroth_api::v1::service_answer::Kind as Answer;
use betroth_api::v1::service_call::Kind;
use betroth_api::v1::service_fetched::State;
use betroth_api::v1::{self, reply, service_respond};
use betroth_commit::Refusal;

use super::calls::{self, Done, Task};
use super::queued::{self, Progress, Submission};
use super::workers::Response;
use super::{check_size, registry};
use crate::access::Caller;
use crate::node::Node;
use crate::server::Ticket;
use crate::server::proto::parse_tid;

const MAX_FAILURE_BYTES: usize = 4096;

type Answered = Result<Option<Answer>, Refusal>;

/// What belongs to a transaction holds its commit back before this returns.
pub(crate) fn dispatch(node: &Arc<Node>, caller: &Caller, call: v1::ServiceCall, ticket: Ticket) {
    let (tid, task) = match call.kind {
        Some(Kind::Invoke(v1::ServiceInvoke { service, tid, body })) => {
            (tid, Task::Call { caller: caller.clone(), service, body: body.into() })
        }
        Some(Kind::Submit(submit)) if !submit.tid.is_empty() => {
            let tid = submit.tid.clone();
            (tid, Task::Submit { caller: caller.clone(), submission: submission(submit) })
        }
        Some(Kind::Respond(v1::ServiceRespond { id, result })) => {
            node.services.workers.respond(&ticket.link, id, response(result));
            return ticket.answer(Ok(None));
        }
        Some(Kind::Accept(v1::ServiceAccept { service })) => {
            tokio::spawn(accept(node.clone(), caller.clone(), service, ticket));
            return;
        }
        other => return answer_later(ticket, serve(node.clone(), caller.clone(), other)),
    };
    // Starting the work would start the timeout of a TID that is leased to another token.
    let own = |tid| node.access.owners.check_not_others(caller, tid).map(|()| tid);
    match parse_tid(&tid).and_then(own).map(|tid| calls::perform(node, caller, tid, task)) {
        Ok(done) => answer_later(ticket, async { done.await.map(|done| Some(done.into())) }),
        Err(refusal) => ticket.answer(Err(refusal)),
    }
}

fn answer_later(ticket: Ticket, answer: impl Future<Output = Answered> + Send + 'static) {
    tokio::spawn(async move {
        let wrap = |kind| reply::Kind::Service(v1::ServiceAnswer { kind: Some(kind) });
        ticket.answer(answer.await.map(|kind| kind.map(wrap)));
    });
}

impl From<Done> for Answer {
    fn from(done: Done) -> Answer {
        match done {
            Done::Returned(body) => Answer::Returned(v1::ServiceReturned { body: body.into() }),
            Done::Submitted { duplicate } => Answer::Submitted(v1::ServiceSubmitted { duplicate }),
        }
    }
}

fn submission(submit: v1::ServiceSubmit) -> Submission {
    Submission {
        service: submit.service,
        request_id: submit.request_id,
        body: submit.body.into(),
        max_attempts: Some(submit.max_attempts).filter(|count| *count != 0),
        timeout_ms: Some(submit.timeout_ms).filter(|ms| *ms != 0),
        keep_ms: Some(submit.keep_ms).filter(|ms| *ms != 0),
    }
}

fn response(result: Option<service_respond::Result>) -> Response {
    match result {
        Some(service_respond::Result::Body(body)) => check_size(&body).map(|()| body.into()),
        Some(service_respond::Result::Failure(mut why)) => {
            why.truncate(why.floor_char_boundary(MAX_FAILURE_BYTES));
            Err(why)
        }
        None => Err("its server gave no reply".to_owned()),
    }
}

async fn accept(node: Arc<Node>, caller: Caller, service: String, ticket: Ticket) {
    let allowed = async {
        registry::find(&node, &caller, &service).await?;
        node.own_tenure(Duration::ZERO).await
    };
    match allowed.await {
        Err(refusal) => ticket.answer(Err(refusal)),
        // It wants no reply, so it would never hear of its work.
        Ok(_) if ticket.id == 0 => {}
        Ok(_) => node.services.workers.accept(service, ticket),
    }
}

async fn serve(node: Arc<Node>, caller: Caller, kind: Option<Kind>) -> Answered {
    let (node, caller) = (&node, &caller);
    match kind {
        Some(Kind::Offer(offer)) => registry::offer(node, caller, offer).await.map(|()| None),
        Some(Kind::Remove(v1::ServiceRemove { service })) => {
            registry::remove(node, caller, &service).await.map(|()| None)
        }
        Some(Kind::List(_)) => {
            let services = registry::list(node, caller).await?;
            Ok(Some(Answer::Listed(v1::ServiceListed { services })))
        }
        Some(Kind::Submit(submit)) => {
            let duplicate = queued::submit(node, caller, None, submission(submit)).await?;
            Ok(Some(Done::Submitted { duplicate }.into()))
        }
        Some(Kind::Fetch(v1::ServiceFetch { service, request_id, wait_ms })) => {
            let wait = Duration::from_millis(wait_ms);
            let (state, body, reason) =
                match queued::fetch(node, caller, &service, &request_id, wait).await? {
                    Progress::Unknown => (State::Unknown, Vec::new(), String::new()),
                    Progress::Pending => (State::Pending, Vec::new(), String::new()),
                    Progress::Answered(Ok(body)) => (State::Done, body.into(), String::new()),
                    Progress::Answered(Err(why)) => (State::Failed, Vec::new(), why),
                };
            // A client that has stopped reading could pile up large replies with small requests.
            node.load.check_backlog().map_err(|why| Refusal::Unavailable(why.to_string()))?;
            Ok(Some(Answer::Fetched(v1::ServiceFetched { state: state.into(), body, reason })))
        }
        _ => Err(Refusal::Invalid("this node does not know that request".to_owned())),
    }
}

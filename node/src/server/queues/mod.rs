//! Serves the queue calls. Sessions and HTTP both go through [`serve`], which checks the caller.

mod admin;
mod http;
mod json;
mod messages;
mod session;
pub(crate) mod wire;

use std::sync::Arc;

use betroth_api::v1::queue_answer::Kind as Said;
use betroth_api::v1::queue_call::Kind;
use betroth_commit::{self as commit, Tid};
use betroth_queue::Refusal;

pub(crate) use self::http::{Api, routes};
pub(crate) use self::session::SessionCalls;
use crate::access::{Caller, Need};
use crate::node::Node;

/// `None` for a call that has nothing to say.
type Answer = Result<Option<Said>, Refusal>;

/// Carries a call out. A wait for messages ends early, having taken nothing, at `give_up`.
async fn serve(
    node: &Arc<Node>,
    caller: &Caller,
    name: &str,
    tid: Option<&str>,
    kind: Result<Kind, Refusal>,
    give_up: impl Future<Output = ()>,
) -> Answer {
    let Some(tid) = tid else { return perform(node, caller, name, None, kind?, give_up).await };
    let (caller, tid) = node.invited(caller, tid)?;
    let work = async {
        node.check_owner(&caller, tid).await?;
        let answer = async { perform(node, &caller, name, Some(tid), kind?, give_up).await };
        match answer.await {
            Err(refusal) => Err(fail(node, tid, refusal).await),
            answer => answer,
        }
    };
    // Kept out of line, so that the calls with no transaction have a small task.
    Box::pin(work).await
}

async fn perform(
    node: &Arc<Node>,
    caller: &Caller,
    name: &str,
    tid: Option<Tid>,
    kind: Kind,
    give_up: impl Future<Output = ()>,
) -> Answer {
    let said = match kind {
        Kind::Enqueue(enqueue) => {
            caller.may(Need::Queue(name))?;
            messages::ask(node, caller, name, tid, wire::enqueue(enqueue.messages)?).await?
        }
        Kind::Publish(publish) => {
            caller.may(Need::Queue(name))?;
            messages::publish(node, caller, name, tid, wire::enqueue(publish.messages)?).await?
        }
        Kind::Dequeue(dequeue) => {
            caller.may(Need::Queue(name))?;
            messages::dequeue(node, caller, name, tid, dequeue, give_up).await?
        }
        _ if tid.is_some() => {
            let why = "only an enqueue, a publish or a dequeue can be part of a transaction";
            return Err(Refusal::Invalid(why.to_owned()));
        }
        Kind::Watch(watch) => {
            caller.may(Need::ReadQueue(name))?;
            messages::watch(node, name, watch, give_up).await?
        }
        Kind::Peek(peek) => {
            caller.may(Need::ReadQueue(name))?;
            let page = messages::ask(node, caller, name, None, wire::peek(peek)?).await?;
            // Thousands of small peeks can be let in before the first large answer exists.
            node.load.check_backlog().map_err(|why| Refusal::Unavailable(why.to_string()))?;
            page
        }
        other => return Box::pin(admin::serve(node, caller, name, other)).await,
    };
    Ok(Some(said))
}

/// Aborts a transaction whose queue work was refused, so that a caller who overlooks the error
/// cannot commit the rest without it.
async fn fail(node: &Node, tid: Tid, refusal: Refusal) -> Refusal {
    if let Refusal::Transaction(commit::Refusal::Aborted(_)) = refusal {
        return refusal;
    }
    let failure = Some(format!("a queue call failed: {refusal}"));
    // With a failure it ends no other call's hold, so it is safe to repeat.
    let ended = node.ask(tid, commit::Request::EndWork { tid, failure }).await;
    if !matches!(ended, Err(commit::Refusal::Unavailable(_))) && !wire::is_passing(&refusal) {
        return refusal;
    }
    // "Try again" would be of no use now. But `EndWork` presumes a hold, and so says "aborted" also
    // of a transaction that may have committed in one phase.
    if let Err(commit::Refusal::Aborted(why)) = ended
        && let Ok(commit::Reply::Standing(standing)) =
            node.ask(tid, commit::Request::Inquire { tid, prepared: false }).await
        && standing.state == commit::State::Decided(commit::Outcome::Aborted)
    {
        return commit::Refusal::Aborted(why).into();
    }
    Refusal::Refused(format!("{refusal}; do not commit the transaction"))
}

/// Runs `work` to its end even if the caller hangs up.
async fn detached<T: Send + 'static>(
    work: impl Future<Output = Result<T, Refusal>> + Send + 'static,
) -> Result<T, Refusal> {
    tokio::spawn(work).await.unwrap_or(Err(Refusal::Unknown))
}

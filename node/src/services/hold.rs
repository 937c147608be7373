//! Does work for a transaction, so that the transaction cannot commit without it.
//!
//! This always runs at the transaction's host. A manager only counts the work that is under way, so
//! an `EndWork` that was repeated over the network would end some other call's hold.

use std::sync::Arc;
use std::time::Duration;

use betroth_commit::{Outcome, Refusal, Reply, Request, State, Tid};
use tokio::sync::oneshot;
use tokio::time::sleep;

use crate::access::Caller;
use crate::node::Node;

const WATCH: Duration = Duration::from_millis(250);

/// Holds `tid`'s commit back until `work` has ended, and aborts it if that fails.
///
/// The hold is asked for before this returns, so it is ahead of any later commit. The work goes on
/// even if the future is dropped.
pub(super) fn within<T: Send + 'static, F: Future<Output = Result<T, Refusal>> + Send + 'static>(
    node: &Arc<Node>,
    owner: &Caller,
    tid: Tid,
    work: F,
) -> impl Future<Output = Result<T, Refusal>> + use<T, F> {
    let (hold, held) = oneshot::channel();
    let start = Request::StartWork { tid, resources: Vec::new() };
    node.engine.submit(tid.log, start, |reply| drop(hold.send(reply)));
    let (node, owner) = (node.clone(), owner.clone());
    let task = tokio::spawn(async move {
        held.await.unwrap_or(Err(Refusal::NotHere))?;
        if let Err(denial) = node.check_owner(&owner, tid).await {
            // A stranger must not be able to abort it. Any other doubt must not let it commit.
            let failure = (!matches!(denial, Refusal::Denied(_))).then(|| denial.to_string());
            node.engine.tell(tid.log, Request::EndWork { tid, failure });
            return Err(denial);
        }
        let result = tokio::select! {
            biased;
            result = work => result,
            why = aborted(&node, tid) => Err(Refusal::Aborted(why)),
        };
        let failure = result.as_ref().err().cloned().map(reason);
        match node.engine.ask(tid.log, Request::EndWork { tid, failure }).await {
            Ok(_) => result,
            Err(Refusal::NotHere) => result.and(Err(Refusal::Aborted(LOG_LOST.to_owned()))),
            Err(refusal) => result.and(Err(refusal)),
        }
    });
    async { task.await.unwrap_or_else(|error| Err(Refusal::Unavailable(error.to_string()))) }
}

const LOG_LOST: &str = "its node lost its log";

/// Waits until a transaction that is held has aborted, by its timeout or otherwise.
async fn aborted(node: &Node, tid: Tid) -> String {
    let why = loop {
        sleep(WATCH).await;
        match node.engine.ask(tid.log, Request::Inquire { tid, prepared: false }).await {
            Ok(Reply::Standing(standing)) => {
                if matches!(standing.state, State::Decided(Outcome::Aborted) | State::Unknown) {
                    break standing.reason.unwrap_or_default();
                }
            }
            _ => break LOG_LOST.to_owned(),
        }
    };
    // If the server did it, its own words are on their way, and say more.
    sleep(WATCH).await;
    why
}

/// A refusal's words, as the reason for an abort.
pub(super) fn reason(refusal: Refusal) -> String {
    match refusal {
        Refusal::Aborted(reason) => reason,
        other => other.to_string(),
    }
}

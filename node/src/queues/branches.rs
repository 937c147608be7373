//! Enqueues and dequeues that are part of a transaction.

use std::collections::HashMap;
use std::sync::{Arc, MutexGuard};

use betroth_cluster::catalog::resource_of_queue;
use betroth_commit::{self as commit, Outcome, State, Tid};
use betroth_queue::{Answer, Refusal, Request, Step};

use crate::access::Caller;
use crate::node::Node;

const BRANCHES_PER_GENERATION: usize = 8192;

/// The transaction, the queue and the caller.
type Key = (Tid, String, String);

/// The next step of each branch that was lately used from here, and is not in use now. Forgetting
/// one only costs its transaction another branch.
#[derive(Default)]
pub(super) struct Branches {
    newer: HashMap<Key, Step>,
    older: HashMap<Key, Step>,
}

impl Branches {
    fn take(&mut self, key: &Key) -> Option<Step> {
        self.newer.remove(key).or_else(|| self.older.remove(key))
    }

    fn put(&mut self, key: Key, step: Step) {
        if self.newer.len() >= BRANCHES_PER_GENERATION {
            self.older = std::mem::take(&mut self.newer);
        }
        self.newer.insert(key, step);
    }
}

/// Aborts a transaction whose caller goes away while a step runs. A commit would otherwise take
/// messages that nobody has seen.
struct Unheard<'a>(&'a Arc<Node>, Option<Tid>);

impl Drop for Unheard<'_> {
    fn drop(&mut self) {
        if let (Some(tid), Ok(runtime)) = (self.1, tokio::runtime::Handle::try_current()) {
            let (node, abort) =
                (self.0.clone(), |tid| commit::Request::Abort { tid, prepared: false });
            runtime.spawn(async move { node.ask(tid, abort(tid)).await });
        }
    }
}

impl Node {
    /// Makes an enqueue or a dequeue part of the caller's transaction. A refusal by the queue, such
    /// as of a full one, leaves the transaction as it was. One that leaves any doubt aborts it.
    pub async fn ask_queue_in(
        self: &Arc<Node>,
        caller: &Caller,
        tid: Tid,
        name: &str,
        request: Request,
    ) -> Answer {
        let key = (tid, name.to_owned(), caller.name().to_owned());
        let known = self.queue_branches().take(&key);
        let step = match known {
            Some(step) => step,
            None => match self.join(caller, tid, resource_of_queue(name)).await {
                Ok(xid) => Step { xid, number: 0 },
                Err(commit::Refusal::NoSuchResource(_)) => {
                    return Err(Refusal::NoSuchQueue(name.chars().take(160).collect()));
                }
                Err(refusal) => return Err(refusal.into()),
            },
        };
        let mut unheard = Unheard(self, Some(tid));
        let answer = match self.ask_queue(name, request.at(step)).await {
            Err(
                doubt @ (Refusal::Lost
                | Refusal::Unknown
                | Refusal::Unavailable(_)
                | Refusal::NoSuchQueue(_)),
            ) => Err(self.abort_for(tid, name, &doubt).await.into()),
            answer => {
                self.queue_branches()
                    .put(key, Step { number: step.number.wrapping_add(1), ..step });
                answer
            }
        };
        unheard.1 = None;
        answer
    }

    async fn abort_for(&self, tid: Tid, name: &str, doubt: &Refusal) -> commit::Refusal {
        let why = format!("queue {name}: {doubt}");
        let standing = |reply| match reply {
            Ok(commit::Reply::Standing(standing)) => Some(standing),
            _ => None,
        };
        // A branch also goes when its transaction ends, and then that is the thing to say.
        let before =
            standing(self.ask(tid, commit::Request::Inquire { tid, prepared: false }).await);
        match before {
            Some(before) if before.state == State::Decided(Outcome::Aborted) => {
                return commit::Refusal::Aborted(before.reason.unwrap_or(why));
            }
            Some(before) if before.state != State::Active => {
                let why = "the transaction takes no more work; begin another";
                return commit::Refusal::Refused(why.to_owned());
            }
            _ => {}
        }
        match standing(self.ask(tid, commit::Request::Abort { tid, prepared: false }).await) {
            Some(after) if after.state == State::Decided(Outcome::Aborted) => {
                commit::Refusal::Aborted(why)
            }
            _ => commit::Refusal::Refused(format!("{why}; do not commit")),
        }
    }

    fn queue_branches(&self) -> MutexGuard<'_, Branches> {
        self.queues.branches.lock().expect("a panic ends the process")
    }
}

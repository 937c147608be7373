//! The deliberate bugs that are in queues, and in the ways to them.

use std::rc::Rc;

use betroth_commit::{Outcome, Vote};
use betroth_hosting::TenureId;
use betroth_queue::{Repeat, Request, swept};

use super::{Bug, Plant};
use crate::node::Process;

impl Plant {
    pub fn repeat(&self, request: &Request) -> Repeat {
        match request {
            Request::Enqueue { step: None, .. } if self.bug == Some(Bug::EnqueueRepeated) => {
                Repeat::Freely
            }
            _ => request.repeat(),
        }
    }

    pub fn queue_vote(&self, vote: Vote) -> Vote {
        match vote {
            Vote::No(_) if self.bug == Some(Bug::LostBranchReadOnly) => Vote::ReadOnly,
            vote => vote,
        }
    }

    /// A tenure has begun to answer.
    pub fn activated(&self, process: &Rc<Process>, id: TenureId) {
        let catalog = process.cluster.raft.catalog();
        let is_queue = catalog.logs.get(&id.log).is_some_and(|log| log.queue.is_some());
        if self.bug != Some(Bug::PreparedNotHeld) || !is_queue {
            return;
        }
        for &log in catalog.logs.keys() {
            let host = process.clone();
            process.life.spawn(async move {
                let listed = swept(host.ask_queue_here(id, Request::Sweep(log)).await);
                for xid in listed.unwrap_or_default() {
                    let finish = Request::Finish { xid, outcome: Outcome::Aborted };
                    _ = host.ask_queue_here(id, finish).await;
                }
            });
        }
    }
}

//! The branches whose SQL this node runs.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard};

use betroth_api::v1;
use betroth_client::convert;
use betroth_commit::{
    OnePhase, Outcome, Refusal, Reply, Request, TIMED_OUT, Target, Tid, Vote, Xid,
};
use betroth_hosting::TenureId;
use betroth_resources::{MAX_RESULT_BYTES, NodeBranch, Rows};
use tokio_util::sync::CancellationToken;

use crate::node::Node;

const MAX_STEPS: usize = 1000;
const OVER: &str = "the transaction ended while its SQL was running";

#[derive(Default)]
pub(crate) struct SqlBranches {
    by_xid: Mutex<HashMap<Xid, Arc<SqlBranch>>>,
}

struct SqlBranch {
    xid: Xid,
    tenure: TenureId,
    resource: String,
    /// Interrupts a statement, which may be waiting for a lock, when the transaction aborts.
    cancel: CancellationToken,
    slot: tokio::sync::Mutex<Slot>,
}

#[derive(Default)]
enum Slot {
    Unopened,
    Open(NodeBranch),
    /// It was rolled back, or is being.
    #[default]
    Closed,
    /// PREPARE has been sent, so only the database knows.
    MaybePrepared,
}

impl SqlBranches {
    fn by_xid(&self) -> MutexGuard<'_, HashMap<Xid, Arc<SqlBranch>>> {
        self.by_xid.lock().expect("a panic ends the process")
    }

    pub fn open(&self, tenure: TenureId, target: Target) {
        let (cancel, slot) = (CancellationToken::new(), Slot::Unopened.into());
        let branch = SqlBranch { xid: target.xid, tenure, resource: target.resource, cancel, slot };
        self.by_xid().insert(target.xid, Arc::new(branch));
    }

    /// Rolls back what a tenure had not prepared. What it had is its successor's to finish.
    pub fn drop_tenure(&self, tenure: TenureId) {
        let mut by_xid = self.by_xid();
        let dropped = by_xid.extract_if(|_, branch| branch.tenure == tenure);
        dropped.for_each(|(_, branch)| branch.cancel.cancel());
    }

    pub async fn prepare(&self, xid: Xid) -> Vote {
        let Some(branch) = self.by_xid().get(&xid).cloned() else { return Vote::No(OVER.into()) };
        let prepare = async {
            let mut slot = branch.slot.lock().await;
            let Slot::Open(mut open) = std::mem::take(&mut *slot) else {
                return Vote::No(OVER.into());
            };
            *slot = Slot::MaybePrepared;
            let vote = open.prepare(xid).await;
            if vote == Vote::ReadOnly {
                *slot = Slot::Open(open);
            }
            vote
        };
        branch.cancel.run_until_cancelled(prepare).await.unwrap_or_else(|| Vote::No(OVER.into()))
    }

    /// How the branch would vote. One that has written stays open, and is not prepared.
    pub async fn examine(&self, xid: Xid) -> Vote {
        let Some(branch) = self.by_xid().get(&xid).cloned() else { return Vote::No(OVER.into()) };
        let examine = async {
            let Slot::Open(open) = &mut *branch.slot.lock().await else {
                return Vote::No(OVER.into());
            };
            match open.examine().await {
                Vote::ReadOnly => open.prepare(xid).await,
                vote => vote,
            }
        };
        branch.cancel.run_until_cancelled(examine).await.unwrap_or_else(|| Vote::No(OVER.into()))
    }

    pub async fn commit_in_one_phase(&self, xid: Xid) -> OnePhase {
        match self.close(xid, Outcome::Committed).await {
            Some(Slot::Open(open)) => open.commit_one_phase().await,
            _ => OnePhase::Aborted(OVER.into()),
        }
    }

    /// Ends a branch that was never prepared. Returns false if it may have been.
    pub async fn end_unprepared(&self, xid: Xid, outcome: Outcome) -> bool {
        match self.close(xid, outcome).await {
            Some(Slot::Open(open)) => {
                if let Err(error) = open.end(outcome).await {
                    tracing::warn!(tid = %xid.tid, %xid, "a read-only branch did not end cleanly: {error}");
                }
                true
            }
            Some(Slot::Unopened | Slot::Closed) => true,
            Some(Slot::MaybePrepared) | None => false,
        }
    }

    async fn close(&self, xid: Xid, outcome: Outcome) -> Option<Slot> {
        let branch = self.by_xid().remove(&xid)?;
        if outcome == Outcome::Aborted {
            branch.cancel.cancel();
        }
        Some(std::mem::take(&mut *branch.slot.lock().await))
    }
}

/// Refuses steps that must not be started at all. Each is vetted again as it runs, in case its
/// resource is not known here yet.
pub(crate) fn vet(node: &Node, steps: &[v1::Step]) -> Result<(), Refusal> {
    if !(1..=MAX_STEPS).contains(&steps.len()) {
        return Err(Refusal::Invalid(format!("a request has from 1 to {MAX_STEPS} steps")));
    }
    steps.iter().zip(1..).try_for_each(|(step, number)| {
        (node.databases.kind(&step.resource).map_or(Ok(()), |kind| kind.vet(&step.sql)))
            .map_err(|error| Refusal::Invalid(format!("step {number}: {error}")))
    })
}

/// Runs steps in a transaction of this node's. It must be polled to its end, or the transaction
/// waits for it until its timeout.
pub(crate) async fn execute(
    node: &Node,
    tid: Tid,
    steps: Vec<v1::Step>,
) -> Result<v1::Results, Refusal> {
    let resources = steps.iter().map(|step| step.resource.clone()).collect();
    let started = node.ask_here(tid.log, Request::StartWork { tid, resources }).await?;
    let Reply::Branches(xids) = started else { return Err(Refusal::NotHere) };
    let result = run_steps(node, xids, steps).await;
    let failure = result.as_ref().err().cloned();
    match node.engine.ask(tid.log, Request::EndWork { tid, failure }).await {
        Ok(_) => result.map_err(Refusal::Aborted),
        // It had work running, so its tenure cannot have decided to commit.
        Err(Refusal::NotHere) => Err(Refusal::Aborted("its node lost its log".into())),
        Err(Refusal::Aborted(why)) if why.ends_with(TIMED_OUT) => Err(Refusal::Aborted(format!(
            "{why} while its SQL was running; if that was waiting for a lock, suspect a deadlock \
             across databases"
        ))),
        Err(refusal) => Err(refusal),
    }
}

async fn run_steps(
    node: &Node,
    xids: Vec<Xid>,
    steps: Vec<v1::Step>,
) -> Result<v1::Results, String> {
    let find = |xid| node.sql.by_xid().get(xid).cloned();
    let branches: Vec<_> = xids.iter().map(find).collect::<Option<_>>().ok_or(OVER)?;
    // In the order of their names, or requests could fill two pools, each waiting for the other.
    let by_name: BTreeMap<_, _> = branches.iter().map(|b| (&b.resource, b)).collect();
    for (name, branch) in by_name {
        let begun = branch.cancel.run_until_cancelled(Box::pin(begin(node, branch))).await;
        begun.ok_or(OVER)?.map_err(|why| format!("on {name}: {why}"))?;
    }
    let (mut results, mut bytes) = (Vec::new(), 0);
    for ((branch, step), number) in branches.iter().zip(steps).zip(1..) {
        let rows = branch.cancel.run_until_cancelled(Box::pin(run_step(branch, step))).await;
        let rows = rows.ok_or(OVER)?;
        let rows = rows.map_err(|why| format!("step {number}, on {}: {why}", branch.resource))?;
        bytes += rows.size_bytes();
        if bytes > MAX_RESULT_BYTES {
            return Err(format!("the results are over {MAX_RESULT_BYTES} bytes; select less"));
        }
        results.push(convert::rows_to_proto(rows));
    }
    Ok(v1::Results { results })
}

async fn begin(node: &Node, branch: &SqlBranch) -> Result<(), String> {
    let mut slot = branch.slot.lock().await;
    if let Slot::Unopened = *slot {
        let database = node.databases.get(&branch.resource)?;
        *slot = Slot::Open(database.begin(branch.xid).await.map_err(|error| error.to_string())?);
    }
    Ok(())
}

async fn run_step(branch: &SqlBranch, step: v1::Step) -> Result<Rows, String> {
    let mut slot = branch.slot.lock().await;
    // Out of its slot, the branch is rolled back if this future is dropped.
    let Slot::Open(mut open) = std::mem::take(&mut *slot) else { return Err(OVER.into()) };
    let params: Vec<_> = step.params.into_iter().map(convert::value_from_proto).collect();
    let rows = open.execute(&step.sql, &params).await.map_err(|error| error.to_string())?;
    *slot = Slot::Open(open);
    Ok(rows)
}

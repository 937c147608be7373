//! Carries a tenure's orders to the resources, and runs the node's own branches.

use std::rc::Rc;

use betroth_commit::{
    Action, Event, Finish, LocalId, Message, OnePhase, Outcome, Refusal, Reply, Request, Runner,
    Target, Tid, Vote, Xid,
};
use betroth_hosting::TenureId;

use super::{Input, Process, Replied};
use crate::journal;
use crate::plant::Forgery;
use crate::resource::{Connection, Kind, NO_ANSWER, Resource};
use crate::tally::{Fault, Sight};
use crate::tasks::sleep;
use crate::world::world;

const OVER: &str = "the transaction ended while its SQL was running";

pub(super) struct SqlBranch {
    tenure: TenureId,
    connection: Rc<Connection>,
    prepare_sent: bool,
}

fn resource_of(target: &Target) -> Rc<Resource> {
    world().resource(&target.resource).expect("branches are only in the world's resources")
}

impl Process {
    pub(super) fn obey(self: &Rc<Process>, id: TenureId, order: Action) {
        if let Action::Open(target) = &order {
            let connection = Rc::new(Connection::new(&resource_of(target), target.xid));
            let branch = SqlBranch { tenure: id, connection, prepare_sent: false };
            self.sql.borrow_mut().insert(target.xid, branch);
            return;
        }
        if let Action::Locks(order) = order {
            let order = world().plant.lock_order(order);
            return self.with_lock_sessions(|sessions| sessions.obey(id.log, id.tenure, order));
        }
        let process = self.clone();
        self.life.spawn(async move {
            if let Some(event) = process.order_queue(id, &order).await {
                return process.give(Input::Event(id, event));
            }
            let event = match order {
                Action::Prepare(target) => {
                    Event::Voted { xid: target.xid, vote: process.prepare(&target).await }
                }
                Action::Examine(target) => {
                    Event::Examined { xid: target.xid, vote: process.examine(&target).await }
                }
                Action::Call(call) => {
                    if call.message == Message::Canvass {
                        journal::saw(Sight::Canvass);
                    } else if call.message == Message::Inquire && call.from.tenure < id.tenure {
                        journal::saw(Sight::InheritedPart);
                    }
                    let answer = match world().plant.answer_call(&call) {
                        None => process.send(call.clone()).await,
                        Some(Forgery::Instead(response)) => Ok(response),
                        Some(Forgery::Ahead(response)) => {
                            let (sender, call) = (process.clone(), call.clone());
                            process.life.spawn(async move { drop(sender.send(call).await) });
                            Ok(response)
                        }
                    };
                    Event::Answered { call, answer }
                }
                Action::CommitInOnePhase(target) => {
                    let result = process.commit_in_one_phase(&target).await;
                    Event::CommittedInOnePhase { xid: target.xid, result }
                }
                Action::Finish { target, outcome, local_id } => {
                    if target.xid.tid.tenure < id.tenure {
                        journal::saw(Sight::FinishedByHost);
                    }
                    let result = process.finish(&target, outcome, local_id).await;
                    Event::Finished { xid: target.xid, resource: target.resource, result }
                }
                Action::Sweep { resource } => {
                    Event::Swept { result: process.sweep(id, &resource).await, resource }
                }
                Action::Open(_) | Action::Locks(_) | Action::Reply(..) | Action::Append { .. } => {
                    return;
                }
            };
            process.give(Input::Event(id, event));
        });
    }

    pub(super) fn drop_sql_of(&self, tenure: TenureId) {
        self.sql.borrow_mut().retain(|_, branch| branch.tenure != tenure);
    }

    async fn examine(&self, target: &Target) -> Vote {
        if target.runner != Runner::Node {
            return self.prepare(target).await;
        }
        let connection = self.sql.borrow().get(&target.xid).map(|it| it.connection.clone());
        match connection {
            Some(connection) => connection.examine().await,
            None => Vote::No(OVER.into()),
        }
    }

    async fn prepare(&self, target: &Target) -> Vote {
        let xid = target.xid;
        let vote = match target.runner {
            Runner::Node => {
                let connection = self.sql.borrow_mut().get_mut(&xid).map(|branch| {
                    branch.prepare_sent = true;
                    branch.connection.clone()
                });
                let Some(connection) = connection else { return Vote::No(OVER.into()) };
                Some(connection.prepare().await)
            }
            Runner::Sdk | Runner::Caller => resource_of(target).call(move |it| it.look(xid)).await,
            Runner::Manager => resource_of(target).call(move |it| it.prepare(xid)).await,
            Runner::Subordinate(_) => None,
        };
        vote.unwrap_or_else(|| Vote::No(NO_ANSWER.into()))
    }

    async fn commit_in_one_phase(&self, target: &Target) -> OnePhase {
        let xid = target.xid;
        if target.runner == Runner::Manager {
            let result = resource_of(target).call(move |it| it.commit_in_one_phase(xid)).await;
            return result.unwrap_or_else(|| OnePhase::Unknown(NO_ANSWER.into()));
        }
        let branch = self.sql.borrow_mut().remove(&xid);
        match branch {
            Some(branch) => branch.connection.commit_in_one_phase().await,
            None => OnePhase::Aborted(OVER.into()),
        }
    }

    async fn finish(&self, target: &Target, outcome: Outcome, id: Option<LocalId>) -> Finish {
        let xid = target.xid;
        if target.runner == Runner::Node
            && self.sql.borrow_mut().remove(&xid).is_some_and(|branch| !branch.prepare_sent)
        {
            return Finish::Done;
        }
        let result = resource_of(target).call(move |it| it.finish(xid, outcome, id)).await;
        result.unwrap_or_else(|| Finish::Failed(NO_ANSWER.into()))
    }

    async fn sweep(&self, id: TenureId, name: &str) -> Result<Vec<Xid>, String> {
        let (cluster, resource) = (self.cluster.id(), world().resource(name));
        let listed = match resource {
            Some(resource) if resource.kind == Kind::Database => {
                let list = move |resource: &Resource| {
                    let prepared = resource.unfinished().into_iter().filter(|it| it.1.prepared);
                    let xids = prepared.map(|(xid, _)| xid);
                    xids.filter(|xid| (xid.tid.cluster, xid.tid.log) == (cluster, id.log)).collect()
                };
                resource.call(list).await
            }
            manager => manager.is_none_or(|manager| !manager.is_away()).then(Vec::new),
        };
        listed.ok_or_else(|| NO_ANSWER.to_owned())
    }

    /// Runs a statement in each of `steps`' resources, where the transaction is coordinated.
    pub(super) async fn execute_here(&self, tid: Tid, steps: Vec<(String, bool)>) -> Replied {
        let resources = steps.iter().map(|(resource, _)| resource.clone()).collect();
        let started = self.ask_here(tid.log, Request::StartWork { tid, resources }).await?;
        let Reply::Branches(xids) = started else { return Err(Refusal::NotHere) };
        let mut failure = None;
        for (xid, (_, writes)) in xids.into_iter().zip(steps) {
            sleep(fastrand::u64(..world().plan.resource_us)).await;
            let sql = self.sql.borrow();
            let resource = sql.get(&xid).map(|branch| &branch.connection.resource);
            if !resource.is_some_and(|resource| resource.work(xid, Runner::Node, writes))
                || world().befalls(Fault::BranchFailed, 0.05)
            {
                failure = Some("a statement failed".to_owned());
                break;
            }
        }
        let ended =
            self.ask_here(tid.log, Request::EndWork { tid, failure: failure.clone() }).await;
        let result = match (ended, failure) {
            (Ok(_), Some(why)) => Err(Refusal::Aborted(why)),
            (Err(Refusal::NotHere), _) => Err(Refusal::Aborted("its node lost its log".into())),
            (ended, _) => ended,
        };
        world().oracle.answered(tid, &result);
        result
    }
}

//! An HTTP caller: it prepares branches of its own, has the node run SQL, or brings in a manager.

use std::rc::Rc;

use betroth_commit::{Committer, Outcome, Refusal, Reply, Request, Runner, State, Tid, Vote, Xid};

use super::services::Role;
use super::{Client, a_database, manager, messaging, outcome_of, think};
use crate::cluster::{Cluster, Machine};
use crate::dice::chance;
use crate::resource::Connection;
use crate::tasks::{MS, now_us, sleep, spawn};
use crate::world::world;

const CROWD: usize = 10;

pub(super) async fn run(client: Rc<Client>) {
    while client.pace().await {
        // As behind a load balancer, each transaction starts at any node.
        let caller = Client::of(&client.cluster);
        client.launch(transact(caller.clone(), Role::root(&caller)));
    }
}

/// Brings work to a node for the first moments in which it takes any.
pub fn crowd_to(cluster: &Rc<Cluster>, machine: &Rc<Machine>) {
    let (cluster, machine) = (cluster.clone(), machine.clone());
    let until_us = world().fault_end_us(800 * MS);
    spawn(async move {
        let mut callers = 0;
        while callers < CROWD && now_us() < until_us {
            if machine.process().is_some_and(|it| it.ready.get().is_some()) {
                let caller = Client::of(&cluster);
                caller.home.set(machine.index);
                caller.launch(transact(caller.clone(), Role::alone()));
                callers += 1;
            }
            sleep(25 * MS).await;
        }
    });
}

/// Whether a plain transaction that is begun at machine `home` commits. In a run with trees, it is
/// one.
pub async fn commits_at(cluster: &Rc<Cluster>, home: usize) -> bool {
    let client = Client::of(cluster);
    client.home.set(home);
    let Some(tid) =
        begin(&client, Request::Begin { timeout_ms: Some(1000), one_phase: false }).await
    else {
        return false;
    };
    client.execute(tid, 1.0).await
        && (world().plan.tree_share == 0.0 || add_parts(tid, home).await)
        && commit(&client, tid, Vec::new()).await == Some(Outcome::Committed)
}

/// Returns whether a subordinate in each cluster has done its work.
async fn add_parts(superior: Tid, home: usize) -> bool {
    let request = Request::Attach { superior, timeout_ms: None, read_only: false, leased: None };
    for cluster in &world().clusters {
        let service = Client::of(cluster);
        service.home.set(cluster.machine_after(home).index);
        let Some(tid) = begin(&service, request.clone()).await else { return false };
        if !service.execute(tid, 1.0).await || commit(&service, tid, Vec::new()).await.is_some() {
            return false;
        }
    }
    true
}

pub(super) async fn begin(client: &Client, request: Request) -> Option<Tid> {
    let begun = client.call(async move |node| {
        let own = node.ready.get().ok_or(Refusal::NotHere)?;
        node.ask_here(own.log, request).await
    });
    match begun.await {
        Ok(Reply::Begun(tid)) => {
            world().oracle.begun(tid);
            Some(tid)
        }
        Ok(Reply::Attached { tid, .. }) => Some(tid),
        _ => None,
    }
}

pub(super) async fn transact(client: Rc<Client>, mut role: Role) {
    let request = match role.superior() {
        Some((superior, read_only)) => {
            Request::Attach { superior, timeout_ms: role.timeout_ms(0.03), read_only, leased: None }
        }
        None => Request::Begin { timeout_ms: role.timeout_ms(0.15), one_phase: chance(0.25) },
    };
    let mut begun = begin(&client, request.clone()).await;
    if begun.is_none() {
        begun = begin(&client, request).await;
    }
    let Some(tid) = begun else { return };
    let mut connections = Vec::new();
    let worked = (!role.has_branches || work(&client, tid, role.writes, &mut connections).await)
        && role.play(&client, tid).await;
    let mut prepared = Vec::new();
    for connection in connections.iter().filter(|_| worked) {
        // PostgreSQL reports no error when a PREPARE rolls back, so a caller may be mistaken.
        if matches!(connection.prepare().await, Vote::Yes(_)) || chance(0.7) {
            prepared.push(connection.xid);
        }
    }
    if role.superior().is_none() {
        think().await;
    }
    let outcome = if worked && !chance(0.03) {
        let outcome = commit(&client, tid, prepared).await;
        role.answer(outcome != Some(Outcome::Aborted));
        outcome
    } else if chance(0.7) {
        outcome_of(&client.ask(tid, Request::Abort { tid, prepared: false }).await)
    } else {
        None
    };
    // A careful caller rolls back what it prepared. Others leave that to a sweep.
    if outcome == Some(Outcome::Aborted) && fastrand::bool() {
        for Connection { resource, xid, .. } in &connections {
            let xid = *xid;
            resource.call(move |it| it.finish(xid, Outcome::Aborted, None)).await;
        }
    }
}

/// Returns whether all the work was done.
async fn work(client: &Client, tid: Tid, writes: f64, connections: &mut Vec<Connection>) -> bool {
    for _ in 0..fastrand::u8(1..=2) {
        let done = match fastrand::u8(..5) {
            _ if writes > 0.0 && messaging::is_wanted(client) => messaging::work(client, tid).await,
            0 => manager::join(client, tid, chance(writes)).await,
            // A branch of the caller's own always writes.
            choice if choice <= 2 || writes == 0.0 => client.execute(tid, writes).await,
            _ => {
                let database = a_database();
                let request = Request::Enlist { tid, resource: database.name.to_owned() };
                let Ok(Reply::Branches(xids)) = client.ask(tid, request).await else {
                    return false;
                };
                connections.push(Connection::new(&database, xids[0]));
                database.work(xids[0], Runner::Caller, true)
            }
        };
        if !done {
            return false;
        }
    }
    true
}

/// A commit whose answer is lost is sent again.
pub(super) async fn commit(client: &Client, tid: Tid, prepared: Vec<Xid>) -> Option<Outcome> {
    world().oracle.commit_asked(tid);
    let request = Request::Commit { tid, by: Committer::Caller { prepared } };
    let reply = client.ask(tid, request.clone()).await;
    let is_done = matches!(&reply, Ok(Reply::Standing(it)) if it.state == State::Active);
    match outcome_of(&reply) {
        None if !is_done => outcome_of(&client.ask(tid, request).await),
        outcome => outcome,
    }
}

//! An HTTP caller: it prepares branches of its own, has the node run SQL, or brings in a manager.

use std::rc::Rc;

use betroth_commit::{Committer, Outcome, Refusal, Reply, Request, Runner, Tid, Vote, Xid};
use betroth_types::NodeId;

use super::{Client, a_database, manager, outcome_of, share_of_writes, think};
use crate::cluster::Cluster;
use crate::dice::{chance, spread};
use crate::resource::Connection;
use crate::world::world;

pub(super) async fn run(client: Rc<Client>) {
    while client.pace().await {
        // As behind a load balancer, each transaction starts at any node.
        client.launch(transact(Client::of(&client.cluster)));
    }
}

/// Whether a plain transaction that is begun at `node` commits.
pub async fn commits_at(cluster: &Rc<Cluster>, node: NodeId) -> bool {
    let client = Client::of(cluster);
    client.home.set(node);
    let Some(tid) = begin(&client, Some(1000), false).await else { return false };
    client.execute(tid, 1.0).await
        && commit(&client, tid, Vec::new()).await == Some(Outcome::Committed)
}

async fn begin(client: &Client, timeout_ms: Option<u64>, one_phase: bool) -> Option<Tid> {
    let begun = client.call(async move |node| {
        let own = node.ready.get().ok_or(Refusal::NotHere)?;
        node.ask_here(own.log, Request::Begin { timeout_ms, one_phase }).await
    });
    let Ok(Reply::Begun(tid)) = begun.await else { return None };
    world().oracle.begun(tid);
    Some(tid)
}

async fn transact(client: Rc<Client>) {
    let timeout_ms = chance(0.15).then(|| spread(2, 1024));
    let one_phase = chance(0.25);
    let mut begun = begin(&client, timeout_ms, one_phase).await;
    if begun.is_none() {
        begun = begin(&client, timeout_ms, one_phase).await;
    }
    let Some(tid) = begun else { return };
    let mut connections = Vec::new();
    let worked = work(&client, tid, &mut connections).await;
    let mut prepared = Vec::new();
    for connection in connections.iter().filter(|_| worked) {
        // PostgreSQL reports no error when a PREPARE rolls back, so a caller may be mistaken.
        if matches!(connection.prepare().await, Vote::Yes(_)) || chance(0.7) {
            prepared.push(connection.xid);
        }
    }
    think().await;
    let outcome = if worked && !chance(0.03) {
        commit(&client, tid, prepared).await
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
async fn work(client: &Client, tid: Tid, connections: &mut Vec<Connection>) -> bool {
    let writes = share_of_writes();
    for _ in 0..fastrand::u8(1..=2) {
        let done = match fastrand::u8(..5) {
            0 => manager::join(client, tid, chance(writes)).await,
            1 | 2 => client.execute(tid, writes).await,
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
async fn commit(client: &Client, tid: Tid, prepared: Vec<Xid>) -> Option<Outcome> {
    world().oracle.commit_asked(tid);
    let request = Request::Commit { tid, by: Committer::Caller { prepared } };
    match outcome_of(&client.ask(tid, request.clone()).await) {
        None => outcome_of(&client.ask(tid, request).await),
        outcome => outcome,
    }
}

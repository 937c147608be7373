//! What a user's resource manager does of its own accord: join, and ask for outcomes.

use std::rc::Rc;

use betroth_commit::{Outcome, Reply, Request, Runner, State, Tid, Xid};
use futures::future::join_all;

use super::{Client, a_resource};
use crate::resource::{Kind, Resource};
use crate::tasks::{MS, now_us, sleep};
use crate::world::world;

pub const INQUIRE_EVERY_US: u64 = 200 * MS;

/// Returns whether a manager joined and did its work.
pub(super) async fn join(client: &Client, tid: Tid, writes: bool) -> bool {
    let resource = a_resource(Kind::Manager);
    let request = Request::Join { tid, resource: resource.name.to_owned() };
    match client.ask(tid, request).await {
        Ok(Reply::Branches(xids)) => resource.work(xids[0], Runner::Manager, writes),
        _ => false,
    }
}

pub(super) async fn keep_inquiring(resource: Rc<Resource>) {
    loop {
        sleep(INQUIRE_EVERY_US).await;
        let mut old = resource.unfinished();
        old.retain(|(_, branch)| branch.since_us + INQUIRE_EVERY_US / 2 <= now_us());
        if !resource.is_away() {
            join_all(old.iter().map(|(xid, it)| inquire(&resource, *xid, it.prepared))).await;
        }
    }
}

async fn inquire(resource: &Resource, xid: Xid, prepared: bool) {
    let (world, tid) = (world(), xid.tid);
    let client = Client::of(world.cluster_of(tid));
    let reply = client.ask(tid, Request::Inquire { tid, prepared }).await;
    if resource.is_away() || resource.branch(xid).is_none_or(|now| now.prepared != prepared) {
        return;
    }
    let state = if let Ok(Reply::Standing(standing)) = reply { Some(standing.state) } else { None };
    match state {
        Some(State::Active | State::Preparing) => {}
        _ if !prepared => resource.end(xid, Outcome::Aborted),
        Some(State::Decided(outcome)) => resource.end(xid, outcome),
        _ => {}
    }
}

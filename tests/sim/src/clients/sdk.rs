//! An application with an SDK: leased TIDs, branches on its own connections, its own phase two.
//!
//! Until `Commit` is sent, the SDK may abort alone. From then on it ends a prepared branch only
//! with an outcome that a node has told.

use std::rc::Rc;

use betroth_commit::{
    BranchNumber, Committer, Finish, OnePhase, Outcome, PreparedBranch, Reply, Request, Runner,
    Tid, Vote, Xid,
};
use futures::future::join_all;

use super::services::Role;
use super::{Client, a_database, manager, messaging, outcome_of, think};
use crate::dice::chance;
use crate::journal::detail;
use crate::node::Session;
use crate::oracle::Witness;
use crate::resource::Connection;
use crate::tasks::{MS, within};
use crate::world::world;

const PATIENCE_US: u64 = 600 * MS;

/// Each transaction holds its lease. The last to let go releases it.
struct Lease {
    session: Rc<Session>,
    first: Tid,
    count: u64,
}

impl Drop for Lease {
    fn drop(&mut self) {
        drop(self.session.send(Request::Release { session: self.session.id, first: self.first }));
    }
}

pub(super) async fn run(client: Rc<Client>) {
    let (mut stock, mut used) = (None::<Rc<Lease>>, 0);
    while client.pace().await {
        let session = stock.as_ref().map(|lease| lease.session.clone());
        // Short sessions bring work to a node that has only just come back.
        let session = session.filter(|session| !session.is_closed() && !chance(0.3));
        if session.is_none() || stock.as_ref().is_some_and(|lease| used == lease.count) {
            client.move_on();
            (stock, used) = (lease(&client, session).await, 0);
        }
        let Some(lease) = stock.clone() else { continue };
        let tid = Tid { sequence: lease.first.sequence + used, ..lease.first };
        used += 1;
        client.launch(Transaction::begin(client.clone(), lease, tid, Role::root(&client)).run());
    }
    // With its session open, nothing is cleaned up merely because the application has gone.
    std::future::pending().await
}

/// Takes one call as a service, in a session that ends with it.
pub(super) async fn serve(client: Rc<Client>, role: Role) {
    let Some((superior, read_only)) = role.superior() else { return };
    let mut stock = lease(&client, None).await;
    if stock.is_none() {
        client.move_on();
        stock = lease(&client, None).await;
    }
    let Some(lease) = stock else { return };
    let (tid, timeout_ms) = (lease.first, role.timeout_ms(0.03));
    let mut part = Transaction::begin(client, lease.clone(), tid, role);
    let leased = Some((lease.session.id, tid));
    let reply = lease.session.send(Request::Attach { superior, timeout_ms, read_only, leased });
    if matches!(within(PATIENCE_US, reply).await, Some(Ok(_))) {
        part.announced = true;
        part.run().await;
    }
}

async fn lease(client: &Client, session: Option<Rc<Session>>) -> Option<Rc<Lease>> {
    let open = || Session::open(client.home().process()?).map(Rc::new);
    let (session, count) = (session.or_else(open)?, fastrand::u32(2..=16));
    let reply = session.send(Request::Lease { session: session.id, count });
    let Ok(Reply::Begun(first)) = within(PATIENCE_US, reply).await? else { return None };
    Some(Rc::new(Lease { session, first, count: count.into() }))
}

struct Transaction {
    client: Rc<Client>,
    lease: Rc<Lease>,
    tid: Tid,
    role: Role,
    /// Whether the TID has left the SDK, so that there may be branches besides its own.
    announced: bool,
    /// The branches that wrote.
    connections: Vec<Connection>,
    prepared: Vec<PreparedBranch>,
}

impl Transaction {
    fn begin(client: Rc<Client>, lease: Rc<Lease>, tid: Tid, role: Role) -> Transaction {
        world().oracle.begun(tid);
        let (connections, prepared) = Default::default();
        Transaction { client, lease, tid, role, announced: false, connections, prepared }
    }

    /// A subordinate takes its time in [`Role::play`].
    async fn think(&self) {
        if self.role.superior().is_none() {
            think().await;
        }
    }

    async fn run(mut self) {
        let worked = self.work().await && self.role.play(&self.client, self.tid).await;
        self.think().await;
        let outcome = if worked && !chance(0.03) { self.commit().await } else { self.give_up() };
        let Some(outcome) = outcome else { return };
        detail!("the SDK calls {} {outcome}", self.tid);
        world().oracle.witness(self.tid, outcome, Witness::Sdk);
        self.finish(outcome).await;
    }

    /// Returns whether all the work was done.
    async fn work(&mut self) -> bool {
        let (tid, session, writes) = (self.tid, &self.lease.session, self.role.writes);
        let has_branches = self.role.has_branches;
        for number in (0..fastrand::u16(1..=3)).filter(|_| has_branches && chance(writes)) {
            let (database, xid) = (a_database(), Xid { tid, branch: BranchNumber(number) });
            self.connections.push(Connection::new(&database, xid));
            if !database.work(xid, Runner::Sdk, true) {
                return false;
            }
        }
        let involves_node = has_branches && chance(0.25);
        if !self.announced && (involves_node || self.role.spreads()) {
            self.announced = true;
            let timeout_ms = self.role.timeout_ms(0.3);
            let reply = session.send(Request::Announce { session: session.id, tid, timeout_ms });
            if !matches!(within(PATIENCE_US, reply).await, Some(Ok(_))) {
                return false;
            }
        }
        !involves_node
            || if writes > 0.0 && messaging::is_wanted(&self.client) {
                messaging::work(&self.client, tid).await
            } else if fastrand::bool() {
                manager::join(&self.client, tid, chance(writes)).await
            } else {
                self.client.execute(tid, writes).await
            }
    }

    /// `None` if the outcome is unknown, or is for a superior to decide.
    async fn commit(&mut self) -> Option<Outcome> {
        let (tid, session) = (self.tid, self.lease.session.clone());
        world().oracle.commit_asked(tid);
        match &self.connections[..] {
            [] if !self.announced => return Some(Outcome::Committed),
            [only] if !self.announced => {
                return match only.commit_in_one_phase().await {
                    OnePhase::Committed => Some(Outcome::Committed),
                    OnePhase::Aborted(_) => Some(Outcome::Aborted),
                    OnePhase::Unknown(_) => None,
                };
            }
            _ => {}
        }
        let votes = join_all(self.connections.iter().map(Connection::prepare)).await;
        for (connection, vote) in self.connections.iter().zip(votes) {
            if let Vote::Yes(local_id) = vote {
                let (number, resource) = (connection.xid.branch, connection.resource.name.into());
                let runner = Runner::Sdk;
                self.prepared.push(PreparedBranch { number, resource, runner, local_id });
            }
        }
        self.think().await;
        if self.prepared.len() < self.connections.len() || session.is_closed() {
            return self.give_up();
        }
        let by = Committer::Session { session: session.id, prepared: self.prepared.clone() };
        let reply = within(PATIENCE_US, session.send(Request::Commit { tid, by })).await;
        if self.role.superior().is_some() && matches!(reply, Some(Ok(_))) {
            // Its branches are the node's now.
            self.role.answer(true);
            return None;
        }
        match reply.as_ref().and_then(outcome_of) {
            None => outcome_of(&self.client.ask(tid, self.abort_request()).await),
            outcome => outcome,
        }
    }

    fn abort_request(&self) -> Request {
        Request::Abort { tid: self.tid, prepared: !self.prepared.is_empty() }
    }

    fn give_up(&self) -> Option<Outcome> {
        if self.announced || !self.prepared.is_empty() {
            drop(self.lease.session.send(self.abort_request()));
        }
        Some(Outcome::Aborted)
    }

    async fn finish(&self, outcome: Outcome) {
        let finishes = self.prepared.iter().map(async |branch| {
            let (xid, id) = (Xid { tid: self.tid, branch: branch.number }, branch.local_id);
            world().resource(&branch.resource)?.call(move |it| it.finish(xid, outcome, id)).await
        });
        let done = join_all(finishes).await.iter().all(|result| *result == Some(Finish::Done));
        if done && outcome == Outcome::Committed && !self.prepared.is_empty() {
            let session = &self.lease.session;
            drop(session.send(Request::Finished { session: session.id, tid: self.tid }));
        }
    }
}

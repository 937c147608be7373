//! An operator who forces parts that are in doubt, and a DBA who ends logged branches by hand.

use std::rc::Rc;

use betroth_commit::{Filter, Outcome, Refusal, Reply, Request, State, Tid, TransactionView};

use super::Client;
use crate::dice::{chance, pick};
use crate::journal::headline;
use crate::resource::Kind;
use crate::tally::Fault;
use crate::tasks::{MS, sleep};
use crate::world::world;

/// Damage stays in a log's snapshots, and these logs are tiny.
const MAX_DEEDS: usize = 6;

pub(super) async fn keep_meddling(client: Rc<Client>) {
    let (world, mut deeds) = (world(), 0);
    while world.is_stormy() && deeds < MAX_DEEDS {
        sleep(fastrand::u64(..16 * MS)).await;
        let Some(view) = a_logged_part(&client).await else { continue };
        let tid = view.tid;
        if view.standing.state == State::Prepared && world.befalls(Fault::Forcing, 0.6) {
            let outcome = guess(tid);
            headline!("an operator wants {tid} {outcome}");
            _ = client.ask(tid, Request::Resolve { tid, outcome }).await;
            deeds += 1;
        } else if end_a_branch(&view).is_some() {
            deeds += 1;
        }
    }
}

async fn a_logged_part(client: &Client) -> Option<TransactionView> {
    client.move_on();
    let reply = client.call(async |node| {
        let held = fastrand::choice(node.locks.borrow().iter().map(|held| held.log));
        let states = vec![State::Prepared, State::Decided(Outcome::Committed)];
        let request = Request::List { filter: Filter { states, ..Filter::default() }, limit: 16 };
        node.ask_here(held.ok_or(Refusal::NotHere)?, request).await
    });
    let Ok(Reply::Transactions { listed, .. }) = reply.await else { return None };
    fastrand::choice(listed)
}

fn guess(tid: Tid) -> Outcome {
    let known = world().oracle.outcome(tid).filter(|_| chance(0.3));
    known.unwrap_or_else(|| *pick(&[Outcome::Committed, Outcome::Aborted]))
}

fn end_a_branch(view: &TransactionView) -> Option<()> {
    let (world, branch) = (world(), fastrand::choice(&view.branches)?);
    let database = world.resource(&branch.resource).filter(|it| it.kind == Kind::Database)?;
    (database.branch(branch.xid)?.prepared && world.befalls(Fault::HandEnding, 0.5)).then(|| {
        let outcome = guess(view.tid);
        headline!("{} is {outcome} by hand in {}", branch.xid, database.name);
        database.end_by_hand(branch.xid, outcome);
    })
}

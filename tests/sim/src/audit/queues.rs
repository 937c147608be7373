//! The last checks of a run with queues: they are drained, read to the end, and purged.

use std::collections::BTreeSet;
use std::rc::Rc;

use betroth_queue::{Answer, Reply, Request, Selector, Stats};

use crate::clients::Client;
use crate::clients::messaging::{move_some, note_deliveries};
use crate::cluster::Cluster;
use crate::journal::{self, Brief, Invariant};
use crate::settle::RECOVERY_US;
use crate::tasks::{MS, now_us, sleep};
use crate::world::world;

fn stuck(queue: &str, answer: &Answer) {
    let what = format!("in the audit, queue {queue} answers {}", Brief(answer));
    journal::violate(Invariant::Progress, None, what);
}

/// Moves every message that can be had into a database.
pub async fn drain(cluster: &Rc<Cluster>) {
    let (client, deadline_us) = (Client::of(cluster), now_us() + RECOVERY_US);
    for queue in cluster.raft.catalog().queues.keys() {
        loop {
            let answer = client.ask_queue(queue, Request::Stats).await;
            match answer {
                Ok(Reply::Stats(Stats { ready: 0, exhausted: 0, held: 0, .. })) => break,
                _ if now_us() > deadline_us => return stuck(queue, &answer),
                Ok(Reply::Stats(Stats { ready: 1.., .. })) => {
                    move_some(&client, queue, Selector::Any).await;
                }
                _ => move_some(&client, queue, Selector::Exhausted).await,
            }
            sleep(10 * MS).await;
        }
    }
}

/// Accounts for every message of the run, and then empties the queues.
pub async fn account(cluster: &Rc<Cluster>) {
    let (client, mut left) = (Client::of(cluster), BTreeSet::new());
    for queue in cluster.raft.catalog().queues.keys() {
        let (mut after, mut here) = (None, BTreeSet::new());
        loop {
            let peek = Request::Peek { max: 1000, selector: Selector::Any, after };
            let answer = client.ask_queue(queue, peek).await;
            here.extend(note_deliveries(queue, &answer, None));
            match answer {
                Ok(Reply::Peeked { next: None, .. }) => break,
                Ok(Reply::Peeked { next, .. }) => after = next,
                _ => return stuck(queue, &answer),
            }
        }
        let purged = client.ask_queue(queue, Request::Purge).await;
        if purged != Ok(Reply::Purged(here.len() as u64)) {
            let what =
                format!("queue {queue} shows {} messages, and a purge {purged:?}", here.len());
            journal::violate(Invariant::ExactlyOnce, None, what);
        }
        left.extend(here);
    }
    world().messages.account(&left);
}

//! The wide-area link between the two clusters.

use std::cell::Cell;

use betroth_commit::{Envelope, Request, Tid};
use betroth_types::ClusterId;
use futures::channel::oneshot;

use crate::dice::{pick, spread};
use crate::network;
use crate::node::Replied;
use crate::tally::Fault;
use crate::tasks::{MS, now_us, sleep, spawn, within};
use crate::world::world;

const PATIENCE_US: u64 = 400 * MS;

#[derive(Default)]
pub struct Link {
    /// By the index of the cluster that cannot send.
    cut_until_us: [Cell<u64>; 2],
}

impl Link {
    pub fn cut_from(&self, cluster: ClusterId, until_us: u64) {
        self.cut_until_us[cluster.0 as usize - 1].update(|end_us| end_us.max(until_us));
    }

    /// Returns whether a message from that part's cluster arrives.
    async fn carries(&self, from: Tid) -> bool {
        let world = world();
        let is_late = world.befalls(Fault::LinkDelay, 0.1);
        let longest_us = if is_late { spread(10 * MS, 1280 * MS) } else { world.plan.link_us };
        sleep(fastrand::u64(longest_us / 2..=longest_us)).await;
        self.cut_until_us[from.cluster.0 as usize - 1].get() <= now_us()
            && !world.befalls(Fault::LinkLoss, 0.1)
    }
}

/// A call that has left its node arrives whether or not that node lives.
pub async fn call(call: Envelope) -> Option<Replied> {
    let (sender, answer) = oneshot::channel();
    spawn(async move {
        let (world, from, to) = (world(), call.from, call.to);
        if world.link.carries(from).await
            && let Some(reply) = deliver(call).await
            && world.link.carries(to).await
        {
            _ = sender.send(reply);
        }
    });
    within(PATIENCE_US, answer).await
}

/// Delivers a second copy, long after the first. Nobody waits for its answer.
pub fn repeat(call: Envelope) {
    spawn(async move {
        sleep(spread(MS, 1024 * MS)).await;
        deliver(call).await;
    });
}

/// Any node answers for its cluster.
async fn deliver(call: Envelope) -> Option<Replied> {
    let processes: Vec<_> = world().cluster_of(call.to).processes().collect();
    let machine = (!processes.is_empty()).then(|| pick(&processes).machine.clone())?;
    let reply = network::call(None, &machine, async move |node| {
        node.ask(call.to, Request::Call(call)).await
    });
    reply.await.ok()
}

//! Messages and calls between machines.

use std::rc::Rc;

use betroth_types::NodeId;
use futures::channel::oneshot;

use crate::cluster::Machine;
use crate::dice::spread;
use crate::node::{Input, Process};
use crate::tally::Fault;
use crate::tasks::{MS, sleep, spawn, within};
use crate::world::world;

const CALL_PATIENCE_US: u64 = 900 * MS;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lost {
    Unsent,
    /// The call may have been served, or may yet be.
    Unanswered,
}

/// How long one message takes.
pub fn hop_us() -> u64 {
    let world = world();
    if world.befalls(Fault::MessageDelayed, 0.02) {
        return spread(5 * MS, 640 * MS);
    }
    fastrand::u64(world.plan.hop_us / 4..=world.plan.hop_us)
}

/// Whichever process is node `to` when the message arrives gets it.
pub fn send(from: &Process, to: NodeId, message: betroth_lockmgr::Message) {
    let Some(to) = from.peer(to) else { return };
    let (world, place) = (world(), to.place.get());
    if !from.machine.reaches(to) || world.befalls(Fault::MessageLost, 0.2) {
        return;
    }
    let repeat = world.befalls(Fault::MessageRepeated, 0.2).then(|| message.clone());
    let copies = repeat.map(|message| (message, spread(MS, 1024 * MS)));
    for (message, delay_us) in copies.into_iter().chain([(message, hop_us())]) {
        let (from, to) = (from.node, to.clone());
        spawn(async move {
            sleep(delay_us).await;
            if let Some(process) = to.process().filter(|it| Some(it.place()) == place) {
                process.give(Input::Lock(from, message));
            }
        });
    }
}

/// Runs `serve` on `to`. A client calls from nowhere: partitions do not keep it from a node.
pub async fn call<T: 'static>(
    from: Option<&Rc<Machine>>,
    to: &Rc<Machine>,
    serve: impl AsyncFnOnce(Rc<Process>) -> T + 'static,
) -> Result<T, Lost> {
    let Some(process) = to.process().filter(|_| from.is_none_or(|from| from.reaches(to))) else {
        sleep(hop_us()).await;
        return Err(Lost::Unsent);
    };
    let (sender, answer) = oneshot::channel();
    let (from, to) = (from.cloned(), to.clone());
    process.life.clone().spawn(async move {
        sleep(hop_us()).await;
        if world().befalls(Fault::MessageLost, 0.01) {
            return;
        }
        let result = serve(process).await;
        sleep(hop_us()).await;
        if from.is_none_or(|from| to.reaches(&from)) && !world().befalls(Fault::MessageLost, 0.02) {
            _ = sender.send(result);
        }
    });
    within(CALL_PATIENCE_US, answer).await.ok_or(Lost::Unanswered)
}

//! Feeds the shipped [`Sessions`] and carries out what it asks, as the binary's lock task does.

use std::rc::Rc;

use betroth_cluster::Command;
use betroth_hosting::TenureId;
use betroth_lockmgr::sessions::{Output, Refusal, Reply, Sessions};
use betroth_types::Member;
use futures::channel::oneshot;

use super::{Input, Process};
use crate::network;
use crate::tasks::{MS, sleep};
use crate::world::world;

pub type Answer = Result<Reply, Refusal>;
pub type Caller = oneshot::Sender<Answer>;

pub struct Serving {
    me: Member,
    /// The catalog's version, and whether there was a quorum.
    followed: Option<(u64, bool)>,
    sessions: Sessions<Caller>,
}

impl Process {
    pub(super) async fn tick_lock_sessions(self: Rc<Process>) {
        loop {
            self.with_lock_sessions(Sessions::tick);
            sleep(25 * MS).await;
        }
    }

    pub async fn ask_locks(&self, ask: impl FnOnce(&mut Sessions<Caller>, Caller)) -> Answer {
        let (caller, answer) = oneshot::channel();
        self.with_lock_sessions(|sessions| ask(sessions, caller));
        answer.await.unwrap_or(Err(Refusal::Unavailable))
    }

    pub(super) fn with_lock_sessions(&self, feed: impl FnOnce(&mut Sessions<Caller>)) {
        let mut serving = self.lock_sessions.borrow_mut();
        serving.take_if(|serving| Some(serving.me) != self.me());
        let Some(me) = self.me() else { return };
        let Serving { followed, sessions, .. } = serving.get_or_insert_with(|| Serving {
            me,
            followed: None,
            sessions: Sessions::new(me, self.epoch),
        });
        sessions.set_time(self.time());
        let (catalog, quorate) = (self.machine.catalog.borrow().clone(), self.quorate.get());
        if followed.replace((catalog.version, quorate)) != *followed {
            let known = world().plant.lock_sessions(me, &catalog);
            sessions.set_cluster(catalog.view, &catalog.members(), &known, quorate);
        }
        feed(sessions);
        while let Some(output) = sessions.poll() {
            match output {
                Output::Send { to, message } => {
                    network::send(self, to, message);
                }
                Output::Propose(change) => {
                    drop(self.cluster.propose(&self.machine, Command::LockSession(change), false));
                }
                Output::Reply(caller, answer) => drop(caller.send(answer)),
                Output::Event { log, tenure, event } => {
                    self.give(Input::Event(TenureId { log, tenure }, event));
                }
                Output::Blocking { .. } | Output::Ended { .. } => {}
            }
        }
    }
}

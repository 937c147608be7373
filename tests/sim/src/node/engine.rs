//! Feeds the host and carries out what it asks, in the order that the binary does.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::Poll;

use betroth_commit::{CallId, Refusal, Tid};
use betroth_hosting::{Action, TenureId};
use futures::channel::oneshot;

use super::{Input, Process, Replied};
use crate::ambush::{self, Ambush, Passage};
use crate::io::{self, Purpose};
use crate::journal::{self, Brief, Invariant, detail, headline};
use crate::locks::Held;
use crate::network;
use crate::oracle::Question;
use crate::tally::Sight;
use crate::tasks::{MS, Timer, now_us, serial, sleep};
use crate::world::world;

const TICK_US: u64 = 25 * MS;
const MAX_ACTIONS_PER_ROUND: usize = 100_000;

struct Call {
    tid: Option<Tid>,
    question: Question,
    asked_us: u64,
    replier: Option<oneshot::Sender<Replied>>,
}

#[derive(Default)]
struct Calls {
    to_managers: BTreeMap<CallId, Call>,
    to_queues: BTreeMap<CallId, (TenureId, oneshot::Sender<betroth_queue::Answer>)>,
}

impl Process {
    pub(super) async fn run_engine(self: Rc<Process>) {
        let (mut calls, mut actions) = (Calls::default(), Vec::new());
        let (mut tick_us, mut timer) = (now_us() + TICK_US, None);
        loop {
            poll_fn(|context| {
                let has_input = self.state_changed.get() || !self.inbox.borrow().is_empty();
                if has_input || now_us() >= tick_us {
                    return Poll::Ready(());
                }
                timer.get_or_insert_with(|| Timer::new(tick_us, context.waker()));
                self.engine.set(Some(context.waker().clone()));
                Poll::Pending
            })
            .await;
            let tick = now_us() >= tick_us;
            if tick {
                (tick_us, timer) = (now_us() + TICK_US, None);
            }
            self.round(tick, &mut calls, &mut actions);
            for action in actions.drain(..) {
                self.carry_out(action, &mut calls);
                // A fault may strike between two actions of one round.
                if !self.life.is_running() {
                    sleep(1).await;
                }
            }
            self.answer_for_queues(&mut calls);
            self.ready.set(self.host.borrow().ready());
            self.close_stale_streams();
        }
    }

    fn round(&self, tick: bool, calls: &mut Calls, actions: &mut Vec<Action>) {
        let (world, mut host) = (world(), self.host.borrow_mut());
        host.set_time(self.time());
        let mut inbox = self.inbox.take();
        for input in inbox.extract_if(.., |input| matches!(input, Input::Io(..))) {
            if let Input::Io(tag, result) = input {
                host.io_done(tag, result);
            }
        }
        if self.state_changed.take() {
            let catalog = world.plant.catalog(self, self.machine.catalog.borrow().clone());
            host.set_cluster(catalog, self.me(), self.quorate.get());
        }
        for input in inbox {
            match input {
                Input::Request(log, request, replier) => {
                    let call = CallId(serial());
                    detail!("{self}: call {} is {request:?}", call.0);
                    let (tid, question) = (request.tid(), world.oracle.asked(&request));
                    calls
                        .to_managers
                        .insert(call, Call { tid, question, asked_us: now_us(), replier });
                    host.request(call, log, request);
                }
                Input::Event(id, event) => {
                    detail!("{self}: tenure {} hears {event:?}", id.tenure);
                    host.event(id, world.plant.event(id, event));
                }
                Input::Queue(id, request, replier) => {
                    let call = CallId(serial());
                    detail!("{self}: call {}, to {id:?}, is {}", call.0, Brief(&request));
                    calls.to_queues.insert(call, (id, replier));
                    host.ask_queue(call, id, request);
                }
                Input::Drain(period_ms) => host.drain(period_ms),
                Input::Proposed(id, answer) => host.proposed(id, answer),
                Input::Lock(from, message) if message.is_for_applications() => {
                    self.with_lock_sessions(|sessions| sessions.receive(from, message));
                }
                Input::Lock(from, message) => host.lock_message(from, message),
                Input::Io(tag, result) => host.io_done(tag, result),
            }
        }
        if tick {
            host.tick();
        }
        actions.extend(std::iter::from_fn(|| host.poll()).take(MAX_ACTIONS_PER_ROUND));
        if actions.len() == MAX_ACTIONS_PER_ROUND {
            journal::violate(Invariant::Progress, None, format!("{self} never stops acting"));
        }
        let held = || {
            let me = self.me();
            host.locks().filter_map(move |(log, token)| Some(Held { log, token, by: me? }))
        };
        if !held().eq(self.locks.borrow().iter().copied()) {
            let before = self.locks.replace(held().collect());
            let new = held().filter(|held| !before.contains(held));
            new.for_each(|held| self.cluster.check_grant(held));
        }
    }

    fn carry_out(self: &Rc<Process>, action: Action, calls: &mut Calls) {
        let purpose = match &action {
            Action::Io { op, .. } => Some(Purpose::of(&self.cluster.layout(), op)),
            _ => None,
        };
        let ambush = Ambush::lay(self, &action, purpose);
        match action {
            Action::Send { to, message } => {
                network::send(self, to, message);
            }
            Action::Io { tag, by, op } => {
                let Some(purpose) = purpose else { return };
                self.notice_overlap(by);
                io::submit(self, io::Request { tag, by, purpose, op }, ambush.passage);
            }
            Action::Propose { id, command } => {
                let (process, forged) = (self.clone(), world().plant.answer_early(&command));
                let held = ambush.passage == Passage::Held;
                let answer = self.cluster.propose(&self.machine, command, held);
                self.life.spawn(async move {
                    let answer = if forged.is_some() { forged } else { answer.await };
                    process.give(Input::Proposed(id, answer));
                });
            }
            Action::Reply(call, reply) => {
                let Some(Call { tid, question, asked_us, replier }) =
                    calls.to_managers.remove(&call)
                else {
                    let what = format!("{self} answered call {} twice", call.0);
                    return journal::violate(Invariant::Truth, None, what);
                };
                let (world, call) = (world(), call.0);
                let mut reply = world.plant.reply(reply, asked_us < now_us());
                if let Question::Prepare(part) = question {
                    reply = world.plant.vote(part, reply);
                }
                match tid {
                    Some(tid) => {
                        detail!("{self}: call {call}, on {tid}, gets {reply:?}");
                        world.oracle.answered(tid, &reply);
                    }
                    None => detail!("{self}: call {call} gets {reply:?}"),
                }
                world.oracle.answered_in_tree(question, &reply);
                if reply == Err(Refusal::Full) {
                    journal::saw(Sight::Full);
                }
                replier.map(|replier| replier.send(reply));
            }
            Action::Order(id, order) => {
                detail!("{self}: tenure {} orders {order:?}", id.tenure);
                self.notice_overlap(id);
                self.obey(id, world().plant.order(order));
            }
            Action::Activated(TenureId { log, tenure }) => {
                headline!("{self} answers for log {log} in tenure {tenure}");
                journal::saw(Sight::Takeover);
                world().plant.activated(self, TenureId { log, tenure });
                let owner = self.cluster.raft.catalog().logs.get(&log).and_then(|log| log.owner);
                if owner.is_some_and(|owner| owner != self.node) {
                    journal::saw(Sight::Hosting);
                }
            }
            Action::Ended(id) => {
                headline!("{self} has lost log {} and tenure {}", id.log, id.tenure);
                self.drop_sql_of(id);
            }
        }
        ambush.spring(self);
    }

    fn answer_for_queues(&self, calls: &mut Calls) {
        let answers: Vec<_> =
            std::iter::from_fn(|| self.host.borrow_mut().poll_queue_answer()).collect();
        for (call, answer) in answers {
            detail!("{self}: call {} gets {}", call.0, Brief(&answer));
            let Some((id, replier)) = calls.to_queues.remove(&call) else {
                let what = format!("{self} answered call {} twice", call.0);
                return journal::violate(Invariant::Truth, None, what);
            };
            ambush::after_queue_answer(self, id, &answer);
            _ = replier.send(answer);
        }
    }

    fn notice_overlap(&self, id: TenureId) {
        let catalog = self.cluster.raft.catalog();
        if catalog.logs.get(&id.log).is_some_and(|log| log.active_tenure() > Some(id.tenure)) {
            journal::saw(Sight::Overlap);
        }
    }
}

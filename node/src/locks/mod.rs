//! The task that owns the node's lock [`Sessions`], feeds it, and carries out what it asks.

mod listing;
mod transactions;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use betroth_cluster::{Command, State};
use betroth_commit::LockOrder;
use betroth_hosting::TenureId;
use betroth_lockmgr::sessions::{Call, Census, Held, Listed, Output, Refusal, Reply, Sessions};
use betroth_lockmgr::{Message, Mode};
use betroth_types::{LockSessionId, Member, NodeId, Time};
use tokio::sync::{mpsc, oneshot};
use tokio::time::MissedTickBehavior;

pub(crate) use listing::list;
pub(crate) use transactions::{Api, dispatch, routes};

use crate::node::Node;
use crate::peers;

const TICK: Duration = Duration::from_millis(25);
const INPUTS_PER_ROUND: usize = 1024;
const MAILBOX_NOTICES: usize = 10_000;

pub(crate) type Answer = Result<Reply, Refusal>;

/// What a session's client is to hear.
pub(crate) enum News {
    Opened(u64, LockSessionId),
    Answer(u64, Answer),
    Blocking(u64, Mode),
    Ended,
}

/// The way to answer one call.
pub(crate) enum Caller {
    Stream(u64, mpsc::OwnedPermit<News>),
    Opening(u64, LockSessionId, mpsc::OwnedPermit<News>),
    Once(oneshot::Sender<Answer>),
}

/// Where a session's notices go.
pub(crate) enum Listener {
    /// Dropping it ends the stream.
    Stream(mpsc::Sender<News>),
    /// Kept until the client asks: the latest mode that each lock keeps out.
    Mailbox(HashMap<u64, Mode>),
}

pub(crate) enum Input {
    Open {
        session: LockSessionId,
        ttl_ms: u64,
        listener: Listener,
        caller: Caller,
    },
    Reclaim {
        session: LockSessionId,
        attempt: u32,
        held: Vec<Held>,
        listener: Listener,
        caller: Caller,
    },
    Call {
        session: LockSessionId,
        attempt: Option<u32>,
        call: Call,
        caller: Caller,
    },
    TakeMail(LockSessionId, oneshot::Sender<HashMap<u64, Mode>>),
    List {
        path: Vec<String>,
        limit: usize,
        to: oneshot::Sender<Vec<Listed>>,
    },
    Census(oneshot::Sender<Census>),
    Message(NodeId, Message),
    Order(TenureId, LockOrder),
}

/// A handle on the task. Inputs are taken in the order in which they were given.
pub(crate) struct Locks {
    sender: mpsc::UnboundedSender<Input>,
    inbox: Mutex<Option<mpsc::UnboundedReceiver<Input>>>,
}

impl Default for Locks {
    fn default() -> Locks {
        let (sender, inbox) = mpsc::unbounded_channel();
        Locks { sender, inbox: Mutex::new(Some(inbox)) }
    }
}

impl Locks {
    /// The task ends only with the process, so a failed send needs no answer.
    pub fn give(&self, input: Input) {
        let _ = self.sender.send(input);
    }

    pub async fn ask(&self, input: impl FnOnce(Caller) -> Input) -> Answer {
        let (sender, receiver) = oneshot::channel();
        self.give(input(Caller::Once(sender)));
        receiver.await.unwrap_or(Err(Refusal::Unavailable))
    }
}

pub(crate) fn new_session_id() -> Result<LockSessionId, Refusal> {
    getrandom::u64().map(LockSessionId).map_err(|_| Refusal::Unavailable)
}

/// All that is dropped when this node's incarnation ends.
struct Serving {
    me: Member,
    sessions: Sessions<Caller>,
    listeners: HashMap<LockSessionId, (u32, Listener)>,
}

pub(crate) async fn run(node: Arc<Node>) {
    let Some(mut inbox) = node.locks.inbox.lock().ok().and_then(|mut inbox| inbox.take()) else {
        return;
    };
    let mut states = node.cluster.watch();
    states.mark_changed();
    let mut ticks = tokio::time::interval(TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let (started, mut inputs, mut serving) = (Instant::now(), Vec::new(), None::<Serving>);
    loop {
        let (mut follow, mut tick) = (false, false);
        tokio::select! {
            _ = inbox.recv_many(&mut inputs, INPUTS_PER_ROUND) => {}
            Ok(()) = states.changed() => follow = true,
            _ = ticks.tick() => tick = true,
        }
        let now = Time { steady_ms: started.elapsed().as_millis() as u64, wall_ms: 0 };
        serving.iter_mut().for_each(|serving| serving.sessions.set_time(now));
        // A reclaim rests on a catalog that its sender has already seen.
        if follow || states.has_changed().unwrap_or(false) {
            let state = states.borrow_and_update().clone();
            serving = Serving::follow(serving, &state, now);
        }
        let Some(serving) = &mut serving else {
            inputs.drain(..).for_each(refuse);
            continue;
        };
        // They are kept until the refusals are out, since dropping one ends its stream.
        let _refused = Vec::from_iter(inputs.drain(..).filter_map(|input| serving.feed(input)));
        if tick {
            serving.sessions.tick();
        }
        while let Some(output) = serving.sessions.poll() {
            serving.carry_out(&node, output);
        }
    }
}

fn refuse(input: Input) {
    if let Input::Open { caller, .. } | Input::Reclaim { caller, .. } | Input::Call { caller, .. } =
        input
    {
        caller.answer(Err(Refusal::Unavailable));
    }
}

impl Caller {
    fn answer(self, answer: Answer) {
        match self {
            Caller::Opening(id, session, permit) if answer.is_ok() => {
                permit.send(News::Opened(id, session));
            }
            Caller::Stream(id, permit) | Caller::Opening(id, _, permit) => {
                permit.send(News::Answer(id, answer));
            }
            Caller::Once(sender) => drop(sender.send(answer)),
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Listener::Stream(stream) = self {
            // A client whose stream is full hears it in the answer to its next call.
            let _ = stream.try_send(News::Ended);
        }
    }
}

impl Serving {
    fn follow(before: Option<Serving>, state: &State, now: Time) -> Option<Serving> {
        let (me, catalog) = (state.me?, &state.catalog);
        let epoch = catalog.volume?.epoch;
        let mut serving = before.filter(|serving| serving.me == me).unwrap_or_else(|| Serving {
            me,
            sessions: Sessions::new(me, epoch),
            listeners: HashMap::new(),
        });
        let (view, up) = (catalog.view, catalog.members());
        serving.sessions.set_time(now);
        serving.sessions.set_cluster(view, &up, &catalog.lock_sessions, state.quorate);
        Some(serving)
    }

    /// Returns the listener of a session that was refused.
    fn feed(&mut self, input: Input) -> Option<Listener> {
        match input {
            Input::Open { session, ttl_ms, listener, caller } => {
                if !self.sessions.open(session, ttl_ms, caller) {
                    return Some(listener);
                }
                self.listeners.insert(session, (0, listener));
            }
            Input::Reclaim { session, attempt, held, listener, caller } => {
                if !self.sessions.reclaim(session, attempt, held, caller) {
                    return Some(listener);
                }
                self.listeners.insert(session, (attempt, listener));
            }
            Input::Call { session, attempt, call, caller } => {
                self.sessions.call(session, attempt, call, caller);
            }
            Input::TakeMail(session, to) => {
                if let Some((_, Listener::Mailbox(mail))) = self.listeners.get_mut(&session) {
                    let _ = to.send(std::mem::take(mail));
                }
            }
            Input::List { path, limit, to } => drop(to.send(self.sessions.list(&path, limit))),
            Input::Census(to) => drop(to.send(self.sessions.census())),
            Input::Order(id, order) => self.sessions.obey(id.log, id.tenure, order),
            Input::Message(from, message) => self.sessions.receive(from, message),
        }
        None
    }

    fn carry_out(&mut self, node: &Arc<Node>, output: Output<Caller>) {
        match output {
            Output::Send { to, message } => node.cluster.send(to, peers::encode(&message)),
            Output::Propose(change) => {
                let cluster = node.cluster.clone();
                tokio::spawn(async move { cluster.propose(Command::LockSession(change)).await });
            }
            Output::Reply(caller, answer) => caller.answer(answer),
            Output::Blocking { session, lock, mode } => match self.listeners.get_mut(&session) {
                Some((_, Listener::Stream(to))) => drop(to.try_send(News::Blocking(lock, mode))),
                Some((_, Listener::Mailbox(mail))) if mail.len() < MAILBOX_NOTICES => {
                    mail.insert(lock, mode);
                }
                _ => {}
            },
            Output::Event { log, tenure, event } => {
                node.engine.event(TenureId { log, tenure }, event)
            }
            Output::Ended { session, attempt } => {
                if self.listeners.get(&session).is_some_and(|(known, _)| *known == attempt) {
                    self.listeners.remove(&session);
                }
            }
        }
    }
}

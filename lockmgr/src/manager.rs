//! Joins the requester, the master and the channels into one state machine.
//!
//! Why reports never conflict: take two locks reported in one view, last raised in views `v` and
//! `w`, with `v <= w`. A member is in every view from its first to its last, so the first lock's
//! node was in `w`, and `w`'s master had its report before granting anything. That node takes no
//! grant of an earlier view once it has reported, so the master knew of a mode that covers the one
//! it holds now. If it skipped `w`, it never reported, and `w` granted nothing.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use betroth_types::{Epoch, Member, NodeId, Time};

use crate::channel::{BATCH_ITEMS, Channel};
use crate::deadlock::{Search, Wait};
use crate::early::Early;
use crate::master::Master;
use crate::message::{Batch, Claim, ClaimId, Item, Message, News, Notice};
use crate::queues::Rules;
use crate::requester::Requester;
use crate::{LockId, LockName, Mode, Token};

mod applications;

/// What the caller must do or know.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// Pass `message` to that node's [`LockManager::receive`], on a best effort.
    Send { to: NodeId, message: Message },
    /// The latest request or conversion of `lock` is granted.
    Granted { lock: LockId, mode: Mode, token: Token },
    /// `lock` keeps out a request or conversion to `mode`, made on node `by`. Given once for each,
    /// and again after a view change. The waiter may have given up since.
    Blocking { lock: LockId, by: NodeId, mode: Mode },
}

/// An action, or news that only sessions need.
pub(crate) enum Event {
    Action(Action),
    /// The lock's latest claim could not be granted at once.
    Queued(LockId),
    /// The lock's latest claim is in a deadlock, and must be withdrawn.
    Victim(LockId),
}

/// The lock manager of one incarnation of one node.
#[derive(Debug)]
pub struct LockManager {
    me: Member,
    epoch: Epoch,
    now_ms: u64,
    requester: Requester,
    latest_view: Option<u64>,
    /// Absent while the latest view lacks this incarnation.
    view: Option<View>,
    early: Early,
    requests: u64,
    /// Whether this is the manager of applications' locks.
    applications: bool,
    grace: bool,
    barriers: u64,
}

/// All that is thrown away when the view changes.
#[derive(Debug)]
struct View {
    number: u64,
    nodes: Vec<NodeId>,
    master: Master,
    channels: BTreeMap<NodeId, Channel>,
    /// Notices for this node's locks. They take effect in `poll`, so that no call can come between
    /// a grant and the caller's hearing of it.
    inbox: VecDeque<Notice>,
    victims: VecDeque<ClaimId>,
    /// The latest barrier that each master has passed.
    passed: BTreeMap<NodeId, u64>,
    waits_sent: Vec<Wait>,
    search: Search,
}

impl LockManager {
    /// A manager with no view. It takes requests, which wait for a view that has `me` in it.
    pub fn new(me: Member, epoch: Epoch) -> LockManager {
        LockManager {
            me,
            epoch,
            now_ms: 0,
            requester: Requester::default(),
            latest_view: None,
            view: None,
            early: Early::default(),
            requests: 0,
            applications: false,
            grace: false,
            barriers: 0,
        }
    }

    /// Moves to a later view and starts the rebuild. Any other view is ignored.
    ///
    /// A node may skip views, but a number must mean the same members on every node, and a member
    /// that has left must never return as the same incarnation. Once a view leaves this one out,
    /// its locks are gone and it falls silent: drop it, and make a new one for the next incarnation.
    pub fn set_view(&mut self, view: u64, members: &[Member], now: Time) {
        self.now_ms = now.steady_ms;
        if self.latest_view >= Some(view) {
            return;
        }
        self.latest_view = Some(view);
        let early = self.early.take(view);
        if !members.contains(&self.me) {
            self.view = None;
            return;
        }

        let nodes: Vec<NodeId> = members.iter().map(|member| member.node).collect();
        let peers = nodes.iter().filter(|&&node| node != self.me.node);
        self.view = Some(View {
            number: view,
            master: Master::new(
                view,
                &nodes,
                Rules { grace: self.grace, by_mode: self.applications },
            ),
            channels: peers.map(|&node| (node, Channel::default())).collect(),
            inbox: VecDeque::new(),
            victims: VecDeque::new(),
            passed: BTreeMap::new(),
            waits_sent: Vec::new(),
            search: Search::default(),
            nodes,
        });
        for claim in self.requester.report().collect::<Vec<_>>() {
            self.send_claim(claim);
        }
        for member in members {
            self.send(member.node, Item::Reported);
            if self.barriers > 0 {
                self.send(member.node, Item::Barrier(self.barriers));
            }
        }
        for (from, batch) in early {
            self.take_in(from, 0, Some(batch));
        }
    }

    /// Asks for a new lock. Two locks of one node conflict like any others.
    pub fn request(&mut self, name: LockName, mode: Mode, now: Time) -> LockId {
        self.now_ms = now.steady_ms;
        self.requests += 1;
        let lock = LockId { owner: 0, number: self.requests };
        self.request_as(lock, name, mode);
        lock
    }

    /// Asks to change a lock's mode. A released lock is ignored.
    ///
    /// A step down takes effect with this call, though its `Granted` comes later. Otherwise the
    /// old mode is held until `Granted`. This replaces any request or conversion of the lock whose
    /// `Granted` has not been polled; that one is never announced, and its place is lost. A lock
    /// requested in NL may be converted straight away.
    pub fn convert(&mut self, lock: LockId, mode: Mode, now: Time) {
        self.now_ms = now.steady_ms;
        self.convert_writing(lock, mode, None);
    }

    /// Gives up a lock, with any request or conversion of it that waits. No later action names it.
    pub fn release(&mut self, lock: LockId, now: Time) {
        self.now_ms = now.steady_ms;
        self.release_writing(lock, None);
    }

    /// Takes a peer's message. What is stale or makes no sense is dropped.
    pub fn receive(&mut self, from: NodeId, message: Message, now: Time) {
        self.now_ms = now.steady_ms;
        let Message { epoch, view, ack, batch, applications } = message;
        if (epoch, applications) != (self.epoch, self.applications)
            || batch.as_ref().is_some_and(|it| it.items.len() > BATCH_ITEMS)
        {
            return;
        }
        if Some(view) == self.latest_view {
            self.take_in(from, ack, batch);
        } else if Some(view) > self.latest_view
            && let Some(batch) = batch
        {
            self.early.hold(from, view, batch);
        }
    }

    /// Drives acknowledgements and resends. Call it every 20 to 50 ms.
    pub fn tick(&mut self, now: Time) {
        self.now_ms = now.steady_ms;
        if let Some(view) = &mut self.view {
            view.channels.values_mut().for_each(|channel| channel.tick(now.steady_ms));
        }
    }

    /// The next action. Call it until it returns `None`, after any other call or run of calls.
    pub fn poll(&mut self) -> Option<Action> {
        loop {
            if let Event::Action(action) = self.next_event()? {
                return Some(action);
            }
        }
    }

    pub(crate) fn next_event(&mut self) -> Option<Event> {
        // Notices go first, so that what the caller does about them joins the same batch.
        while let Some(notice) = self.view.as_mut()?.inbox.pop_front() {
            if let Some(event) = self.heed(notice) {
                return Some(event);
            }
        }
        let view = self.view.as_mut()?;
        while let Some(victim) = view.victims.pop_front() {
            if self.requester.stands(victim, true) {
                return Some(Event::Victim(victim.lock));
            }
        }
        view.channels.iter_mut().find_map(|(&to, channel)| {
            let (ack, batch) = channel.poll(self.now_ms)?;
            let (epoch, applications) = (self.epoch, self.applications);
            let message = Message { epoch, view: view.number, ack, batch, applications };
            Some(Event::Action(Action::Send { to, message }))
        })
    }

    /// The node that masters `name`, if this manager is in a view.
    pub fn master_of(&self, name: &LockName) -> Option<NodeId> {
        name.master(&self.view.as_ref()?.nodes)
    }

    fn heed(&mut self, Notice { name, to, news, value }: Notice) -> Option<Event> {
        let lock = to.lock;
        self.requester.latest(lock).filter(|claim| claim.name == name)?;
        match news {
            News::Granted { counter } => {
                let token = Token { epoch: self.epoch, view: self.latest_view?, counter };
                let (mode, confirmation) = self.requester.granted(to, value)?;
                if let Some(claim) = confirmation {
                    self.send_claim(claim);
                }
                Some(Event::Action(Action::Granted { lock, mode, token }))
            }
            News::Queued { place } => {
                self.requester.queued(to, place).map(|()| Event::Queued(lock))
            }
            News::Blocking { by, mode } => {
                let action = Action::Blocking { lock, by: by.node, mode };
                self.requester.keeps_out(lock, mode).then_some(Event::Action(action))
            }
        }
    }

    fn take_in(&mut self, from: NodeId, ack: u64, batch: Option<Batch>) {
        let channel = self.view.as_mut().and_then(|view| view.channels.get_mut(&from));
        let Some(channel) = channel else { return };
        for item in channel.receive(ack, batch, self.now_ms) {
            let well_addressed = match &item {
                Item::Claim(claim) => self.master_of(&claim.name) == Some(self.me.node),
                Item::Notice(notice) => self.master_of(&notice.name) == Some(from),
                _ => true,
            };
            if well_addressed {
                self.apply(from, item);
            }
        }
    }

    fn apply(&mut self, from: NodeId, item: Item) {
        let Some(view) = &mut self.view else { return };
        match item {
            Item::Claim(claim) => view.master.claim(from, claim),
            Item::Release { name, lock, write } => view.master.release(from, &name, lock, write),
            Item::Reported => view.master.reported(from),
            Item::Notice(notice) => view.inbox.push_back(notice),
            Item::Barrier(barrier) => self.send(from, Item::Passed(barrier)),
            Item::Passed(barrier) => drop(view.passed.insert(from, barrier)),
            Item::Waits(waits) => view.search.set_waits(from, waits),
            Item::Suspects(mut suspects) => {
                suspects.retain(|&(id, waiting)| !self.requester.stands(id, waiting));
                self.send(from, Item::Gone(suspects));
            }
            Item::Gone(gone) => {
                for victim in view.search.answered(from, &gone) {
                    self.send(victim.node, Item::Victim(victim));
                }
            }
            Item::Victim(victim) => view.victims.push_back(victim),
        }
        self.send_notices();
    }

    fn send_notices(&mut self) {
        let Some(view) = &mut self.view else { return };
        for notice in view.master.take_notices() {
            self.send(notice.to.node, Item::Notice(notice));
        }
    }

    fn send_claim(&mut self, claim: Claim) {
        if let Some(master) = self.master_of(&claim.name) {
            self.send(master, Item::Claim(claim));
        }
    }

    fn send(&mut self, to: NodeId, item: Item) {
        if to == self.me.node {
            self.apply(to, item);
        } else if let Some(view) = &mut self.view
            && let Some(channel) = view.channels.get_mut(&to)
        {
            channel.push(item);
            channel.prune_with(|backlog| prune(backlog, &self.requester, &view.master));
        }
    }
}

/// Drops unsent items that no longer matter, so that what waits for a silent peer grows with the
/// live locks and not with time.
fn prune(backlog: &mut VecDeque<Item>, requester: &Requester, master: &Master) {
    let mut never_sent = BTreeSet::new();
    backlog.retain(|item| match item {
        Item::Claim(Claim { lock, writes: true, .. }) => {
            never_sent.remove(lock);
            true
        }
        Item::Claim(claim) => match requester.latest(claim.lock) {
            // A first claim stays, as the only sign that its master has not heard of the lock.
            Some(latest) => claim.serial == latest.serial || claim.serial == 0,
            None => {
                if claim.serial == 0 {
                    never_sent.insert(claim.lock);
                }
                false
            }
        },
        Item::Release { lock, write, .. } => write.is_some() || !never_sent.contains(lock),
        Item::Notice(notice) => master.still_holds(notice),
        _ => true,
    });
}

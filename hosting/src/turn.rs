//! One tenure that this node was granted: its log, what runs on it, and its dealings with Raft.
//!
//! Nothing runs on a log, and so nothing is answered for it, before Raft has activated the tenure.

use std::error::Error;

use betroth_cluster::catalog::{self, Catalog, Command};
use betroth_commit::{self as commit, LogState, Manager, Refusal, Reply, Urgency};
use betroth_queue::{Limits, Queue, Room, Store};
use betroth_sharedlog::{
    self as sharedlog, Buffer, Durability, End, IoError, IoId, Layout, Log, Lsn, Output,
};
use betroth_types::{LogId, Time};

use crate::action::Outbox;
use crate::proposal::Proposal;
use crate::served_queue::{self, ServedQueue};
use crate::space::Space;
use crate::{Action, Answer, CatalogCopy, Config, TenureId};

/// End records wait this long for a commit record to share a write with.
const LAZY_MS: u64 = 200;
/// Records wait this long for space, which a release or a drain may yet free.
const STARVING_MS: u64 = 1_000;
/// Likewise a subordinate's commit record, which holds up its acknowledgement.
const SOON_MS: u64 = 2;
/// A deep queue writes up to this many extents between checkpoints.
const QUEUE_REPLAY_EXTENTS: u64 = 6;

pub(crate) struct Turn {
    id: TenureId,
    layout: Layout,
    pub log: Log,
    stage: Stage,
    claim: Proposal,
    /// The log has been told of its extents below this ordinal.
    claimed_upto: u32,
    release: Proposal,
    activate: Proposal,
    drained: Proposal,
    starving_since_ms: Option<u64>,
    pub flush_at_ms: Option<u64>,
    /// As the catalog last had them.
    space: Space,
    /// The tenure has extents below this ordinal. If it has been given more, `space` is old.
    held_upto: u32,
    pub is_queue: bool,
}

enum Stage {
    Reading,
    /// A queue waits for a catalog that has its grant, since an older one may show the log as
    /// another queue's.
    Replayed(Option<Box<Store>>),
    Opening(Contents),
    Queue(Box<ServedQueue>),
    Transactions(Box<Manager>),
    Catalog(CatalogCopy),
    Ended,
    Drained,
}

enum Contents {
    Transactions(LogState),
    Catalog(CatalogCopy),
    Queue { store: Box<Store>, opening_bytes: usize, limits: Limits },
}

/// What the log's seat must hear of.
pub(crate) enum News {
    Activated,
    /// Another tenure has been granted, or a late write has sealed this one.
    Superseded,
    Failed(String),
    /// No other try will do better.
    Damaged(String),
}

impl Turn {
    pub fn new(layout: Layout, id: TenureId, base: Option<catalog::Base>, is_queue: bool) -> Turn {
        let base = base.map(|catalog::Base { tenure, first_ordinal, extents }| sharedlog::Base {
            tenure,
            first_ordinal,
            extents,
        });
        let patient_bytes =
            u64::from(is_queue) * QUEUE_REPLAY_EXTENTS * u64::from(layout.extent_bytes);
        let tag = if is_queue { served_queue::TAG } else { 0 };
        let grant = sharedlog::Grant { log: id.log, tenure: id.tenure, base };
        Turn {
            id,
            layout,
            log: Log::take_over(
                layout,
                grant,
                sharedlog::Config { patient_bytes, tag, ..Default::default() },
            ),
            stage: Stage::Reading,
            claim: Proposal::default(),
            claimed_upto: 0,
            release: Proposal::default(),
            activate: Proposal::default(),
            drained: Proposal::default(),
            flush_at_ms: None,
            starving_since_ms: None,
            space: Space::default(),
            held_upto: 0,
            is_queue,
        }
    }

    pub fn manager(&self) -> Option<&Manager> {
        match &self.stage {
            Stage::Transactions(manager) => Some(manager),
            _ => None,
        }
    }

    pub fn manager_mut(&mut self) -> Option<&mut Manager> {
        let has_room = self.has_room();
        match &mut self.stage {
            Stage::Transactions(manager) => {
                manager.set_room(has_room);
                Some(manager)
            }
            _ => None,
        }
    }

    pub fn queue(&self) -> Option<&Queue> {
        match &self.stage {
            Stage::Queue(served) => Some(&served.queue),
            _ => None,
        }
    }

    pub fn queue_mut(&mut self) -> Option<&mut Queue> {
        let Stage::Queue(served) = &mut self.stage else { return None };
        let unseen = self.claimed_upto.saturating_sub(self.held_upto);
        let extents = self.space.for_messages.saturating_sub(unseen);
        served.queue.set_room(Room { extents, for_moves: self.space.is_reserve_whole });
        Some(&mut served.queue)
    }

    pub fn io_done(
        &mut self,
        id: IoId,
        result: Result<Buffer, IoError>,
        out: &mut Outbox,
        now: Time,
    ) {
        match (served_queue::fetch_of(id), &mut self.stage) {
            (None, _) => self.log.io_done(id, result),
            (Some(fetch), Stage::Queue(served)) => served.read_done(fetch, result, out, now),
            (Some(_), _) => {}
        }
    }

    /// Whether the log may take new work. A log that only waits for a claim may: its records wait
    /// too. One whose successor might find no space for its opening record may not.
    pub fn has_room(&self) -> bool {
        let extents = self.opening_extents();
        let can_be_taken_over = extents <= 1 || extents < self.space.share as usize;
        let may_claim = self.space.is_reserve_whole && self.held_upto >= self.claimed_upto;
        can_be_taken_over && (self.log.has_room() || may_claim)
    }

    /// Whether it answers for nothing, or a successor would find space for its opening record.
    pub fn can_give_way(&self) -> bool {
        self.opening_extents() <= self.space.free as usize
    }

    /// The free extents that a successor needs. 0 unless it is running transactions or a queue.
    fn opening_extents(&self) -> usize {
        if let Some(queue) = self.queue() {
            return (queue.snapshot_extents() + self.space.kept_from_queues) as usize;
        }
        let sector = self.layout.sector_bytes as usize;
        let with_headers = |bytes: usize| (bytes + bytes / 32 + 128).next_multiple_of(sector);
        let one_copy = self.manager().map_or(0, |manager| with_headers(manager.snapshot_bytes()));
        // The stamp takes two sectors of each extent.
        (2 * one_copy).div_ceil(self.layout.extent_bytes as usize - 2 * sector)
    }

    pub fn is_reading(&self) -> bool {
        matches!(self.stage, Stage::Reading)
    }

    /// Whether Raft has heard the last of it.
    pub fn is_gone(&self) -> bool {
        matches!(self.stage, Stage::Drained) && self.drained.wanted.is_none()
    }

    pub fn follow(&mut self, catalog: &Catalog, space: Space, config: &Config, now: Time) {
        (self.space, self.held_upto) = (space, self.held_upto(catalog));
        match &mut self.stage {
            Stage::Queue(served) => {
                if let Some((_, limits)) = served_queue::queue_of(catalog, self.id) {
                    served.queue.set_limits(limits);
                }
            }
            Stage::Transactions(manager) => {
                let resources = catalog.resources.iter().map(|(name, resource)| {
                    let kind = match resource.kind {
                        catalog::ResourceKind::Database { allow_sql, .. } => {
                            commit::ResourceKind::Database { allow_sql }
                        }
                        catalog::ResourceKind::Manager => commit::ResourceKind::Manager,
                    };
                    (name.clone(), kind)
                });
                let queues = catalog.queues.keys().map(|name| catalog::resource_of_queue(name));
                let queues = queues.map(|name| (name, commit::ResourceKind::Manager));
                manager.set_resources(resources.chain(queues));
                manager.set_peers(catalog.peers.values().map(|peer| peer.cluster));
                let logs = catalog.logs.iter().filter(|(_, log)| log.owner.is_some());
                manager
                    .set_logs(logs.filter_map(|(id, log)| Some((*id, log.active_tenure()?))), now);
            }
            // A catalog that has not seen this tenure's grant may be older than the copy.
            Stage::Catalog(copy)
                if catalog.logs.get(&self.id.log).and_then(catalog::Log::newest_tenure)
                    >= Some(self.id.tenure) =>
            {
                let fresh = CatalogCopy::of(catalog, config.redact);
                if fresh != *copy {
                    self.log.append(&fresh.encode(), Durability::Forced);
                    *copy = fresh;
                }
            }
            _ => {}
        }
    }

    pub fn tick(&mut self, now: Time) {
        if let Some(manager) = self.manager_mut() {
            manager.tick(now);
        }
        if let Some(queue) = self.queue_mut() {
            queue.tick(now);
        }
        if self.flush_at_ms.take_if(|at_ms| *at_ms <= now.steady_ms).is_some() {
            self.log.flush();
        }
    }

    /// As [`Turn::end`], but a queue first sees its writes through, since nobody could later say
    /// what became of them.
    pub fn hand_over(&mut self, out: &mut Outbox) {
        if self.queue_mut().is_none_or(Queue::leave) {
            self.end(out);
        }
    }

    pub fn has_ended(&self) -> bool {
        matches!(self.stage, Stage::Ended | Stage::Drained)
    }

    /// Stops answering. What was waiting for the disk is neither committed nor aborted to us.
    pub fn end(&mut self, out: &mut Outbox) {
        match std::mem::replace(&mut self.stage, Stage::Ended) {
            Stage::Transactions(manager) => {
                let calls = manager.into_unanswered().into_iter();
                out.actions.extend(calls.map(|call| Action::Reply(call, Err(Refusal::NotHere))));
                out.actions.push_back(Action::Ended(self.id));
            }
            Stage::Queue(served) => {
                out.queue_answers.extend(served.queue.into_answers());
                out.actions.push_back(Action::Ended(self.id));
            }
            Stage::Catalog(_) => out.actions.push_back(Action::Ended(self.id)),
            Stage::Drained => self.stage = Stage::Drained,
            Stage::Reading | Stage::Replayed(_) | Stage::Opening(_) | Stage::Ended => {}
        }
        self.log.close();
    }

    pub fn answered(
        &mut self,
        command: &Command,
        answer: Answer,
        config: &Config,
        now: Time,
    ) -> Option<News> {
        let mut settled = answer.is_some();
        if let (Command::Claim { upto_ordinal, .. }, Some(Ok(reply))) = (command, &answer)
            && let catalog::Reply::Claimed { first_ordinal, extents } = reply
        {
            self.log.extents_granted(*first_ordinal, extents);
            self.claimed_upto = first_ordinal + extents.len() as u32;
            settled = self.claimed_upto > *upto_ordinal;
        }
        let proposal = match command {
            Command::Claim { .. } => &mut self.claim,
            Command::Release { .. } => &mut self.release,
            Command::Activate { .. } => &mut self.activate,
            Command::Drained { .. } => &mut self.drained,
            _ => match &mut self.stage {
                Stage::Queue(served) => &mut served.proposal,
                _ => return None,
            },
        };
        proposal.answered(command, settled, now.steady_ms);
        match (command, answer?) {
            (_, Err(_)) => Some(News::Superseded),
            (Command::Activate { .. }, Ok(_)) => self.start(config, now),
            _ => None,
        }
    }

    fn start(&mut self, config: &Config, now: Time) -> Option<News> {
        self.stage = match std::mem::replace(&mut self.stage, Stage::Ended) {
            Stage::Opening(Contents::Catalog(copy)) => Stage::Catalog(copy),
            Stage::Opening(Contents::Queue { store, opening_bytes, limits }) => {
                let queue =
                    Queue::new(self.layout, *store, opening_bytes, limits, config.queues, now);
                Stage::Queue(ServedQueue::new(self.id, self.layout, queue).into())
            }
            Stage::Opening(Contents::Transactions(state)) => {
                let TenureId { log, tenure } = self.id;
                let config = config.transactions.clone();
                Stage::Transactions(
                    Manager::new(self.layout.cluster, log, tenure, state, config, now).into(),
                )
            }
            other => {
                self.stage = other;
                return None;
            }
        };
        self.log.activated();
        Some(News::Activated)
    }

    /// Passes on all that the log and its manager have to say, until there is news.
    pub fn advance(&mut self, catalog: &Catalog, out: &mut Outbox, now: Time) -> Option<News> {
        loop {
            self.open_queue(catalog);
            self.drain_manager(out, now);
            if let Stage::Queue(served) = &mut self.stage {
                served.drain(&mut self.log, out, now);
            }
            let Some(output) = self.log.poll() else { break };
            if let Some(news) = self.take_output(output, out, now) {
                return Some(news);
            }
        }
        if self.has_ended() {
            self.drained.send(out, now.steady_ms);
            return None;
        }
        let (TenureId { log, tenure }, mut starving) = (self.id, false);
        if let Some(Command::Claim { urgent, .. }) = self.claim.wanted {
            let answer_was_lost = self.held_upto(catalog) > self.claimed_upto;
            // On a full volume, asking again would only cost every node a Raft write.
            if answer_was_lost || catalog.claimable_extents(log, tenure, urgent) > 0 {
                self.claim.send(out, now.steady_ms);
            } else {
                // Half an opening record would keep its extents from a takeover that could finish.
                let half_open = matches!(self.stage, Stage::Opening(_)) && self.claimed_upto > 0;
                let is_serving = matches!(self.stage, Stage::Transactions(_) | Stage::Queue(_));
                starving = urgent && (half_open || is_serving && self.can_give_way());
            }
        }
        // A successor may use what is kept for opening records, and then frees all of ours.
        let since_ms = self.starving_since_ms.unwrap_or(now.steady_ms);
        self.starving_since_ms = starving.then_some(since_ms);
        if starving && now.steady_ms >= since_ms + STARVING_MS {
            return Some(News::Failed(Refusal::Full.to_string()));
        }
        self.release.send(out, now.steady_ms);
        self.activate.send(out, now.steady_ms);
        if let Stage::Queue(served) = &mut self.stage {
            served.proposal.send(out, now.steady_ms);
        }
        None
    }

    fn held_upto(&self, catalog: &Catalog) -> u32 {
        let held = catalog.logs.get(&self.id.log).and_then(|log| log.tenures.get(&self.id.tenure));
        held.map_or(0, |held| held.first_ordinal + held.extents.len() as u32)
    }

    fn drain_manager(&mut self, out: &mut Outbox, now: Time) {
        let Stage::Transactions(manager) = &mut self.stage else { return };
        while let Some(action) = manager.poll() {
            match action {
                commit::Action::Reply(call, reply) => {
                    if let Ok(Reply::Response(response)) = &reply {
                        out.counters.messages.count_response(response);
                    }
                    out.actions.push_back(Action::Reply(call, reply));
                }
                commit::Action::Append { record, urgency } => {
                    out.counters.count_record(&record, urgency);
                    let (durability, wait_ms) = match urgency {
                        Urgency::Forced => (Durability::Forced, None),
                        Urgency::Soon => (Durability::Lazy, Some(SOON_MS)),
                        Urgency::Lazy => (Durability::Lazy, Some(LAZY_MS)),
                    };
                    self.log.append(&record.encode(), durability);
                    let earlier_ms = self.flush_at_ms.unwrap_or(u64::MAX);
                    self.flush_at_ms = wait_ms.map(|ms| earlier_ms.min(now.steady_ms + ms));
                }
                order => {
                    if let commit::Action::Call(call) = &order {
                        out.counters.messages.count_call(&call.message);
                    }
                    out.actions.push_back(Action::Order(self.id, order));
                }
            }
        }
    }

    fn take_output(&mut self, output: Output, out: &mut Outbox, now: Time) -> Option<News> {
        let TenureId { log, tenure } = self.id;
        match output {
            Output::Io(id, op) => out.io(self.id, id, op, now.steady_ms),
            Output::Claim { upto_ordinal, urgent } => {
                // The log counts ordinals; the catalog names the last.
                let upto_ordinal = upto_ordinal.saturating_sub(1);
                self.claim.wanted = Some(Command::Claim { log, tenure, upto_ordinal, urgent });
            }
            Output::Release { below_ordinal } if self.is_queue => {
                self.queue_mut()?.released(below_ordinal)
            }
            Output::Release { below_ordinal } => {
                self.release.wanted = Some(Command::Release { log, tenure, below_ordinal });
            }
            Output::Replayed { snapshot, records } => {
                let opened = self.open(snapshot.as_deref(), &records);
                return opened.err().map(|error| News::Damaged(error.to_string()));
            }
            Output::Opened => self.activate.wanted = Some(Command::Activate { log, tenure }),
            Output::Durable(lsn) if self.is_queue => {
                let places = self.log.take_places(lsn);
                self.queue_mut()?.durable(lsn.0, &places, now);
            }
            Output::Durable(lsn) => self.manager_mut()?.durable(lsn.0, now),
            Output::WantsCheckpoint => match &mut self.stage {
                Stage::Transactions(manager) => self.log.checkpoint(manager.snapshot()),
                Stage::Catalog(copy) => self.log.checkpoint(copy.encode()),
                Stage::Queue(served) => served.queue.want_checkpoint(),
                _ => {}
            },
            Output::Ended(End::Closed) => {}
            Output::Ended(End::Sealed) => return Some(News::Superseded),
            Output::Ended(End::Damaged(damage)) => return Some(News::Damaged(damage.to_string())),
            Output::Ended(end) => return Some(News::Failed(end.to_string())),
            Output::Drained => {
                self.stage = Stage::Drained;
                self.drained.wanted = Some(Command::Drained { log, tenure });
            }
        }
        None
    }

    fn open(&mut self, snapshot: Option<&[u8]>, records: &[Vec<u8>]) -> Result<(), Box<dyn Error>> {
        if self.is_queue {
            let places = self.log.take_places(Lsn(0));
            let store = snapshot.map(|bytes| Store::replay(&self.layout, bytes, records, &places));
            self.stage = Stage::Replayed(store.transpose()?.map(Box::new));
            return Ok(());
        }
        let (opening, contents) = if self.id.log == LogId::CATALOG {
            let copy = CatalogCopy::replay(snapshot, records)?;
            (copy.encode(), Contents::Catalog(copy))
        } else {
            let mut state = LogState::replay(snapshot, records)?;
            (state.snapshot(), Contents::Transactions(state))
        };
        self.log.open(opening);
        self.stage = Stage::Opening(contents);
        Ok(())
    }

    fn open_queue(&mut self, catalog: &Catalog) {
        let Stage::Replayed(store) = &mut self.stage else { return };
        let Some((name, limits)) = served_queue::queue_of(catalog, self.id) else { return };
        let mut store = store.take().unwrap_or_else(|| Store::new(&self.layout, name).into());
        // A rebuild may have given it another.
        store.rename(name);
        let opening = store.snapshot();
        self.stage =
            Stage::Opening(Contents::Queue { store, opening_bytes: opening.len(), limits });
        self.log.open(opening);
    }
}

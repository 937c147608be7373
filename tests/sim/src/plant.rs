//! Deliberate bugs, to show that the invariants catch what they are meant to.
//!
//! The shipped crates hold none of them. Each one tampers with what passes between a host and the
//! world, so that the cluster behaves as if it had the bug. No check knows which is on.

mod queues;
mod trees;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;

use betroth_cluster::catalog::{self, Base, Catalog, Command, Grant};
use betroth_commit::{Action, Event, LockOrder, LogState, Record, Refusal, Vote};
use betroth_hosting::{Answer, TenureId};
use betroth_sharedlog::format::{Batch, BatchHeader, Kind, Mark, Owner};
use betroth_sharedlog::{Buffer, IoError, IoOp, Layout, Position, Region};
use betroth_types::{Epoch, LockSessions, LogId, Member};

pub use self::trees::Forgery;
use crate::cluster::Cluster;
use crate::io::{Purpose, Request};
use crate::node::{Process, Replied};
use crate::resource::NOT_PREPARED;
use crate::tally::counted;

counted! {
    /// `docs/simulator.md` says what each does, and which rule it drops.
    Bug {
        StaleBase = "stale-base",
        NoSeal = "no-seal",
        ReadBeforeSeal = "read-before-seal",
        ReadStopsShort = "read-stops-short",
        OpeningNotDurable = "opening-not-durable",
        ActivateSuperseded = "activate-superseded",
        ActBeforeActivation = "act-before-activation",
        NoMarkCheck = "no-mark-check",
        WriteErrorIgnored = "write-error-ignored",
        UnknownCalledAborted = "unknown-called-aborted",
        AnswerForLaterTenure = "answer-for-later-tenure",
        WritePastExtent = "write-past-extent",
        RewriteAcknowledged = "rewrite-acknowledged",
        NoQuarantine = "no-quarantine",
        EndlessQuarantine = "endless-quarantine",
        CheckpointMissesDecision = "checkpoint-misses-decision",
        ReleaseTooEarly = "release-too-early",
        CommitNotDurable = "commit-not-durable",
        YesWithoutLooking = "yes-without-looking",
        NoSweep = "no-sweep",
        PrivateView = "private-view",
        EarlyAcknowledgement = "early-acknowledgement",
        EarlyRecordIsYes = "early-record-is-yes",
        AcknowledgeUnlogged = "acknowledge-unlogged",
        NoCanvass = "no-canvass",
        NoGracePeriod = "no-grace-period",
        LocksNotRestored = "locks-not-restored",
        QueueNotDurable = "queue-not-durable",
        BodiesNotKept = "bodies-not-kept",
        PreparedNotHeld = "prepared-not-held",
        LostBranchReadOnly = "lost-branch-read-only",
        EnqueueRepeated = "enqueue-repeated",
    }
}

/// What comes before the state in a stored snapshot: the tenure's origin.
const ORIGIN_BYTES: usize = 15;

/// What the disk does with a write.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Handling {
    Durable,
    Cached,
    Dropped,
}

pub struct Plant {
    bug: Option<Bug>,
    /// By the cluster's number, and the tenure.
    memory: RefCell<BTreeMap<(u64, TenureId), Memory>>,
    parts: RefCell<trees::Parts>,
}

/// What a bug keeps of one tenure.
#[derive(Default)]
struct Memory {
    grant: Option<Grant>,
    base_when_activated: Option<Base>,
    seal: Option<IoOp>,
    last_batch: Position,
    last_write: Option<(u64, Buffer)>,
    /// The last snapshot written, and the records after it.
    entries: Vec<Vec<u8>>,
}

impl Plant {
    pub fn new(bug: Option<Bug>) -> Plant {
        Plant { bug, memory: RefCell::default(), parts: RefCell::default() }
    }

    fn recall<T>(&self, cluster: u64, id: TenureId, with: impl FnOnce(&mut Memory) -> T) -> T {
        with(self.memory.borrow_mut().entry((cluster, id)).or_default())
    }

    /// Stands for [`Catalog::apply`].
    pub fn apply(
        &self,
        catalog: &mut Catalog,
        command: &Command,
    ) -> Result<catalog::Reply, catalog::Refusal> {
        let cluster = catalog.volume.map_or(0, |volume| volume.cluster.0);
        let mut answer = match (self.bug, command) {
            (Some(Bug::EndlessQuarantine), Command::WriterDrained { .. }) => {
                Ok(catalog::Reply::Done)
            }
            (Some(Bug::ReleaseTooEarly), &Command::Release { log, tenure, below_ordinal }) => {
                catalog.apply(&Command::Release { log, tenure, below_ordinal: below_ordinal + 1 })
            }
            (Some(Bug::BodiesNotKept), Command::Keep { .. }) => {
                let mut forged = command.clone();
                if let Command::Keep { extents, .. } = &mut forged {
                    extents.pop_first();
                }
                catalog.apply(&forged)
            }
            _ => catalog.apply(command),
        };
        match (self.bug, command, &mut answer) {
            (Some(Bug::StaleBase), &Command::Activate { log, tenure }, Ok(_)) => {
                self.recall(cluster, TenureId { log, tenure }, |memory| {
                    memory.base_when_activated = catalog.logs[&log].base();
                });
            }
            (
                Some(Bug::StaleBase),
                &Command::Grant { log, .. },
                Ok(catalog::Reply::Granted { base: Some(base), .. }),
            ) => {
                let id = TenureId { log, tenure: base.tenure };
                if let Some(stale) = self.recall(cluster, id, |it| it.base_when_activated.clone()) {
                    *base = stale;
                }
            }
            (
                Some(Bug::ActivateSuperseded),
                &Command::Grant { log, .. },
                &mut Ok(catalog::Reply::Granted { tenure, .. }),
            ) => {
                let grant = catalog.logs[&log].newest;
                self.recall(cluster, TenureId { log, tenure }, |memory| memory.grant = grant);
            }
            (
                Some(Bug::ActivateSuperseded),
                &Command::Activate { log, tenure },
                Err(catalog::Refusal::Stale { .. }),
            ) => {
                let grant = self.recall(cluster, TenureId { log, tenure }, |memory| memory.grant);
                if let Some(log) = catalog.logs.get_mut(&log)
                    && log.tenures.contains_key(&tenure)
                {
                    if log.active_tenure() < Some(tenure) {
                        log.active = grant;
                        catalog.version += 1;
                    }
                    answer = Ok(catalog::Reply::Done);
                }
            }
            (Some(Bug::NoQuarantine), &Command::Activate { log, .. }, Ok(_)) => {
                let sealed: Vec<_> = catalog.logs[&log].quarantine().map(|it| it.0).collect();
                for tenure in sealed {
                    catalog.apply(&Command::Drained { log, tenure })?;
                }
            }
            _ => {}
        }
        answer
    }

    /// An answer that the host gets without waiting for Raft.
    pub fn answer_early(&self, command: &Command) -> Answer {
        let activates = matches!(command, Command::Activate { .. });
        (activates && self.bug == Some(Bug::ActBeforeActivation))
            .then_some(Ok(catalog::Reply::Done))
    }

    /// The catalog that a host is shown.
    pub fn catalog(&self, process: &Process, mut catalog: Arc<Catalog>) -> Arc<Catalog> {
        if self.bug == Some(Bug::PrivateView) {
            for (&id, node) in &mut Arc::make_mut(&mut catalog).nodes {
                node.up &= process.peer(id).is_some_and(|peer| process.machine.hears(peer));
            }
        }
        catalog
    }

    /// The lock sessions that a node is shown.
    pub fn lock_sessions(&self, me: Member, catalog: &Catalog) -> LockSessions {
        let mut sessions = catalog.lock_sessions.clone();
        if self.bug == Some(Bug::NoGracePeriod)
            && let Some(other) = catalog.members().into_iter().find(|member| *member != me)
        {
            let orphans = sessions.values_mut().filter(|session| !catalog.is_up(session.home));
            orphans.for_each(|session| session.home = other);
        }
        sessions
    }

    pub fn lock_order(&self, order: LockOrder) -> LockOrder {
        match order {
            LockOrder::Restore(_) if self.bug == Some(Bug::LocksNotRestored) => {
                LockOrder::Restore(Vec::new())
            }
            order => order,
        }
    }

    pub fn io(&self, cluster: &Cluster, request: &mut Request) -> Handling {
        let (Some(bug), layout) = (self.bug, &cluster.layout()) else { return Handling::Durable };
        let Request { by, purpose, op, .. } = request;
        let mut memory = self.memory.borrow_mut();
        let memory = memory.entry((layout.cluster.0, *by)).or_default();
        match (bug, *purpose) {
            (Bug::NoSeal, Purpose::Seal) => return Handling::Dropped,
            (Bug::ReadBeforeSeal, Purpose::Seal) => {
                memory.seal = Some(op.clone());
                return Handling::Dropped;
            }
            (Bug::ReadBeforeSeal, Purpose::Flush) => {
                *op = memory.seal.take().unwrap_or(IoOp::Flush)
            }
            (Bug::OpeningNotDurable, Purpose::Opening)
            | (Bug::CommitNotDurable, Purpose::Records) => return Handling::Cached,
            (Bug::QueueNotDurable, Purpose::Records)
                if cluster
                    .raft
                    .catalog()
                    .logs
                    .get(&by.log)
                    .is_some_and(|it| it.queue.is_some()) =>
            {
                return Handling::Cached;
            }
            (Bug::EarlyRecordIsYes | Bug::AcknowledgeUnlogged, Purpose::Records) => {
                if let IoOp::Write { data, .. } = op {
                    self.tamper_with_records(bug, layout, data);
                }
            }
            (_, Purpose::Opening | Purpose::Records | Purpose::Checkpoint) => {
                if let IoOp::Write { offset, data } = op {
                    memory.tamper_with_batch(bug, layout, offset, data);
                }
            }
            _ => {}
        }
        Handling::Durable
    }

    pub fn io_done(
        &self,
        layout: &Layout,
        by: TenureId,
        purpose: Purpose,
        result: &mut Result<Buffer, IoError>,
    ) {
        let owner = Owner { cluster: layout.cluster, log: by.log, tenure: by.tenure };
        match (self.bug, purpose, &mut *result) {
            (Some(Bug::NoMarkCheck), Purpose::ReadMark, _) => {
                *result = Ok(Mark { owner, sealed: false }.encode(layout));
            }
            (Some(Bug::WriteErrorIgnored), Purpose::Records | Purpose::Checkpoint, Err(_)) => {
                *result = Ok(Buffer::default());
            }
            (Some(Bug::ReadStopsShort), Purpose::ReadBase, Ok(bytes)) => {
                for sector in bytes.chunks_mut(layout.sector_bytes as usize) {
                    let Some(BatchHeader { owner, position, .. }) = BatchHeader::decode(sector)
                    else {
                        continue;
                    };
                    let id = TenureId { log: owner.log, tenure: owner.tenure };
                    let last = self.recall(owner.cluster.0, id, |memory| memory.last_batch);
                    if position == last && position > Position(0) {
                        sector.fill(0);
                    }
                }
            }
            _ => {}
        }
    }

    pub fn event(&self, id: TenureId, mut event: Event) -> Event {
        match (self.bug, &mut event) {
            // Epoch 0 makes a later tenure's branch pass for an earlier one's.
            (Some(Bug::AnswerForLaterTenure), Event::Swept { result: Ok(listed), .. }) => {
                let later = listed.iter_mut().filter(|xid| xid.tid.tenure > id.tenure);
                let later = later.filter(|xid| xid.tid.tenure.epoch == Epoch(1));
                later.for_each(|xid| xid.tid.tenure.epoch = Epoch(0));
            }
            (Some(Bug::NoSweep), Event::Swept { result: Ok(listed), .. }) => listed.clear(),
            (Some(Bug::YesWithoutLooking), Event::Voted { vote, .. })
                if *vote == Vote::No(NOT_PREPARED.into()) =>
            {
                *vote = Vote::Yes(None);
            }
            _ => {}
        }
        event
    }

    pub fn order(&self, mut order: Action) -> Action {
        if let (Some(Bug::AnswerForLaterTenure), Action::Finish { target, .. }) =
            (self.bug, &mut order)
        {
            target.xid.tid.tenure.epoch = target.xid.tid.tenure.epoch.max(Epoch(1));
        }
        order
    }

    /// `waited` says that the call was not answered in the round that took it.
    pub fn reply(&self, reply: Replied, waited: bool) -> Replied {
        match (self.bug, reply) {
            (Some(Bug::UnknownCalledAborted), Err(Refusal::NotHere)) if waited => {
                Err(Refusal::Aborted("its node lost its log".to_owned()))
            }
            (_, reply) => reply,
        }
    }
}

impl Memory {
    fn tamper_with_batch(
        &mut self,
        bug: Bug,
        layout: &Layout,
        offset: &mut u64,
        data: &mut Buffer,
    ) {
        let Some(batch) = Batch::decode(layout, data) else { return };
        self.last_batch = batch.position;
        let end = *offset + data.len() as u64;
        match bug {
            Bug::WritePastExtent
                if layout.region_of(end) != layout.region_of(*offset)
                    && layout.region_of(end) != Region::Unused =>
            {
                let padding = vec![0; 6 * layout.sector_bytes as usize];
                *data = [&data[..], &padding].concat().into();
            }
            // As a log does that keeps filling its last block.
            Bug::RewriteAcknowledged => {
                if let Some((start, before)) = self.last_write.replace((*offset, data.clone()))
                    && start + before.len() as u64 == *offset
                {
                    (*offset, *data) = (start, [&before[..], data].concat().into());
                }
            }
            Bug::CheckpointMissesDecision if batch.owner.log != LogId::CATALOG => {
                let forged = self.leave_out_a_decision(batch).encode(layout);
                if forged.len() == data.len() {
                    *data = forged;
                }
            }
            _ => {}
        }
    }

    /// Makes a checkpoint anew from what went before it, less the last commit record.
    fn leave_out_a_decision(&mut self, mut batch: Batch) -> Batch {
        for fragment in &mut batch.fragments {
            if fragment.kind == Kind::Snapshot && fragment.first {
                let before = std::mem::take(&mut self.entries);
                if fragment.last
                    && let Some(state) = replay_without_last_commit(before)
                {
                    fragment.bytes.splice(ORIGIN_BYTES.., state);
                }
            }
            match self.entries.last_mut() {
                Some(entry) if !fragment.first => entry.extend(&fragment.bytes),
                _ => self.entries.push(fragment.bytes.clone()),
            }
        }
        batch
    }
}

fn replay_without_last_commit(mut entries: Vec<Vec<u8>>) -> Option<Vec<u8>> {
    let is_commit = |bytes: &Vec<u8>| matches!(Record::decode(bytes), Ok(Record::Commit(_)));
    entries.remove(1 + entries.get(1..)?.iter().rposition(is_commit)?);
    let (snapshot, records) = entries.split_first()?;
    Some(LogState::replay(snapshot.get(ORIGIN_BYTES..), records).ok()?.snapshot())
}

//! One tenure of one log, from its grant to its end.
//!
//! Invariants:
//! - The base is read only after its seal is durable. Its writer reads its mark only after a
//!   batch is durable. So either it sees the seal and stays silent, or we see the batch.
//! - Our mark is written once, and is durable before `Opened`. Only an activated tenure is ever
//!   sealed, so no write of ours can undo a seal.
//! - Nothing but the opening record is written before `activated`.
//! - A batch goes only into a stamped extent of ours, and no position is written twice.

mod api;
mod batcher;
mod space;

use std::collections::{BTreeMap, VecDeque};

use betroth_types::{ExtentId, Tenure};

pub use self::api::{Base, Config, Durability, End, Grant, IoId, Lsn, Output};
use self::batcher::{Batcher, Progress};
use self::space::Space;
use crate::fetch::Place;
use crate::format::{self, Kind, Mark, Origin, Owner, Position, Stamp};
use crate::io::{Buffer, IoError, IoOp, IoResult, whole_read};
use crate::layout::Layout;
use crate::reader::{Contents, Damage, Reader, Span, Step};

enum Phase {
    Sealing { base: Tenure, reader: Box<Reader> },
    Reading { base: Tenure, reader: Box<Reader> },
    Flushing(Contents),
    Replayed,
    Opening { marked: bool },
    CheckingEpoch,
    Opened,
    Active,
    Closing,
    Ended,
    Drained,
}

/// What a request in flight is for.
#[derive(Clone, Copy)]
enum Purpose {
    Seal,
    Read(Span),
    Flush,
    Mark,
    Stamp,
    CheckEpoch {
        after: EpochCheck,
        copy: usize,
        /// Whether the copy before it had our epoch.
        matched: bool,
    },
    Batch {
        end: Position,
    },
    /// Vouches for what had landed when it was issued.
    CheckMark(Progress),
}

#[derive(Clone, Copy)]
enum EpochCheck {
    Stamp,
    Open,
}

/// One tenure of one log. Feed it every input that is waiting, and then [`poll`](Log::poll)
/// until it has nothing more: all the records appended in between share a write.
pub struct Log {
    layout: Layout,
    owner: Owner,
    config: Config,
    phase: Phase,
    origin: Option<Origin>,
    batcher: Batcher,
    space: Space,
    appended: Lsn,
    /// How many snapshots the tenure has been given, counting its opening record from the start.
    snapshots: u64,
    /// What is durable and has passed a mark check.
    confirmed: Progress,
    checking_mark: bool,
    stamping: bool,
    checkpoint_asked: bool,
    /// Of the base's records, or of our own that were followed, until they are taken.
    places: VecDeque<(Lsn, Place)>,
    next_io: IoId,
    in_flight: BTreeMap<IoId, Purpose>,
    outbox: VecDeque<Output>,
}

impl Log {
    pub fn take_over(layout: Layout, grant: Grant, config: Config) -> Log {
        let owner = Owner { cluster: layout.cluster, log: grant.log, tenure: grant.tenure };
        let mut log = Log {
            layout,
            owner,
            config,
            phase: Phase::Replayed,
            origin: None,
            batcher: Batcher::new(layout, owner),
            space: Space::new(layout, config.patient_bytes),
            appended: Lsn(0),
            snapshots: 1,
            confirmed: Progress::default(),
            checking_mark: false,
            stamping: false,
            checkpoint_asked: false,
            places: VecDeque::new(),
            next_io: IoId(0),
            in_flight: BTreeMap::new(),
            outbox: VecDeque::new(),
        };
        let base_extents = grant.base.as_ref().map_or(&[][..], |base| &base.extents);
        if u32::from(grant.log.0) >= layout.max_logs || !log.on_volume(base_extents) {
            log.end(End::Damaged(Damage::OutsideVolume));
            return log;
        }
        log.claim();
        match grant.base {
            Some(base) => log.seal(base),
            None => log.outbox.push_back(Output::Replayed { snapshot: None, records: Vec::new() }),
        }
        log
    }

    /// Takes the result of an [`Output::Io`].
    pub fn io_done(&mut self, id: IoId, result: Result<Buffer, IoError>) {
        let Some(purpose) = self.in_flight.remove(&id) else { return };
        if !self.has_ended()
            && let Err(end) = self.complete(purpose, result)
        {
            self.end(end);
        }
    }

    /// Takes the tenure's whole list of extents. The list may repeat, or be out of date.
    pub fn extents_granted(&mut self, first_ordinal: u32, extents: &[ExtentId]) {
        if self.on_volume(extents) {
            self.space.grant(first_ordinal, extents);
        } else {
            self.end(End::Damaged(Damage::OutsideVolume));
        }
    }

    /// Answers [`Output::Replayed`] with the state that the tenure starts from.
    pub fn open(&mut self, snapshot: Vec<u8>) {
        if matches!(self.phase, Phase::Replayed) {
            self.phase = Phase::Opening { marked: false };
            self.places = VecDeque::new();
            self.batcher.push_opening(Origin::prefix(self.origin, &snapshot));
            self.write_mark(Purpose::Mark, Mark { owner: self.owner, sealed: false });
        }
    }

    /// The volume now has this many extents.
    pub fn grow(&mut self, extents: u32) {
        self.layout.extents = self.layout.extents.max(extents);
    }

    /// Answers [`Output::Opened`], once Raft has activated the tenure.
    pub fn activated(&mut self) {
        if matches!(self.phase, Phase::Opened) {
            self.phase = Phase::Active;
        }
    }

    /// Adds a record. It waits, if it must, for activation or for space. After `close` or the
    /// tenure's end it still gets a number, which never becomes durable.
    pub fn append(&mut self, record: &[u8], durability: Durability) -> Lsn {
        self.appended.0 += 1;
        if self.takes_entries() {
            self.batcher.push(Kind::Record, record.to_vec());
            if durability == Durability::Forced {
                self.batcher.flush();
            }
        }
        self.appended
    }

    /// As `append`, for a record that will be fetched from its place.
    pub fn append_followed(&mut self, record: &[u8], durability: Durability) -> Lsn {
        let lsn = self.append(record, durability);
        self.batcher.followed.push_back(lsn);
        lsn
    }

    /// The places of the followed records up to a durable one, in order and once only. Between
    /// [`Output::Replayed`] and `open`, those of all the records that were replayed.
    pub fn take_places(&mut self, upto: Lsn) -> Vec<Place> {
        let count = self.places.partition_point(|(lsn, _)| *lsn <= upto);
        self.places.drain(..count).map(|(_, place)| place).collect()
    }

    /// Sends the lazy records on their way.
    pub fn flush(&mut self) {
        self.batcher.flush();
    }

    /// Adds a snapshot that reflects every record appended so far, durable or not.
    pub fn checkpoint(&mut self, snapshot: Vec<u8>) {
        if self.takes_entries() {
            self.snapshots += 1;
            self.checkpoint_asked = false;
            self.batcher.push(Kind::Snapshot, Origin::prefix(self.origin, &snapshot));
            self.batcher.flush();
        }
    }

    /// Ends the tenure. An active one first writes the waiting records, lazy ones too, as far as
    /// they fit in the extents that it holds: it waits for the disk, but not for Raft.
    pub fn close(&mut self) {
        if matches!(self.phase, Phase::Active | Phase::Closing) {
            self.phase = Phase::Closing;
            self.batcher.flush();
        } else {
            self.end(End::Closed);
        }
    }

    /// Whether the log can take new work without drawing on the volume's reserve.
    pub fn has_room(&self) -> bool {
        self.takes_entries() && self.space.has_room(self.batcher.demand())
    }

    pub fn poll(&mut self) -> Option<Output> {
        if self.outbox.is_empty() {
            self.advance();
        }
        self.outbox.pop_front()
    }

    fn advance(&mut self) {
        self.read_base();
        if !self.has_ended() {
            self.stamp();
        }
        match self.phase {
            Phase::Opening { marked: true } if self.batcher.landed.snapshots > 0 => {
                self.phase = Phase::CheckingEpoch;
                self.check_epoch(EpochCheck::Open, 0, false);
            }
            Phase::Opening { .. } => self.write_batches(),
            Phase::Active => {
                if !self.has_room() {
                    // Lazy records must not sit on the last sectors and keep a checkpoint away.
                    self.batcher.flush();
                }
                self.check_mark();
                self.write_batches();
                self.ask_for_checkpoint();
            }
            Phase::Closing => {
                self.check_mark();
                self.write_batches();
                if self.in_flight.is_empty() {
                    self.end(End::Closed);
                }
            }
            Phase::Ended if self.in_flight.is_empty() => {
                self.phase = Phase::Drained;
                self.outbox.push_back(Output::Drained);
            }
            _ => {}
        }
        if self.takes_entries() {
            self.claim();
        }
    }

    fn complete(&mut self, purpose: Purpose, result: IoResult) -> Result<(), End> {
        match purpose {
            Purpose::Read(span) => {
                if let Phase::Reading { reader, .. } = &mut self.phase {
                    reader.read_done(span, result);
                }
            }
            Purpose::CheckEpoch { after, copy, matched } => {
                self.epoch_read(after, copy, matched, result)?
            }
            Purpose::CheckMark(progress) => self.mark_read(progress, result)?,
            Purpose::Stamp => {
                result.map_err(End::Io)?;
                self.check_epoch(EpochCheck::Stamp, 0, false);
            }
            Purpose::Batch { end } => {
                result.map_err(End::Io)?;
                self.batcher.land(end);
            }
            Purpose::Seal | Purpose::Flush | Purpose::Mark => {
                result.map_err(End::Io)?;
                self.finish_step();
            }
        }
        Ok(())
    }

    /// Moves on from a phase of the takeover that waited for one write or flush.
    fn finish_step(&mut self) {
        self.phase = match std::mem::replace(&mut self.phase, Phase::Ended) {
            Phase::Sealing { base, reader } => Phase::Reading { base, reader },
            Phase::Flushing(Contents { snapshot, records, places, .. }) => {
                self.places = places.into_iter().map(|place| (Lsn(0), place)).collect();
                self.outbox.push_back(Output::Replayed { snapshot: Some(snapshot), records });
                Phase::Replayed
            }
            Phase::Opening { .. } => Phase::Opening { marked: true },
            other => other,
        };
    }

    fn seal(&mut self, base: Base) {
        let owner = Owner { tenure: base.tenure, ..self.owner };
        let extents = (base.first_ordinal..=u32::MAX).zip(base.extents).collect();
        let reader = Box::new(Reader::new(self.layout, owner, &extents));
        self.phase = Phase::Sealing { base: base.tenure, reader };
        self.write_mark(Purpose::Seal, Mark { owner, sealed: true });
    }

    fn read_base(&mut self) {
        while let Phase::Reading { base, reader } = &mut self.phase {
            let base = *base;
            match reader.poll() {
                Step::Wait => return,
                Step::Read { span, offset, len } => {
                    self.issue(Purpose::Read(span), IoOp::Read { offset, len });
                }
                Step::Done(Ok(Some(contents))) => {
                    self.origin = Some(Origin { base, cut: contents.end });
                    self.phase = Phase::Flushing(contents);
                    self.issue(Purpose::Flush, IoOp::Flush);
                }
                Step::Done(Ok(None)) => self.end(End::Damaged(Damage::NoOpening { tenure: base })),
                Step::Done(Err(error)) => self.end(error.into()),
            }
        }
    }

    fn claim(&mut self) {
        let demand = self.batcher.demand();
        self.outbox.extend(self.space.claim(demand, self.confirmed.newest));
    }

    fn stamp(&mut self) {
        let needed = self.takes_entries() || self.batcher.demand() > self.batcher.next;
        if needed
            && !self.stamping
            && let Some((ordinal, extent)) = self.space.next_to_stamp()
        {
            self.stamping = true;
            let data =
                Stamp { owner: self.owner, ordinal, tag: self.config.tag }.encode(&self.layout);
            let offset = self.layout.extent_offset(extent);
            self.issue(Purpose::Stamp, IoOp::Write { offset, data });
        }
    }

    /// A rebuild raises the epoch and then looks at stamps and marks. We write ours and then look
    /// at the epoch, so one of us sees the other.
    fn check_epoch(&mut self, after: EpochCheck, copy: usize, matched: bool) {
        self.read_sector(Purpose::CheckEpoch { after, copy, matched }, Layout::EPOCH_OFFSETS[copy]);
    }

    /// The higher copy counts, since a late write can lower either.
    fn epoch_read(
        &mut self,
        after: EpochCheck,
        copy: usize,
        matched: bool,
        result: IoResult,
    ) -> Result<(), End> {
        let ours = (self.owner.cluster, self.owner.tenure.epoch);
        let found =
            whole_read(result, self.layout.sector_len()).map(|bytes| format::decode_epoch(&bytes));
        let matched = matched || found == Ok(Some(ours));
        match found {
            Ok(Some(found)) if found.0 != ours.0 || found.1 > ours.1 => {
                return Err(End::EpochChanged);
            }
            _ if copy == 0 => self.check_epoch(after, 1, matched),
            _ if matched => match after {
                EpochCheck::Stamp => {
                    self.stamping = false;
                    self.space.stamped();
                }
                EpochCheck::Open => {
                    self.phase = Phase::Opened;
                    self.confirmed = self.batcher.landed;
                    self.outbox.push_back(Output::Opened);
                }
            },
            Ok(Some(_)) => return Err(End::EpochChanged),
            Ok(None) => return Err(End::Damaged(Damage::NoEpoch)),
            Err(error) => return Err(End::Io(error)),
        }
        Ok(())
    }

    fn write_batches(&mut self) {
        let only_opening = matches!(self.phase, Phase::Opening { .. });
        while self.batcher.in_flight() < self.config.max_batches_in_flight.max(1)
            && let Some(offset) = self.space.offset_of(self.batcher.next)
            && let Some((end, data)) = self.batcher.form(only_opening)
        {
            self.issue(Purpose::Batch { end }, IoOp::Write { offset, data });
        }
        for (lsn, span) in self.batcher.spans.drain(..) {
            let place = Place::new(&self.layout, self.owner.tenure, span, |n| self.space.extent(n));
            self.places.push_back((lsn, place));
        }
    }

    fn check_mark(&mut self) {
        if !self.checking_mark && self.batcher.landed != self.confirmed {
            self.checking_mark = true;
            let offset = self.layout.mark_offset(self.owner.log, self.owner.tenure);
            self.read_sector(Purpose::CheckMark(self.batcher.landed), offset);
        }
    }

    fn mark_read(&mut self, progress: Progress, result: IoResult) -> Result<(), End> {
        let bytes = whole_read(result, self.layout.sector_len()).map_err(End::Io)?;
        if Mark::decode(&bytes) != Some(Mark { owner: self.owner, sealed: false }) {
            return Err(End::Sealed);
        }
        if progress.lsn > self.confirmed.lsn {
            self.outbox.push_back(Output::Durable(progress.lsn));
        }
        self.outbox.extend(self.space.release(progress.newest));
        self.confirmed = progress;
        self.checking_mark = false;
        Ok(())
    }

    fn ask_for_checkpoint(&mut self) {
        let (next, demand) = (self.batcher.next, self.batcher.demand());
        if !self.checkpoint_asked
            && self.confirmed.snapshots == self.snapshots
            && self.space.wants_checkpoint(self.confirmed.newest, self.appended, next, demand)
        {
            self.checkpoint_asked = true;
            self.outbox.push_back(Output::WantsCheckpoint);
        }
    }

    fn end(&mut self, end: End) {
        if self.has_ended() {
            return;
        }
        self.phase = Phase::Ended;
        self.batcher = Batcher::new(self.layout, self.owner);
        // What the driver has not yet taken is withdrawn, except for what is already true.
        self.outbox.retain(|output| {
            if let Output::Io(id, _) = output {
                self.in_flight.remove(id);
            }
            matches!(output, Output::Durable(_) | Output::Release { .. })
        });
        self.outbox.push_back(Output::Ended(end));
    }

    fn write_mark(&mut self, purpose: Purpose, mark: Mark) {
        let offset = self.layout.mark_offset(mark.owner.log, mark.owner.tenure);
        self.issue(purpose, IoOp::Write { offset, data: mark.encode(&self.layout) });
    }

    fn read_sector(&mut self, purpose: Purpose, offset: u64) {
        self.issue(purpose, IoOp::Read { offset, len: self.layout.sector_len() });
    }

    fn issue(&mut self, purpose: Purpose, op: IoOp) {
        self.next_io.0 += 1;
        self.in_flight.insert(self.next_io, purpose);
        self.outbox.push_back(Output::Io(self.next_io, op));
    }

    fn on_volume(&self, extents: &[ExtentId]) -> bool {
        extents.iter().all(|extent| extent.0 < self.layout.extents)
    }

    fn has_ended(&self) -> bool {
        matches!(self.phase, Phase::Ended | Phase::Drained)
    }

    fn takes_entries(&self) -> bool {
        !self.has_ended() && !matches!(self.phase, Phase::Closing)
    }
}

//! A queue on its tenure's log: its writes, its reads, and its dealings with Raft.

use std::collections::BTreeMap;

use betroth_cluster::catalog::{self, Catalog, Command, QueueChange, QueueSettings};
use betroth_queue::{Action, FetchId, Kept, Limits, Queue, Record};
use betroth_sharedlog::{Buffer, Fetch, IoError, IoId, IoOp, Layout, Log};
use betroth_types::Time;

use crate::TenureId;
use crate::action::Outbox;
use crate::proposal::Proposal;

/// In the stamps of a queue's log. Every other log has 0.
pub(crate) const TAG: u8 = 1;
/// Tells a fetch's reads from the log's own requests, which count up from 1.
const FETCH: u64 = 1 << 63;

pub(crate) struct ServedQueue {
    id: TenureId,
    layout: Layout,
    pub queue: Queue,
    fetches: BTreeMap<FetchId, Fetch>,
    /// What it keeps, and in the end its deletion.
    pub proposal: Proposal,
}

/// The name and the limits of the queue that a tenure is of, if the catalog is new enough to say.
pub(crate) fn queue_of(catalog: &Catalog, id: TenureId) -> Option<(&str, Limits)> {
    let knows =
        |log: &&catalog::Log| log.newest_tenure() >= Some(id.tenure) && !log.is_deleted(id.tenure);
    let name = catalog.logs.get(&id.log).filter(knows)?.queue_name()?;
    let QueueSettings { quota_bytes, max_attempts, backoff_ms, max_backoff_ms, .. } =
        catalog.queues.get(name)?.settings;
    Some((name, Limits { quota_bytes, max_attempts, backoff_ms, max_backoff_ms }))
}

pub(crate) fn fetch_of(io: IoId) -> Option<FetchId> {
    io.0.checked_sub(FETCH).map(FetchId)
}

impl ServedQueue {
    pub fn new(id: TenureId, layout: Layout, queue: Queue) -> ServedQueue {
        ServedQueue { id, layout, queue, fetches: BTreeMap::new(), proposal: Proposal::default() }
    }

    /// Passes on all that the queue has to say.
    pub fn drain(&mut self, writer: &mut Log, out: &mut Outbox, now: Time) {
        let TenureId { log, tenure } = self.id;
        while let Some(action) = self.queue.poll() {
            match action {
                Action::Reply(call, answer) => out.queue_answers.push_back((call, answer)),
                Action::Append(record @ Record::Body(_), durability) => {
                    writer.append_followed(&record.encode(), durability);
                }
                Action::Append(record, durability) => {
                    writer.append(&record.encode(), durability);
                }
                Action::Flush => writer.flush(),
                Action::Checkpoint(snapshot) => writer.checkpoint(snapshot),
                Action::Fetch(id, place) => {
                    self.go_on(id, Fetch::new(self.layout, log, &place), out, now);
                }
                Action::Keep(Kept { serial, below_ordinal, extents, snapshot_extents }) => {
                    let keep = Command::Keep {
                        log,
                        tenure,
                        serial,
                        extents,
                        below_ordinal,
                        snapshot_extents,
                    };
                    self.proposal.wanted = Some(keep);
                }
                Action::Delete => {
                    self.proposal.wanted =
                        Some(Command::Queue(QueueChange::Delete { log, tenure }));
                }
            }
        }
    }

    pub fn read_done(
        &mut self,
        id: FetchId,
        result: Result<Buffer, IoError>,
        out: &mut Outbox,
        now: Time,
    ) {
        if let Some(mut fetch) = self.fetches.remove(&id) {
            fetch.read_done(result);
            self.go_on(id, fetch, out, now);
        }
    }

    fn go_on(&mut self, id: FetchId, fetch: Fetch, out: &mut Outbox, now: Time) {
        let Some((offset, len)) = fetch.next_read() else {
            return self.queue.fetched(id, &fetch.records(), now);
        };
        out.io(self.id, IoId(FETCH + id.0), IoOp::Read { offset, len }, now.steady_ms);
        self.fetches.insert(id, fetch);
    }
}

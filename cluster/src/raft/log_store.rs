//! The Raft log: whole in memory, and written behind to the journal in order.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;
use std::io;
use std::ops::RangeBounds;
use std::sync::{Arc, Mutex};

use betroth_types::NodeId;
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::type_config::TypeConfigExt;
use openraft::{LogState, RaftLogReader};
use tokio::sync::mpsc;

use super::journal::Journal;
use super::stored::{Change, Id, Payload, Roster};
use super::{Entry, EntryId, Types, Vote, raft_id};
use crate::data_dir::DataDir;
use crate::{Command, StartError};

const MAX_JOBS_PER_FLUSH: usize = 256;

#[derive(Default)]
struct Log {
    vote: Option<Vote>,
    purged: Option<EntryId>,
    committed: Option<EntryId>,
    entries: BTreeMap<u64, Entry>,
}

impl Log {
    fn apply(&mut self, change: Change) {
        match change {
            Change::Vote { term, node, committed } => {
                self.vote = Some(Vote { committed, ..Vote::new(term, node) });
            }
            Change::Append(id, payload) => {
                drop(self.entries.insert(id.index, payload.into_entry(id)))
            }
            Change::Truncate(from) => drop(self.entries.split_off(&from)),
            Change::Purge(id) => {
                self.entries.retain(|&index, _| index > id.index);
                self.purged = Some(id.into());
            }
            Change::Committed(id) => self.committed = id.map(Into::into),
        }
    }

    /// The fewest changes that rebuild this log.
    fn summary(&self) -> Vec<Change> {
        let vote = self.vote.iter().map(Change::vote);
        vote.chain(self.purged.map(|id| Change::Purge(id.into())))
            .chain(self.entries.values().map(Change::append))
            .chain([Change::Committed(self.committed.map(Id::from))])
            .collect()
    }
}

struct Job {
    changes: Vec<Change>,
    /// `changes` replace all that came before.
    rewrite: bool,
    /// Without one, the job needs no flush.
    flushed: Option<IOFlushed<Types>>,
}

#[derive(Clone)]
pub(crate) struct LogStore {
    log: Arc<Mutex<Log>>,
    jobs: mpsc::UnboundedSender<Job>,
}

impl LogStore {
    pub fn create_empty(dir: &DataDir) -> io::Result<()> {
        Journal::create(dir, &[]).map(drop)
    }

    /// Creates a log in which `founder` is the only voter and has committed `commands`. A start
    /// thus never initializes Raft, and so cannot mistake a lost log for a new cluster.
    pub fn create_founded(
        dir: &DataDir,
        founder: NodeId,
        commands: impl IntoIterator<Item = Command>,
    ) -> io::Result<()> {
        let node = raft_id(founder);
        let nodes = BTreeSet::from([node]);
        let roster = Payload::Roster(Roster { voters: vec![nodes.clone()], nodes });
        let mut changes = vec![Change::Vote { term: 0, node, committed: false }];
        let payloads = [roster].into_iter().chain(commands.into_iter().map(Payload::Command));
        for (index, payload) in (0..).zip(payloads) {
            let id = Id { term: 0, node, index };
            changes.extend([Change::Append(id, payload), Change::Committed(Some(id))]);
        }
        Journal::create(dir, &changes).map(drop)
    }

    pub fn open(dir: Arc<DataDir>) -> Result<LogStore, StartError> {
        let (journal, changes) = Journal::open(&dir)?;
        let mut log = Log::default();
        changes.into_iter().for_each(|change| log.apply(change));
        // It can name the end of a snapshot that a crash kept from being installed.
        log.committed.take_if(|id| log.entries.get(&id.index).is_none_or(|e| e.log_id != *id));
        let (jobs, queue) = mpsc::unbounded_channel();
        tokio::spawn(write_behind(dir, journal, queue));
        Ok(LogStore { log: Arc::new(Mutex::new(log)), jobs })
    }

    pub(super) fn purged(&self) -> Option<EntryId> {
        self.log.lock().unwrap().purged
    }

    fn submit(&self, changes: Vec<Change>, flushed: Option<IOFlushed<Types>>) -> io::Result<()> {
        let mut log = self.log.lock().unwrap();
        changes.iter().for_each(|change| log.apply(change.clone()));
        let rewrite = matches!(changes[..], [Change::Purge(_)]);
        let changes = if rewrite { log.summary() } else { changes };
        self.jobs.send(Job { changes, rewrite, flushed }).map_err(io::Error::other)
    }

    async fn save(&self, change: Change) -> io::Result<()> {
        let (flushed, flush) = Types::oneshot();
        self.submit(vec![change], Some(IOFlushed::signal(flushed)))?;
        flush.await.map_err(io::Error::other)?
    }
}

/// After one error every job fails, since the kernel may have dropped the pages that it concerned.
async fn write_behind(
    dir: Arc<DataDir>,
    journal: Journal,
    mut queue: mpsc::UnboundedReceiver<Job>,
) {
    let mut journal = Ok(journal);
    let mut jobs = Vec::new();
    while queue.recv_many(&mut jobs, MAX_JOBS_PER_FLUSH).await > 0 {
        let (mut changes, mut rewrite, mut waiters) = (Vec::new(), false, Vec::new());
        for job in jobs.drain(..) {
            if job.rewrite {
                changes.clear();
                rewrite = true;
            }
            changes.extend(job.changes);
            waiters.extend(job.flushed);
        }
        if let Ok(mut open) = journal {
            let (dir, flush) = (dir.clone(), !waiters.is_empty());
            let write = move || {
                let written = if rewrite {
                    Journal::create(&dir, &changes).map(|new| open = new)
                } else {
                    open.write(&changes).and_then(|()| if flush { open.flush() } else { Ok(()) })
                };
                let path = dir.file(super::journal::FILE);
                written.map(|()| open).map_err(|e| format!("cannot write {}: {e}", path.display()))
            };
            journal =
                tokio::task::spawn_blocking(write).await.unwrap_or_else(|e| Err(e.to_string()));
        }
        for waiter in waiters {
            waiter
                .io_completed(journal.as_ref().map(drop).map_err(|e| io::Error::other(e.clone())));
        }
    }
}

impl RaftLogReader<Types> for LogStore {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<Entry>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let log = self.log.lock().unwrap();
        let from = log.entries.range((range.start_bound(), std::ops::Bound::Unbounded));
        Ok(from.take_while(|(index, _)| range.contains(index)).map(|(_, e)| e.clone()).collect())
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(self.log.lock().unwrap().vote)
    }
}

impl RaftLogStorage<Types> for LogStore {
    type LogReader = LogStore;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let log = self.log.lock().unwrap();
        let last = log.entries.values().next_back().map(|entry| entry.log_id);
        Ok(LogState { last_purged_log_id: log.purged, last_log_id: last.or(log.purged) })
    }

    async fn get_log_reader(&mut self) -> LogStore {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        self.save(Change::vote(vote)).await
    }

    async fn save_committed(&mut self, committed: Option<EntryId>) -> io::Result<()> {
        self.submit(vec![Change::Committed(committed.map(Id::from))], None)
    }

    async fn read_committed(&mut self) -> io::Result<Option<EntryId>> {
        Ok(self.log.lock().unwrap().committed)
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry> + Send,
    {
        self.submit(
            entries.into_iter().map(|entry| Change::append(&entry)).collect(),
            Some(flushed),
        )
    }

    async fn truncate_after(&mut self, last: Option<EntryId>) -> io::Result<()> {
        self.save(Change::Truncate(last.map_or(0, |id| id.index + 1))).await
    }

    /// Does not wait: a purge that a crash undoes loses nothing.
    async fn purge(&mut self, upto: EntryId) -> io::Result<()> {
        self.submit(vec![Change::Purge(upto.into())], None)
    }
}

//! The catalog as Raft's state machine: in memory, with its last snapshot in a file.

use std::io;
use std::sync::Arc;

use futures::{Stream, TryStreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::StoredMembershipOf;
use openraft::{EntryPayload, RaftSnapshotBuilder, StoredMembership};
use tokio::sync::{Mutex, watch};

use super::stored::Image;
use super::{EntryId, Outcome, Snapshot, SnapshotMeta, Types};
use crate::data_dir::{DataDir, read_value};
use crate::{Catalog, StartError};

const FILE: &str = "raft-snapshot";

pub(crate) struct Machine {
    applied: SnapshotMeta,
    catalog: watch::Sender<Arc<Catalog>>,
    file: Arc<SnapshotFile>,
}

struct SnapshotFile {
    dir: Arc<DataDir>,
    saved: Mutex<Option<Snapshot>>,
}

impl SnapshotFile {
    /// A snapshot that was being built while a later one was installed is not saved over it.
    async fn save(&self, snapshot: &Snapshot) -> io::Result<()> {
        let mut saved = self.saved.lock().await;
        if saved.as_ref().is_none_or(|saved| saved.meta.last_log_id <= snapshot.meta.last_log_id) {
            let (dir, image) = (self.dir.clone(), Image::from(snapshot));
            tokio::task::spawn_blocking(move || dir.write_value(FILE, &image)).await??;
            *saved = Some(snapshot.clone());
        }
        Ok(())
    }
}

impl Machine {
    pub fn open(dir: Arc<DataDir>) -> Result<Machine, StartError> {
        let saved = read_value::<Image>(&dir.file(FILE))?.map(Snapshot::from);
        let (applied, catalog) = saved.clone().map(|s| (s.meta, s.snapshot)).unwrap_or_default();
        let file = Arc::new(SnapshotFile { dir, saved: Mutex::new(saved) });
        Ok(Machine { applied, catalog: watch::Sender::new(catalog), file })
    }

    /// Refuses a log that starts after the snapshot ends.
    pub fn check_covers(&self, purged: Option<EntryId>) -> Result<(), StartError> {
        if purged > self.applied.last_log_id {
            let problem = "it is missing, or older than the Raft log";
            return Err(crate::data_dir::damaged(&self.file.dir.file(FILE), problem));
        }
        Ok(())
    }

    pub fn watch(&self) -> watch::Receiver<Arc<Catalog>> {
        self.catalog.subscribe()
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = Arc<Catalog>;
    type SnapshotBuilder = Builder;

    async fn applied_state(&mut self) -> io::Result<(Option<EntryId>, StoredMembershipOf<Types>)> {
        Ok((self.applied.last_log_id, self.applied.last_membership.clone()))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        while let Some((entry, responder)) = entries.try_next().await? {
            self.applied.last_log_id = Some(entry.log_id);
            let mut outcome = None;
            match entry.payload {
                EntryPayload::Blank => {}
                EntryPayload::Normal(proposal) => {
                    self.catalog.send_if_modified(|catalog| {
                        let before = catalog.version;
                        let result = Arc::make_mut(catalog).apply(&proposal.0);
                        outcome = Some(Outcome { result, version: catalog.version });
                        catalog.version != before
                    });
                }
                EntryPayload::Membership(membership) => {
                    self.applied.last_membership =
                        StoredMembership::new(Some(entry.log_id), membership);
                }
            }
            if let Some(responder) = responder {
                responder.send(outcome);
            }
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Builder {
        let catalog = self.catalog.borrow().clone();
        let snapshot = Snapshot { meta: self.applied.clone(), snapshot: catalog };
        Builder { snapshot, file: self.file.clone() }
    }

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMeta,
        catalog: Arc<Catalog>,
    ) -> io::Result<()> {
        self.file.save(&Snapshot { meta: meta.clone(), snapshot: catalog.clone() }).await?;
        self.applied = meta.clone();
        self.catalog.send_replace(catalog);
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        Ok(self.file.saved.lock().await.clone())
    }
}

pub(crate) struct Builder {
    snapshot: Snapshot,
    file: Arc<SnapshotFile>,
}

impl RaftSnapshotBuilder<Types> for Builder {
    type SnapshotData = Arc<Catalog>;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        self.file.save(&self.snapshot).await?;
        Ok(self.snapshot.clone())
    }
}

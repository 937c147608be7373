//! Queues and topics, and the extents that a queue keeps from tenure to tenure.
//!
//! A deleted queue leaves its log in the catalog for a later queue, so that tenure numbers go on
//! rising and nothing that the old queue wrote can pass for the new one's.

use std::collections::{BTreeMap, BTreeSet};

use betroth_types::{ExtentId, LogId, Tenure};
use serde::{Deserialize, Serialize};

use super::{Catalog, Log, Refusal, Reply, VolumeFacts};

/// A queue's branches are in the resource that has this before the queue's name.
const RESOURCE_PREFIX: &str = "queue:";
const MAX_NAME_BYTES: usize = 128;
const MAX_TOPICS: usize = 1024;
const MAX_QUEUES_PER_TOPIC: usize = 64;
const MAX_ATTEMPTS: u32 = 10_000;
const MAX_BACKOFF_MS: u64 = 24 * 60 * 60 * 1000;
/// What a quiet log holds, and again what a busy one takes between checkpoints.
const WORKING_EXTENTS: u32 = 2;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Queue {
    pub log: LogId,
    pub settings: QueueSettings,
    /// The catalog version that gave it these settings.
    pub revision: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct QueueSettings {
    /// Enqueues are refused beyond this.
    pub quota_bytes: u64,
    /// A message whose dequeue has aborted this often moves to `dead_letter`.
    pub max_attempts: Option<u32>,
    /// The wait after a message's first abort. It doubles with each further one.
    pub backoff_ms: u64,
    pub max_backoff_ms: u64,
    pub dead_letter: Option<String>,
    pub forward_to: Option<Forward>,
}

/// A queue in a peer cluster.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Forward {
    pub peer: String,
    pub queue: String,
}

impl Default for QueueSettings {
    fn default() -> QueueSettings {
        QueueSettings {
            quota_bytes: 256 << 20,
            max_attempts: None,
            backoff_ms: 0,
            max_backoff_ms: 60_000,
            dead_letter: None,
            forward_to: None,
        }
    }
}

/// What is known of a log that is, or was, a queue's.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct QueueLog {
    /// `None` while the log waits for another queue.
    pub name: Option<String>,
    /// This tenure and all before it belong to deleted queues.
    pub deleted_upto: Option<Tenure>,
    /// Extents with live bodies. They are not freed when their tenures let them go.
    pub kept: BTreeSet<ExtentId>,
    /// The last [`super::Command::Keep`].
    pub kept_by: Option<(Tenure, u64)>,
    /// What a checkpoint or an opening record would take.
    pub snapshot_extents: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum QueueChange {
    /// Makes a queue, unless the very same one is there already.
    Create {
        name: String,
        settings: QueueSettings,
    },
    /// Replaces the settings that have this [`Queue::revision`].
    Update {
        name: String,
        revision: u64,
        settings: QueueSettings,
    },
    /// Deletes the queue that `tenure` is of, and takes it out of its topics.
    Delete {
        log: LogId,
        tenure: Tenure,
    },
    /// Makes a topic, or replaces its queues.
    SetTopic {
        name: String,
        queues: BTreeSet<String>,
    },
    DeleteTopic {
        name: String,
    },
    /// Says, after [`super::Command::Restore`], that a log is a queue's or a deleted queue's.
    Restore {
        log: LogId,
        queue: Option<(String, QueueSettings)>,
        deleted_upto: Option<Tenure>,
        kept: BTreeSet<ExtentId>,
    },
}

/// The name of the resource in which a queue's branches are.
pub fn resource_of_queue(name: &str) -> String {
    format!("{RESOURCE_PREFIX}{name}")
}

/// Undoes [`resource_of_queue`].
pub fn queue_of_resource(resource: &str) -> Option<&str> {
    resource.strip_prefix(RESOURCE_PREFIX)
}

/// Checks the name of a queue or a topic, which must fit in a URL's path.
pub fn check_queue_name(name: &str) -> Result<(), Refusal> {
    let allowed = |c: char| !c.is_control() && !c.is_whitespace() && !matches!(c, ',' | '/');
    if name.len() <= MAX_NAME_BYTES && name.chars().all(allowed) && name.contains(|c| c != '.') {
        return Ok(());
    }
    refuse(format!(
        "\"{:.160}\" is not a valid name; use 1 to {MAX_NAME_BYTES} bytes of printable \
         characters, with no space, comma or slash, and not only dots",
        name.escape_debug().to_string()
    ))
}

fn refuse<T>(why: impl Into<String>) -> Result<T, Refusal> {
    Err(Refusal::Other { why: why.into() })
}

impl Log {
    /// Whether it was a queue's, and is nobody's now.
    pub fn is_vacant(&self) -> bool {
        self.queue.as_ref().is_some_and(|queue| queue.name.is_none())
    }

    /// Whether the tenure belongs to a deleted queue.
    pub fn is_deleted(&self, tenure: Tenure) -> bool {
        self.queue.as_ref().is_some_and(|queue| Some(tenure) <= queue.deleted_upto)
    }

    pub fn queue_name(&self) -> Option<&str> {
        self.queue.as_ref()?.name.as_deref()
    }

    pub(super) fn keeps(&self, extent: ExtentId) -> bool {
        self.queue.as_ref().is_some_and(|queue| queue.kept.contains(&extent))
    }

    /// Replaces the kept extents, and gives those that nothing has any more.
    fn keep_only(&mut self, kept: BTreeSet<ExtentId>) -> Vec<ExtentId> {
        let Some(queue) = &mut self.queue else { return Vec::new() };
        let mut dropped = &queue.kept - &kept;
        queue.kept = kept;
        for extent in self.tenures.values().flat_map(|held| &held.extents) {
            dropped.remove(extent);
        }
        dropped.into_iter().collect()
    }
}

impl Catalog {
    /// The free extents that new messages may fill. The rest are for the reserve, for every log to
    /// go on working, and for each queue's next checkpoint and its successor's opening record.
    pub fn room_for_messages(&self) -> u32 {
        let needs = self.logs.values().map(|log| match &log.queue {
            Some(queue) => queue.snapshot_extents.saturating_sub(1).saturating_mul(2),
            None => WORKING_EXTENTS,
        });
        self.free_extents().saturating_sub(needs.fold(self.reserved_extents(), u32::saturating_add))
    }

    /// A queue that sends its dead letters to this one.
    pub fn dead_letter_source(&self, name: &str) -> Option<&str> {
        let sends = |queue: &Queue| queue.settings.dead_letter.as_deref() == Some(name);
        self.queues.iter().find(|(_, queue)| sends(queue)).map(|(source, _)| &**source)
    }

    pub(super) fn change_queues(
        &mut self,
        volume: VolumeFacts,
        change: &QueueChange,
    ) -> Result<Reply, Refusal> {
        match change {
            QueueChange::Create { name, settings } => self.create_queue(volume, name, settings)?,
            QueueChange::Update { name, revision, settings } => {
                self.update_queue(name, *revision, settings)?;
            }
            QueueChange::Delete { log, tenure } => self.delete_queue(*log, *tenure),
            QueueChange::SetTopic { name, queues } => self.set_topic(name, queues)?,
            QueueChange::DeleteTopic { name } => {
                self.version += u64::from(self.topics.remove(name).is_some());
            }
            QueueChange::Restore { log, queue, deleted_upto, kept } => {
                self.restore_queue(*log, queue.as_ref(), *deleted_upto, kept)?;
            }
        }
        Ok(Reply::Done)
    }

    fn create_queue(
        &mut self,
        volume: VolumeFacts,
        name: &str,
        settings: &QueueSettings,
    ) -> Result<(), Refusal> {
        check_queue_name(name)?;
        match self.queues.get(name) {
            Some(known) if known.settings == *settings => return Ok(()),
            Some(_) => return refuse(format!("queue {name} exists, with other settings")),
            None => self.check_settings(name, settings)?,
        }
        // The last eighth of the log numbers is left for nodes that have yet to join.
        let max = volume.max_logs - volume.max_logs / 8;
        let vacant = self.logs.iter().find(|(_, log)| log.is_vacant()).map(|(&id, _)| id);
        let next = self.logs.keys().next_back().and_then(|last| last.0.checked_add(1));
        let Some(log) = vacant.or(next.filter(|&next| u32::from(next) < max).map(LogId)) else {
            let count = self.queues.len();
            return refuse(format!("the volume has logs for only {count} queues; delete one"));
        };
        let unopened = self.queues.values().filter(|queue| self.logs[&queue.log].active.is_none());
        if self.room_for_messages() <= WORKING_EXTENTS * (unopened.count() as u32 + 1) {
            return refuse(
                "the volume has no room for another queue; delete one, or run `betroth volume grow`",
            );
        }
        self.place_queue(log, name, settings);
        Ok(())
    }

    fn place_queue(&mut self, log: LogId, name: &str, settings: &QueueSettings) {
        self.version += 1;
        self.logs.entry(log).or_default().queue.get_or_insert_default().name = Some(name.into());
        let queue = Queue { log, settings: settings.clone(), revision: self.version };
        self.queues.insert(name.to_owned(), queue);
    }

    fn update_queue(
        &mut self,
        name: &str,
        revision: u64,
        settings: &QueueSettings,
    ) -> Result<(), Refusal> {
        let known = self.known_queue(name)?;
        if known.settings == *settings {
            return Ok(());
        }
        if known.revision != revision {
            return refuse(format!("queue {name} was changed meanwhile; try again"));
        }
        self.check_settings(name, settings)?;
        self.place_queue(known.log, name, settings);
        Ok(())
    }

    fn known_queue(&self, name: &str) -> Result<&Queue, Refusal> {
        check_queue_name(name)?;
        let missing = || refuse(format!("no queue is named {name:?}; create it first"));
        self.queues.get(name).map_or_else(missing, Ok)
    }

    fn check_settings(&self, name: &str, settings: &QueueSettings) -> Result<(), Refusal> {
        let QueueSettings { max_attempts, dead_letter, forward_to, .. } = settings;
        if settings.quota_bytes == 0 {
            return refuse("a quota of 0 bytes would refuse every message");
        }
        if max_attempts.is_some_and(|max| !(1..=MAX_ATTEMPTS).contains(&max)) {
            return refuse(format!("a retry limit is from 1 to {MAX_ATTEMPTS} attempts"));
        }
        if settings.backoff_ms.max(settings.max_backoff_ms) > MAX_BACKOFF_MS {
            return refuse("a backoff may be 24 hours at most");
        }
        if max_attempts.is_some() != dead_letter.is_some() {
            return refuse("a retry limit and a dead-letter queue go together; give both or none");
        }
        if let Some(dead_letter) = dead_letter {
            if dead_letter == name {
                return refuse("a queue cannot be its own dead-letter queue");
            }
            self.known_queue(dead_letter)?;
        }
        let Some(Forward { peer, queue }) = forward_to else { return Ok(()) };
        if max_attempts.is_some() || settings.backoff_ms > 0 {
            return refuse(
                "a queue that forwards tries until it succeeds: no retry limit or backoff",
            );
        }
        super::check_name(peer)?;
        check_queue_name(queue)
    }

    fn delete_queue(&mut self, id: LogId, tenure: Tenure) {
        let Some(log) = self.logs.get_mut(&id) else { return };
        let newest = log.newest_tenure();
        if log.is_deleted(tenure) || Some(tenure) > newest {
            return;
        }
        let Some(name) = log.queue_name().map(str::to_owned) else { return };
        self.free.put_back(log.keep_only(BTreeSet::new()));
        log.queue = Some(QueueLog { deleted_upto: newest, ..QueueLog::default() });
        log.active = None;
        self.queues.remove(&name);
        for queues in self.topics.values_mut() {
            queues.remove(&name);
        }
        self.retire_tenures();
    }

    fn set_topic(&mut self, name: &str, queues: &BTreeSet<String>) -> Result<(), Refusal> {
        check_queue_name(name)?;
        if queues.len() > MAX_QUEUES_PER_TOPIC {
            return refuse(format!("a topic may have {MAX_QUEUES_PER_TOPIC} queues"));
        }
        if self.topics.len() >= MAX_TOPICS && !self.topics.contains_key(name) {
            return refuse(format!("a cluster may have {MAX_TOPICS} topics"));
        }
        queues.iter().try_for_each(|queue| self.known_queue(queue).map(drop))?;
        let before = self.topics.insert(name.to_owned(), queues.clone());
        self.version += u64::from(before.as_ref() != Some(queues));
        Ok(())
    }

    fn restore_queue(
        &mut self,
        id: LogId,
        queue: Option<&(String, QueueSettings)>,
        deleted_upto: Option<Tenure>,
        kept: &BTreeSet<ExtentId>,
    ) -> Result<(), Refusal> {
        let is_new = self.logs.get(&id).is_none_or(|log| log.queue.is_none());
        if !self.nodes.is_empty() || !is_new {
            return Err(Refusal::AlreadyFounded);
        }
        let log = self.logs.entry(id).or_default();
        (log.owner, log.left_by) = (None, None);
        log.queue = Some(QueueLog { deleted_upto, kept: kept.clone(), ..QueueLog::default() });
        self.free.withdraw(kept);
        self.version += 1;
        if let Some((name, settings)) = queue {
            self.place_queue(id, name, settings);
        }
        Ok(())
    }

    /// Both at once, so that no extent is let go between its tenure and the kept ones.
    pub(super) fn keep(
        &mut self,
        (id, tenure, serial): (LogId, Tenure, u64),
        extents: &BTreeSet<ExtentId>,
        below_ordinal: u32,
        snapshot_extents: u32,
    ) -> Result<Reply, Refusal> {
        let log = self.logs.get_mut(&id).ok_or(Refusal::UnknownLog { log: id })?;
        let own: BTreeSet<ExtentId> = log.open_holding(tenure)?.extents.iter().copied().collect();
        let (is_active, newest) = (log.active_tenure() == Some(tenure), log.newest_tenure());
        let queue = log.queue.as_mut().filter(|_| is_active).ok_or(Refusal::Stale { newest })?;
        if queue.kept_by >= Some((tenure, serial)) {
            return Ok(Reply::Done);
        }
        (queue.kept_by, queue.snapshot_extents) = (Some((tenure, serial)), snapshot_extents);
        let kept = extents.iter().filter(|id| queue.kept.contains(id) || own.contains(id));
        let kept = kept.copied().collect();
        self.free.put_back(log.keep_only(kept));
        self.version += 1;
        self.release(id, tenure, below_ordinal)
    }
}

/// Each topic's queues.
pub type Topics = BTreeMap<String, BTreeSet<String>>;

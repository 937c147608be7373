//! What the volume alone says of a cluster, and the commands that bring that back.

use std::collections::BTreeSet;

use betroth_cluster::catalog::{Base, Command, FoundLog, QueueChange, QueueSettings};
use betroth_commit::LogState;
use betroth_queue::Store;
use betroth_sharedlog::{Contents, Layout, LogDump, ReadError};
use betroth_types::LogId;

use crate::{CatalogCopy, served_queue};

/// What a log's newest tenure says.
#[derive(Debug)]
pub enum Reading {
    /// No tenure finished its opening record.
    Unopened,
    Catalog(CatalogCopy),
    Transactions(LogState),
    Queue(Box<Store>),
    /// Its queue was deleted, and its extents may have been used again.
    Deleted,
    Damaged(String),
}

/// A rebuilt cluster's catalog.
#[derive(Debug)]
pub struct Restoration {
    /// They directly follow [`Command::Found`].
    pub commands: Vec<Command>,
    pub copy: CatalogCopy,
    /// Each log that cannot be read, and why.
    pub damaged: Vec<(LogId, String)>,
}

/// What speaks for a queue's name, the strongest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum NamedBy {
    Both,
    Log,
    Copy,
}

/// The volume's copy of the catalog, or an empty one if that cannot be read.
pub fn catalog_copy(dumps: &[LogDump]) -> CatalogCopy {
    let newest =
        dumps.iter().find(|dump| dump.log == LogId::CATALOG).and_then(|it| it.newest.as_ref());
    let Some((_, Ok(contents))) = newest else { return CatalogCopy::default() };
    CatalogCopy::replay(Some(&contents.snapshot), &contents.records).unwrap_or_default()
}

pub fn read_log(layout: &Layout, dump: &LogDump, copy: &CatalogCopy) -> Reading {
    let copied = copy.queues.get(&dump.log);
    let newest = dump.newest.as_ref();
    let current =
        newest.filter(|(tenure, _)| copied.is_none_or(|it| Some(*tenure) > it.deleted_upto));
    match current {
        None if copied.is_some_and(|copied| copied.queue.is_none()) => Reading::Deleted,
        None => Reading::Unopened,
        Some((_, Err(error))) => Reading::Damaged(error.to_string()),
        Some((_, Ok(contents))) => {
            replay(layout, dump.log, contents).unwrap_or_else(Reading::Damaged)
        }
    }
}

fn replay(layout: &Layout, log: LogId, contents: &Contents) -> Result<Reading, String> {
    let Contents { snapshot, records, places, .. } = contents;
    if log == LogId::CATALOG {
        CatalogCopy::replay(Some(snapshot), records)
            .map(Reading::Catalog)
            .map_err(|e| e.to_string())
    } else if Store::owns(snapshot) {
        let store = Store::replay(layout, snapshot, records, places).map_err(|e| e.to_string())?;
        Ok(if store.is_closed() { Reading::Deleted } else { Reading::Queue(store.into()) })
    } else {
        LogState::replay(Some(snapshot), records)
            .map(Reading::Transactions)
            .map_err(|e| e.to_string())
    }
}

/// For the dump of a volume that has been fenced. It fails where trying again may do better.
pub fn restoration(layout: &Layout, dumps: &[LogDump]) -> Result<Restoration, String> {
    let copy = catalog_copy(dumps);
    let (mut logs, mut queues, mut damaged) = (Vec::new(), Vec::new(), Vec::new());
    for dump in dumps {
        let reading = read_log(layout, dump, &copy);
        if let Reading::Damaged(why) = &reading {
            match dump.newest {
                Some((_, Err(ReadError::Io(_)))) => return Err(why.clone()),
                // A later release may have written it.
                Some((_, Ok(_))) if dump.log == LogId::CATALOG => return Err(why.clone()),
                _ => damaged.push((dump.log, why.clone())),
            }
        }
        logs.push(found(layout, dump, &reading, &copy));
        queues.extend(queue(dump, &reading, &copy));
    }
    for (&log, _) in copy.queues.iter().filter(|(log, _)| dumps.iter().all(|it| it.log != **log)) {
        let unwritten = LogDump { log, tenures: Vec::new(), newest: None };
        queues.extend(queue(&unwritten, &Reading::Unopened, &copy));
    }
    let (mut queues, names) = with_distinct_names(queues);
    queues.extend(copy.topics.iter().map(|(name, queues)| QueueChange::SetTopic {
        name: name.clone(),
        queues: queues & &names,
    }));

    let mut commands = vec![Command::Restore { logs }];
    commands.extend(queues.into_iter().map(Command::Queue));
    let resources = copy.resources.iter().cloned();
    commands.extend(resources.map(|r| Command::AddResource { name: r.name, kind: r.kind }));
    commands
        .extend(copy.peers.clone().into_iter().map(|(name, peer)| Command::AddPeer { name, peer }));
    Ok(Restoration { commands, copy, damaged })
}

/// A damaged log keeps its base, so that it stays stopped and is never taken for empty. The
/// catalog's copy holds no decision, and starts afresh.
fn found(layout: &Layout, dump: &LogDump, reading: &Reading, copy: &CatalogCopy) -> FoundLog {
    let afresh = match reading {
        Reading::Damaged(_) => dump.log == LogId::CATALOG,
        reading => matches!(reading, Reading::Unopened | Reading::Deleted),
    };
    let base = dump.base(layout).filter(|_| !afresh).map(|base| Base {
        tenure: base.tenure,
        first_ordinal: base.first_ordinal,
        extents: base.extents,
    });
    let based: BTreeSet<_> = base.iter().flat_map(|base| &base.extents).collect();
    let all = dump.tenures.iter().flat_map(|tenure| tenure.extents.values().copied());
    let stamped = all.filter(|extent| !based.contains(extent)).collect();
    let node = copy.nodes.iter().find(|node| node.log == dump.log && node.log != LogId::CATALOG);
    FoundLog {
        log: dump.log,
        owner: node.map(|node| node.name.clone()).unwrap_or_default(),
        stamped,
        base,
    }
}

/// A queue's log names it, since the copy may be a moment behind. Only the copy has its settings.
fn queue(dump: &LogDump, reading: &Reading, copy: &CatalogCopy) -> Option<(NamedBy, QueueChange)> {
    let copied = copy.queues.get(&dump.log);
    let listed = copied.and_then(|copied| copied.queue.clone());
    let mut deleted_upto = copied.and_then(|copied| copied.deleted_upto);
    let mut named_by = NamedBy::Copy;
    let (queue, kept) = match reading {
        Reading::Queue(store) => {
            let unlisted = || (store.name().to_owned(), QueueSettings::default());
            let listed = listed.filter(|(name, _)| name == store.name());
            named_by = if listed.is_some() { NamedBy::Both } else { NamedBy::Log };
            (Some(listed.unwrap_or_else(unlisted)), store.extents())
        }
        Reading::Deleted => {
            deleted_upto = deleted_upto.max(dump.tenures.last().map(|last| last.tenure));
            (None, BTreeSet::new())
        }
        Reading::Damaged(_) if copied.is_some() || is_tagged_as_queue(dump) => {
            let stamped = dump.tenures.iter().flat_map(|tenure| tenure.extents.values().copied());
            let unlisted = || (format!("log-{}", dump.log), QueueSettings::default());
            (Some(listed.unwrap_or_else(unlisted)), stamped.collect())
        }
        Reading::Unopened if copied.is_some() => (listed, BTreeSet::new()),
        _ => return None,
    };
    Some((named_by, QueueChange::Restore { log: dump.log, queue, deleted_upto, kept }))
}

/// Two logs claim a name where the copy has missed a deletion, or one of them a renaming.
fn with_distinct_names(
    mut claims: Vec<(NamedBy, QueueChange)>,
) -> (Vec<QueueChange>, BTreeSet<String>) {
    claims.sort_by_key(|(named_by, _)| *named_by);
    let mut names = BTreeSet::new();
    for (_, change) in &mut claims {
        while let QueueChange::Restore { log, queue: Some((name, _)), .. } = change
            && !names.insert(name.clone())
        {
            *name = format!("{name:.24}.log-{log}");
        }
    }
    (claims.into_iter().map(|(_, change)| change).collect(), names)
}

fn is_tagged_as_queue(dump: &LogDump) -> bool {
    let newest = dump.newest.as_ref().map(|(tenure, _)| *tenure);
    dump.tenures.iter().any(|it| Some(it.tenure) == newest && it.tag == served_queue::TAG)
}

//! What `betroth log dump` and `betroth volume check` say of a queue's log.

use std::collections::BTreeSet;

use betroth_hosting::{Reading, catalog_copy, read_log};
use betroth_queue::{MessageId, Store};
use betroth_sharedlog::{Fetch, Volume};
use betroth_types::LogId;
use serde_json::{Value, json};

use crate::cli::output::{Output, counted};

pub(super) fn print(store: &Store, out: Output) {
    out.text(format_args!(
        "  {}, {} bytes, in {}",
        counted(store.messages(), "message"),
        store.bytes(),
        counted(store.extents().len() as u64, "extent")
    ));
    for (xid, work) in store.prepared() {
        let (puts, takes) = (work.puts.len(), work.takes.len());
        out.text(format_args!("  Prepared: {xid}, which puts {puts} and takes {takes}"));
    }
}

pub(super) fn object(store: &Store) -> Value {
    let prepared = store.prepared().iter();
    let prepared = prepared
        .map(|(xid, it)| json!({ "xid": xid.to_string(), "puts": it.puts, "takes": it.takes }));
    json!({
        "name": store.name(),
        "messages": store.messages(),
        "bytes": store.bytes(),
        "extents": store.extents().iter().map(|extent| extent.0).collect::<Value>(),
        "prepared": prepared.collect::<Value>(),
    })
}

/// Reads every body. In a running cluster a message may leave meanwhile and its extent be used
/// again, so only one that a second reading of the log has too, and that fails again, counts.
pub(super) fn problem(volume: &Volume, log: LogId, store: &Store) -> Option<String> {
    let first = unreadable(volume, log, store);
    first.first()?;
    let dumps = volume.dump().unwrap_or_default();
    let again = dumps.iter().find(|dump| dump.log == log);
    let lost = match again.map(|dump| read_log(&volume.layout(), dump, &catalog_copy(&dumps))) {
        Some(Reading::Queue(store)) => &first & &unreadable(volume, log, &store),
        Some(Reading::Deleted) => return None,
        _ => first,
    };
    let (name, id, count) = (store.name(), lost.first()?, counted(lost.len() as u64, "message"));
    Some(format!("queue {name} has lost both copies of {count}, from message {id} on"))
}

fn unreadable(volume: &Volume, log: LogId, store: &Store) -> BTreeSet<MessageId> {
    let fetch =
        |place: &_| Fetch::new(volume.layout(), log, place).run(|at, len| volume.read(at, len));
    store.unreadable(fetch).into_iter().collect()
}

//! Applications' locks, and who waits for whom.

use axum::Json;
use axum::extract::State;
use betroth_api::v1::list_locks_response::Lock;
use betroth_client::locks::wire::mode_from_wire;
use serde_json::{Value, json};

use super::{Answer, Shared, or_null};
use crate::access::{Caller, Need};

const LISTED: usize = 1000;
/// Hundreds of readers can stand in the way of each of hundreds of writers.
const HOLDERS_NAMED: usize = 10;

pub(super) async fn list(State(node): Shared, caller: Caller) -> Answer {
    caller.may(Need::Read)?;
    let listed = crate::locks::list(&node, Vec::new(), LISTED).await?;
    let mut objects = Vec::new();
    let visible = |rivals: &&[Lock]| {
        rivals[0].path.first().is_some_and(|root| caller.may(Need::ReadLock(root)).is_ok())
    };
    for rivals in listed.locks.chunk_by(|a, b| a.path == b.path).filter(visible) {
        let first = objects.len();
        objects.extend((0..rivals.len()).map(|index| object(rivals, index, first)));
    }
    Ok(Json(json!({
        "locks": objects,
        "truncated": listed.truncated,
        "unclaimed_sessions": listed.unclaimed_sessions,
    })))
}

/// `rivals` are the locks on one name, in the order of their queues, and start at `first` in the
/// whole list. The answer names other locks by their place in that list.
fn object(rivals: &[Lock], index: usize, first: usize) -> Value {
    let lock = &rivals[index];
    let (held, wanted) = (mode_from_wire(lock.held), mode_from_wire(lock.wanted));
    let holders = wanted.into_iter().flat_map(|wanted| {
        let excludes =
            move |it: &Lock| mode_from_wire(it.held).is_some_and(|it| !it.compatible_with(wanted));
        (0..rivals.len()).filter(move |other| *other != index && excludes(&rivals[*other]))
    });
    let waits = |other: &usize| wanted.is_some() && mode_from_wire(rivals[*other].wanted).is_some();
    json!({
        "path": lock.path,
        "session": lock.tid.is_empty().then(|| format!("{:016x}", lock.session)),
        "tid": or_null(&lock.tid),
        "node": lock.node,
        "held": held.map(|mode| mode.to_string()),
        "wanted": wanted.map(|mode| mode.to_string()),
        "holders_in_the_way": holders.take(HOLDERS_NAMED).map(|it| first + it).collect::<Value>(),
        "behind": index.checked_sub(1).filter(waits).map(|it| first + it),
    })
}

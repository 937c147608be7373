//! The queue, what its messages say, and moving them into PostgreSQL over HTTP.
//!
//! A message is named after the attempt that sent it, and its whole body follows from that name.

use std::hash::{DefaultHasher, Hash, Hasher};

use betroth_harness::http::{Answer, Http};
use fastrand::Rng;
use serde_json::{Value, json};

use crate::ledger::{self, RESOURCES};
use crate::world::{Met, items, unless};

pub const QUEUE: &str = "shipments";

pub struct Letter {
    pub body: String,
    pub priority: u8,
    pub delay_ms: u64,
}

/// The name of the message that an attempt sends outside its transaction.
pub fn lone_name(attempt: &str) -> String {
    format!("{attempt}+")
}

pub fn letter(name: &str) -> Letter {
    let mut hasher = DefaultHasher::new();
    name.hash(&mut hasher);
    let mut rng = Rng::with_seed(hasher.finish());
    // A few take several batches, and a few stay while their neighbours go.
    let longest = if rng.u32(..100) == 0 { 200_000 } else { 2000 };
    let padding: String = (0..rng.usize(..longest)).map(|_| rng.alphanumeric()).collect();
    let delay_ms = if rng.u32(..20) == 0 { rng.u64(..8000) } else { 0 };
    Letter { body: format!("{name} {padding}"), priority: rng.u8(..3), delay_ms }
}

/// The statement that records a message's arrival. A body that is not as sent shows in its name.
pub fn arrival(body: &[u8]) -> String {
    let body = String::from_utf8_lossy(body);
    let name = body.split(' ').next().filter(|name| letter(name).body == body);
    ledger::arrive(name.unwrap_or("garbled"))
}

pub fn enqueue(node: &Http, name: &str, tid: Option<&str>) -> Answer {
    let Letter { body, priority, delay_ms } = letter(name);
    let call = json!({ "body": body, "priority": priority, "delay_ms": delay_ms, "tid": tid });
    node.post(&format!("/v1/queues/{QUEUE}/enqueue"), call)
}

/// Gives the steps that record what it took, or the answer that was no success.
pub fn dequeue(node: &Http, tid: &str, max: u32) -> Result<Vec<Value>, Answer> {
    let call = json!({ "tid": tid, "max": max, "wait_ms": 50 });
    let answer = node.post(&format!("/v1/queues/{QUEUE}/dequeue"), call);
    if answer.status != 200 {
        return Err(answer);
    }
    let bodies = items(&answer.body["messages"]).map(|it| it["body"].as_str().unwrap_or_default());
    let step = |body: &str| json!({ "resource": RESOURCES[0], "sql": arrival(body.as_bytes()) });
    Ok(bodies.map(step).collect())
}

/// Moves a batch of what the applications have left, and says whether the queue is empty.
pub fn drain_some(node: &Http) -> Met {
    let begun = node.post("/v1/transactions", json!({}));
    let tid = begun.body["tid"].as_str().ok_or_else(|| begun.text.clone())?;
    let steps = dequeue(node, tid, 100).unwrap_or_default();
    let moved =
        !steps.is_empty() && node.call(tid, "execute", json!({ "steps": steps })).status == 200;
    node.call(tid, if moved { "commit" } else { "abort" }, json!({}));
    let shown = node.get(&format!("/v1/queues/{QUEUE}"));
    unless(shown.body["counts"]["bytes"] != 0, || format!("the queue has {}", shown.text))
}

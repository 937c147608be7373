//! How queues stand, for people and as JSON.

use std::time::Duration;

use betroth_client::queues::{Counts, QueueStatus};
use humantime::format_duration;
use serde_json::{Value, json};

use crate::cli::output::{bytes, counted, printable, table};

pub fn overview(queues: &[QueueStatus]) -> String {
    if queues.is_empty() {
        return "No queues. Make one with `betroth queue create NAME`.".to_owned();
    }
    let row = |queue: &QueueStatus| {
        let or_dash = |text: Option<String>| text.unwrap_or_else(|| "-".to_owned());
        let count = |of: fn(Counts) -> u64| or_dash(queue.counts.map(|it| of(it).to_string()));
        [
            queue.name.clone(),
            or_dash(queue.host.clone()),
            count(|counts| counts.ready),
            count(|counts| counts.delayed),
            count(|counts| counts.held),
            or_dash(queue.counts.map(|counts| bytes(counts.bytes))),
            or_dash(queue.settings.quota_bytes.map(bytes)),
            or_dash(queue.problem.clone()),
        ]
    };
    let headings = ["QUEUE", "HOST", "READY", "DELAYED", "HELD", "SIZE", "QUOTA", "PROBLEM"];
    table(&headings, queues.iter().map(row))
}

pub fn details(queue: &QueueStatus) -> String {
    let QueueStatus { name, settings, host, counts, problem, .. } = queue;
    let quota = bytes(settings.quota_bytes.unwrap_or(0));
    let limit = settings.max_attempts.zip(settings.dead_letter.as_ref());
    let backoff = settings.backoff.filter(|first| !first.is_zero()).zip(settings.max_backoff);
    let age = |counts: Counts| format_duration(Duration::from_secs(counts.oldest_ready.as_secs()));
    let lines = [
        ("Queue", Some(name.clone())),
        ("Host", host.clone()),
        ("Messages", counts.map(by_state)),
        ("Oldest ready", counts.filter(|it| it.ready > 0).map(|it| age(it).to_string())),
        ("Waiting", counts.filter(|it| it.waiting > 0).map(|it| counted(it.waiting, "consumer"))),
        ("Size", counts.map(|counts| bytes(counts.bytes))),
        ("Quota", Some(quota)),
        (
            "Dead letters",
            limit.map(|(max, to)| format!("to {to}, after {}", counted(max.into(), "attempt"))),
        ),
        (
            "Backoff",
            backoff.map(|(first, most)| {
                let [first, most] = [first, most.max(first)].map(format_duration);
                format!("{first}, doubling up to {most}")
            }),
        ),
        ("Forwards to", settings.forward_to.clone()),
        ("Problem", problem.clone()),
    ];
    let line =
        |(label, text): (&str, Option<String>)| Some(format!("{label:14}{}", printable(&text?)));
    lines.into_iter().filter_map(line).collect::<Vec<_>>().join("\n")
}

fn by_state(counts: Counts) -> String {
    let others = [
        (counts.delayed, "delayed"),
        (counts.held, "held"),
        (counts.arriving, "arriving"),
        (counts.exhausted, "exhausted"),
        (counts.unreadable, "unreadable"),
    ];
    let others = others.into_iter().filter(|(count, _)| *count > 0);
    others
        .fold(format!("{} ready", counts.ready), |text, (n, state)| format!("{text}, {n} {state}"))
}

/// As over HTTP.
pub fn object(queue: &QueueStatus) -> Value {
    let QueueStatus { name, settings, host, counts, problem, .. } = queue;
    let ms = |time: Duration| time.as_millis() as u64;
    json!({
        "name": name,
        "host": host,
        "problem": problem,
        "settings": {
            "quota_bytes": settings.quota_bytes,
            "max_attempts": settings.max_attempts,
            "dead_letter": settings.dead_letter,
            "backoff_ms": settings.backoff.map(ms),
            "max_backoff_ms": settings.max_backoff.map(ms),
            "forward_to": settings.forward_to,
        },
        "counts": counts.map(|counts| json!({
            "ready": counts.ready,
            "delayed": counts.delayed,
            "held": counts.held,
            "exhausted": counts.exhausted,
            "unreadable": counts.unreadable,
            "arriving": counts.arriving,
            "bytes": counts.bytes,
            "oldest_ready_ms": ms(counts.oldest_ready),
            "waiting": counts.waiting,
        })),
    })
}

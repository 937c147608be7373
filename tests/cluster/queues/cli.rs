//! `betroth queue` and `betroth topic`.

use std::fs::{self, File};

use betroth_harness::wait_until;
use serde_json::json;

use super::{call, each, ok, outcome, show, take, wait_for_count, with_queues};
use crate::cli::{Running, fails, object, printed};

#[test]
fn a_queue_is_made_used_and_deleted_from_the_command_line() {
    let cluster = with_queues(1, &[]);
    let node = cluster.nodes[0].http();
    let run = |line: &str| cluster.run(&line.split(' ').collect::<Vec<_>>());
    let json = |line: &str| object(run(&format!("{line} --json")), 0);
    assert!(printed(run("queue list"), 0).starts_with("No queues"));
    json("queue create dead");
    let made = printed(run("queue create q --quota 4MiB --max-attempts 1 --dead-letter dead"), 0);
    assert!(made.contains("4.0 MiB") && made.contains("to dead, after 1 attempt"), "{made}");
    assert_eq!(json("queue show q"), show(&node, "q"));

    let id = json("queue put q hello --header a=b=c --priority 2 --correlation-id 7")["id"].take();
    let (path, binary) = (cluster.dir().join("body"), [0, 159, 146, 150, 10]);
    fs::write(&path, binary).unwrap();
    json(&format!("queue put q --file {}", path.display()));
    let piped =
        cluster.command().args(["queue", "put", "q"]).stdin(File::open(&path).unwrap()).output();
    printed(piped.unwrap(), 0);
    json("queue put q later --delay 1h");
    let seen = json("queue peek q --max 3");
    assert_eq!(seen, ok(call(&node, "q", "peek", json!({ "max": 3 }))));
    assert_eq!(
        (&seen["messages"][0]["id"], &seen["messages"][0]["headers"]),
        (&id, &json!({"a": "b=c"}))
    );
    let rest = printed(run(&format!("queue peek q --after {}", seen["next"].as_str().unwrap())), 0);
    assert!(rest.contains("delayed") && !rest.contains("hello"), "{rest}");
    assert!(printed(run("queue show q"), 0).contains("3 ready, 1 delayed"));
    assert_eq!(printed(run("queue list"), 0).lines().count(), 3);

    let tid = node.begin();
    assert_eq!(take(&node, "q", json!({ "tid": tid })), ["hello"]);
    outcome(&node, &tid, "abort");
    wait_for_count(&node, "dead", "ready", 1);
    assert_eq!(run("queue take q").stdout, binary);
    assert_eq!(each(&json("queue take q"), "body_base64"), ["AJ+Slgo="]);
    assert_eq!(json("queue take q --wait 20ms"), json!({ "messages": [] }));
    let waiting =
        Running::start(cluster.command().args("queue take q --wait 1m --max 9".split(' ')));
    assert_eq!(json("queue redrive dead"), json!({ "moved": 1 }));
    assert_eq!(printed(waiting.finish(), 0), "hello\n");

    let changed = json("queue update q --max-attempts 0 --backoff 2s")["settings"].take();
    assert_eq!((&changed["dead_letter"], &changed["backoff_ms"]), (&json!(null), &json!(2000)));
    assert_eq!(changed["quota_bytes"], 4 << 20);
    json("topic set news q dead");
    assert_eq!(json("topic list")["topics"], json!([{ "name": "news", "queues": ["dead", "q"] }]));
    assert_eq!(printed(run("topic publish news extra"), 0), "Published to dead, q\n");
    json("topic delete news");

    fails(run("topic delete news --json"), 1, "not_found", "no topic");
    fails(run("queue take nope --json"), 1, "not_found", "no queue");
    fails(run("queue put q --file /dev/zero --json"), 1, "refused", "1 MiB");
    fails(run("queue put q x --priority 256 --json"), 2, "usage", "256");
    fails(run("queue update q --json"), 2, "usage", "give a setting");
    fails(run("queue delete q --json"), 1, "refused", "");
    assert_eq!(json("queue purge q"), json!({ "purged": 2 }));
    json("queue delete q");
    json("queue delete dead --force");
    assert_eq!(json("queue list"), json!({ "queues": [] }));
    wait_until("the purge is audited", || cluster.nodes[0].output().contains("queue purge"));
}

#[test]
fn a_take_that_cannot_write_its_output_takes_nothing() {
    let cluster = with_queues(1, &["q"]);
    cluster.json(&["queue", "put", "q", "precious"]);
    let full = File::options().write(true).open("/dev/full").unwrap();
    let output = cluster.command().args(["queue", "take", "q"]).stdout(full).output().unwrap();
    assert_eq!(output.status.code(), Some(1), "{output:?}");
    assert_eq!(printed(cluster.run(&["queue", "take", "q"]), 0), "precious");
}

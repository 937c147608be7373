use std::collections::BTreeSet;

use betroth_cluster::catalog::{QueueChange, QueueSettings, Refusal, Reply, ResourceKind};
use betroth_types::{ExtentId, LogId};

use super::*;

const LOG: LogId = LogId(4);

fn create(name: &str, settings: QueueSettings) -> Command {
    Command::Queue(QueueChange::Create { name: name.to_owned(), settings })
}

fn with_queue() -> Catalog {
    let mut catalog = three_nodes();
    catalog.apply(&Command::Grow { extents: 60 }).unwrap();
    catalog.apply(&create("q", QueueSettings::default())).unwrap();
    catalog
}

/// Takes the log over, with three extents.
fn take_over(catalog: &mut Catalog) -> Tenure {
    let after = catalog.logs[&LOG].newest_tenure();
    catalog.apply(&Command::Grant { log: LOG, holder: member(1, 1), after }).unwrap();
    let tenure = catalog.logs[&LOG].newest_tenure().unwrap();
    catalog.apply(&Command::Claim { log: LOG, tenure, upto_ordinal: 2, urgent: true }).unwrap();
    catalog.apply(&Command::Activate { log: LOG, tenure }).unwrap();
    tenure
}

fn keep(tenure: Tenure, serial: u64, extents: &[u32], below_ordinal: u32) -> Command {
    let extents = extents.iter().copied().map(ExtentId).collect();
    Command::Keep { log: LOG, tenure, serial, extents, below_ordinal, snapshot_extents: 1 }
}

fn used(catalog: &Catalog) -> Vec<u32> {
    let free: BTreeSet<_> = catalog.free.iter().collect();
    (0..60).filter(|&id| !free.contains(&ExtentId(id))).collect()
}

#[test]
fn an_extent_is_freed_when_neither_its_tenure_nor_its_queue_has_it() {
    let mut catalog = with_queue();
    let first = take_over(&mut catalog);
    catalog.apply(&keep(first, 2, &[0, 59], 2)).unwrap();
    catalog.apply(&keep(first, 1, &[], 0)).unwrap();
    assert_eq!(used(&catalog), [0, 2]);

    let second = take_over(&mut catalog);
    assert!(matches!(catalog.apply(&keep(first, 3, &[], 3)), Err(Refusal::Stale { .. })));
    catalog.apply(&keep(second, 1, &[0], 0)).unwrap();
    assert_eq!(used(&catalog), [0, 1, 2, 3, 4], "the first tenure may still write in 2");
    catalog.apply(&Command::Drained { log: LOG, tenure: first }).unwrap();
    assert_eq!(used(&catalog), [0, 1, 3, 4]);

    take_over(&mut catalog);
    catalog.apply(&Command::Drained { log: LOG, tenure: second }).unwrap();
    assert_eq!(used(&catalog), [0, 1, 2, 3, 4, 5, 6], "the third has yet to say what it needs");
}

#[test]
fn a_deleted_queues_tenure_stays_in_quarantine_and_cannot_touch_the_next_queue() {
    let mut catalog = with_queue();
    let tenure = take_over(&mut catalog);
    catalog.apply(&keep(tenure, 1, &[0], 1)).unwrap();
    let (name, queues) = ("t".to_owned(), ["q".to_owned()].into());
    catalog.apply(&Command::Queue(QueueChange::SetTopic { name, queues })).unwrap();
    let delete = Command::Queue(QueueChange::Delete { log: LOG, tenure });
    catalog.apply(&delete).unwrap();
    assert_eq!((used(&catalog), catalog.quarantined_extents()), (vec![1, 2], 2));
    assert!(catalog.topics["t"].is_empty());
    let grant = Command::Grant { log: LOG, holder: member(1, 1), after: Some(tenure) };
    assert_eq!(catalog.apply(&grant), Err(Refusal::UnknownLog { log: LOG }));

    catalog.apply(&create("next", QueueSettings::default())).unwrap();
    assert!(catalog.apply(&Command::Activate { log: LOG, tenure }).is_err());
    assert!(matches!(catalog.apply(&grant), Ok(Reply::Granted { base: None, .. })));
    catalog.apply(&delete).unwrap();
    catalog.apply(&Command::Drained { log: LOG, tenure }).unwrap();
    assert_eq!((catalog.queues["next"].log, used(&catalog)), (LOG, vec![]));
}

#[test]
fn names_and_settings_are_checked_and_logs_are_left_for_nodes() {
    let (mut catalog, plain) = (with_queue(), QueueSettings::default);
    let retrying = |max, to: Option<&str>| QueueSettings {
        max_attempts: max,
        dead_letter: to.map(str::to_owned),
        ..plain()
    };
    let before = catalog.clone();
    let bad_names = ["", "..", "a/b", "a b", &"x".repeat(129)].map(|name| create(name, plain()));
    let bad_settings = [
        create("q", QueueSettings { quota_bytes: 1, ..plain() }),
        create("r", QueueSettings { quota_bytes: 0, ..plain() }),
        create("r", retrying(Some(3), None)),
        create("r", retrying(Some(0), Some("q"))),
        create("r", retrying(Some(3), Some("r"))),
        create("r", retrying(Some(3), Some("missing"))),
        Command::AddResource { name: "queue:r".to_owned(), kind: ResourceKind::Manager },
    ];
    for command in bad_names.iter().chain(&bad_settings) {
        assert!(catalog.apply(command).is_err(), "{command:?}");
    }
    catalog.apply(&create("q", plain())).unwrap();
    assert_eq!(catalog, before);

    catalog.apply(&create("r", retrying(Some(3), Some("q")))).unwrap();
    catalog.apply(&create("s", plain())).unwrap();
    assert!(catalog.apply(&create("t", plain())).is_err());
    catalog.apply(&register(4)).unwrap();
}

#[test]
fn a_late_copy_of_an_update_does_not_undo_a_later_one() {
    let mut catalog = with_queue();
    let update = |catalog: &Catalog, quota_bytes| {
        let (name, revision) = ("q".to_owned(), catalog.queues["q"].revision);
        let settings = QueueSettings { quota_bytes, ..QueueSettings::default() };
        Command::Queue(QueueChange::Update { name, revision, settings })
    };
    let first = update(&catalog, 1);
    catalog.apply(&first).unwrap();
    catalog.apply(&update(&catalog, 2)).unwrap();
    assert!(catalog.apply(&first).is_err());
    assert_eq!(catalog.queues["q"].settings.quota_bytes, 2);
}

#[test]
fn a_queues_opening_leaves_the_other_logs_room_for_theirs() {
    let mut catalog = with_queue();
    let mut open = |log, upto_ordinal| {
        catalog.apply(&Command::Grant { log, holder: member(1, 1), after: None }).unwrap();
        catalog
            .apply(&Command::Claim { log, tenure: tenure(1), upto_ordinal, urgent: true })
            .unwrap();
        catalog.free_extents()
    };
    assert_eq!([open(LOG, 99), open(LogId(1), 0), open(LogId(2), 99)], [3, 2, 0]);
}

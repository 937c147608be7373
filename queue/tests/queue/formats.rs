//! The stored bytes, which every later release must read.

use betroth_queue::{Body, Message, Record, ReplayError, Store, Work};
use betroth_sharedlog::{Place, Position};
use betroth_types::{Epoch, ExtentId, Tenure};

use crate::bench::*;

const GOLDEN: &str = include_str!("golden-v1.txt");

fn records() -> Vec<Record> {
    let full = Message {
        headers: [("k".to_owned(), "v".to_owned())].into(),
        priority: 7,
        delay_ms: 500,
        reply_to: Some("r".to_owned()),
        correlation_id: Some("c".to_owned()),
        dead_from: Some("d".to_owned()),
        ..text("hi")
    };
    let body = |id, message| Record::Body(Body { id, enqueued_ms: 1000, message });
    let work = |puts: &[u64], takes: &[u64]| Work { puts: puts.into(), takes: takes.into() };
    vec![
        body(1, full),
        body(2, text("a")),
        body(3, text("b")),
        body(5, text("c")),
        Record::Commit(work(&[1, 2, 3], &[])),
        Record::Prepare(xid(1), work(&[], &[3])),
        Record::Finish(xid(1)),
        Record::Abort { prepared: None, returned: vec![(2, 2000)] },
        Record::Prepare(xid(2), work(&[5], &[1])),
        Record::Purge { spared: vec![1, 2] },
        Record::Barrier,
    ]
}

fn replay(snapshot: &[u8], records: &[Record]) -> Result<Store, ReplayError> {
    let place = |n: u64| Place {
        tenure: Tenure { epoch: Epoch(1), number: 3 },
        start: Position(4 * n),
        end: Position(4 * n + 4),
        extents: vec![ExtentId(8), ExtentId(9)],
    };
    let bytes: Vec<_> = records.iter().map(Record::encode).collect();
    Store::replay(&layout(), snapshot, &bytes, &(0..20).map(place).collect::<Vec<_>>())
}

fn golden_snapshot() -> Vec<u8> {
    replay(&Store::new(&layout(), "q").snapshot(), &records()).unwrap().snapshot()
}

#[test]
fn records_and_snapshots_keep_their_bytes() {
    let all: Vec<Record> = records().into_iter().chain([Record::Close]).collect();
    let hex = |bytes: Vec<u8>| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    let lines: Vec<_> =
        all.iter().map(Record::encode).chain([golden_snapshot()]).map(hex).collect();
    assert_eq!(lines, GOLDEN.lines().collect::<Vec<_>>());
    for record in all {
        assert_eq!(Record::decode(&record.encode()), Ok(record));
    }
    let store = replay(&golden_snapshot(), &[]).unwrap();
    assert_eq!((store.name(), store.messages(), store.prepared().len()), ("q", 2, 1));
    assert_eq!(store.extents(), [ExtentId(8), ExtentId(9)].into());
}

#[test]
fn a_log_that_makes_no_sense_is_an_error_and_never_a_panic() {
    let golden = golden_snapshot();
    assert!(replay(&golden, &[Record::Finish(xid(9))]).is_err());
    assert!(replay(&golden, &[Record::Commit(Work { puts: vec![4], takes: vec![] })]).is_err());
    assert!(Record::decode(&[2, 7]).unwrap_err().to_string().contains("newer release"));
    let mut rng = fastrand::Rng::with_seed(1);
    let refused = (0..5000).filter(|_| {
        let mut bytes = golden.clone();
        (0..rng.u8(1..4)).for_each(|_| bytes[rng.usize(..golden.len())] = rng.u8(..));
        replay(&bytes, &[Record::Finish(xid(2)), Record::Purge { spared: vec![] }]).is_err()
    });
    assert!(refused.count() > 1000);
}

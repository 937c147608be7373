//! `betroth bench queue`: that what it reports is true, whatever the speed.

use betroth_harness::postgres::Postgres;

use crate::cli::{fails, object};
use crate::demo::{Scratch, assert_untouched};

#[test]
fn the_benchmark_compares_with_a_table_takes_a_queue_over_and_leaves_nothing() {
    let (scratch, database) = (Scratch::new(), Postgres::shared()[0].new_database());
    let line = "bench queue --clients 3 --seconds 0.2 --messages 2500 --json --postgres";
    let run = || {
        let mut command = scratch.command(&line.split(' ').collect::<Vec<_>>());
        command.arg(database.url()).output().unwrap()
    };
    let report = object(run(), 0);
    let number = |name: &str| report[name].as_f64().expect(name);
    for way in ["", "relayed_"] {
        let ratio = number(&format!("{way}per_second")) / number("postgres_per_second");
        assert!(ratio > 0.0 && (ratio - number(&format!("{way}ratio"))).abs() < 0.01, "{report}");
    }
    assert!(number("takeover_ms") > 0.0 && number("resident_bytes") > 1e6, "{report}");

    database.sql(&format!("ALTER DATABASE {} SET synchronous_commit = off", database.name));
    fails(run(), 1, "failed", "synchronous_commit off");
    assert_untouched(&[database]);
    scratch.assert_clean();
}

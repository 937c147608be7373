//! `betroth doctor`.

use std::fs;

use betroth_harness::nodes::Cluster;
use serde_json::Value;

use crate::BETROTH;
use crate::bank::Bank;

/// Its exit status, and a line for each check.
fn doctor(cluster: &Cluster, options: &[&str]) -> (i32, String) {
    let output = cluster.run(&[&["doctor", "--json"], options].concat());
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let line = |check: &Value| {
        let fields = ["verdict", "subject", "finding", "advice"];
        fields.map(|field| check[field].as_str().unwrap_or_default()).join(": ") + "\n"
    };
    (output.status.code().unwrap(), report["checks"].as_array().unwrap().iter().map(line).collect())
}

#[track_caller]
fn expect((status, report): (i32, String), expected_status: i32, lines: &[&str]) {
    assert!(
        status == expected_status && lines.iter().all(|it| report.contains(it)),
        "{status}\n{report}"
    );
}

#[test]
fn the_doctor_finds_a_copied_volume_a_lost_database_and_a_dead_node() {
    let mut bank = Bank::open(3);
    let (volume, copy) = (bank.cluster.volume(), bank.cluster.dir().join("copy"));
    let well = [
        "ok: shared disk: each node sees the writes of this host, n1, n2, n3",
        "disk latency: n3 writes durably in",
        "ok: node n1: reached by n2, n3",
        "ok: resource a: reached by n1, n2, n3",
    ];
    expect(doctor(&bank.cluster, &["--volume", volume.to_str().unwrap()]), 0, &well);

    fs::copy(&volume, &copy).unwrap();
    let unseen = "failed: shared disk: what this host wrote is not seen by n1, n2, n3";
    expect(doctor(&bank.cluster, &["--volume", copy.to_str().unwrap()]), 1, &[unseen]);

    bank.relays[1].cut();
    bank.cluster.nodes[2].kill();
    bank.cluster.host_of(2);
    let ill = ["failed: resource b: from n1", "ok: resource a", "warning: node n3: n3 is down"];
    expect(doctor(&bank.cluster, &[]), 1, &ill);

    // Its writes have disturbed nothing that a returning node relies on.
    bank.cluster.start_all();
    bank.cluster.json(&["volume", "check", volume.to_str().unwrap()]);
}

#[test]
fn the_doctor_checks_a_host_before_there_is_a_cluster() {
    let mut cluster = Cluster::formatted(BETROTH, "16MiB");
    let (volume, other) = (cluster.volume(), cluster.dir().join("other"));
    let options = ["--local", "--volume", volume.to_str().unwrap(), "--data-dir", "/dev/shm/n1"];
    let found = ["takes direct I/O", "this host writes durably", "warning: data directory"];
    expect(doctor(&cluster, &options), 0, &found);

    let data = vec![7; 1 << 20];
    fs::write(&other, &data).unwrap();
    expect(
        doctor(&cluster, &["--local", "--volume", other.to_str().unwrap()]),
        1,
        &["not a Betroth volume"],
    );
    assert!(fs::read(&other).unwrap() == data);

    cluster.add();
    cluster.start_all();
    expect(doctor(&cluster, &[]), 0, &["warning: voters: 1"]);
}

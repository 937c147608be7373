//! `betroth service`.

use std::io::Read;

use betroth_harness::wait_until;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::server::{Process, SERVICE, server_words, wait_until_listed};
use crate::bank::Bank;

#[test]
fn run_keeps_its_servers_started_until_it_is_stopped() {
    let bank = Bank::open(1);
    let cluster = &bank.cluster;
    let run = |line: &str| {
        let output = cluster.run(&line.split(' ').collect::<Vec<_>>());
        let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        (output.status.code().unwrap(), printed)
    };
    let fails = |line, status, why| {
        let (code, printed) = run(line);
        assert!(code == status && printed.contains(why), "{line}: {code} {printed}");
    };
    fails("service run ledger -- /no/such/program", 1, "cannot run");
    fails("service run ledger --workers 0 -- true", 2, "--workers");
    fails("service call ledger", 1, "no service is named");

    let mut supervisor = Process::supervisor(cluster.command(), SERVICE, 2, &server_words());
    wait_until_listed(cluster, "servers", 2);
    assert_eq!(run("service call ledger one"), (0, "anonymous did one".to_owned()));
    fails("service call ledger fail", 1, "the ledger says no");
    fails("service call ledger die", 1, "Aborted");
    wait_until_listed(cluster, "servers", 2);
    assert_eq!(cluster.json(&["service", "call", SERVICE, "two"])["body"], "anonymous did two");
    assert!(run("service list").1.contains("ledger  2"));

    kill(Pid::from_raw(supervisor.0.id() as i32), Signal::SIGTERM).unwrap();
    assert!(supervisor.0.wait().unwrap().success());
    // The pipe closes only when the servers, which share it, have ended too.
    let mut printed = String::new();
    supervisor.0.stdout.take().unwrap().read_to_string(&mut printed).unwrap();
    assert!(printed.contains(r#"{"service":"ledger","restarts":1}"#), "{printed}");
    wait_until("both show", || {
        bank.databases[1].sql("SELECT id FROM moves ORDER BY 1") == ["one", "two"]
    });
}

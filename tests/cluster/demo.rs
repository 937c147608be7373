//! `betroth demo`: what it shows, and that it leaves nothing behind.

use std::fs;
use std::process::Command;

use betroth_harness::postgres::{Database, Postgres};
use betroth_harness::relay::Relay;
use betroth_harness::{fresh_address, wait_until};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::cli::{Running, betroth, fails, object, printed};

/// The temporary directory of a command that starts its own nodes.
pub struct Scratch(TempDir);

impl Scratch {
    pub fn new() -> Scratch {
        Scratch(tempfile::Builder::new().prefix("betroth-test-").tempdir_in("/var/tmp").unwrap())
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = betroth();
        command.args(arguments).env("TMPDIR", self.0.path());
        command
    }

    /// How many processes name the directory on their command lines.
    fn nodes(&self) -> usize {
        let processes = fs::read_dir("/proc").unwrap().flatten();
        let lines =
            processes.flat_map(|process| fs::read_to_string(process.path().join("cmdline")));
        lines.filter(|line| line.contains(self.0.path().to_str().unwrap())).count()
    }

    #[track_caller]
    pub fn assert_clean(&self) {
        assert_eq!((self.nodes(), fs::read_dir(&self.0).unwrap().count()), (0, 0));
    }
}

pub fn two_databases() -> [Database; 2] {
    Postgres::shared().each_ref().map(Postgres::new_database)
}

pub fn scratch_tables(database: &Database) -> Vec<String> {
    database.sql("SELECT tablename FROM pg_tables WHERE tablename LIKE 'betroth%'")
}

#[track_caller]
pub fn assert_untouched(databases: &[Database]) {
    for database in databases {
        assert_eq!((scratch_tables(database), database.prepared()), (vec![], vec![]));
    }
}

/// From now on, each new table there acknowledges updates and keeps its old values.
pub fn lose_updates(database: &Database) {
    database.sql(
        "CREATE FUNCTION lose() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN OLD; END';
         CREATE FUNCTION spoil() RETURNS event_trigger LANGUAGE plpgsql AS $$ BEGIN
             EXECUTE format('CREATE TRIGGER lose BEFORE UPDATE ON %s FOR EACH ROW EXECUTE FUNCTION lose()',
                 (SELECT object_identity FROM pg_event_trigger_ddl_commands()
                  WHERE object_type = 'table' LIMIT 1));
         END $$;
         CREATE EVENT TRIGGER spoil ON ddl_command_end WHEN TAG IN ('CREATE TABLE')
             EXECUTE FUNCTION spoil()",
    );
}

/// Kills the nodes that `--keep` left to us.
struct Kept(Value);

impl Kept {
    fn command(&self, arguments: &[&str]) -> Value {
        let endpoint = self.0["endpoints"][0].as_str().unwrap();
        let options = ["--json", "--endpoints", endpoint];
        object(betroth().args(arguments).args(options).output().unwrap(), 0)
    }
}

impl Drop for Kept {
    fn drop(&mut self) {
        for pid in self.0["pids"].as_array().into_iter().flatten().filter_map(Value::as_i64) {
            let _ = kill(Pid::from_raw(pid as i32), Signal::SIGKILL);
        }
    }
}

#[track_caller]
fn assert_took_over(report: &Value) {
    assert_eq!(report["killed"], "n1");
    assert!(report["host"] == "n2" || report["host"] == "n3", "{report}");
    assert!(report["released_ms"].as_f64().unwrap() > 0.0);
    let balances = json!({"east": {"checking": 700, "savings": 1000}, "west": {"checking": 1300, "savings": 1000}});
    assert_eq!(report["balances"], balances);
}

#[test]
fn it_needs_no_setup_and_cleans_up() {
    let scratch = Scratch::new();
    let output = scratch.command(&["demo"]).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stderr), "");
    let text = printed(output, 0);
    for words in ["kill -9", "took over n1's log", "The books balance", "$700   $1300"] {
        assert!(text.contains(words), "{text}");
    }
    scratch.assert_clean();
}

#[test]
fn it_runs_on_two_databases_or_on_one_given_twice() {
    let (scratch, databases) = (Scratch::new(), two_databases());
    for second in &databases {
        let demo = ["demo", "--json", "--postgres", &databases[0].url(), &second.url()];
        assert_took_over(&object(scratch.command(&demo).output().unwrap(), 0));
        assert_untouched(&databases);
        scratch.assert_clean();
    }
}

#[test]
fn it_notices_wrong_books() {
    let (scratch, databases) = (Scratch::new(), two_databases());
    lose_updates(&databases[1]);
    let demo = ["demo", "--json", "--postgres", &databases[0].url(), &databases[1].url()];
    fails(scratch.command(&demo).output().unwrap(), 1, "failed", "BOOKS ARE WRONG");
    assert_untouched(&databases);
    scratch.assert_clean();
}

#[test]
fn an_unfit_database_is_named_with_the_cure() {
    let (scratch, [good, _]) = (Scratch::new(), two_databases());
    let server = Postgres::start_with(fresh_address(), &["max_prepared_transactions=0"]);
    for (bad, code, words) in [
        (server.database("postgres"), "refused", "max_prepared_transactions"),
        (server.database("missing"), "failed", "\"missing\" does not exist"),
        (good.via(fresh_address()), "failed", "cannot connect"),
    ] {
        let demo = ["demo", "--keep", "--json", "--postgres", &good.url(), &bad.url()];
        fails(scratch.command(&demo).output().unwrap(), 1, code, words);
        assert_untouched(std::slice::from_ref(&good));
        scratch.assert_clean();
    }
}

#[test]
fn ctrl_c_between_the_phases_leaves_nothing_behind() {
    let (scratch, databases) = (Scratch::new(), two_databases());
    let relay = Relay::to(databases[1].address);
    let vote = relay.hold_answers_to("PREPARE TRANSACTION 'bt1-");
    let urls = [databases[0].url(), databases[1].via(relay.address).url()];
    let demo = Running::start(scratch.command(&["demo", "--json", "--postgres"]).args(urls));
    vote.wait();
    assert_eq!((scratch.nodes(), databases[1].prepared().len()), (3, 1));

    demo.signal(Signal::SIGINT);
    fails(demo.finish(), 1, "interrupted", "interrupted");
    assert_untouched(&databases);
    scratch.assert_clean();
}

#[test]
fn the_nodes_do_not_outlive_a_demo_that_is_killed() {
    let (scratch, databases) = (Scratch::new(), two_databases());
    let relay = Relay::to(databases[1].address);
    let table = relay.hold_requests("CREATE TABLE");
    let urls = [databases[0].url(), databases[1].via(relay.address).url()];
    let demo = Running::start(scratch.command(&["demo", "--postgres"]).args(urls));
    table.wait();
    assert_eq!(scratch.nodes(), 3);

    demo.signal(Signal::SIGKILL);
    wait_until("the nodes are gone", || scratch.nodes() == 0);
}

#[test]
fn keep_leaves_a_whole_cluster_and_no_resource_that_nobody_serves() {
    let scratch = Scratch::new();
    let report = object(scratch.command(&["demo", "--keep", "--json"]).output().unwrap(), 0);
    let kept = Kept(report["kept"].clone());
    assert_took_over(&report);
    assert_eq!(scratch.nodes(), 3);
    assert_eq!(kept.command(&["status"])["resources"], json!([]));
    let tid = report["tid"].as_str().unwrap();
    assert_eq!(kept.command(&["txn", "show", tid])["state"], "committed");
}

#[test]
fn keep_leaves_the_databases_ready_for_exec() {
    let (scratch, [east, west]) = (Scratch::new(), two_databases());
    let demo = ["demo", "--keep", "--json", "--postgres", &east.url(), &west.url()];
    let kept = Kept(object(scratch.command(&demo).output().unwrap(), 0)["kept"].clone());
    let sql = format!("SELECT balance FROM {} ORDER BY id", kept.0["tables"][1].as_str().unwrap());
    let read = kept.command(&["exec", "--on", "west", &sql]);
    assert_eq!(read["results"][0]["rows"], json!([[1300], [1000]]));
}

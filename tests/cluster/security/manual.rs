//! Three machines, set up by the commands of `docs/security.md` and no others, pass the kill test.
//!
//! Each machine is a folder and a network namespace. The namespaces have no names, so they go with
//! this process.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread;

use betroth_harness::http::Http;
use betroth_harness::postgres::{Database, Postgres};
use betroth_harness::relay::Relay;
use betroth_harness::{wait_for, wait_until};
use nix::sched::{CloneFlags, unshare};
use serde_json::{Value, json};
use tempfile::TempDir;

const MANUAL: &str = include_str!("../../../docs/security.md");
const NODES: [&str; 3] = ["n1", "n2", "n3"];
const DESK: &str = "your own machine";
/// Stands in for the real one: `HOST:FILE` is in the folder of that name.
const SCP: &str = r#"#!/bin/sh
for word; do shift; case $word in -*) ;; *:*) set -- "$@" "../${word%%:*}/${word#*:}";; *) set -- "$@" "$word";; esac; done
exec cp -p "$@"
"#;

fn address(node: usize) -> SocketAddr {
    ([192, 0, 2, 11 + node as u8], 7401).into()
}

/// The blocks that start with `# On MACHINE`, in order.
fn blocks() -> impl Iterator<Item = (&'static str, &'static str)> {
    let blocks = MANUAL.split("```sh\n# On ").skip(1);
    blocks.map(|block| block.split("```").next().unwrap().split_once('\n').unwrap())
}

fn run(command: &mut Command) -> Vec<u8> {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

struct Site {
    dir: TempDir,
    namespaces: [File; 3],
    variables: Vec<(&'static str, String)>,
    nodes: [Option<Child>; 3],
}

impl Site {
    /// Moves this thread to a network of its own, where the databases and the desk are.
    fn build() -> Site {
        unshare(CloneFlags::CLONE_NEWNET).expect("make a network namespace, which takes root");
        let another = || {
            unshare(CloneFlags::CLONE_NEWNET).unwrap();
            File::open("/proc/thread-self/ns/net").unwrap()
        };
        let dir = tempfile::Builder::new().prefix("betroth-test-").tempdir_in("/var/tmp").unwrap();
        for folder in NODES.into_iter().chain([DESK, "bin"]) {
            fs::create_dir(dir.path().join(folder)).unwrap();
        }
        let bin = dir.path().join("bin");
        std::os::unix::fs::symlink(crate::BETROTH, bin.join("betroth")).unwrap();
        fs::write(bin.join("scp"), SCP).unwrap();
        fs::set_permissions(bin.join("scp"), fs::Permissions::from_mode(0o755)).unwrap();
        let volume = dir.path().join("volume");
        File::create(&volume).unwrap().set_len(64 << 20).unwrap();
        let variables = vec![
            ("PATH", format!("{}:{}", bin.display(), std::env::var("PATH").unwrap())),
            ("VOLUME", volume.display().to_string()),
        ];
        let namespaces = NODES.map(|_| thread::spawn(another).join().unwrap());
        let site = Site { dir, namespaces, variables, nodes: Default::default() };

        let hub = "ip link set lo up; ip link add name hub address 02:00:00:00:00:01 up type bridge
                   ip address add 192.0.2.1/24 dev hub";
        run(&mut site.shell(DESK, hub));
        for (index, name) in NODES.into_iter().enumerate() {
            let (namespace, ip) = (site.namespace(index), address(index).ip());
            let plug = format!(
                "ip link add name {name} up master hub type veth peer eth0 netns {namespace}"
            );
            run(&mut site.shell(DESK, &plug));
            let up =
                format!("ip address add {ip}/24 dev eth0; ip link set eth0 up; ip link set lo up");
            run(&mut site.shell(name, &up));
        }
        site
    }

    fn namespace(&self, node: usize) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.namespaces[node].as_raw_fd())
    }

    fn file(&self, machine: &str, name: impl AsRef<Path>) -> PathBuf {
        self.dir.path().join(machine).join(name)
    }

    fn shell(&self, machine: &str, script: &str) -> Command {
        let mut command = Command::new("setpriv");
        command.args(["--pdeathsig", "KILL"]);
        if let Some(node) = NODES.iter().position(|name| *name == machine) {
            command.args(["nsenter", &format!("--net={}", self.namespace(node))]);
        }
        command.args(["sh", "-ec", script]).current_dir(self.file(machine, ""));
        command.env_clear().envs(self.variables.clone()).stdin(Stdio::null());
        command
    }

    fn start(&mut self, node: usize, line: &str) {
        let log = File::options().create(true).append(true).open(self.file(NODES[node], "log"));
        let mut command = self.shell(NODES[node], &format!("exec {line}"));
        self.nodes[node] = Some(command.stderr(log.unwrap()).spawn().unwrap());
        wait_until("the node is ready", || Http::at(address(node)).is_ready());
    }

    fn kill(&mut self, node: usize) {
        if let Some(mut process) = self.nodes[node].take() {
            let _ = process.kill().and_then(|()| process.wait());
        }
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        for (node, name) in NODES.into_iter().enumerate() {
            self.kill(node);
            if thread::panicking() {
                eprintln!(
                    "---- {name} ----\n{}",
                    fs::read_to_string(self.file(name, "log")).unwrap_or_default()
                );
            }
        }
    }
}

fn kill_test() {
    let mut site = Site::build();
    let server = Postgres::start();
    let databases = [(); 2].map(|()| server.new_database());
    let relays =
        [5001, 5002].map(|port| Relay::between(([192, 0, 2, 1], port).into(), server.address));
    for ((name, database), relay) in
        ["ORDERS_URL", "BILLING_URL"].iter().zip(&databases).zip(&relays)
    {
        database.sql("CREATE TABLE moves (id text PRIMARY KEY)");
        site.variables.push((name, database.via(relay.address).url()));
    }

    let (mut exports, mut starts) = (String::new(), Vec::new());
    for (machine, script) in blocks() {
        if let Some(at) = script.find("betroth node start") {
            run(&mut site.shell(machine, &script[..at]));
            site.start(starts.len(), &script[at..]);
            starts.push(&script[at..]);
        } else {
            run(&mut site.shell(machine, &format!("{exports}{script}")));
            exports.extend(script.split_inclusive('\n').filter(|line| line.starts_with("export ")));
        }
    }
    assert_eq!(starts.len(), 3);
    let ask = |site: &Site, line: &str| -> Option<Value> {
        let output = site.shell(DESK, &format!("{exports}betroth --json {line}")).output().unwrap();
        serde_json::from_slice(&output.stdout).ok().filter(|_| output.status.success())
    };
    let token = fs::read_to_string(site.file(DESK, "shop.token")).unwrap();
    let ca = site.file(DESK, "certs/ca.crt");
    let shop = |node| Http::secure(address(node), &ca).with_token(token.trim());

    // Each node dies once with a commit decided, and once with one branch prepared and no decision.
    for (victim, commits) in (0..3).flat_map(|victim| [(victim, true), (victim, false)]) {
        wait_for("the cluster is whole", || {
            let status = ask(&site, "status")?;
            let mut logs = status["logs"].as_array()?.iter().filter(|log| !log["owner"].is_null());
            let up = status["nodes"]
                .as_array()?
                .iter()
                .filter(|it| it["up"] == true && it["voter"] == true);
            (up.count() == 3 && logs.all(|log| log["owner"] == log["host"])).then_some(())
        });
        let (id, coordinator) = (format!("{victim} {commits}"), shop(victim));
        let step = |name| json!({"resource": name, "sql": "INSERT INTO moves VALUES ($1)", "params": [id]});
        let tid = coordinator.begin();
        let ran =
            coordinator.call(&tid, "execute", json!({"steps": [step("orders"), step("billing")]}));
        assert_eq!(ran.status, 200, "{ran:?}");
        let holds = match commits {
            true => Vec::from_iter(relays.iter().map(|it| it.hold_requests("COMMIT PREPARED"))),
            false => vec![relays[1].hold_requests("PREPARE TRANSACTION")],
        };
        let asked = tid.clone();
        let committing = thread::spawn(move || coordinator.call(&asked, "commit", json!({})));
        for hold in &holds {
            hold.wait();
            hold.stop_catching();
        }
        wait_until("a branch is prepared", || !databases[0].prepared().is_empty());
        site.kill(victim);
        committing.join().unwrap();

        wait_until("a survivor has finished it", || {
            databases.iter().all(|it| it.prepared().is_empty())
        });
        let has = |it: &Database| {
            it.number(&format!("SELECT count(*) FROM moves WHERE id = '{id}'")) == 1
        };
        assert_eq!(databases.each_ref().map(has), [commits; 2], "{id}");
        let told = shop((victim + 1) % 3).call(&tid, "commit", json!({})).field("outcome");
        assert_eq!(told, if commits { "committed" } else { "aborted" });
        holds.into_iter().for_each(|hold| hold.cut());
        site.start(victim, starts[victim]);
    }
}

#[test]
fn a_cluster_set_up_from_the_manual_passes_the_kill_test() {
    thread::spawn(kill_test).join().unwrap();
}

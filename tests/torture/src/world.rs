//! The nodes, disks, databases and applications of a run.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use betroth_harness::http::Http;
use betroth_harness::nodes::Cluster;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use crate::app::APPS;
use crate::disk::Disk;
use crate::ledger::{Ledger, RESOURCES};
use crate::mail::QUEUE;
use crate::myself;
use crate::network::{self, Host, NODES};

/// Small, so that every extent is used many times.
const VOLUME_SIZE: &str = "32MiB";
/// Far more than any recovery needs, since a slow machine must not fail a run.
const PATIENCE: Duration = Duration::from_secs(120);
const POLL: Duration = Duration::from_millis(100);

/// `Err` says what is still missing.
pub type Met = Result<(), String>;

pub fn unless(missing: bool, what: impl FnOnce() -> String) -> Met {
    if missing { Err(what()) } else { Ok(()) }
}

pub struct World {
    pub cluster: Cluster,
    pub disks: Vec<Disk>,
    pub ledgers: Vec<Ledger>,
    pub journals: PathBuf,
    /// The nodes that may have ended.
    killed: [bool; NODES],
    apps: [Option<Child>; APPS],
    app_output: PathBuf,
    app_lives: u32,
    seed: u64,
    rate: u32,
}

impl World {
    pub fn build(folder: &Path, seed: u64, rate: u32) -> Result<World> {
        network::build(RESOURCES.len())?;
        let ledgers = (0..RESOURCES.len()).map(Ledger::start).collect::<Result<Vec<_>>>()?;
        let scratch = folder.join("scratch");
        let binary = scratch.join("betroth");
        let binary = binary.to_str().context("the folder's name is not UTF-8")?;
        let mut cluster = Cluster::formatted_in(folder, binary, VOLUME_SIZE);
        let (volume, sector_bytes) = (cluster.volume(), [4096, 512][seed as usize % 2]);
        let (path, sector) = (volume.to_string_lossy(), sector_bytes.to_string());
        cluster.json(&["volume", "format", &path, "--force", "--sector-size", &sector]);

        let mut disks = Vec::new();
        for index in 0..NODES {
            let disk = Disk::attach(&volume, &scratch.join(format!("disk{index}")), sector_bytes)?;
            cluster.add();
            let node = &mut cluster.nodes[index];
            node.address = network::client_address(index);
            node.peer_address = network::peer_address(index);
            node.wrapper = Host::Node(index).wrapper();
            node.volume = disk.path().into();
            if index == 1 {
                node.options.push("--wide-area".into());
            }
            if index == NODES - 1 {
                node.options.extend(["--io", "pwrite"].map(String::from));
            }
            disks.push(disk);
        }
        cluster.start_all();
        for ledger in &ledgers {
            cluster.json(&["resource", "add", ledger.name, &ledger.url, "--allow-sql"]);
        }
        cluster.json(&["queue", "create", QUEUE]);

        let journals = folder.join("journals");
        fs::create_dir(&journals)?;
        let mut world = World {
            cluster,
            disks,
            ledgers,
            journals,
            killed: [false; NODES],
            apps: Default::default(),
            app_output: folder.join("applications.log"),
            app_lives: 0,
            seed,
            rate,
        };
        (0..APPS).try_for_each(|app| world.start_app(app))?;
        Ok(world)
    }

    /// It does not wait: a process with a write in flight ends only when that has landed.
    pub fn kill_node(&mut self, node: usize) -> Result<()> {
        self.stop_node(node, Signal::SIGKILL)
    }

    pub fn stop_node(&mut self, node: usize, signal: Signal) -> Result<()> {
        self.check_alive()?;
        self.killed[node] = true;
        self.cluster.nodes[node].signal(signal);
        Ok(())
    }

    pub fn start_node(&mut self, node: usize) {
        self.cluster.nodes[node].start();
        self.killed[node] = false;
    }

    /// Removes a dead node, and has one with an empty data directory join under its name.
    pub fn replace_node(&mut self, node: usize) -> Result<()> {
        let (name, member) = (self.cluster.nodes[node].name.clone(), (node + 1) % NODES);
        self.wait(|world| {
            let output = world.cluster.run(&["node", "remove", &name]);
            let said = String::from_utf8_lossy(&output.stderr);
            let gone = output.status.success() || said.contains("there is no node");
            Ok(unless(!gone, || format!("{name} cannot be removed: {said}")))
        })?;
        self.cluster.nodes[node].wipe(network::client_address(member));
        self.start_node(node);
        self.wait(|world| Ok(world.probe(node, "/readyz")))
    }

    pub fn kill_app(&mut self, app: usize) -> Result<()> {
        self.check_alive()?;
        self.signal_app(app, Signal::SIGKILL)?;
        self.apps[app].take().map(|mut process| process.wait()).transpose()?;
        Ok(())
    }

    pub fn signal_app(&self, app: usize, signal: Signal) -> Result<()> {
        let pid = self.apps[app].as_ref().context("the application is not running")?.id();
        Ok(kill(Pid::from_raw(pid.cast_signed()), signal)?)
    }

    pub fn start_app(&mut self, app: usize) -> Result<()> {
        self.app_lives += 1;
        let life = self.app_lives;
        let numbers =
            [app as u64, life.into(), self.seed ^ u64::from(life) << 32, self.rate.into()];
        let output = File::options().create(true).append(true).open(&self.app_output)?;
        let mut command = myself();
        command.arg("app").args(numbers.map(|number| number.to_string()));
        command.arg(self.journals.join(format!("a{}-{life}", app + 1)));
        self.apps[app] = Some(command.stdout(Stdio::null()).stderr(output).spawn()?);
        Ok(())
    }

    /// Fails if a process has ended by itself.
    pub fn check_alive(&mut self) -> Result<()> {
        for (node, _) in self.cluster.nodes.iter_mut().zip(self.killed).filter(|(_, dead)| !dead) {
            if let Some(code) = node.exit_code() {
                bail!("{} ended by itself, with {code}:\n{}", node.name, tail(&node.output()));
            }
        }
        for process in self.apps.iter_mut().flatten() {
            if let Some(status) = process.try_wait()? {
                let output = fs::read_to_string(&self.app_output)?;
                bail!("an application ended by itself, with {status}:\n{}", tail(&output));
            }
        }
        Ok(())
    }

    /// In a debug build, a node can outlive the panic of one of its tasks.
    pub fn check_no_panic(&self) -> Result<()> {
        for node in &self.cluster.nodes {
            let output = node.output();
            let panic = output.find("panicked at").map(|at| &output[at..]);
            ensure!(panic.is_none(), "{} {:.500}", node.name, panic.unwrap_or_default());
        }
        Ok(())
    }

    pub fn wait(&mut self, mut look: impl FnMut(&mut World) -> Result<Met>) -> Result<()> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            self.check_alive()?;
            let Err(missing) = look(self)? else { return Ok(()) };
            ensure!(Instant::now() < deadline, "after {PATIENCE:?}, {missing}");
            sleep(POLL);
        }
    }

    /// For a node that may hang.
    pub fn probe(&self, node: usize, path: &str) -> Met {
        let node = &self.cluster.nodes[node];
        let answer = Http::with_timeout(node.address, Duration::from_secs(2)).get(path);
        unless(answer.status != 200, || {
            format!("{} answers {path} with {}", node.name, answer.text)
        })
    }

    /// What `betroth status --json` says, through this node.
    pub fn status(&self, node: usize) -> Result<Value, String> {
        self.probe(node, "/readyz")?;
        let node = &self.cluster.nodes[node];
        node.status().ok_or_else(|| format!("{} gives no status", node.name))
    }

    /// Every node takes work, and every log is hosted: by its owner, if it has one.
    pub fn is_whole(&self) -> Met {
        (0..NODES).try_for_each(|node| self.probe(node, "/readyz"))?;
        let status = self.status(0)?;
        let at_home = |log: &Value| {
            !log["host"].is_null() && (log["owner"].is_null() || log["owner"] == log["host"])
        };
        let whole = items(&status["nodes"]).filter(|node| node["up"] == true).count() == NODES
            && items(&status["logs"]).all(at_home);
        unless(!whole, || format!("the cluster is not whole: {status}"))
    }

    /// The XIDs of the cluster's prepared branches.
    pub fn prepared(&self) -> Result<Vec<String>> {
        Ok(self.ledgers.iter().map(Ledger::prepared).collect::<Result<Vec<_>>>()?.concat())
    }
}

pub fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn tail(output: &str) -> String {
    let lines: Vec<_> = output.lines().collect();
    lines[lines.len().saturating_sub(10)..].join("\n")
}

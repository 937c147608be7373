//! Clusters of real `betroth` processes, run as an operator would run them.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::sync::{LazyLock, mpsc};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;

use crate::http::Http;
use crate::postgres::Database;
use crate::{fresh_address, wait_for, wait_until};

/// Dropping it kills the nodes. If the test is failing, it prints their output first.
pub struct Cluster {
    pub nodes: Vec<Node>,
    binary: PathBuf,
    dir: TempDir,
}

pub struct Node {
    pub name: String,
    pub address: SocketAddr,
    pub peer_address: SocketAddr,
    pub data_dir: PathBuf,
    pub volume: PathBuf,
    /// The rest of its command line.
    pub options: Vec<String>,
    /// A command that runs it, such as `ip netns exec NAME`. It must not fork.
    pub wrapper: Vec<String>,
    /// What the test shows to a secure node.
    pub credentials: Option<Credentials>,
    binary: PathBuf,
    output: PathBuf,
    process: Option<Child>,
}

#[derive(Clone)]
pub struct Credentials {
    pub ca: PathBuf,
    pub token_file: PathBuf,
}

impl Credentials {
    pub fn give_to(&self, command: &mut Command) {
        command.env("BETROTH_TLS_CA", &self.ca).env("BETROTH_TOKEN_FILE", &self.token_file);
    }

    pub fn token(&self) -> String {
        fs::read_to_string(&self.token_file).unwrap_or_default().trim().to_owned()
    }
}

impl Cluster {
    /// Nodes `n1`, `n2` and so on, whole and ready, on a file volume.
    pub fn start(binary: &str, count: usize) -> Cluster {
        let mut cluster = Cluster::formatted(binary, "64MiB");
        (0..count).for_each(|_| cluster.add());
        cluster.start_all();
        cluster
    }

    /// A volume, and no nodes yet.
    pub fn formatted(binary: &str, size: &str) -> Cluster {
        // Not in /tmp, which may be a tmpfs.
        Cluster::formatted_in(Path::new("/var/tmp"), binary, size)
    }

    /// As [`Cluster::formatted`], in a new folder under `parent`.
    pub fn formatted_in(parent: &Path, binary: &str, size: &str) -> Cluster {
        let dir = tempfile::Builder::new().prefix("betroth-test-").tempdir_in(parent);
        let cluster =
            Cluster { nodes: Vec::new(), binary: binary.into(), dir: dir.expect("make a folder") };
        let volume = cluster.volume();
        cluster.json(&["volume", "format", &volume.to_string_lossy(), "--size", size]);
        cluster
    }

    /// Describes one more node, and does not start it.
    pub fn add(&mut self) {
        let name = format!("n{}", self.nodes.len() + 1);
        let options = match self.nodes.first() {
            Some(first) => vec!["--join".to_owned(), first.address.to_string()],
            None => vec!["--bootstrap".to_owned()],
        };
        self.nodes.push(Node {
            address: fresh_address(),
            peer_address: fresh_address(),
            data_dir: self.dir().join(&name),
            volume: self.volume(),
            options,
            wrapper: Vec::new(),
            credentials: None,
            binary: self.binary.clone(),
            output: self.dir().join(format!("{name}.log")),
            process: None,
            name,
        });
    }

    /// Starts the nodes that are not running, and waits until the cluster is whole.
    #[track_caller]
    pub fn start_all(&mut self) {
        self.nodes.iter_mut().filter(|node| node.process.is_none()).for_each(Node::start);
        self.settle();
    }

    /// Waits until every node is ready, and sees every node up, voting and hosting its own log.
    #[track_caller]
    pub fn settle(&self) {
        let voters = self.nodes.len().min(5);
        for node in &self.nodes {
            wait_until(&format!("{} is ready", node.name), || node.http().is_ready());
            wait_until(&format!("{} sees the cluster whole", node.name), || {
                let Some(status) = node.status() else { return false };
                let all = |list: &str| status[list].as_array().into_iter().flatten();
                all("nodes").filter(|node| node["up"] == true).count() == self.nodes.len()
                    && all("nodes").filter(|node| node["voter"] == true).count() == voters
                    && all("nodes").any(|node| node["leader"] == true)
                    && all("logs").all(|log| log["owner"].is_null() || log["owner"] == log["host"])
            });
        }
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    pub fn volume(&self) -> PathBuf {
        self.dir().join("volume")
    }

    pub fn endpoints(&self) -> Vec<String> {
        self.nodes.iter().map(|node| node.address.to_string()).collect()
    }

    /// The binary, aimed at this cluster.
    pub fn command(&self) -> Command {
        let mut command = Command::new(&self.binary);
        let endpoints = Some(self.endpoints()).filter(|all| !all.is_empty());
        let endpoints = endpoints.unwrap_or_else(|| vec![fresh_address().to_string()]);
        command.env("BETROTH_ENDPOINTS", endpoints.join(",")).stdin(Stdio::null());
        let credentials = self.nodes.first().and_then(|node| node.credentials.as_ref());
        credentials.inspect(|credentials| credentials.give_to(&mut command));
        command
    }

    pub fn run(&self, arguments: &[&str]) -> Output {
        self.command().args(arguments).output().expect("run betroth")
    }

    /// Runs a command that must succeed.
    #[track_caller]
    pub fn json(&self, arguments: &[&str]) -> Value {
        let output = self.run(&[arguments, &["--json"]].concat());
        assert!(output.status.success(), "betroth {arguments:?}: {output:?}");
        serde_json::from_slice(&output.stdout).expect("one JSON object")
    }

    /// Registers it, with node-run SQL allowed.
    #[track_caller]
    pub fn add_resource(&self, name: &str, database: &Database) {
        self.json(&["resource", "add", name, &database.url(), "--allow-sql"]);
    }

    /// The index of Raft's leader.
    #[track_caller]
    pub fn leader(&self) -> usize {
        self.find("there is a leader", |status| {
            let nodes = status["nodes"].as_array()?;
            Some(nodes.iter().find(|node| node["leader"] == true)?["name"].clone())
        })
    }

    /// Waits until another node hosts the log of node `owner`, and gives its index.
    #[track_caller]
    pub fn host_of(&self, owner: usize) -> usize {
        let owner = self.nodes[owner].name.as_str();
        self.find(&format!("a survivor hosts the log of {owner}"), |status| {
            let log = status["logs"].as_array()?.iter().find(|log| log["owner"] == owner)?;
            let host = self.nodes.iter().find(|node| log["host"] == node.name)?;
            (host.name != owner && host.is_responsive()).then(|| log["host"].clone())
        })
    }

    #[track_caller]
    fn find(&self, what: &str, name: impl Fn(&Value) -> Option<Value>) -> usize {
        wait_for(what, || {
            let mut asked = self.nodes.iter().filter(|node| node.is_responsive());
            let name = asked.find_map(|node| name(&node.status()?))?;
            self.nodes.iter().position(|node| name == node.name)
        })
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        for mut node in self.nodes.drain(..) {
            node.kill();
            if std::thread::panicking() {
                let output = node.output();
                let lines: Vec<_> = output.lines().collect();
                let last = lines[lines.len().saturating_sub(60)..].join("\n");
                eprintln!("---- {} ----\n{last}", node.name);
            }
        }
    }
}

impl Node {
    /// Its command line.
    pub fn command(&self) -> Command {
        let mut words = self.wrapper.iter().map(Path::new).chain([self.binary.as_path()]);
        let mut command = Command::new(words.next().unwrap_or(&self.binary));
        command.args(words).args(["node", "start", "--name", &self.name]);
        command.arg("--data-dir").arg(&self.data_dir);
        if !self.options.iter().any(|option| option == "--witness") {
            command.arg("--volume").arg(&self.volume);
        }
        command.args(["--listen", &self.address.to_string()]);
        command.args(["--peer-listen", &self.peer_address.to_string()]).args(&self.options);
        command.args(["--die-with", &std::process::id().to_string()]).stdin(Stdio::null());
        command
    }

    pub fn start(&mut self) {
        self.kill();
        let output = File::options().create(true).append(true).open(&self.output);
        let mut command = self.command();
        command.stdout(Stdio::null()).stderr(output.expect("open the node's output"));
        self.process = Some(spawn_for_good(command));
    }

    /// SIGKILL, and waits until it has gone.
    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            let _ = process.kill();
            let _ = process.wait();
        }
    }

    /// Gives its exit code if it has ended, or -1 for a signal.
    pub fn exit_code(&mut self) -> Option<i32> {
        let status = self.process.as_mut()?.try_wait().expect("ask after the node")?;
        self.process = None;
        Some(status.code().unwrap_or(-1))
    }

    /// Waits until it ends by itself, and gives its exit code.
    #[track_caller]
    pub fn wait(&mut self) -> i32 {
        wait_for("the node ends", || self.exit_code())
    }

    /// Kills it and deletes its data directory. Its next start joins through `member`.
    pub fn wipe(&mut self, member: SocketAddr) {
        self.kill();
        fs::remove_dir_all(&self.data_dir).expect("delete the data directory");
        let first_start = if self.options[0] == "--join" { 2 } else { 1 };
        self.options.splice(..first_start, ["--join".to_owned(), member.to_string()]);
    }

    pub fn pid(&self) -> u32 {
        self.process.as_ref().expect("a running node").id()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.pid().cast_signed()), signal).expect("signal the node");
    }

    pub fn pause(&self) {
        self.signal(Signal::SIGSTOP);
        wait_until("the node has stopped", || !self.is_responsive());
    }

    pub fn resume(&self) {
        self.signal(Signal::SIGCONT);
    }

    /// Whether it is neither dead nor paused.
    pub fn is_responsive(&self) -> bool {
        let stat = |process: &Child| fs::read_to_string(format!("/proc/{}/stat", process.id()));
        let stat = self.process.as_ref().and_then(|process| stat(process).ok());
        let state = stat.as_ref().and_then(|stat| stat.rsplit_once(") ")?.1.chars().next());
        state.is_some_and(|state| !"TZX".contains(state))
    }

    /// All that it has logged, over every start.
    pub fn output(&self) -> String {
        fs::read_to_string(&self.output).unwrap_or_default()
    }

    pub fn http(&self) -> Http {
        match &self.credentials {
            Some(given) => Http::secure(self.address, &given.ca).with_token(&given.token()),
            None => Http::at(self.address),
        }
    }

    /// What `betroth status --json` prints, if this node is ready.
    pub fn status(&self) -> Option<Value> {
        let mut command = Command::new(&self.binary);
        command.args(["status", "--json", "--endpoints", &self.address.to_string()]);
        self.credentials.as_ref().inspect(|credentials| credentials.give_to(&mut command));
        let output = command.output().expect("run betroth");
        serde_json::from_slice(&output.stdout).ok().filter(|_| output.status.success())
    }
}

/// `--die-with` ties a node to the thread that started it, so that thread must outlive the test.
fn spawn_for_good(command: Command) -> Child {
    type Job = (Command, mpsc::Sender<std::io::Result<Child>>);
    static PARENT: LazyLock<mpsc::Sender<Job>> = LazyLock::new(|| {
        let (sender, jobs) = mpsc::channel::<Job>();
        std::thread::spawn(|| {
            jobs.into_iter().for_each(|(mut command, reply)| drop(reply.send(command.spawn())));
        });
        sender
    });
    let (reply, child) = mpsc::channel();
    PARENT.send((command, reply)).expect("the thread lives");
    child.recv().expect("the thread lives").expect("start a node")
}

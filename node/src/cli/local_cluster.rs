//! Three node processes on this machine, for `demo` and `bench`.

use std::fs::{self, File, Permissions};
use std::net::{Ipv4Addr, TcpListener};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use betroth_api::v1::{StatusRequest, StatusResponse};
use betroth_sharedlog::{FormatOptions, Volume, VolumeError};
use nix::sys::signal::{Signal, kill};
use nix::sys::statfs::{TMPFS_MAGIC, statfs};
use nix::unistd::Pid;
use tempfile::TempDir;

use super::admin::{self, Admin};
use super::output::warn;

const VOLUME_BYTES: u64 = 64 << 20;
const SETTLE_TIMEOUT: Duration = Duration::from_secs(20);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// What becomes of the nodes if this process is killed before it can stop them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lifetime {
    DieWithUs,
    MayOutliveUs,
}

/// Dropping it kills the nodes and removes their files.
pub struct LocalCluster {
    pub nodes: Vec<LocalNode>,
    dir: PathBuf,
    kept: bool,
    lifetime: Lifetime,
}

pub struct LocalNode {
    pub name: String,
    pub address: String,
    /// What follows `betroth` on its command line.
    arguments: Vec<String>,
    output: PathBuf,
    process: Option<Child>,
}

impl LocalCluster {
    /// `options` go on each node's command line.
    pub async fn start(lifetime: Lifetime, options: &[&str]) -> anyhow::Result<LocalCluster> {
        LocalCluster::start_on(VOLUME_BYTES, lifetime, options).await
    }

    pub async fn start_on(
        volume_bytes: u64,
        lifetime: Lifetime,
        options: &[&str],
    ) -> anyhow::Result<LocalCluster> {
        let dir = make_volume(volume_bytes)?.keep();
        super::credentials::ignore();
        let mut cluster = LocalCluster { nodes: Vec::new(), dir, kept: false, lifetime };
        // Each port is held until its node starts, so that no connection is given it meanwhile.
        let reserve = || TcpListener::bind((Ipv4Addr::LOCALHOST, 0));
        let ports: std::io::Result<Vec<_>> = (0..3).map(|_| Ok([reserve()?, reserve()?])).collect();
        for (index, ports) in ports.context("no free loopback port")?.into_iter().enumerate() {
            let [address, peer_address] = ports.map(|port| port.local_addr());
            cluster.add(address?.to_string(), &peer_address?.to_string());
            cluster.nodes[index].arguments.extend(options.iter().map(ToString::to_string));
            cluster.nodes[index].start(lifetime)?;
            cluster.settle().await?;
        }
        Ok(cluster)
    }

    fn add(&mut self, address: String, peer_address: &str) {
        let name = format!("n{}", self.nodes.len() + 1);
        let [data_dir, volume] = [self.dir().join(&name), self.volume()];
        let [data_dir, volume] = [data_dir.to_string_lossy(), volume.to_string_lossy()];
        let mut arguments = vec!["node", "start", "--name", &name];
        arguments.extend(["--data-dir", &data_dir, "--volume", &volume]);
        arguments.extend(["--listen", &address, "--peer-listen", peer_address]);
        match self.nodes.first() {
            Some(first) => arguments.extend(["--join", &first.address]),
            None => arguments.push("--bootstrap"),
        }
        let arguments = arguments.into_iter().map(String::from).collect();
        let output = self.dir().join(format!("{name}.log"));
        self.nodes.push(LocalNode { name, address, arguments, output, process: None });
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn volume(&self) -> PathBuf {
        self.dir().join("volume")
    }

    /// Every node's client address, starting with that of `first`.
    pub fn endpoints(&self, first: usize) -> Vec<String> {
        let mut endpoints: Vec<_> = self.nodes.iter().map(|node| node.address.clone()).collect();
        endpoints.rotate_left(first);
        endpoints
    }

    pub fn admin(&self) -> Admin {
        Admin::new(&self.endpoints(0))
    }

    /// Asks only the other nodes.
    pub fn survivors(&self, victim: usize) -> Admin {
        Admin::new(&self.endpoints(victim)[1..])
    }

    /// Undoes SIGKILL or SIGSTOP, and waits until the node has its log back.
    pub async fn revive(&mut self, node: usize, after: Signal) -> anyhow::Result<StatusResponse> {
        if after == Signal::SIGSTOP {
            self.nodes[node].signal(Signal::SIGCONT)?;
        } else {
            self.nodes[node].start(self.lifetime)?;
        }
        self.settle().await
    }

    /// Waits until every node is ready, and sees every node up, voting and hosting its own log.
    pub async fn settle(&mut self) -> anyhow::Result<StatusResponse> {
        let give_up = Instant::now() + SETTLE_TIMEOUT;
        loop {
            self.nodes.iter_mut().try_for_each(LocalNode::check_running)?;
            match self.settled().await {
                Ok(status) => return Ok(status),
                Err(why) if Instant::now() >= give_up => {
                    let last: String = self.nodes.iter().map(LocalNode::last_words).collect();
                    bail!("the cluster was not whole after {SETTLE_TIMEOUT:?}: {why}{last}");
                }
                Err(_) => tokio::time::sleep(POLL_INTERVAL).await,
            }
        }
    }

    async fn settled(&self) -> anyhow::Result<StatusResponse> {
        let mut last = None;
        for LocalNode { name, address, .. } in &self.nodes {
            let asked = admin::call_at(address, async |mut at| at.status(StatusRequest {}).await);
            let status = match asked.await {
                Ok(status) => status,
                Err(error) => bail!("{name} does not answer: {}", error.message()),
            };
            ensure!(status.ready, "{name} is not ready");
            let voting = status.nodes.iter().filter(|node| node.up && node.voter).count();
            ensure!(voting == self.nodes.len(), "{name} sees {voting} nodes up and voting");
            ensure!(status.nodes.iter().any(|node| node.leader), "{name} knows no leader");
            let mut logs = status.logs.iter().filter(|log| !log.owner.is_empty());
            if let Some(log) = logs.find(|log| log.host != log.owner) {
                bail!("{} does not have its log", log.owner);
            }
            last = Some(status);
        }
        last.context("there are no nodes")
    }

    /// Leaves the nodes running, and their files in place.
    pub fn keep(mut self) {
        self.kept = true;
        self.nodes.iter_mut().for_each(|node| node.process = None);
    }
}

impl Drop for LocalCluster {
    fn drop(&mut self) {
        self.nodes.clear();
        // A ledger's last write can add a file while the directory is being emptied.
        if !self.kept && !(0..5).any(|_| fs::remove_dir_all(&self.dir).is_ok()) {
            warn(format_args!("{} is left, for you to remove", self.dir.display()));
        }
    }
}

impl LocalNode {
    /// The kernel ties a child to the thread that started it, so only the main thread may call this.
    fn start(&mut self, lifetime: Lifetime) -> anyhow::Result<()> {
        self.stop();
        let mut command = Command::new(std::env::current_exe()?);
        command.args(&self.arguments);
        // They would stand for flags, and were meant for another node.
        for (name, _) in std::env::vars_os() {
            if name.as_encoded_bytes().starts_with(b"BETROTH_") && name != "BETROTH_LOG" {
                command.env_remove(name);
            }
        }
        if lifetime == Lifetime::DieWithUs {
            command.args(["--die-with", &std::process::id().to_string()]);
        }
        let output = File::options().create(true).append(true).open(&self.output)?;
        command.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output);
        // Out of reach of Ctrl-C, since the cleaning up that follows it needs the nodes.
        command.process_group(0);
        self.process = Some(command.spawn().context("cannot start a node")?);
        Ok(())
    }

    pub fn pid(&self) -> anyhow::Result<u32> {
        self.process.as_ref().map(Child::id).with_context(|| format!("{} has ended", self.name))
    }

    /// The pid cannot have been reused, because the child is dropped as soon as it is waited for.
    pub fn signal(&self, signal: Signal) -> anyhow::Result<()> {
        Ok(kill(Pid::from_raw(self.pid()?.try_into()?), signal)?)
    }

    fn check_running(&mut self) -> anyhow::Result<()> {
        if let Some(process) = &mut self.process
            && let Some(exit) = process.try_wait()?
        {
            self.process = None;
            bail!("node {} ended ({exit}){}", self.name, self.last_words());
        }
        Ok(())
    }

    /// The end of its log output, whose file is about to be removed.
    fn last_words(&self) -> String {
        let output = fs::read_to_string(&self.output).unwrap_or_default();
        let lines: Vec<_> = output.lines().collect();
        let last = &lines[lines.len().saturating_sub(8)..];
        last.iter().map(|line| format!("\n  {}| {line}", self.name)).collect()
    }

    fn stop(&mut self) {
        if let Some(mut process) = self.process.take() {
            let _ = process.kill();
            let _ = process.wait();
        }
    }
}

impl Drop for LocalNode {
    fn drop(&mut self) {
        self.stop();
    }
}

/// Makes a temporary directory with a volume in it, in the first place that allows one.
fn make_volume(bytes: u64) -> anyhow::Result<TempDir> {
    let mut places = vec![std::env::temp_dir(), "/var/tmp".into()];
    places.extend(std::env::current_dir());
    // A recent tmpfs accepts direct I/O, but times measured on it would be those of memory.
    places.sort_by_key(|place| statfs(place).is_ok_and(|fs| fs.filesystem_type() == TMPFS_MAGIC));
    let mut problems = Vec::new();
    for place in places {
        // The nodes' directories will hold the databases' passwords.
        let private = Permissions::from_mode(0o700);
        let made =
            tempfile::Builder::new().prefix("betroth-").permissions(private).tempdir_in(&place);
        let made = made.map_err(|error| error.to_string()).and_then(|dir| {
            let options = FormatOptions { size: Some(bytes), ..FormatOptions::default() };
            let formatted = Volume::format(dir.path().join("volume"), options, |_, _| {});
            formatted.map(|_| dir).map_err(|error: VolumeError| error.to_string())
        });
        match made {
            Ok(dir) => return Ok(dir),
            Err(problem) => problems.push(problem),
        }
    }
    bail!(
        "found no place for a volume ({}); set TMPDIR to a directory on a disk",
        problems.join("; ")
    )
}

//! Measures how soon the survivors of a three-process cluster see a new view, after `kill -9` and
//! after a pause, of the leader and of a follower.

use std::error::Error;
use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use betroth_cluster::{Cluster, Config, FirstStart, Handler, Probe, Timing, VolumeFacts};
use betroth_types::{ClusterId, Epoch, NodeId, WriterId};
use bytes::Bytes;
use futures::future::BoxFuture;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const ROUNDS: usize = 10;

fn main() -> Result<()> {
    match &std::env::args().skip(1).collect::<Vec<_>>()[..] {
        [root, name, member] => run_node(Path::new(root), name, member),
        _ => measure(),
    }
}

struct Sectors(File);

impl Probe for Sectors {
    fn write(&self, node: NodeId, nonce: u128) -> io::Result<()> {
        self.0.write_all_at(&nonce.to_le_bytes(), u64::from(node.0) * 16)
    }

    fn read(&self, node: NodeId) -> io::Result<Option<u128>> {
        let mut bytes = [0; 16];
        self.0.read_exact_at(&mut bytes, u64::from(node.0) * 16)?;
        Ok(Some(u128::from_le_bytes(bytes)).filter(|&nonce| nonce != 0))
    }
}

struct Deaf;

impl Handler for Deaf {
    fn message(&self, _: NodeId, _: Bytes) {}

    fn call(&self, _: NodeId, _: Bytes) -> BoxFuture<'static, Bytes> {
        Box::pin(async { Bytes::new() })
    }
}

/// Prints a line for each state: the leader, the members up, the view, and its own address.
#[tokio::main(flavor = "current_thread")]
async fn run_node(root: &Path, name: &str, member: &str) -> Result<()> {
    let config = Config {
        name: name.into(),
        data_dir: root.join(name),
        address: name.into(),
        peer_listen: "127.0.0.1:0".parse()?,
        peer_advertise: None,
        first_start: match member {
            "" => FirstStart::Bootstrap,
            member => FirstStart::Join(vec![member.into()]),
        },
        volume: VolumeFacts {
            cluster: ClusterId(1),
            epoch: Epoch(1),
            extents: 30,
            max_logs: 4,
            max_nodes: 3,
        },
        writer: WriterId(std::process::id().into()),
        site: Vec::new(),
        timing: Timing::default(),
        security: None,
        join_token: None,
    };
    let sectors = Sectors(File::options().read(true).write(true).open(root.join("sectors"))?);
    let cluster = Cluster::start(config, Arc::new(sectors), Arc::new(Deaf)).await?;
    // Standard input closes when the parent ends, however it does.
    std::thread::spawn(|| std::process::exit(io::stdin().lines().count() as i32));
    let mut watch = cluster.watch();
    loop {
        let state = watch.borrow_and_update().clone();
        let leader = state.me.and(state.leader).unwrap_or_default();
        let (up, view) = (state.catalog.members().len(), state.catalog.view);
        println!("{leader} {up} {view} {}", cluster.peer_address());
        watch.changed().await?;
    }
}

#[derive(Clone, Default)]
struct Report {
    leader: usize,
    up: usize,
    view: u64,
    address: String,
}

struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

struct Bench {
    root: PathBuf,
    processes: [Option<Process>; 3],
    reports: [Report; 3],
    sender: mpsc::Sender<(usize, String)>,
    lines: mpsc::Receiver<(usize, String)>,
}

impl Bench {
    fn start(&mut self, n: usize) -> Result<()> {
        self.processes[n] = None;
        let mut command = Command::new(std::env::current_exe()?);
        command.arg(&self.root).arg(format!("n{}", n + 1)).arg(&self.reports[0].address);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let lines = BufReader::new(child.stdout.take().ok_or("no pipe")?).lines();
        let sender = self.sender.clone();
        std::thread::spawn(move || {
            lines.map_while(|l| l.ok()).try_for_each(|l| sender.send((n, l)))
        });
        self.processes[n] = Some(Process(child));
        Ok(())
    }

    /// Waits until `nodes` have a leader, and each sees as many members as they are.
    fn settle(&mut self, nodes: &[usize]) -> Result<()> {
        let settled = |report: &Report| report.leader > 0 && report.up == nodes.len();
        while !nodes.iter().all(|&n| settled(&self.reports[n])) {
            let (n, line) = self.lines.recv_timeout(Duration::from_secs(30))?;
            if let [leader, up, view, address] = line.split(' ').collect::<Vec<_>>()[..] {
                let (leader, up, view) = (leader.parse()?, up.parse()?, view.parse()?);
                self.reports[n] = Report { leader, up, view, address: address.into() };
            }
        }
        Ok(())
    }

    /// The times from the fault to the survivors' new view, and from the return to everyone's.
    fn strike(&mut self, signal: Signal, leader: bool) -> Result<[Duration; 2]> {
        let victim = (self.reports[0].leader - usize::from(leader)) % 3;
        let pid =
            Pid::from_raw(self.processes[victim].as_ref().ok_or("not running")?.0.id() as i32);
        let struck = Instant::now();
        kill(pid, signal)?;
        self.settle(&[(victim + 1) % 3, (victim + 2) % 3])?;
        let (down, returned) = (struck.elapsed(), Instant::now());
        self.reports[victim].leader = 0;
        match signal {
            Signal::SIGSTOP => kill(pid, Signal::SIGCONT)?,
            _ => self.start(victim)?,
        }
        self.settle(&[0, 1, 2])?;
        Ok([down, returned.elapsed()])
    }
}

fn measure() -> Result<()> {
    let root = tempfile::tempdir()?;
    std::fs::write(root.path().join("sectors"), [0; 64])?;
    let (sender, lines) = mpsc::channel();
    let (processes, reports) = Default::default();
    let mut bench = Bench { root: root.path().into(), processes, reports, sender, lines };
    for n in 0..3 {
        bench.start(n)?;
        bench.settle(&[0, 1, 2][..=n])?;
    }
    println!("median and worst of {ROUNDS}, in ms");
    for signal in [Signal::SIGKILL, Signal::SIGSTOP] {
        for (leader, role) in [(false, "follower"), (true, "leader")] {
            let first_view = bench.reports[0].view;
            let mut times = [Vec::new(), Vec::new()];
            for round in 0..ROUNDS as u64 {
                // Spreads the faults over the heartbeat, and lets a node's damping lapse.
                let rest = if signal == Signal::SIGSTOP { 5100 } else { 500 };
                std::thread::sleep(Duration::from_millis(rest + 11 * round));
                for (all, time) in times.iter_mut().zip(bench.strike(signal, leader)?) {
                    all.push(time.as_millis());
                }
            }
            let [down, back] = times.map(|mut times| {
                times.sort();
                format!("{:4} {:4}", times[ROUNDS / 2], times[ROUNDS - 1])
            });
            let extra = bench.reports[0].view - first_view - 2 * ROUNDS as u64;
            println!("{signal} {role:8}  down {down}  back {back}  needless views {extra}");
        }
    }
    Ok(())
}

//! The two database servers, and a fresh cluster on them for each part.

use std::fs;

use anyhow::{Context, ensure};
use betroth_harness::fresh_address;
use betroth_harness::nodes::Cluster;
use betroth_harness::postgres::{Database, Postgres};
use serde_json::Value;

use crate::Options;

pub const SIDES: [&str; 2] = ["east", "west"];
/// More than any part has clients.
const ACCOUNTS: u32 = 256;

pub struct Servers([Postgres; 2]);

pub struct Site {
    pub cluster: Cluster,
    pub databases: [Database; 2],
}

impl Servers {
    /// Durability is PostgreSQL's default: `fsync` and `synchronous_commit` are on.
    pub fn start(options: &Options) -> Servers {
        let prepared = format!("max_prepared_transactions={}", options.sized(10_000) + 400);
        Servers(
            [(); 2].map(|()| {
                Postgres::start_with(fresh_address(), &[&prepared, "max_connections=400"])
            }),
        )
    }

    /// One on each server, with a table of accounts and one of moves.
    pub fn databases(&self) -> [Database; 2] {
        self.0.each_ref().map(|server| {
            let database = server.new_database();
            database.sql(&format!(
                "CREATE TABLE accounts (id int PRIMARY KEY, balance bigint NOT NULL);
                 INSERT INTO accounts SELECT n - 1, 0 FROM generate_series(1, {ACCOUNTS}) n;
                 CREATE TABLE moves (id text PRIMARY KEY)"
            ));
            database
        })
    }

    pub fn site(&self, options: &Options, nodes: usize, flags: &[&str]) -> Site {
        let (cluster, databases) = (cluster(options, nodes, flags), self.databases());
        SIDES.iter().zip(&databases).for_each(|(name, it)| cluster.add_resource(name, it));
        Site { cluster, databases }
    }
}

pub fn cluster(options: &Options, nodes: usize, flags: &[&str]) -> Cluster {
    let size = format!("{}MiB", options.sized(1024).max(64));
    let mut cluster = Cluster::formatted(&options.binary, &size);
    for node in 0..nodes {
        cluster.add();
        cluster.nodes[node].options.extend(flags.iter().map(ToString::to_string));
    }
    cluster.start_all();
    cluster
}

/// Runs one of the binary's own benchmarks, for as long as the options say.
pub fn bench(cluster: &Cluster, options: &Options, arguments: &[&str]) -> Value {
    cluster.json(&[&["bench"], arguments, &["--seconds", &options.seconds.to_string()]].concat())
}

/// What each account has left in the first database, after checking that it reached the second.
pub fn moved(databases: &[Database; 2]) -> anyhow::Result<i64> {
    let east = databases[0].sql("SELECT -balance FROM accounts ORDER BY id");
    let west = databases[1].sql("SELECT balance FROM accounts ORDER BY id");
    ensure!(east == west, "THE BOOKS ARE WRONG: {east:?} left, and {west:?} arrived");
    Ok(databases[1].number("SELECT sum(balance) FROM accounts"))
}

pub fn resident_mib(pid: u32) -> anyhow::Result<f64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
    let kib = line.and_then(|line| line.split_whitespace().next()?.parse::<f64>().ok());
    Ok(kib.context("the process has no resident size")? / 1024.0)
}

/// The time that all the machine's cores have been busy, in microseconds. The kernel's own threads
/// do some of the I/O, so adding up processes would miss it.
pub fn busy_us() -> anyhow::Result<f64> {
    const US_PER_TICK: f64 = 10_000.0;
    let stat = fs::read_to_string("/proc/stat")?;
    let ticks = stat.split_whitespace().skip(1).take(7).map(str::parse::<f64>);
    let [user, nice, system, _idle, _waiting, irq, softirq] =
        ticks.collect::<Result<Vec<_>, _>>()?[..]
    else {
        anyhow::bail!("/proc/stat is not as expected");
    };
    Ok((user + nice + system + irq + softirq) * US_PER_TICK)
}

//! One Java program, on each coordinator. Each has a JVM that stays warm between its turns.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};

use anyhow::{Context, ensure};
use betroth_harness::postgres::Database;
use betroth_harness::wait_until;
use serde_json::Value;

use crate::figures::{Series, print_table};
use crate::site::{Servers, busy_us, moved};
use crate::{Options, plot};

/// Each one's name for the program, and for people.
pub const COORDINATORS: [(&str, &str); 4] = [
    ("betroth", "Betroth"),
    ("narayana-journal", "Narayana, journal"),
    ("narayana-file", "Narayana, files"),
    ("atomikos", "Atomikos"),
];
/// A JVM is warm once its compiler works for less than this in a second, or after the limit.
const QUIET_MS: f64 = 30.0;
const WARM_UP_LIMIT_SECONDS: u32 = 30;

pub struct Jvm {
    process: Child,
    replies: BufReader<ChildStdout>,
}

impl Jvm {
    /// `place` is the endpoints for Betroth, and a folder for a peer's log.
    pub fn start(
        options: &Options,
        coordinator: &str,
        settings: &str,
        place: &str,
        databases: &[Database; 2],
    ) -> anyhow::Result<Jvm> {
        ensure!(!options.class_path.is_empty(), "this part needs --class-path; use bench/run");
        let url =
            |it: &Database| format!("jdbc:postgresql://{}/{}?user=postgres", it.address, it.name);
        let mut command = Command::new("java");
        command.args(["-XX:+UseParallelGC", "-Xms1g", "-Xmx1g", "-cp", &options.class_path]);
        // Narayana's journal needs a native library for asynchronous I/O.
        let classes = options.class_path.split(':').next().unwrap_or_default();
        command.arg(format!("-Djava.library.path={classes}/lib/linux-x86_64"));
        command.args(["io.betroth.bench.Load", coordinator, settings, place]);
        command.args(databases.iter().map(url)).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut process = command.spawn().context("cannot start java")?;
        let replies = BufReader::new(process.stdout.take().context("java has no output")?);
        Ok(Jvm { process, replies })
    }

    pub fn send(&mut self, line: &str) -> anyhow::Result<()> {
        Ok(writeln!(self.process.stdin.as_mut().context("java has no input")?, "{line}")?)
    }

    /// The coordinators log to the same stream.
    pub fn reply(&mut self) -> anyhow::Result<Value> {
        for line in (&mut self.replies).lines() {
            if let Some(reply) = line?.strip_prefix("reply ") {
                return Ok(serde_json::from_str(reply)?);
            }
        }
        anyhow::bail!("the Java program has ended")
    }

    fn measure(&mut self, work: &str, threads: u32, seconds: f64) -> anyhow::Result<Value> {
        self.send(&format!("{work} {threads} {seconds}"))?;
        self.reply()?;
        let before = busy_us()?;
        let mut report = self.reply()?;
        let committed = report["committed"].as_f64().context("no count")?;
        report["cpu_us"] = ((busy_us()? - before) / committed).into();
        Ok(report)
    }

    fn warm_up(
        &mut self,
        options: &Options,
        work: &str,
        threads: u32,
    ) -> anyhow::Result<Vec<Value>> {
        let mut reports = Vec::new();
        let is_quiet = |it: &Value| it["compiling_ms"].as_f64() < Some(QUIET_MS);
        while reports.len() < options.sized(WARM_UP_LIMIT_SECONDS) as usize
            && !reports.last().is_some_and(is_quiet)
        {
            reports.push(self.measure(work, threads, 1.0)?);
        }
        Ok(reports)
    }
}

impl Drop for Jvm {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

pub fn folder(parent: &Path, name: &str) -> anyhow::Result<String> {
    std::fs::create_dir(parent.join(name))?;
    Ok(parent.join(name).to_string_lossy().into_owned())
}

pub fn run(options: &Options, servers: &Servers) -> anyhow::Result<()> {
    let site = servers.site(options, 3, &[]);
    let (mut jvms, mut transfers) = (Vec::new(), 0);
    let mut count = |report: &Value| transfers += report["committed"].as_i64().unwrap_or(0);
    for (name, _) in COORDINATORS {
        let place = match name {
            "betroth" => site.cluster.endpoints().join(","),
            _ => folder(site.cluster.dir(), name)?,
        };
        let mut jvm = Jvm::start(options, name, "tuned", &place, &site.databases)?;
        // With few threads, which leave the compiler a core.
        jvm.warm_up(options, "idle", 4)?;
        jvm.warm_up(options, "transfer", 4)?.iter().for_each(&mut count);
        jvms.push(jvm);
    }
    let (mut rows, mut groups) = (Vec::new(), Vec::new());
    let [some, many, most] = [16, 64, 256].map(|threads| options.sized(threads));
    for (work, threads) in [("transfer", 1), ("transfer", some), ("transfer", many), ("idle", most)]
    {
        for jvm in &mut jvms {
            let warm_ups = jvm.warm_up(options, work, threads)?;
            warm_ups.iter().filter(|_| work == "transfer").for_each(&mut count);
        }
        let mut reports = vec![Vec::new(); jvms.len()];
        for round in 0..options.rounds as usize {
            // Each goes first in turn, so that a steady drift favours none.
            for nth in (0..jvms.len()).map(|nth| (nth + round) % COORDINATORS.len()) {
                reports[nth].push(jvms[nth].measure(work, threads, options.seconds)?);
            }
        }
        let case = match work {
            "idle" => format!("No database, {threads}"),
            _ => format!("Transfer, {threads}"),
        };
        let rates = reports.iter().map(|reports| Series::of(reports, "per_second"));
        let rates = rates.collect::<anyhow::Result<Vec<_>>>()?;
        for ((reports, rate), (_, name)) in reports.iter().zip(&rates).zip(COORDINATORS) {
            let ratio = if name == "Betroth" { String::new() } else { rates[0].over(rate).cell() };
            let (p99, cpu) = (Series::of(reports, "p99_ms")?, Series::of(reports, "cpu_us")?);
            rows.push([case.clone(), name.to_owned(), rate.cell(), ratio, p99.cell(), cpu.cell()]);
            reports.iter().filter(|_| work == "transfer").for_each(&mut count);
        }
        groups.push((case, rates));
    }
    wait_until("all is finished", || site.databases.iter().all(|it| it.prepared().is_empty()));
    let moved = moved(&site.databases)?;
    ensure!(moved == transfers, "THE BOOKS ARE WRONG: {moved} moved, and {transfers} committed");
    print_table(
        "The same Java program",
        ["Work, threads", "", "A second", "Betroth's, times this", "p99, ms", "CPU, µs each"],
        &rows,
    );
    if let Some(path) = &options.plot {
        std::fs::write(path, plot::bars(&COORDINATORS.map(|(_, name)| name), &groups)?)?;
    }
    Ok(())
}

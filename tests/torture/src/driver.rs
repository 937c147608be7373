//! A run from start to verdict: rounds of faults, then the ending and the check.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::process::ExitCode;
use std::thread::sleep;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, ensure};
use clap::ValueEnum;

use crate::checker::{self, Finding, Verdict};
use crate::lockers::Lockers;
use crate::plan::{Kind, Plan, Round};
use crate::progress::Progress;
use crate::world::World;
use crate::{Options, ending, faults, plant, sandbox};

/// How far past its time a run may go for a kind of fault that has yet to strike.
const OVERTIME: Duration = Duration::from_secs(600);
const FINDINGS_SHOWN: usize = 20;

struct Driver {
    world: World,
    progress: Progress,
    start: Instant,
    timeline: File,
    injected: usize,
    struck: BTreeMap<Kind, usize>,
    takeovers: usize,
    recoveries: Vec<Duration>,
}

pub fn run(options: &Options, folder: &Path) -> Result<ExitCode> {
    sandbox::enter()?;
    let seed = options.seed.unwrap_or_else(|| fastrand::u32(..).into());
    println!("seed {seed}");
    let kinds = if options.faults.is_empty() { Kind::value_variants() } else { &options.faults };
    let timeline = File::create(folder.join("timeline"))?;
    let world = World::build(folder, seed, options.rate)?;
    // Dropping it would remove the evidence. The sandbox ends what it started.
    let driver = Box::leak(Box::new(Driver {
        progress: Progress::new(&world),
        world,
        start: Instant::now(),
        timeline,
        injected: 0,
        struck: kinds.iter().map(|&kind| (kind, 0)).collect(),
        takeovers: 0,
        recoveries: Vec::new(),
    }));
    let length = Duration::from_secs_f64(options.minutes * 60.0);
    let lockers = Lockers::start()?;
    driver.torment(Plan::new(seed, kinds), length)?;
    let elapsed = driver.start.elapsed();
    println!("{}", lockers.finish()?);

    let world = &mut driver.world;
    ending::drain(world)?;
    plant::plant(world, &options.plant)?;
    let evidence = ending::gather(world)?;
    let verdict = checker::check(&evidence);
    driver.report(elapsed, &verdict, evidence.states.len());
    let (messages, additions) = (evidence.arrivals.len(), evidence.counts.len());
    println!("{messages} messages arrived, and {additions} additions under a transaction's lock");
    driver.world.check_no_panic()?;
    ensure!(verdict.findings.is_empty(), "the checker has {} findings", verdict.findings.len());
    let prepared = driver.world.prepared()?;
    ensure!(prepared.is_empty(), "these were prepared after all had finished: {prepared:?}");
    println!("PASSED, with seed {seed}");
    Ok(ExitCode::SUCCESS)
}

impl Driver {
    fn torment(&mut self, mut plan: Plan, length: Duration) -> Result<()> {
        self.progress.recovery(&mut self.world)?;
        let mut rested = true;
        while self.start.elapsed() < length || self.struck.values().any(|&count| count == 0) {
            let struck = &self.struck;
            ensure!(self.start.elapsed() < length + OVERTIME, "a kind never struck: {struck:?}");
            let round = plan.next_round();
            self.play(&round, rested)?;
            rested = round.rest;
            if rested {
                self.recover()?;
            }
        }
        if rested { Ok(()) } else { self.recover() }
    }

    fn play(&mut self, Round { faults, .. }: &Round, rested: bool) -> Result<()> {
        for fault in faults.iter().filter(|fault| fault.kind == Kind::FailWrites) {
            self.world.wait(|world| Ok(world.probe(fault.node, "/healthz")))?;
        }
        let mut moments: Vec<_> = (0..)
            .zip(faults)
            .flat_map(|(index, f)| [(f.start_ms, index), (f.start_ms + f.length_ms, index)])
            .collect();
        moments.sort();
        let (mut active, mut now_ms) = (BTreeMap::<usize, faults::Active>::new(), 0);
        for (at_ms, index) in moments {
            // Not by the clock, so that a slow machine does not shorten a fault.
            sleep(Duration::from_millis(at_ms - now_ms));
            now_ms = at_ms;
            self.world.check_alive()?;
            let fault = faults[index];
            let Some(ending) = active.remove(&index) else {
                self.injected += 1;
                let begun = faults::inject(&mut self.world, fault, self.injected)?;
                self.say(format_args!("+ {}", begun.description))?;
                active.insert(index, begun);
                continue;
            };
            if rested && faults.len() == 1 && faults::removes_node(fault.kind) {
                self.progress.takeover(&mut self.world, fault.node)?;
                self.takeovers += 1;
                self.say("  taken over")?;
            }
            let description = ending.description.clone();
            let struck = ending.heal(&mut self.world)?;
            *self.struck.entry(fault.kind).or_default() += usize::from(struck);
            self.say(format_args!("- {description}{}", if struck { "" } else { " (missed)" }))?;
        }
        Ok(())
    }

    fn recover(&mut self) -> Result<()> {
        let start = Instant::now();
        self.progress.recovery(&mut self.world)?;
        self.recoveries.push(start.elapsed());
        self.say("  recovered")
    }

    /// With the time of day in UTC, which is what the nodes log.
    fn say(&mut self, what: impl Display) -> Result<()> {
        let ms = SystemTime::UNIX_EPOCH.elapsed()?.as_millis();
        let (hour, minute, second) = (ms / 3_600_000 % 24, ms / 60_000 % 60, ms / 1000 % 60);
        let line = format!("{hour:02}:{minute:02}:{second:02}.{:03} {what}", ms % 1000);
        println!("{line}");
        Ok(writeln!(self.timeline, "{line}")?)
    }

    fn report(&mut self, elapsed: Duration, verdict: &Verdict, tids: usize) {
        let struck: usize = self.struck.values().sum();
        println!("{struck} faults struck in {elapsed:.0?}, and {} missed", self.injected - struck);
        for (kind, count) in &self.struck {
            println!("  {kind:18}{count:5}");
        }
        self.recoveries.sort();
        if let Some(worst) = self.recoveries.last() {
            let (count, median) =
                (self.recoveries.len(), self.recoveries[self.recoveries.len() / 2]);
            println!("{count} recoveries checked: median {median:.1?}, worst {worst:.1?}");
        }
        println!("{} takeovers checked while the node was away", self.takeovers);
        let Verdict { findings, committed, aborted, in_doubt: [lost, kept], statuses } = verdict;
        println!("{committed} transactions committed and {aborted} did not");
        println!("{} callers were left in doubt, of whom {kept} had committed", lost + kept);
        println!("{statuses} outcomes checked from status queries, and {tids} TIDs at the end");
        for Finding { offence, attempt, detail } in findings.iter().take(FINDINGS_SHOWN) {
            println!("found {offence:?} in {attempt}: {detail}");
        }
    }
}

//! Runs whole clusters on a simulated clock, network and disk. See `docs/simulator.md`.

mod ambush;
mod audit;
mod clients;
mod cluster;
mod dice;
mod disk;
mod faults;
mod io;
mod journal;
mod life;
mod link;
mod locks;
mod messages;
mod network;
mod node;
mod oracle;
mod plan;
mod plant;
mod raft;
mod resource;
mod run;
mod settle;
mod summary;
mod tally;
mod tasks;
mod world;

use std::cell::Cell;
use std::io::Write;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::process::ExitCode;
use std::sync::Mutex;

use clap::Parser;
use clap::builder::{PossibleValuesParser, TypedValueParser};

use crate::journal::{Sink, shorten};
use crate::plant::Bug;
use crate::run::Finished;
use crate::summary::Summary;

/// Runs whole Betroth clusters under simulated faults. One seed gives one run, byte for byte.
///
/// Exits with 0 if every seed passes, and with 1 on a violation or a panic.
#[derive(Parser)]
#[command(version)]
struct Options {
    /// One seed, or A..B for those from A up to but not including B
    #[arg(long, value_parser = parse_seeds, default_value = "0..200")]
    seeds: Range<u64>,
    /// Switch on one deliberate bug
    #[arg(long, value_name = "BUG", value_parser = bug_parser(), hide_possible_values = true)]
    plant: Option<Bug>,
    /// Print the names that --plant takes
    #[arg(long)]
    list_plants: bool,
    /// How many seeds to run at once
    #[arg(long, default_value = "1", conflicts_with = "trace")]
    jobs: NonZeroUsize,
    /// Run every seed, and count the failures
    #[arg(long)]
    keep_going: bool,
    /// Print all that happens
    #[arg(long)]
    trace: bool,
    /// Print each seed's digest
    #[arg(long)]
    digests: bool,
}

fn parse_seeds(text: &str) -> Result<Range<u64>, String> {
    let number = |text: &str| text.parse::<u64>().map_err(|_| format!("{text:?} is not a seed"));
    let seeds = match text.split_once("..") {
        Some((first, end)) => number(first)?..number(end)?,
        None => number(text)?..number(text)?.saturating_add(1),
    };
    if seeds.is_empty() {
        return Err("that holds no seed; A..B leaves B out".to_owned());
    }
    Ok(seeds)
}

fn bug_parser() -> impl TypedValueParser<Value = Bug> {
    PossibleValuesParser::new(Bug::ALL.iter().map(|bug| bug.text()))
        .try_map(|name| Bug::ALL.iter().copied().find(|bug| bug.text() == name).ok_or("unknown"))
}

thread_local! {
    static SEED: Cell<Option<u64>> = const { Cell::new(None) };
}

/// A reader that has gone away, as `head` does, must not turn a verdict into a panic.
fn say(line: impl std::fmt::Display) {
    _ = writeln!(std::io::stdout(), "{line}");
}

fn replay_command(seed: u64, bug: Option<Bug>) -> String {
    let plant = bug.map_or(String::new(), |bug| format!(" --plant {}", bug.text()));
    format!("replay: betroth-sim --seeds {seed}{plant}")
}

fn run_seed(seed: u64, bug: Option<Bug>, sink: Option<Sink>) -> Finished {
    SEED.set(Some(seed));
    run::run(seed, bug, sink)
}

fn main() -> ExitCode {
    let options = Options::parse();
    if options.list_plants {
        Bug::ALL.iter().for_each(|bug| say(bug.text()));
        return ExitCode::SUCCESS;
    }
    let bug = options.plant;
    // A release build aborts on a panic, so only the hook can name the seed.
    let usual_hook = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        usual_hook(panic);
        if let Some(seed) = SEED.get() {
            say(format_args!("seed {seed} panicked\n{} --trace", replay_command(seed, bug)));
        }
        std::process::exit(1);
    }));

    let summary = run_all(&options);
    if options.digests {
        summary.digests.iter().for_each(|(seed, it)| say(format_args!("seed {seed}: {it:016x}")));
    }
    let first_failure = summary.failures.keys().next();
    if first_failure.is_none() || options.keep_going {
        say(&summary);
    }
    let Some(&seed) = first_failure else { return ExitCode::SUCCESS };
    explain(seed, bug, !options.trace && !options.keep_going);
    ExitCode::FAILURE
}

/// Seeds start in order, so the lowest one that fails is found whatever the number of jobs.
fn run_all(options: &Options) -> Summary {
    let shared = Mutex::new((options.seeds.clone(), Summary::default()));
    let lock = || shared.lock().expect("a panic ends the process");
    let next_seed = || {
        let (seeds, summary) = &mut *lock();
        seeds.next().filter(|_| options.keep_going || summary.failures.is_empty())
    };
    std::thread::scope(|scope| {
        for _ in 0..options.jobs.get() {
            scope.spawn(|| {
                while let Some(seed) = next_seed() {
                    let sink = options.trace.then(|| Box::new(|_, line| say(line)) as Sink);
                    let finished = run_seed(seed, options.plant, sink);
                    lock().1.add(seed, &finished);
                }
            });
        }
    });
    std::mem::take(&mut lock().1)
}

/// Runs a failed seed again, for its headlines and the story of the transaction at fault.
fn explain(seed: u64, bug: Option<Bug>, with_trace: bool) {
    let Finished { violation: Some(violation), at_fault, .. } = run_seed(seed, bug, None) else {
        return say(format_args!(
            "seed {seed} failed once and then passed: the run is not repeatable"
        ));
    };
    if with_trace {
        let about: Vec<_> = at_fault.iter().map(|tid| shorten(&tid.to_string())).collect();
        let sink = move |headline, line: String| {
            if headline || about.iter().any(|tid| line.contains(tid)) {
                say(line);
            }
        };
        run_seed(seed, bug, Some(Box::new(sink)));
    }
    say(format_args!(
        "seed {seed} violates \"{}\": {}",
        violation.invariant,
        shorten(&violation.what)
    ));
    say(replay_command(seed, bug));
}

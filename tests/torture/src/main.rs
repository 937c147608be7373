//! The torture run. `docs/torture.md` says what it does and what it leaves out.
//!
//! One binary plays every part: [`sandbox`] starts the [`driver`] in namespaces of its own, and
//! the driver starts the applications and the disks.

mod app;
mod checker;
mod disk;
mod driver;
mod ending;
mod faults;
mod journal;
mod ledger;
mod lockers;
mod mail;
mod network;
mod plan;
mod plant;
mod progress;
mod sandbox;
mod world;

use std::path::PathBuf;
use std::process::{Command, ExitCode};

use clap::Parser;

/// Runs a real cluster under load and faults, and checks what came of each transaction
///
/// Exit status: 0 passed, 1 failed, 2 wrong usage, 77 this machine cannot run it, 130 interrupted.
#[derive(Parser)]
#[command(name = "tests/torture/run", disable_help_subcommand = true)]
struct Options {
    /// How long faults go on. It takes longer if a kind of fault has yet to strike
    #[arg(long, default_value = "30", value_parser = minutes)]
    minutes: f64,
    /// Decides the faults and the work, though not their interleaving. Random by default
    #[arg(long)]
    seed: Option<u64>,
    /// The `betroth` to test. By default a release build, or with --debug a debug build
    #[arg(long, value_name = "PATH")]
    binary: Option<PathBuf>,
    /// The most transactions to begin in a second
    #[arg(long, default_value = "50", value_parser = clap::value_parser!(u32).range(1..=10_000))]
    rate: u32,
    /// Only these kinds of fault
    #[arg(long, value_delimiter = ',', value_name = "KIND,...")]
    faults: Vec<plan::Kind>,
    /// Falsify the results, to show that the checker notices
    #[arg(long, value_delimiter = ',')]
    plant: Vec<plant::Plant>,
    /// Where to make the run's folder, which is kept only if the run fails
    #[arg(long, default_value = "/var/tmp")]
    dir: PathBuf,
    #[command(subcommand)]
    part: Option<Part>,
}

#[derive(clap::Subcommand)]
enum Part {
    #[command(hide = true)]
    Driver { folder: PathBuf },
    #[command(hide = true)]
    App(app::Options),
    #[command(hide = true)]
    Disk { volume: PathBuf, mount: PathBuf },
}

fn minutes(text: &str) -> Result<f64, &'static str> {
    let minutes = text.parse().ok().filter(|minutes| (0.0..=720.0).contains(minutes));
    minutes.ok_or("expected 0 to 720, which is well within the cluster's history of outcomes")
}

/// This program, even if a build has replaced its file.
fn myself() -> Command {
    Command::new("/proc/self/exe")
}

fn main() -> ExitCode {
    // Unwinding could wait for ever on a held write, and a lost thread could go unnoticed.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::exit(1);
    }));
    let mut options = Options::parse();
    let result = match options.part.take() {
        None => sandbox::run(&options),
        Some(Part::Driver { folder }) => driver::run(&options, &folder),
        Some(Part::App(options)) => app::run(options),
        Some(Part::Disk { volume, mount }) => disk::serve(&volume, &mount),
    };
    result.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}

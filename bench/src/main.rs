//! Runs Betroth and its peers in turn, on one machine, one disk and the same two databases.
//! `docs/benchmarks.md` has the method.

mod coordinator;
mod figures;
mod java;
mod kills;
mod peer_crash;
mod plot;
mod scale;
mod site;
mod soak;
mod stranding;
mod tellers;
mod transfer;

use std::path::PathBuf;

use clap::{Parser, ValueEnum};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// The Rust SDK's transfers, against having no coordinator
    Transfer,
    /// One Java program on Betroth, Narayana and Atomikos
    Java,
    /// The coordinator alone, beside etcd and the disk's own limit
    Coordinator,
    /// Locks, beside etcd's
    Locks,
    /// A queue, beside a PostgreSQL table
    Queue,
    /// With 1 ms added to each write
    SlowDisk,
    /// From kill -9 until the prepared rows are free
    Kills,
    /// The same crash for each peer
    PeerCrash,
    /// Ten times the usual
    Scale,
    /// A long time at full load
    Soak,
}

/// Runs Betroth and its peers in turn, and prints medians, spread and ratios as Markdown
#[derive(Parser)]
struct Options {
    /// The parts to run. The default is all
    #[arg(value_enum)]
    parts: Vec<Part>,
    /// How many times to take each measure
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// How long each measure of a rate lasts
    #[arg(long, default_value_t = 3.0)]
    seconds: f64,
    /// Divides every other size and length, for a quick look
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    shrink: u32,
    /// The `betroth` binary
    #[arg(long, env = "BETROTH_BINARY")]
    binary: String,
    /// The class path of the Java program
    #[arg(long, default_value = "")]
    class_path: String,
    /// Draw the Java program's rates in this SVG file
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
}

impl Options {
    fn sized(&self, full: u32) -> u32 {
        (full / self.shrink).max(2)
    }
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let options = Options::parse();
    anyhow::ensure!((0.1..=3600.0).contains(&options.seconds), "--seconds is from 0.1 to 3600");
    let parts = if options.parts.is_empty() { Part::value_variants() } else { &options.parts };
    let servers = site::Servers::start(&options);
    for part in parts {
        match part {
            Part::Transfer => transfer::rust_sdk(&options, &servers)?,
            Part::Java => java::run(&options, &servers)?,
            Part::Coordinator => coordinator::run(&options)?,
            Part::Locks => coordinator::locks(&options)?,
            Part::Queue => transfer::queue(&options, &servers)?,
            Part::SlowDisk => transfer::slow_disk(&options, &servers)?,
            Part::Kills => kills::run(&options, &servers).await?,
            Part::PeerCrash => peer_crash::run(&options, &servers)?,
            Part::Scale => scale::run(&options, &servers).await?,
            Part::Soak => soak::run(&options, &servers).await?,
        }
    }
    Ok(())
}

//! From `kill -9` of a coordinator until the rows that it left prepared are free.

use std::time::{Duration, Instant};

use anyhow::ensure;
use betroth_harness::PATIENCE;
use nix::sys::signal::Signal;

use crate::Options;
use crate::figures::{Series, figure, print_table};
use crate::site::{Servers, Site};
use crate::stranding::Stranded;
use crate::tellers::Tellers;

pub async fn run(options: &Options, servers: &Servers) -> anyhow::Result<()> {
    let mut site = servers.site(options, 3, &[]);
    let (clients, in_doubt) = (options.sized(64), options.sized(100));
    let tellers = Tellers::start(&site, clients).await?;
    let mut times = [Series::default(), Series::default()];
    for round in 0..options.sized(50) as usize {
        let victim = (site.cluster.leader() + round % 2) % 3;
        times[round % 2].0.push(strike(&mut site, victim, in_doubt).await?);
    }
    tellers.stop(&site).await?;
    let all = Series([&times[0].0[..], &times[1].0].concat());
    let row = |name: &str, times: &Series| {
        let count = times.0.len().to_string();
        [name.to_owned(), count, figure(times.median()), figure(times.greatest())]
    };
    print_table(
        &format!("kill -9, with {in_doubt} transactions in doubt and {clients} clients at work"),
        ["Victim", "Kills", "Median, ms", "Worst, ms"],
        &[row("The Raft leader", &times[0]), row("A follower", &times[1]), row("Any", &all)],
    );
    Ok(())
}

/// Gives the milliseconds until the release, and leaves the cluster whole.
pub async fn strike(site: &mut Site, victim: usize, in_doubt: u32) -> anyhow::Result<f64> {
    let stranded = Stranded::at(site, victim, in_doubt).await?;
    let prepared = stranded.prepared().await?;
    ensure!(prepared == 2 * i64::from(in_doubt), "only {prepared} branches were still prepared");
    // Each look costs the database in proportion to what is prepared.
    let pause = Duration::from_millis(5.max(u64::from(in_doubt) / 100));
    let struck = Instant::now();
    site.cluster.nodes[victim].signal(Signal::SIGKILL);
    while stranded.prepared().await? > 0 {
        ensure!(struck.elapsed() < PATIENCE, "branches are still prepared after {PATIENCE:?}");
        tokio::time::sleep(pause).await;
    }
    let released = struck.elapsed();
    stranded.check().await?;
    site.cluster.nodes[victim].start();
    site.cluster.settle();
    Ok(released.as_secs_f64() * 1000.0)
}

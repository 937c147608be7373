//! A long time at full load: transfers through every node, and bare commits through one.

use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use serde_json::Value;

use crate::Options;
use crate::figures::{figure, print_table};
use crate::site::{Servers, resident_mib};
use crate::tellers::Tellers;

const SAMPLES: u32 = 5;

pub async fn run(options: &Options, servers: &Servers) -> anyhow::Result<()> {
    let (site, seconds) = (servers.site(options, 3, &[]), options.sized(600));
    let cluster = &site.cluster;
    let tenures = |status: &Value| {
        let logs = status["logs"].as_array().into_iter().flatten();
        Vec::from_iter(logs.map(|log| log["tenure"].clone()))
    };
    let first = tenures(&cluster.json(&["status"]));
    let tellers = Tellers::start(&site, options.sized(64)).await?;
    let mut commits = cluster.command();
    commits.args(["bench", "commit", "--clients", &options.sized(256).to_string()]);
    commits.args(["--seconds", &seconds.to_string()]).stdout(Stdio::null());
    let mut commits = tokio::process::Command::from(commits).kill_on_drop(true).spawn()?;

    let (mut rows, began) = (Vec::new(), Instant::now());
    for sample in 1..=SAMPLES {
        let due = Duration::from_secs(seconds.into()) * sample / SAMPLES;
        tokio::time::sleep_until((began + due).into()).await;
        let volume = &cluster.json(&["status"])["volume"];
        let count = |name: &str| volume[name].as_u64().context("the status has no volume");
        let sizes = cluster.nodes.iter().map(|node| resident_mib(node.pid()).map(figure));
        let logged = cluster.nodes.iter().map(|node| node.http().records("commit")).sum::<u64>();
        rows.push([
            figure(due.as_secs_f64()),
            logged.to_string(),
            tellers.committed().to_string(),
            sizes.collect::<anyhow::Result<Vec<_>>>()?.join(", "),
            (count("extents")? - count("free_extents")?).to_string(),
        ]);
    }
    ensure!(commits.wait().await?.success(), "the bare commits failed");
    tellers.stop(&site).await?;
    print_table(
        "Full load",
        ["After, s", "Commits", "Of them, transfers", "Each node, MiB", "Extents in use"],
        &rows,
    );
    let last = tenures(&cluster.json(&["status"]));
    let changed = first.iter().zip(&last).filter(|(first, last)| first != last).count();
    println!("Logs that changed hands: {changed}.\n");
    Ok(())
}

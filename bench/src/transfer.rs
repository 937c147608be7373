//! The binary's own benchmarks that need the databases.

use serde_json::Value;

use crate::Options;
use crate::figures::{Series, figure, print_table};
use crate::site::{SIDES, Servers, Site, bench, cluster};

fn transfer(site: &Site, options: &Options) -> Value {
    let clients = options.sized(64).to_string();
    bench(
        &site.cluster,
        options,
        &["transfer", "--resources", &SIDES.join(","), "--clients", &clients],
    )
}

pub fn rust_sdk(options: &Options, servers: &Servers) -> anyhow::Result<()> {
    let site = servers.site(options, 3, &[]);
    let reports = Vec::from_iter((0..options.rounds).map(|_| transfer(&site, options)));
    let cell = |field: &str| Series::of(&reports, field).map(|series| series.cell());
    let row = |name: &str, prefix: &str, ratio: String| {
        let [rate, p99, cpu] =
            ["per_second", "p99_ms", "cpu_us"].map(|field| cell(&format!("{prefix}{field}")));
        anyhow::Ok([name.to_owned(), rate?, ratio, p99?, cpu?])
    };
    print_table(
        &format!("Transfers through the Rust SDK, {} clients", options.sized(64)),
        ["", "A second", "Of the floor", "p99, ms", "CPU, µs each"],
        &[row("Betroth", "", cell("ratio")?)?, row("No coordinator", "floor_", String::new())?],
    );
    Ok(())
}

pub fn slow_disk(options: &Options, servers: &Servers) -> anyhow::Result<()> {
    let sites = [&[][..], &["--write-delay", "1ms"]].map(|flags| servers.site(options, 3, flags));
    let mut rows = Vec::new();
    let commits = |clients| (format!("Commits alone, {clients} in flight"), Some(clients));
    let transfers = (format!("Transfers, {} clients", options.sized(64)), None);
    for (name, clients) in [transfers, commits(options.sized(256)), commits(options.sized(2048))] {
        let mut reports = [Vec::new(), Vec::new()];
        for _ in 0..options.rounds {
            for (site, reports) in sites.iter().zip(&mut reports) {
                reports.push(match clients {
                    Some(n) => {
                        bench(&site.cluster, options, &["commit", "--clients", &n.to_string()])
                    }
                    None => transfer(site, options),
                });
            }
        }
        let [fast, slow] = reports.map(|reports| Series::of(&reports, "per_second"));
        let (fast, slow) = (fast?, slow?);
        rows.push([name, fast.cell(), slow.cell(), slow.over(&fast).cell()]);
    }
    print_table("A slow volume", ["", "A second", "With 1 ms more a write", "Kept"], &rows);
    Ok(())
}

pub fn queue(options: &Options, servers: &Servers) -> anyhow::Result<()> {
    let (unused, clients) = (cluster(options, 0, &[]), options.sized(64).to_string());
    let (url, long) = (servers.databases()[0].url(), options.sized(1_000_000));
    let run = |round| {
        let messages = if round == 0 { long } else { 0 }.to_string();
        let arguments =
            ["queue", "--clients", &clients, "--postgres", &url, "--messages", &messages];
        bench(&unused, options, &arguments)
    };
    let reports = Vec::from_iter((0..options.rounds).map(run));
    let of = |prefix: &str, field: &str| Series::of(&reports, &format!("{prefix}{field}"));
    let table = of("postgres_", "per_second")?;
    let row = |name: &str, prefix: &str| {
        let (rate, cpu) = (of(prefix, "per_second")?, of(prefix, "cpu_us")?);
        anyhow::Ok([name.to_owned(), rate.cell(), rate.over(&table).cell(), cpu.cell()])
    };
    print_table(
        &format!("A durable enqueue and dequeue of 1 KiB, {clients} clients"),
        ["", "A second", "Times the table", "CPU, µs each"],
        &[
            row("Betroth, at the queue's host", "")?,
            row("Betroth, through another node", "relayed_")?,
            row("A PostgreSQL table", "postgres_")?,
        ],
    );
    let first = |field| Series::of(&reports[..1], field).map(|series| series.median());
    println!(
        "With {long} messages, the host has at most {} MB resident. A survivor serves the queue {} \
         ms after kill -9, in at most {} MB.\n",
        figure(first("resident_bytes")? / 1e6),
        figure(first("takeover_ms")?),
        figure(first("successor_resident_bytes")? / 1e6),
    );
    Ok(())
}

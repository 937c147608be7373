//! Each dimension at its usual size and at a far greater one, on fresh clusters.

use std::time::Instant;

use betroth_client::Client;
use futures::{StreamExt, TryStreamExt, stream};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::Options;
use crate::figures::{Series, figure, print_table};
use crate::kills::strike;
use crate::site::{Servers, cluster, resident_mib};

const AT_ONCE: usize = 256;
const LIMITS: [&str; 4] = ["--max-connections", "20000", "--max-transactions", "200000"];

/// Milliseconds, and MiB.
type Cost = (f64, f64);

pub async fn run(options: &Options, servers: &Servers) -> anyhow::Result<()> {
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?;
    let mut rows = Vec::new();
    let mut compare = |name: &str, sizes: [u32; 2], costs: [Cost; 2]| {
        let pair = |small: f64, large: f64| {
            format!("{}, {} ({} times)", figure(small), figure(large), figure(large / small))
        };
        let [(small_ms, small_mib), (large_ms, large_mib)] = costs;
        let sizes = format!("{}, {}", sizes[0], sizes[1]);
        rows.push([name.to_owned(), sizes, pair(small_ms, large_ms), pair(small_mib, large_mib)]);
    };
    let sizes = [10_000, 100_000].map(|size| options.sized(size));
    let costs = [open(options, sizes[0]).await?, open(options, sizes[1]).await?];
    compare("Open transactions: begin all, then commit all", sizes, costs);
    let sizes = [1_000, 10_000].map(|size| options.sized(size));
    let costs = [connect(options, sizes[0]).await?, connect(options, sizes[1]).await?];
    compare("Connections: open all, and commit on each", sizes, costs);
    let take = |nodes, in_doubt| take_over(options, servers, nodes, in_doubt);
    let costs = [take(3, sizes[0]).await?, take(3, sizes[1]).await?];
    compare("In doubt: a takeover", sizes, costs);
    let (nodes, in_doubt) = ([3, options.sized(9).max(4)], options.sized(100));
    let costs = [take(nodes[0], in_doubt).await?, take(nodes[1], in_doubt).await?];
    compare("Nodes: a takeover", nodes, costs);
    print_table("Ten times the usual", ["", "Sizes", "Time, ms", "Memory, MiB"], &rows);
    Ok(())
}

/// The memory is what the node gains.
async fn open(options: &Options, count: u32) -> anyhow::Result<Cost> {
    let cluster = cluster(options, 3, &LIMITS);
    let client = Client::connect(cluster.endpoints()).await?;
    let (before, began) = (resident_mib(cluster.nodes[0].pid())?, Instant::now());
    let begin = async |_| {
        let tx = client.begin().await?;
        // The node hears of a transaction only once it leaves the SDK.
        tx.context().await.map(|_| tx)
    };
    let open: Vec<_> = stream::iter(0..count).map(begin).buffered(AT_ONCE).try_collect().await?;
    let gained = resident_mib(cluster.nodes[0].pid())? - before;
    let commits = stream::iter(open).map(|tx| tx.commit()).buffered(AT_ONCE);
    commits.try_for_each(async |_| Ok(())).await?;
    Ok((began.elapsed().as_secs_f64() * 1000.0, gained))
}

/// The memory is what the node gains.
async fn connect(options: &Options, count: u32) -> anyhow::Result<Cost> {
    let cluster = cluster(options, 3, &LIMITS);
    let endpoint = &cluster.endpoints()[..1];
    let (before, began) = (resident_mib(cluster.nodes[0].pid())?, Instant::now());
    let connect = async |_| {
        let client = Client::connect(endpoint).await?;
        let tx = client.begin().await?;
        tx.context().await?;
        tx.commit().await.map(|_| client)
    };
    let open: Vec<_> = stream::iter(0..count).map(connect).buffered(32).try_collect().await?;
    let cost =
        (began.elapsed().as_secs_f64() * 1000.0, resident_mib(cluster.nodes[0].pid())? - before);
    let attached = open.iter().filter(|client| client.endpoint().is_some()).count();
    anyhow::ensure!(attached == open.len(), "only {attached} of {count} sessions lasted");
    Ok(cost)
}

/// The memory is the whole of the largest node's.
async fn take_over(
    options: &Options,
    servers: &Servers,
    nodes: u32,
    in_doubt: u32,
) -> anyhow::Result<Cost> {
    let (mut site, mut times) = (servers.site(options, nodes as usize, &[]), Series::default());
    for _ in 0..options.rounds {
        let victim = (site.cluster.leader() + 1) % site.cluster.nodes.len();
        times.0.push(strike(&mut site, victim, in_doubt).await?);
    }
    let sizes = site.cluster.nodes.iter().map(|node| resident_mib(node.pid()));
    Ok((times.median(), Series(sizes.collect::<Result<_, _>>()?).greatest()))
}
